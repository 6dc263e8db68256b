"""A trial substep, a few parts at a time. Most parts are empty or far from every guard, and their work is skipped."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from memjax._linalg import diagonal, dot, is_single, resolution, root
from memjax._polynomials import horner
from memjax._trees import take, ungrouped
from memjax.compiling._skipping import map_where
from memjax.compiling._tracing import recomputed
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._control import Errors, combined
from memjax.filtering.closed_form._flow import RELATIVE, Flow, Motion
from memjax.filtering.closed_form._jumps import Outcome, Substep, pieces_of
from memjax.filtering.closed_form._layout import Layout, gathered
from memjax.filtering.closed_form._level import NOTHING, Level, look_ahead, read_guards
from memjax.filtering.closed_form._strays import followed

_LANDINGS = 4  # the least in a block; with fewer, its kernels take longer to start than skipping saves


class Attempt(NamedTuple):
    """A substep before it is judged."""

    outcome: Outcome
    """With the bend and the errors of everything."""
    motion: Motion
    """Of each part, at the end."""
    swallowed: Scalar
    """The mass whose motion is lost to rounding."""
    dropped: Scalar
    """The mass that was not `followed`."""


def attempt(substep: Substep, parts: Mass) -> Attempt:
    """Take a substep, and estimate its error."""
    layout, table = substep.layout, _blocks(substep.layout)
    if len(table) == 1:
        return _attempt(substep, parts)
    block, parts = dataclasses.replace(layout, slots=tuple(layout.slots[k] for k in table[0])), take(parts, table)
    # A weight that is not a number has to go on, so that later steps are flagged too.
    each = map_where(parts.weight.sum(1) != 0, lambda parts: _attempt(substep._replace(layout=block), parts), parts)

    # The pieces of one part come in the same order in any layout.
    order = np.argsort(table[:, pieces_of(block)[0]].ravel(), kind="stable")
    order = order[np.argsort(np.argsort(pieces_of(layout)[0], kind="stable"))]
    bend, motion = take(ungrouped((each.outcome.bend, each.motion)), np.argsort(table.ravel()))
    sums, losses = jax.tree.map(lambda leaf: jnp.sum(leaf, 0), (each.outcome[2:], each[2:]))
    return Attempt(Outcome(take(ungrouped(each.outcome.pieces), order), bend, *sums), motion, *losses)


def _blocks(layout: Layout) -> np.ndarray:
    """List the parts of each block. All blocks have equally many of each mode and parity, and so share a program."""
    kinds = np.array([2 * slot.mode + slot.label.parity for slot in layout.slots])
    alike = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    # A batch on an accelerator takes both sides of every choice, so nothing could be skipped.
    most = max(len(layout.landings) // _LANDINGS, 1) if jax.default_backend() == "cpu" else 1
    count = max(k for k in range(1, most + 1) if math.gcd(*map(len, alike)) % k == 0)
    return np.hstack([parts.reshape(count, -1) for parts in alike])


def _attempt(substep: Substep, parts: Mass) -> Attempt:
    model, layout, t, length, *_ = substep
    # An empty part has no say in the step, so it stays where it is.
    flows, zero = substep.fly(layout, parts, jnp.where(parts.weight > 0, jnp.ones_like(t), 0)), jnp.zeros_like(t)
    if not model.is_linear:
        flows = followed(substep, flows)
    errors = Errors(combined(parts.weight, flows.error), dot(parts.weight, flows.bend.size), zero, zero, zero)
    bend, levels, reach, astray = flows.bend, None, zero, zero
    if guards := layout.guards:
        ends = jax.tree.map(lambda *leaves: jnp.stack(leaves, 1), flows.start, flows.end)
        sighting = read_guards(model, guards, jnp.stack([t, t + length]), length, ends, flows.motion)
        own, levels = take(flows, guards.source), sighting.level
        outlook = look_ahead(model, guards, t, length, own, sighting)
        errors = errors._replace(
            guards=combined(own.end.weight, outlook.error), misplaced=dot(own.end.weight, outlook.unseen)
        )
        bend = jax.tree.map(lambda flow, walls: flow + walls.sum(1), bend, gathered(sighting.bend, layout.own_guards))
        reach = dot(own.end.weight, outlook.reach)
        behind = jax.vmap(Level.astray)(jax.tree.map(lambda leaf: leaf[:, 0], levels), own.start)
        astray = dot(own.start.weight, jnp.where(guards.each(lambda edge: edge.jump.when is None), behind, 0))
    if layout.rates or substep.listener is not None:
        outcome = substep.with_jumps(flows, levels)
    elif guards:
        # Far from every guard, a substep is little more than Kalman's prediction.
        eventful = recomputed(lambda: substep.with_jumps(flows, levels))
        outcome = jax.lax.cond(reach < NOTHING, lambda: substep.without_jumps(flows), eventful)
    else:
        outcome = substep.without_jumps(flows)
    more = jax.tree.map(jnp.add, (bend, astray, errors), (outcome.bend, outcome.astray, outcome.errors))
    swallowed = jnp.sum(jnp.where(jax.vmap(_swallowed)(flows), parts.weight, 0)) if is_single(t) else zero
    motion = jax.tree.map(lambda leaf: leaf[:, 1], flows.motion)
    outcome = outcome._replace(bend=more[0], astray=more[1], errors=more[2])
    return Attempt(outcome, motion, swallowed, jnp.sum(parts.weight - flows.end.weight))


def _swallowed(flow: Flow) -> Bool[Array, ""]:
    """Tell whether rounding loses a change of the mean that would soon add up to a deviation."""
    change, deviation = jnp.abs(horner(flow.path[1:], 1.0)), root(diagonal(flow.end.cov))
    lost = change < jnp.finfo(change.dtype).eps / 2 * jnp.abs(flow.start.mean)
    matters = (change > RELATIVE / 4 * deviation) & (change**2 > RELATIVE * diagonal(horner(flow.noises, 1.0)))
    return jnp.any(lost & matters & (deviation > 4 * resolution(flow.start.mean)))
