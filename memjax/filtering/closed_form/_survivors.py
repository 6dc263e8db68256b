"""What is left of a part after a substep: the mass that no guard absorbed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, divisor, dot, identity, outer, ramp, root, sandwich, semidefinite
from memjax._polynomials import horner
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, spread_along
from memjax.filtering._normal import LEAST_RATIO, LOG_ROOT_TWO_PI, cut
from memjax.filtering.closed_form._flow import Flow
from memjax.filtering.closed_form._level import Level
from memjax.filtering.closed_form._profile import Closure
from memjax.filtering.closed_form._slab import Side, facing
from memjax.maxent._quadrature import gauss_legendre

# Nodes across the starting distances whose fate is in doubt. They give the mass to about 1e-4.
_NODES = 14
# Beyond this many deviations a normal law has no mass that matters: 2e-8.
_REACH = 5.5
# A Brownian bridge whose ends multiply to this many variances has a chance of 1e-7 to touch zero.
_BRIDGE = 8.0
# The most deviations that enter an exponent, so that its large terms still cancel in float32.
_STEEPEST = 40.0
# A loss of fewer roundings than this cannot tell where its mass came from, and is taken to come from the guard.
_LEAST_LOSS = 1e3


class Loss(NamedTuple):
    """How taking one jump changes what stays behind, at the end of the substep."""

    hazard: Scalar
    """Minus the log of the fraction that stays."""
    shift: Vector
    squeeze: Matrix
    """With `shift`, what is added to the mean and the covariance."""
    normal: Vector
    """The slope of the guard, per deviation of its distance. It is zero for a rate."""
    side: Side | None = None
    """What guards that face each other need, where noise crosses some guard."""


def guard_loss(flow: Flow, closure: Closure, first: Level, last: Level) -> Loss:
    """Keep the paths that are in front of the guard at both ends of the substep, and did not touch it between.

    The first and the last distance are all that matter. `z` is the first, and `e` the standardised part of the last
    that it does not explain; the state follows both by regression.
    """
    mass, matrix, noise = flow.start, horner(flow.matrices, 1.0), horner(flow.noises, 1.0)
    deviation, gain = spread_along(mass, first.normal)
    gain = dot(matrix, gain)
    slope = dot(last.normal, gain)
    # The residual comes from a difference of directions: in a short substep, that of two variances would be rounding.
    apart = dot(last.normal, matrix) - slope * first.normal / deviation
    own, added = dot(mass.cov, apart), dot(noise, last.normal)
    floor = jnp.finfo(slope.dtype).eps * slope**2 + TINY**2
    scatter = jnp.sqrt(jnp.maximum(dot(apart, own) + dot(last.normal, added), 0) + floor)
    diffusion = (first.diffusion + last.diffusion) / 2
    # A guard that had to retreat comes back at the part's own speed. A diffusion would otherwise stay behind it.
    overdue = jnp.where(diffusion > 0, ramp(first.distance / deviation, LEAST_RATIO, 1), 0)
    end = last.distance + closure.retreat - overdue * jnp.clip(-last.speed, 0, jnp.maximum(closure.retreat, 0))
    kept, shift, cov = _passage(closure, first.distance + closure.retreat, deviation, end, slope, scatter, diffusion)
    gains = jnp.stack([gain, (dot(matrix, own) + added) / scatter], 1)
    squeeze = sandwich(gains, cov - np.eye(2, dtype=cov.dtype))
    loss = Loss(-jnp.log(kept), dot(gains, shift), squeeze, last.normal / jnp.sqrt(slope**2 + scatter**2))
    if closure.peclet is None:
        return loss
    clearance, least = first.distance / deviation, _LEAST_LOSS * jnp.finfo(kept.dtype).eps
    origin = (shift[0] * kept + least * clearance) / (jnp.maximum(1 - kept, 0) + least)
    return loss._replace(side=Side(clearance, closure.peclet, origin, first.absorbing))


def _passage(
    closure: Closure,
    start: Scalar,
    deviation: Scalar,
    distance: Scalar,
    slope: Scalar,
    scatter: Scalar,
    diffusion: Scalar,
) -> tuple[Scalar, Float[Array, " 2"], Float[Array, "2 2"]]:
    """Give the fraction that survives, and its mean and covariance in the standardised `z` and in `e`.

    Given `z`, the last distance is normal, and the chance that a Brownian bridge from `a` to `b` touches zero is
    `exp(-2 a b / diffusion)`. So `e` is integrated exactly, and `z` by nodes where the outcome is in doubt.

    Args:
        closure: The law of `z`.
        start: The mean of the first distance.
        deviation: Its deviation.
        distance: The mean of the last distance.
        slope: Its change for each deviation of the first.
        scatter: Its deviation given the first.
        diffusion: The variance that noise adds to the distance in the substep.
    """
    profile, slope, deviation = closure.profile, slope / closure.deviation, deviation / closure.deviation
    start, distance = start - deviation * closure.mean, distance - slope * closure.mean
    crossed, bottom = diffusion > TINY**2, jnp.maximum(-profile.alpha, -_REACH)
    top = jnp.sqrt(jnp.maximum(bottom, 0) ** 2 + _REACH**2)
    steep = jnp.abs(slope) + 1e-3 * scatter + 1e-6 * jnp.abs(distance)
    # The floor of the slope moves the middle a little. Without any scatter, the range must still hold the true one.
    half = (_REACH * scatter + 2 * jnp.abs(distance) * (1 - jnp.abs(slope) / steep)) / steep
    middle = jnp.where(slope < 0, distance, -distance) / steep
    lower, upper = middle - half, middle + half
    if profile.image is not None:
        diffusion = divisor(diffusion)
        away = jnp.maximum(distance - slope * jnp.minimum(start / deviation, _REACH) - _REACH * scatter, 0)
        reach = _BRIDGE * diffusion / jnp.sqrt(away**2 + _BRIDGE * diffusion)
        upper = jnp.maximum(upper, (reach - start) / deviation)
    margin = jnp.minimum(upper - lower, 1)
    lower, upper = jnp.clip(lower, bottom, top), jnp.clip(upper, bottom, top)

    # A point beyond each end stands for all the mass there. The doubt at the end itself would outweigh a tiny flux.
    unit, widths = (jnp.asarray(x, slope.dtype) for x in gauss_legendre(_NODES))
    inner = lower + (upper - lower) * unit
    weights = (upper - lower) * widths * jnp.exp(-(inner**2) / 2 - LOG_ROOT_TWO_PI)
    if profile.image is not None:
        weights *= 1 - profile.image * jnp.exp(-profile.layer * (profile.alpha + inner))
    tails = profile.beyond(jnp.stack([-profile.alpha, lower, upper]))
    z = jnp.concatenate([(lower - margin)[None], inner, (upper + margin)[None]])
    powers = weights[None] * jnp.stack([jnp.ones_like(inner), inner, inner**2])
    powers = jnp.concatenate([tails[:, :1] - tails[:, 1:2], powers, tails[:, 2:]], 1)

    clearance = jnp.clip((distance + slope * z) / scatter, -_STEEPEST, _STEEPEST)
    part = cut(clearance)
    alive = part.mass[None] * jnp.stack([jnp.ones_like(z), part.mean, part.variance + part.mean**2])
    if profile.image is not None:
        push = 2 * jnp.maximum(start + deviation * z, 0) * scatter
        push = push / jnp.maximum(diffusion, push / (2 * _STEEPEST))
        part = cut(clearance - push)
        touched, mean = jnp.exp(part.log_mass + push * (push / 2 - clearance)), part.excess - clearance
        touched = jnp.where(crossed, touched, 0)
        alive -= touched[None] * jnp.stack([jnp.ones_like(z), mean, part.variance + mean**2])

    passed = profile.passed()
    whole = powers.sum(1) + passed
    # Entry `[i, j]` is the integral of `z^i e^j`. A trace of the whole keeps an empty set's moments finite.
    sums = dot(powers, alive.T) + outer(passed + TINY * whole, jnp.asarray([1, 0, 1], z.dtype))
    total = jnp.maximum(sums[0, 0], TINY * whole[0])
    sums, (_, centre, square) = sums / total, whole / whole[0]
    # Standardising by the rule's own moments makes the result exact where nothing is lost.
    spread = jnp.sqrt(square - centre**2)
    shift = jnp.clip(jnp.stack([(sums[1, 0] - centre) / spread, sums[0, 1]]), -_STEEPEST, _STEEPEST)
    variances = jnp.clip(jnp.stack([(sums[2, 0] - sums[1, 0] ** 2) / spread**2, sums[0, 2] - sums[0, 1] ** 2]), 1e-4, 9)
    bound = root(variances[0] * variances[1])
    mixed = jnp.clip((sums[1, 1] - sums[1, 0] * sums[0, 1]) / spread, -bound, bound)
    return jnp.minimum(total / whole[0], 1), shift, jnp.where(np.eye(2, dtype=bool), variances[:, None], mixed)


class Division(NamedTuple):
    """One part's mass, divided between its survivors and its jumps."""

    survivors: Mass
    shares: Float[Array, " exit"]
    """The fraction that takes each jump."""
    shifts: Float[Array, "exit state"]
    """How the mean of the mass that takes each jump differs for having met that one first."""


def own_shares(
    normals: Float[Array, "exit state"], cov: Matrix, hazards: Float[Array, " exit"]
) -> tuple[Float[Array, " exit"], Float[Array, "exit exit"]]:
    """Give the share of each guard's cut that is its own, and the correlations of the distances from different guards.

    Guards whose distances are alike cut the same mass, which must not count twice. The fourth power leaves moderately
    correlated guards alone, since their tails hardly overlap.
    """
    correlation = jnp.clip(sandwich(normals, cov), -1, 1) * (1 - identity(hazards))
    # A hazard that is lost in rounding still has a derivative, which must not be divided by nothing.
    hazards = hazards + jnp.finfo(hazards.dtype).eps
    return hazards / (hazards + dot(jnp.maximum(correlation, 0) ** 4, hazards)), correlation


def divide(whole: Mass, losses: Loss) -> Division:
    """Combine the losses to several jumps, and share out what is lost in proportion to their hazards.

    The result is exact for jumps that are independent, for guards that are the same, and for two that no path can
    both reach.
    """
    if len(losses.hazard) == 1:
        kept = jnp.exp(-losses.hazard[0])
        survivors = Mass(whole.weight * kept, whole.mean + losses.shift[0], whole.cov + losses.squeeze[0])
        return Division(survivors, -jnp.expm1(-losses.hazard), 0 * losses.shift)
    hazards = losses.hazard + TINY
    own, correlation = own_shares(losses.normal, whole.cov, hazards)
    claims, hazard, cov = own * hazards, dot(own, hazards), whole.cov
    if losses.side is not None:
        # Guards that face each other are hit by different paths, so their losses add where others' would multiply.
        apart = jnp.maximum(-correlation, 0) ** 3
        own *= facing(losses.side, apart)
        claims = own * hazards
        odds = jnp.expm1(jnp.minimum(claims, 1 / 2))
        hazard = claims.sum() - jnp.sum(apart * jnp.log1p(-outer(odds, odds))) / 2
        others = dot(apart, odds / (1 + odds))
        more = jnp.minimum(1 / jnp.maximum(1 - others * (1 + odds), TINY), 2)
        own, claims = own * more, claims * (1 + others / 2)
        cov -= sandwich(losses.shift.T * own[None], apart + (1 - 1 / more)[None] * identity(own))
    cov = semidefinite(cov + dot(own, losses.squeeze))
    survivors = Mass(whole.weight * jnp.exp(-hazard), whole.mean + dot(own, losses.shift), cov)
    # Of the mass that would take two jumps, half takes each first. So what takes one is, for every other, a mixture
    # of the whole and of that jump's survivors, with the odds of 1 to the fraction that survives.
    odds = 1 / (1 + jnp.exp(losses.hazard))
    mixing = (1 - identity(hazards)) * (1 - correlation**2) ** 2 * odds[None]
    shares = -jnp.expm1(-hazard) * claims / claims.sum()
    return Division(survivors, shares, dot(mixing, losses.shift))
