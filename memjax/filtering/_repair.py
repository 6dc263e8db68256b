"""Keeping each sheet's moments those of a density inside its mode, and saying what that took."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from memjax._linalg import diagonal, dot, identity, resolution, semidefinite
from memjax._status import Status, flag
from memjax._trees import concatenate, select, take
from memjax.filtering._dynamics import Dynamics, HalfSpace, Scalar
from memjax.filtering._mass import Mass, blur, rescale_along, spread_along
from memjax.filtering._method import AbstractMethod, Diagnostics, Mixture, split_like, summed
from memjax.filtering._normal import LEAST_RATIO

_FLAGS = np.array([status.value for status in Status], np.int32)
_EMPTY = 1e-12  # a lighter sheet is dropped
_MATTERS = 1e-3  # a lighter sheet's trouble is not reported
_NOTICED = 0.01  # the adjustment, in deviations, that sets `Status.RIDGE`
_ASTRAY = 3.0  # a mean that was this many deviations behind a guard cannot be trusted


def noted(
    weights: Float[Array, " sheet"], statuses: Int[Array, " sheet"], adjustments: Float[Array, " sheet"]
) -> Diagnostics:
    """Gather the reports of the sheets of one mode."""
    adjustment = jax.lax.stop_gradient(dot(weights, adjustments))
    status = jnp.sum(jnp.max(jnp.where(weights > _MATTERS, statuses, 0)[:, None] & _FLAGS[None], 0), dtype=jnp.int32)
    return Diagnostics(status | flag(adjustment > _NOTICED, Status.RIDGE), adjustment)


def repair(
    method: AbstractMethod, dynamics: Dynamics, s: Scalar | float, sheets: Sequence[Mixture]
) -> tuple[tuple[Mixture, ...], Diagnostics]:
    """Repair the sheets of every mode at the time `s`.

    An empty sheet becomes a weightless copy of the heaviest, so that its arithmetic stays harmless.
    """
    everything = concatenate([sheet.mass for sheet in sheets])
    heaviest = take(everything, jnp.argmax(everything.weight))
    blank = jax.lax.stop_gradient(heaviest._replace(weight=0 * heaviest.weight))
    masses = split_like(sheets, jax.vmap(lambda mass: _positive(select(mass.weight < _EMPTY, blank, mass)))(everything))
    settled, notes = [], []
    for sheet, mass, walls in zip(sheets, masses, method.walls(dynamics, s, masses), strict=True):
        mass, statuses, adjustments = jax.vmap(_repair, (0, 0, None))(mass, walls, method.order)
        settled.append(sheet._replace(mass=mass))
        notes.append(noted(mass.weight, statuses, adjustments))
    status, adjustment = summed(notes)
    return tuple(settled), Diagnostics(status | flag(adjustment > _ASTRAY, Status.UNRESOLVED), adjustment)


def floored(mass: Mass) -> Mass:
    """Add the little variance that keeps a covariance positive through rounding."""
    floor = resolution(mass.mean)
    jitter = floor**2 + 4 * jnp.finfo(floor.dtype).eps * jax.lax.stop_gradient(jnp.abs(diagonal(mass.cov)))
    return blur(mass._replace(cov=(mass.cov + mass.cov.T) / 2), jitter[None] * identity(floor))


def _positive(mass: Mass) -> Mass:
    # A sliver that grazed a guard is a small difference of large terms, and its covariance may not be positive.
    cov = semidefinite(mass.cov)
    return floored(blur(mass, cov - mass.cov)._replace(cov=cov))


def _repair(mass: Mass, walls: Sequence[HalfSpace], order: int) -> tuple[Mass, Int[Array, ""], Scalar]:
    floor = resolution(mass.mean)
    adjustment = behind = jnp.zeros((), floor.dtype)
    for wall in walls:
        deviation = spread_along(mass, wall.normal)[0]
        closest = LEAST_RATIO * dot(jnp.abs(wall.normal), floor)
        distance = wall.distance(mass.mean)
        push = jnp.maximum(closest - distance, 0)
        behind = jnp.maximum(behind, push / (deviation + 100 * closest))
        # No cut Gaussian is as wide as its mean is high. Raising the mean would pump energy into a resting
        # ball, so the variance gives way. Higher orders allow more.
        widest = jnp.maximum(distance, closest) / (LEAST_RATIO if order == 2 else 0.2)
        factor = jnp.minimum(widest / deviation, 1)
        mass = rescale_along(mass._replace(mean=mass.mean + push * wall.normal), wall.normal, factor)
        adjustment += 1 - factor
    return mass, flag(behind > _ASTRAY, Status.UNRESOLVED), adjustment + behind
