"""Prediction: substeps that move mass within sheets and, by jumps, from each sheet to the next."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, cholesky, dot, identity, solve_lower
from memjax._status import Status, flag
from memjax._trees import stack
from memjax.compiling._loop import while_loop
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._mass import Mass, move, pool
from memjax.filtering._method import Diagnostics, Mixture, Prediction, Report, summed
from memjax.filtering._repair import noted, repair
from memjax.filtering.grid._inflow import Inflow
from memjax.filtering.grid._step_size import StepRequest, least, request_step
from memjax.model._guards import AbstractGuard

if TYPE_CHECKING:
    from memjax.filtering.grid._grid import Grid

# The least part of what is left that a substep takes, so that time always advances.
_SHORTEST = 1e-9
# A substep may exceed `max_step` by this share, so that rounding adds none.
_ROUNDING = 1e-4
# One in this many of `max_substeps` is kept back to reach the end of the interval.
_RESERVE = 8
# A substep that is this many times as long as was asked for is reported. The limits have about that margin.
_OVERLONG = 3.0
# Mass that was held at a guard for this share of a substep is reported as at rest.
_RESTING = 0.05
# The grid cannot follow sliding. A substep fails if this much mass switches, and is led straight back.
_SLIDING = 0.01
# A flow that bends the belief by this many deviations in an interval gives it a skewness of about 1, which order 2
# drops. Each further order holds about as much again.
_BENT = 0.25


class Transport(NamedTuple):
    """One sheet over one substep."""

    whole: Mass
    """The sheet, had there been no jumps."""
    survivors: Sequence[Mass]
    """For each jump, what did not take it. The weight is the fraction of the sheet."""
    inflows: Sequence[Inflow]
    nonlinearity: Scalar
    """How far the flow bent the sheet, in deviations."""


class _Progress(NamedTuple):
    remaining: Scalar
    so_far: Prediction
    nonlinearity: Scalar


def predict(method: "Grid", dynamics: Dynamics, sheets: tuple[Mixture, ...], max_substeps: int) -> Prediction:
    """Carry the sheets over the unit interval of `dynamics`."""

    def substep(progress: _Progress) -> _Progress:
        remaining, before, bent = progress
        rest = dataclasses.replace(dynamics, start=dynamics.start + (dynamics.span - remaining), span=remaining)
        requests = [
            jax.vmap(functools.partial(request_step, rest.within(i)))(s.mass) for i, s in enumerate(before.sheets)
        ]
        wanted = least([step for p in requests for step in p.step])
        if dynamics.max_step is not None:
            count = jnp.ceil(jax.lax.stop_gradient(remaining / dynamics.max_step) * (1 - _ROUNDING))
            wanted = jnp.minimum(wanted, 1 / jnp.maximum(count, 1))
        # The last of the substeps share out what is left, however coarsely.
        left = max_substeps - before.substeps
        shortest = jnp.where(left <= max(max_substeps // _RESERVE, 1), 1 / left.astype(wanted.dtype).clip(1), _SHORTEST)
        fraction = jnp.maximum(wanted, shortest)

        after, notes, jumps, bend = _substep(method, rest, before.sheets, requests, fraction)
        notes = summed([before.notes, notes])
        notes = notes._replace(status=notes.status | flag(shortest > _OVERLONG * wanted + _SHORTEST, Status.UNRESOLVED))
        remaining = jnp.where(fraction < 1, remaining * (1 - fraction), 0)
        return _Progress(remaining, Prediction(after, notes, before.substeps + 1, before.jumps + jumps), bent + bend)

    zero = jnp.zeros_like(dynamics.span)
    start = Prediction(sheets, Diagnostics(jnp.int32(0), zero), jnp.int32(0), zero)
    _, end, bent = while_loop(lambda progress: progress.remaining > 0, substep, _Progress(dynamics.span, start, zero))
    coarse = flag(bent > _BENT * (method.order - 1), Status.COARSE)
    return end._replace(notes=end.notes._replace(status=end.notes.status | coarse))


def _substep(
    method: "Grid",
    rest: Dynamics,
    sheets: tuple[Mixture, ...],
    requests: Sequence[StepRequest],
    fraction: Scalar,
) -> tuple[tuple[Mixture, ...], Diagnostics, Scalar, Scalar]:
    """Move every sheet over `fraction` of `rest`. Also give the expected jumps, and the mean nonlinearity."""
    arriving: list[list[tuple[Mass, Array]]] = [[] for _ in sheets]
    multipliers, notes, jumps, bend = [], [], jnp.zeros_like(fraction), jnp.zeros_like(fraction)
    for index, (sheet, asked) in enumerate(zip(sheets, requests, strict=True)):

        def carry(sheet: Mixture, asked: StepRequest, index: int = index) -> tuple[Mass, list[Inflow], Report, Scalar]:
            # A light sheet has little say in the step. Its flow stops early rather than blow up.
            own = jnp.minimum(fraction, asked.longest)
            approaches = [None if a is None else a.shortened(own) for a in asked.approaches]
            transport, report = method.transport(rest.within(index).shortened(own), sheet, approaches)
            return *_share(transport, sheet.mass.weight), report, transport.nonlinearity

        survivors, inflows, report, bends = jax.vmap(carry)(sheet, asked)
        bend += dot(sheet.mass.weight, bends)
        multipliers.append(report.multipliers)
        notes.append(noted(sheet.mass.weight, report.status, report.adjustment))
        arriving[index].append((survivors, jnp.zeros_like(survivors.weight)))
        for jump, (mass, age, held) in zip(rest.within(index).jumps, inflows, strict=True):
            jumps += jnp.sum(mass.weight)
            notes.append(Diagnostics(flag(dot(mass.weight, held) > _RESTING, Status.AT_REST), 0 * jumps))
            if jump.reset is None and jump.target(index) != index and isinstance(jump.trigger, AbstractGuard):
                sliding = dot(
                    mass.weight, jax.vmap(functools.partial(_turned_back, rest.after(jump), fraction))(mass.mean)
                )
                notes.append(Diagnostics(flag(sliding > _SLIDING, Status.AT_REST | Status.UNRESOLVED), 0 * jumps))
            arriving[jump.target(index)].append(jax.tree.map(lambda x: jnp.roll(x, 1, 0), (mass, age)))

    merged = []
    for sheet, pieces, start in zip(sheets, arriving, multipliers, strict=True):
        masses, ages = stack(pieces)
        mass = jax.vmap(pool, 1)(masses)
        unexposed: Float[Array, " sheet"] | None = None
        if sheet.unexposed is not None:
            unexposed = jnp.sum(masses.weight * ages, 0) / (mass.weight + TINY) * (fraction * rest.span)
        merged.append(Mixture(mass, start, unexposed))
    settled, repairs = repair(method, rest, fraction, merged)
    return settled, summed([*notes, repairs]), jumps, bend


def _turned_back(dynamics: Dynamics, s: Scalar, x: Vector) -> Scalar:
    """Tell whether a mode has led a state that has just switched to it behind a guard again."""
    return jnp.any(jnp.array([False, *(dynamics.level(guard, s, x) < 0 for guard in dynamics.guards)])).astype(x.dtype)


def _share(transport: Transport, weight: Scalar) -> tuple[Mass, list[Inflow]]:
    """Divide a sheet's weight between its survivors and its jumps, so that none is lost."""
    whole, parts, inflows, _ = transport
    if not parts:
        return whole._replace(weight=weight), []
    if len(parts) == 1:
        survivors, shares = parts[0], [1 - parts[0].weight]
    else:
        survivors = _intersect(whole, stack(parts))
        lost = sum(1 - part.weight for part in parts)
        shares = [(1 - part.weight) * (1 - survivors.weight) / (lost + TINY) for part in parts]
    inflows = [i._replace(mass=i.mass._replace(weight=weight * s)) for i, s in zip(inflows, shares, strict=True)]
    return survivors._replace(weight=weight * survivors.weight), inflows


def _intersect(whole: Mass, parts: Mass) -> Mass:
    """Estimate the mass that lies in all of `parts`, each of which is `whole` less some of its mass.

    Each part is read as an affine map of the whole, and the maps are composed. That is exact for independent
    losses, right to first order for small ones, and never gives a negative variance. Weights are fractions.
    """
    whiten = solve_lower(cholesky(whole.cov), identity(whole.mean))
    factors = jax.vmap(cholesky)(parts.cov)
    mean, factor = parts.mean[0], factors[0]
    for k in range(1, len(factors)):
        matrix = dot(factors[k], whiten)
        mean, factor = parts.mean[k] + dot(matrix, mean - whole.mean), dot(matrix, factor)
    kept = jnp.prod(parts.weight)
    if parts.central is None:
        return Mass(kept, mean, dot(factor, factor.T))
    # The shape beyond the covariance is that of the part that lost most.
    shape = pool(parts._replace(weight=(1 - parts.weight) ** 3 + 1e-12))
    matrix = dot(factor, solve_lower(cholesky(shape.cov), identity(mean)))
    return move(shape, mean, matrix)._replace(weight=kept)
