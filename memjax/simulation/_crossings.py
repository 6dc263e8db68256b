"""How a sample path stands to a guard, and when within a step it reaches it."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax._polynomials import hermite
from memjax.model._guards import AbstractGuard, Plane
from memjax.model._hybrid import Mode
from memjax.simulation._parabola import Cubic, apply, smooth_drift

NEVER = 2.0
"""The fraction of a step that stands for no crossing."""
ROUNDING = 8
"""How many units in the last place a level may lose to rounding."""

# Newton's method starts close, from a quadratic's root or beside the guard, and doubles its digits at each step.
_ROOT_STEPS = 8
_PROJECTION_STEPS = 3
# A state counts as behind a guard from this many of the level's rounding errors on.
_BEHIND_ROUNDINGS = 8


class GuardDerivatives(NamedTuple):
    """A guard's level at one point, and how the flow changes it."""

    level: Float[Array, ""]
    normal: Float[Array, " n"]
    rounding: Float[Array, ""]
    """The error of `level`."""
    speed: Float[Array, ""]
    acceleration: Float[Array, ""]
    loading: Float[Array, " wiener"]
    """How each Wiener process moves `level`."""
    speed_noise: Float[Array, ""]
    """The variance that `speed` gains in a unit of time."""

    @property
    def level_noise(self) -> Float[Array, ""]:
        """The variance that `level` gains in a unit of time."""
        return jnp.sum(self.loading**2)

    @property
    def behind(self) -> Bool[Array, ""]:
        """Whether the point is behind the guard, beyond rounding."""
        return self.level < -_BEHIND_ROUNDINGS * self.rounding

    def mirrored(self, flip: Bool[Array, ""]) -> "GuardDerivatives":
        """Look at the guard from its other side, if `flip`."""
        signed = ("level", "normal", "speed", "acceleration", "loading")
        return self._replace(**{name: jnp.where(flip, -getattr(self, name), getattr(self, name)) for name in signed})


def guard_derivatives(mode: Mode, guard: AbstractGuard, t: Array, x: Float[Array, " n"], u: Any) -> GuardDerivatives:
    """Differentiate a guard's level along the flow. Compilation drops the fields that go unused."""

    def speed(t: Array, x: Array) -> Array:
        tangent = (jnp.ones_like(t), smooth_drift(mode, t, x, u))
        return jax.jvp(lambda t, x: guard.level(t, x, u), (t, x), tangent)[1]

    level, normal = jax.value_and_grad(guard.level, 1)(t, x, u)
    value, (by_time, by_state) = jax.value_and_grad(speed, (0, 1))(t, x)
    loading = mode.loading(t, x, u)
    return GuardDerivatives(
        level,
        normal,
        ROUNDING * float(jnp.finfo(x.dtype).eps) * jnp.sum(jnp.abs(normal * x)),
        value,
        by_time + jnp.sum(by_state * smooth_drift(mode, t, x, u)),
        apply(loading.T, normal),
        jnp.sum(apply(loading.T, by_state) ** 2),
    )


def project(
    mode: Mode, guard: AbstractGuard, t: Array, x: Float[Array, " n"], u: Any, goal: Array | float = 0
) -> Float[Array, " n"]:
    """Move a nearby state to where a guard's level is `goal`: along the noise if that crosses, or else the normal."""
    for _ in range(1 if isinstance(guard, Plane) else _PROJECTION_STEPS):
        level, normal = jax.value_and_grad(guard.level, 1)(t, x, u)
        direction = normal
        if guard.diffusive:
            loading = mode.loading(t, x, u)
            noisy = apply(loading, apply(loading.T, normal))
            direction = jnp.where(jnp.sum(noisy * normal) > 0, noisy, normal)
        x = x - (level - goal) * (direction / jnp.sum(direction * normal))
    return x


def first_root(level: Cubic, slack: Array, *, again: bool = False) -> Float[Array, ""]:
    """Find where a cubic first falls through zero, or where it does so `again`, or return `NEVER`.

    A dip no deeper than `slack` is not a crossing.
    """
    # In units of its own size, so that no square leaves the range of float32.
    size = sum(jnp.abs(part) for part in level) + float(jnp.finfo(slack.dtype).tiny)
    level, slack = Cubic(*(part / size for part in level)), slack / size
    *_, square, cube = hermite(*level)
    turns = [jnp.where((s > 0) & (s < 1), s, 1) for s in _quadratic_roots(level.first, 2 * square, 3 * cube)]
    early, late = jnp.minimum(*turns), jnp.maximum(*turns)
    # The cubic is monotone between its turning points, so they bracket its falls.
    below = [level.start < 0, *(level.at(s) < -slack for s in (early, late, 1.0))]
    by_early, by_late, by_end = (~before & after for before, after in itertools.pairwise(below))
    if again:  # Only the first and the last of the three stretches can both fall.
        by_early, by_end = jnp.zeros_like(by_early), by_early & by_end
        by_late = by_early
    low = jnp.where(by_early, 0, jnp.where(by_late, early, late))
    high = jnp.where(by_early, early, jnp.where(by_late, late, 1))
    guess = (low + high) / 2
    for s in _quadratic_roots(level.start, level.first, square):
        guess = jnp.where((s >= low) & (s <= high), s, guess)

    def newton(_: Any, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, low, high = bracket
        value = level.at(s)
        low, high = jnp.where(value > 0, s, low), jnp.where(value > 0, high, s)
        s = jnp.where(value == 0, s, s - value / level.slope(s))
        return jnp.where((s >= low) & (s <= high), s, (low + high) / 2), low, high

    root = jax.lax.fori_loop(0, _ROOT_STEPS, newton, (guess, low, high))[0]
    return jnp.where(by_early | by_late | by_end, root, NEVER)


def _quadratic_roots(constant: Array, linear: Array, square: Array) -> tuple[Array, Array]:
    """Solve without cancellation. A root that does not exist comes out infinite or NaN."""
    half = -(linear + jnp.copysign(jnp.sqrt(linear**2 - 4 * square * constant), linear)) / 2
    return half / square, constant / half


def bridge_root(start: Array, end: Array, variance: Array, normal: Array, uniforms: Array) -> Float[Array, ""]:
    """Draw where a Brownian bridge from `start >= 0` to `end` first reaches zero, or return `NEVER`.

    One that ends above zero has touched it with probability `exp(-2 start end / variance)`. Given a touch at
    `s`, the ratio `s / (1 - s)` is inverse Gaussian with mean `start / |end|` and shape `start^2 / variance`;
    it is drawn as one of the two roots that a squared normal gives.
    """
    tiny = float(jnp.finfo(start.dtype).tiny)
    touched = (end < 0) | (2 * start * end < -variance * jnp.log(uniforms[0]))
    product, spread = start * jnp.abs(end), variance * normal**2 / 2
    ratio = (product + tiny) / (product + spread + jnp.sqrt(spread) * jnp.sqrt(spread + 2 * product) + tiny)
    lower = uniforms[1] * (1 + ratio) <= 1
    before, after = start * jnp.where(lower, ratio, 1), jnp.abs(end) * jnp.where(lower, 1, ratio)
    return jnp.where(touched, before / (before + after + tiny), NEVER)
