"""Prediction: substeps in which every part flows, loses its flux to other sheets, and is merged with what arrives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from memjax._linalg import TINY, dot
from memjax._status import Status, flag
from memjax._trees import concatenate, grouped, select, take, ungrouped
from memjax.compiling._loop import while_loop
from memjax.compiling._tracing import detached
from memjax.filtering._dynamics import Dynamics, Scalar
from memjax.filtering._events import Tally
from memjax.filtering._mass import Mass, pool
from memjax.filtering._repair import floored
from memjax.filtering.closed_form._bend import bend_of, bends_anywhere, direction_of
from memjax.filtering.closed_form._coarseness import bend_across, bridged_gaps
from memjax.filtering.closed_form._flow import Flow, Linearisation, follow
from memjax.filtering.closed_form._flow_limit import STRETCH
from memjax.filtering.closed_form._flux import Packets, guard_packets
from memjax.filtering.closed_form._landing import Landing, land
from memjax.filtering.closed_form._layout import Edge, Layout, by_chance
from memjax.filtering.closed_form._leap import can_leap, leap
from memjax.filtering.closed_form._level import Level, level_of
from memjax.filtering.closed_form._listening import close_window, weigh_flux
from memjax.filtering.closed_form._profile import close, kinds_of
from memjax.filtering.closed_form._rates import rate_loss
from memjax.filtering.closed_form._reduction import GENTLE, SHARP, Shares, merge_all, pair_up
from memjax.filtering.closed_form._slices import UNSPLIT, slice_up
from memjax.filtering.closed_form._step_size import request_step
from memjax.filtering.closed_form._survivors import Loss, divide, guard_loss

_SHORTEST = 1e-9  # of what is left of the interval; a shorter step would not move the time
_EMPTY = 1e-12  # a lighter part is dropped
_HELD = 0.05  # the share of a substep, weighted by mass, that is spent held at a guard and sets `Status.AT_REST`


class Progress(NamedTuple):
    """The parts of all modes within an interval, and what has happened in it so far."""

    remaining: Scalar
    parts: Mass
    unexposed: Float[Array, " part"] | None
    """The mean time for which each part's new arrivals have not been able to jump spontaneously."""
    status: Int[Array, ""]
    substeps: Int[Array, ""]
    jumps: Scalar
    coarseness: Scalar
    tally: Tally | None


def predict(layout: Layout, dynamics: Dynamics, parts: Mass, unexposed: Array | None, max_substeps: int) -> Progress:
    """Carry the parts over the unit interval of `dynamics`."""
    split = _splits(layout, dynamics, parts)

    def left_of(progress: Progress) -> Dynamics:
        start = dynamics.start + (dynamics.span - progress.remaining)
        return dataclasses.replace(dynamics, start=start, span=progress.remaining, tally=progress.tally)

    def substep(before: Progress) -> Progress:
        if can_leap(dynamics, before.parts.mean[0]):
            covered, leapt = leap(layout, left_of(before), before.parts)
            before = before._replace(remaining=before.remaining * (1 - covered), parts=leapt)
        rest = left_of(before)
        request = functools.partial(request_step, layout, rest, before.parts, before.substeps == 0, split)
        # An event's window can be a millionth of a step, and would magnify any motion of the steps before it.
        wanted, smooth, quiet = request() if rest.events is None else detached(request)
        # The last of the substeps share out what is left, however coarsely.
        left = max_substeps - before.substeps
        shortest = jnp.where(left <= max(max_substeps // 8, 1), 1 / left.astype(wanted.dtype).clip(1), _SHORTEST)
        fraction = jnp.maximum(wanted, shortest)
        # A light part has little say in the step. Its flow stops early rather than blow up.
        after = _advance(
            layout, rest, dynamics.span, jnp.minimum(fraction, STRETCH * smooth), quiet & (fraction <= wanted), before
        )
        if rest.events is not None and before.tally is not None:
            window, now = rest.events.window(before.tally), rest.start + fraction * before.remaining
            parts, tally, status = close_window(layout, window, before.tally, rest.start, now, after.parts)
            jumps = after.jumps + (tally.closed - before.tally.closed).astype(now.dtype)
            after = after._replace(parts=parts, status=after.status | status, jumps=jumps, tally=tally)
        return after._replace(
            parts=tidied(after.parts),
            remaining=jnp.where(fraction < 1, before.remaining * (1 - fraction), 0),
            status=after.status | flag(shortest > STRETCH * wanted + _SHORTEST, Status.UNRESOLVED),
            substeps=before.substeps + 1,
        )

    zero = jnp.zeros_like(dynamics.span)
    start = Progress(dynamics.span, parts, unexposed, jnp.int32(0), jnp.int32(0), zero, zero, dynamics.tally)
    return while_loop(lambda progress: progress.remaining > 0, substep, start)


def _splits(layout: Layout, dynamics: Dynamics, parts: Mass) -> bool:
    """Tell whether sheets are cut into slices along a bend."""
    return layout.labels.width > UNSPLIT and bends_anywhere(dynamics, parts.mean[0])


def _advance(
    layout: Layout, dynamics: Dynamics, interval: Scalar, lengths: Array, quiet: Array, before: Progress
) -> Progress:
    """Take one substep, which for each part is the share `lengths` of what is left of the `interval`."""
    paths, linear = layout.parts.map(follow, dynamics, lengths, before.parts)
    flows = Flow(before.parts, paths, jax.vmap(Linearisation.series)(linear))
    ends = jax.vmap(lambda flow: flow.carry(flow.start, 1.0))(flows)
    flown, width = before._replace(parts=ends), layout.labels.width

    def bends_of(pieces: Mass) -> Array:
        sheets, own = jax.vmap(pool)(pieces), lengths[layout.sheets.part]
        bends = layout.sheets.map(lambda mode, sheet: bend_of(mode, interval, sheet), dynamics, own, sheets)
        return jax.vmap(direction_of)(bends, sheets.cov)

    def jumped() -> Progress:
        return _with_landings(layout, dynamics, lengths, flows, flown) if layout.landings else flown

    def unjumped() -> Progress:
        blanks = take(ends, np.zeros(len(layout.landings) + 1, int))
        return flown._replace(parts=concatenate([ends, blanks._replace(weight=0 * blanks.weight)]))

    def unless_quiet(eventful: Callable[[], Progress], otherwise: Callable[[], Progress]) -> Progress:
        """Far from every guard, a substep is little more than Kalman's prediction."""
        if layout.guards and not layout.rates and dynamics.events is None:
            return jax.lax.cond(quiet, otherwise, eventful)
        return eventful()

    left = dynamics.span / interval
    if _splits(layout, dynamics, ends):
        return _regroup(layout, unless_quiet(jumped, unjumped), bends_of, left)
    after = unless_quiet(lambda: _regroup(layout, jumped(), None, left), lambda: flown) if layout.landings else flown
    if not bends_anywhere(dynamics, ends.mean[0]):
        return after
    sheets = grouped(after.parts, width)
    lost = detached(lambda: jnp.sum(jax.vmap(bend_across)(sheets, bends_of(sheets))))
    return after._replace(coarseness=after.coarseness + lost)


def _with_landings(layout: Layout, dynamics: Dynamics, lengths: Array, flows: Flow, flown: Progress) -> Progress:
    """Replace the parts by their survivors, followed by every landing and one empty piece."""
    rows, spans, unexposed = layout.landings, jnp.maximum(lengths * dynamics.span, TINY), flown.unexposed
    # Catching up on more than a substep at once would make the result jump as one appears.
    owed = None if unexposed is None else jnp.minimum(unexposed / spans, 1)
    survivors, landed = _jumps(layout, dynamics, lengths, flows, flown.parts, owed)
    counted = rows.each(lambda edge: not edge.passes and layout.place_among_observed(edge) < 0)
    empty = take(survivors, slice(1))._replace(weight=0 * spans[:1])
    if unexposed is not None and owed is not None:
        unexposed = jnp.concatenate([unexposed - owed * spans, landed.age * spans[rows.part], empty.weight])
    return flown._replace(
        parts=concatenate([survivors, landed.mass, empty]),
        unexposed=unexposed,
        status=flown.status | flag(dot(landed.mass.weight, landed.held) > _HELD, Status.AT_REST),
        jumps=flown.jumps + jnp.sum(jnp.where(counted, landed.mass.weight, 0)),
    )


def _regroup(layout: Layout, before: Progress, bends_of: Callable[[Mass], Array] | None, left: Scalar) -> Progress:
    """Reduce the pieces of each sheet to its parts. Given the way to find their bend, split them along it first."""
    width, count = layout.labels.width, len(layout.parts)
    members = np.arange(count).reshape(-1, width)
    if layout.landings:
        members = np.concatenate([members, count + layout.inflows], 1)
    pieces = take(before.parts, members)
    bends = None if bends_of is None else bends_of(pieces)

    def reduce(pieces: Mass, bend: Array | None) -> tuple[Mass, Shares]:
        if width > UNSPLIT:
            return slice_up(pieces, width, 0 * pieces.mean[0] if bend is None else bend, left=left)
        trickles = layout.landings.each(lambda edge: by_chance(edge.jump)).any()
        return merge_all(pieces) if width == 1 else pair_up(pieces, GENTLE if trickles else SHARP)

    parts, sources = jax.vmap(reduce)(pieces, bends)
    lost = jnp.sum(jax.vmap(bridged_gaps)(*jax.lax.stop_gradient((pieces, parts, sources))))
    if bends is not None:
        lost += jnp.sum(jax.vmap(bend_across)(*jax.lax.stop_gradient((parts, bends))))
    return before._replace(
        parts=ungrouped(parts),
        unexposed=None if before.unexposed is None else jax.vmap(dot)(sources, before.unexposed[members]).ravel(),
        coarseness=before.coarseness + lost,
    )


def _jumps(
    layout: Layout, dynamics: Dynamics, lengths: Array, flows: Flow, ends: Mass, owed: Array | None
) -> tuple[Mass, Landing]:
    """Give the survivors of every part, and what lands from each of its jumps."""
    outcomes: list[tuple[Loss, Packets]] = []
    if guards := layout.guards:

        def levels(dynamics: Dynamics, edge: Edge, start: Mass, end: Mass) -> tuple[Level, Level]:
            first = level_of(dynamics, edge.jump, 0.0, start)
            return first, level_of(dynamics, edge.jump, 1.0, end, first.unit)

        def cross(flow: Flow, first: Level, last: Level) -> tuple[Loss, Packets]:
            closure = close(flow.start, first, kinds)
            return guard_loss(flow, closure, first, last), guard_packets(flow, closure, first, last)

        kinds = kinds_of([group.edge.jump for group in guards.groups if group.edge])
        length, flow, end = take((lengths, flows, ends), guards.part)
        outcomes.append(jax.vmap(cross)(flow, *guards.map(levels, dynamics, length, flow.start, end)))
    if rates := layout.rates:
        losses, packets = rates.map(rate_loss, dynamics, *take((lengths, flows, owed), rates.part))
        side = jax.tree.map(lambda leaf: jnp.zeros(len(rates), leaf.dtype), outcomes[0][0].side if outcomes else None)
        outcomes.append((losses._replace(side=side), packets))
    losses, packets = concatenate(outcomes)
    if all(len(mode.guards) < 2 for mode in dynamics.modes):
        losses = losses._replace(side=None)

    padded = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.zeros_like(leaf[:1])]), losses)
    division = jax.vmap(divide)(ends, take(padded, layout.exits))
    places = np.argsort(layout.exits.ravel(), kind="stable")[layout.origins]
    shares, shifts = take(ungrouped(division[1:]), places)
    times, mass = take(packets, layout.origins)
    if layout.exits.shape[1] > 1:
        mass = mass._replace(mean=mass.mean + shifts[:, None])
    packets, lengths = Packets(times, mass), lengths[layout.landings.part]
    if dynamics.events is not None and dynamics.tally is not None:
        window = dynamics.events.window(dynamics.tally)
        shares, packets = weigh_flux(layout, dynamics, window, dynamics.tally, lengths * dynamics.span, shares, packets)
    landed = land(layout.landings, dynamics, lengths, packets)
    weights = ends.weight[layout.landings.part] * shares * landed.mass.weight
    return division.survivors, landed._replace(mass=landed.mass._replace(weight=weights))


def tidied(parts: Mass) -> Mass:
    """Keep every covariance positive. An empty part becomes a weightless copy of the heaviest, which is harmless."""
    blank = jax.lax.stop_gradient(take(parts, jnp.argmax(parts.weight)))
    blank = blank._replace(weight=0 * blank.weight)
    return jax.vmap(lambda part: floored(select(part.weight < _EMPTY, blank, part)))(parts)
