"""Choosing the steps of a sample path from the dynamics, in any units.

No choice here looks at the noise that the step will use: refusing a step for its own noise would bias the
path. Errors are measured on a trial step whose noise has a fixed size and independent signs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax.model._guards import AbstractGuard, Plane
from memjax.simulation._crossings import GuardDerivatives, guard_derivatives
from memjax.simulation._parabola import Cubic, ParabolaStep

TRIAL_DEVIATIONS = 1.5
"""The size of a trial step's noise: above that of most real steps, so that they err less than the trial."""

# The error allowed in a step, relative to how far each coordinate has moved in the interval.
_TOLERANCE = 3e-5
# How far a level may bend away from a Brownian bridge, relative to its motion in the step.
_BRIDGE_TOLERANCE = 0.01
# Errors that noise causes mostly cancel between steps, so a step's deviation counts as this much motion.
_NOISE_ALLOWANCE = 60.0
# The error allowed in the shape of a curve between its ends.
_SHAPE_TOLERANCE = 0.03
# The two-point Gauss rule checks the Runge-Kutta step. Its irrational nodes miss no periodic force.
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
# Noise does not carry a path this many deviations in one step.
_REACH = 4.0
# The variance that a step may add to the speed of an impact, relative to the square of that speed.
_SPEED_VARIANCE = 0.1
# The expected number of spontaneous jumps in a step that may also touch a diffusive guard.
_COMPETING_JUMPS = 0.03
# A step across a switch, as a share of the time in which the drift outruns the noise. It sets the error of the spread.
_SWITCH_SHARE = 2.0**-4
# These are fractions of the interval.
_SHORTEST_HOP = 2.0**-12
_CONTACT_STEP = 2.0**-6
_BRIDGE_STEP = 2.0**-4
_CORNER_STEP = 2.0**-8
_SLIDING_STEP = 2.0**-8
# A step looks at a guard at its ends and at the Gauss nodes, at most 0.58 of its length apart. So steps of this length
# see whatever lasts a twentieth of the interval.
_WATCHFUL_STEP = 2.0**-4


class PathStepControl(NamedTuple):
    """The step control for an interval of length `span`, with every step `refine` times shorter."""

    span: Float[Array, ""]
    refine: float
    max_step: Float[Array, ""] | None

    def longest(self, *, varies: bool) -> Float[Array, ""]:
        """Bound every step of a mode, and more tightly if the mode `varies` with the time."""
        longest = self.span * (_WATCHFUL_STEP if varies else 1) / self.refine
        return longest if self.max_step is None else jnp.minimum(longest, self.max_step)

    def held(self, near: GuardDerivatives) -> Bool[Array, ""]:
        """Tell whether the hops on a guard are too short, or too low for rounding, to follow one by one."""
        shortest = _SHORTEST_HOP * self.span / self.refine
        pull = jnp.maximum(-near.acceleration, 0)
        least = (pull * shortest / 2) ** 2 + 8 * pull * near.rounding + near.speed_noise * shortest
        return _impact_speed_squared(near) < least

    def wrongly_stopped(self, near: GuardDerivatives, restitution: Array, h: Array) -> Bool[Array, ""]:
        """Tell whether stopped hops, other than those that noise makes, would outlast the interval."""
        squared = _impact_speed_squared(near._replace(level=near.level - near.rounding))
        hop = 2 * jnp.sqrt(squared) / jnp.abs(near.acceleration)
        real = (hop > float(jnp.finfo(h.dtype).eps) ** 0.5 * self.span) & (squared > near.speed_noise * h)
        return real & (hop > (1 - restitution) * self.span)

    def impact_limit(self, near: GuardDerivatives, held: Array) -> Float[Array, ""]:
        """Bound a step near a guard that noise does not cross: about a hop, and less if noise shapes it."""
        contact = _CONTACT_STEP * self.span / self.refine
        squared = _impact_speed_squared(near)
        noisy = jnp.maximum(_SPEED_VARIANCE * squared / near.speed_noise / self.refine, contact)
        hop = jnp.maximum(3 * jnp.sqrt(squared) / -near.acceleration, _SHORTEST_HOP * self.span)
        limit = jnp.minimum(
            jnp.where(near.speed_noise > 0, noisy, jnp.inf), jnp.where(near.acceleration < 0, hop, jnp.inf)
        )
        return jnp.where(held, contact, limit)

    def bridge_limit(self, nears: list[GuardDerivatives], rate: Array | None) -> Float[Array, ""]:
        """Bound a step near diffusive guards, whose bridges know nothing of what else happens in it."""
        clear = jnp.stack([jnp.where(near.level_noise > 0, time_out_of_reach(near), jnp.inf) for near in nears])
        limit = self.span
        if len(nears[0].normal) > 1:
            limit = _BRIDGE_STEP * self.span
        if rate is not None:
            limit = jnp.minimum(limit, _COMPETING_JUMPS / jnp.abs(rate))
        limit = jnp.maximum(limit / self.refine, jnp.min(clear))
        if len(nears) > 1:
            second = jnp.min(jnp.where(jnp.arange(len(nears)) == jnp.argmin(clear), jnp.inf, clear))
            limit = jnp.minimum(limit, jnp.maximum(second, _CORNER_STEP * self.span / self.refine))
        return limit

    def wall_limit(self, wall: GuardDerivatives, others: list[GuardDerivatives]) -> Float[Array, ""]:
        """Bound a step near a wall that reflects. It flies behind the wall, and the `others` do not see its push."""
        clear = time_out_of_reach(wall)
        limit = jnp.fmax(clear, _CONTACT_STEP * self.span / self.refine)
        for other in others:
            # In a corner the steps must not vanish. Between guards that face each other, none may reach both.
            cosine = jnp.sum(wall.loading * other.loading) / jnp.sqrt(wall.level_noise) / jnp.sqrt(other.level_noise)
            least = (1 + jnp.minimum(cosine, 0)) * _CORNER_STEP * self.span / self.refine
            limit = jnp.fmin(limit, jnp.maximum(jnp.maximum(clear, time_out_of_reach(other)), least))
        return limit

    def imminent(self, near: GuardDerivatives) -> Bool[Array, ""]:
        """Tell whether a guard is so near that an interval could hold too many such legs to follow one by one.

        Noise crosses a narrow gap about as many times as the gap goes into its deviation over the interval.
        """
        share, level = _SHORTEST_HOP / self.refine, near.level + near.rounding
        by_drift = -share * self.span * (near.speed + share * self.span * near.acceleration / 2)
        return level < jnp.maximum(by_drift, share * _REACH * jnp.sqrt(near.level_noise * self.span))

    def switch_step(self, *sides: GuardDerivatives) -> Float[Array, ""]:
        """Give the step across a switch that chatters. A state that does not slide passes soon, in finer steps."""
        speeds, noises = jnp.stack([s.speed for s in sides]), jnp.stack([s.level_noise for s in sides])
        resolving = _SWITCH_SHARE * jnp.min(noises / speeds**2)
        passing = jnp.fmin(jnp.fmax(resolving, _SHORTEST_HOP * self.span), _SLIDING_STEP * self.span)
        return jnp.where(jnp.all(speeds < 0), _SLIDING_STEP * self.span, passing) / self.refine

    def error(self, trial: ParabolaStep, x: Float[Array, " n"], travel: Float[Array, " n"]) -> Float[Array, ""]:
        """Measure the error of a trial step, such that 1 is just acceptable."""
        tolerance, eps = _TOLERANCE / self.refine**2, float(jnp.finfo(x.dtype).eps)
        curve, hazard = trial.solve(x)
        slopes, rates = zip(*(trial.field(s, curve.at(s)) for s in _GAUSS_NODES), strict=True)
        scale, rounding = jnp.maximum(travel, _motion(curve)), 4 * eps * jnp.abs(x)
        noise = jnp.sqrt(trial.h * jnp.sum(trial.mode.loading(trial.t, x, trial.u) ** 2, 1))
        allowed = tolerance * (scale + _NOISE_ALLOWANCE * noise) + rounding
        errors = [
            jnp.max(_ratio((slopes[0] + slopes[1]) / 2 - curve.change, allowed)),
            jnp.max(_ratio(slopes[0] - curve.slope(_GAUSS_NODES[0]), _SHAPE_TOLERANCE * scale + rounding)),
            _ratio((rates[0] + rates[1]) / 2 - hazard.change, tolerance * (1 + hazard.change)),
        ]
        for guard in (jump.trigger for jump in trial.mode.jumps if isinstance(jump.trigger, AbstractGuard)):
            level, near = trial.level(guard, curve), guard_derivatives(trial.mode, guard, trial.t, x, trial.u)
            if not isinstance(guard, Plane) or callable(guard.offset):
                errors.append(_level_error(trial, guard, curve, level, near, tolerance))
            if guard.diffusive:
                errors.append(self._bridge_error(trial, guard, curve, near))
        error = jnp.max(jnp.stack(errors))
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    def _bridge_error(self, trial: ParabolaStep, guard: AbstractGuard, curve: Cubic, near: GuardDerivatives) -> Array:
        """Measure how much a level's drift and noise vary over a step that may reach the guard."""
        h, end = trial.h, guard_derivatives(trial.mode, guard, trial.t + trial.h, curve.at(1.0), trial.u)
        std, end_std = jnp.sqrt(h * near.level_noise), jnp.sqrt(h * end.level_noise)
        drift, spread = h * jnp.maximum(jnp.abs(near.speed), jnp.abs(end.speed)), jnp.maximum(std, end_std)
        bend = h * jnp.abs(end.speed - near.speed) / 8 + jnp.abs(end_std - std) / 8
        error = _ratio(bend, _BRIDGE_TOLERANCE / self.refine * (drift + spread) + near.rounding)
        # The powers make both grow with the step about as fast as the other errors do.
        return jnp.minimum(error**2, _ratio(drift + _REACH * spread, jnp.abs(near.level)) ** 4)


def _level_error(
    trial: ParabolaStep, guard: AbstractGuard, curve: Cubic, level: Cubic, near: GuardDerivatives, tolerance: float
) -> Array:
    """Measure the gap between a curved or moving guard's level and its cubic. It matters near zero."""
    exact = jnp.stack([guard.level(trial.t + s * trial.h, curve.at(s), trial.u) for s in _GAUSS_NODES])
    clearance = jnp.maximum(jnp.minimum(jnp.min(exact), jnp.minimum(level.start, level.at(1.0))), 0)
    slack = _SHAPE_TOLERANCE * (clearance + jnp.sqrt(trial.h * near.level_noise))
    gaps = exact - jnp.stack([level.at(s) for s in _GAUSS_NODES])
    return jnp.max(_ratio(gaps, tolerance * _motion(level) + slack + 4 * near.rounding))


def growth(error: Array) -> Float[Array, ""]:
    """Give the factor for the next step's length, for an error that grows like its square or faster."""
    return jnp.clip(0.85 * jnp.where(error > 1, error**-0.5, jnp.sqrt(error**-0.5)), 0.1, 4)


def _impact_speed_squared(near: GuardDerivatives) -> Array:
    """Estimate the squared speed on reaching the guard, from the speed, the pull and the noise."""
    level = jnp.maximum(near.level, 0)
    by_noise = jnp.exp(2 / 3 * (jnp.log(near.speed_noise) + jnp.log(level)))
    return near.speed**2 + 2 * jnp.abs(near.acceleration) * level + by_noise


def time_out_of_reach(near: GuardDerivatives) -> Array:
    """Give a time in which neither the noise nor the drift reaches a guard."""
    by_noise = jnp.where(near.level_noise > 0, (near.level / _REACH) ** 2 / near.level_noise, jnp.inf)
    return jnp.minimum(by_noise, jnp.where(near.speed < 0, jnp.abs(near.level / near.speed) / 2, jnp.inf))


def _motion(curve: Cubic) -> Array:
    return jnp.maximum(jnp.abs(curve.change), jnp.maximum(jnp.abs(curve.first), jnp.abs(curve.last)))


def _ratio(error: Array, allowed: Array) -> Array:
    return jnp.abs(error) / (allowed + float(jnp.finfo(error.dtype).tiny))
