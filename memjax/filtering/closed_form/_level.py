"""A guard as one part sees it: a distance that is linear in the state, and how fast that changes."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from memjax._linalg import TINY, dot, outer, ramp, root
from memjax.compiling._dependence import is_affine
from memjax.filtering._approach import Approach, variance_terms
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, spread_along
from memjax.filtering._normal import cut
from memjax.model._guards import AbstractGuard
from memjax.model._hybrid import Jump

# A curved guard is expanded at most this many deviations from the mean, since the mass knows nothing further out.
_REACH = 3.0
# On the way there its tangent may turn by this much, in radians of the whitened state. A tangent that has turned far
# would cut across a part that lies along the guard, and take mass that never comes near it.
_SWING = 0.3
# Where a guard's slope vanishes, as at the centre of a round table, it counts as this many scaled units away.
_FARTHEST = 1e4
# A mean that is fewer deviations in front of a conditional guard than any cut Gaussian's has mass behind it.
_IN_FRONT = (0.0, 0.9)
_CLOSING = (0.0, 2.0)  # between these speeds toward a guard, in deviations, a part is closing in on it


class Level(NamedTuple):
    """The distance `distance + normal . (x - mean)` from a guard, and its rate `speed + tilt . (x - mean)`."""

    distance: Scalar
    normal: Vector
    speed: Scalar
    tilt: Vector
    acceleration: Scalar
    diffusion: Scalar
    """The rate at which noise adds variance to the distance; zero unless the guard is diffusive."""
    agitation: Scalar
    """The rate at which noise adds variance to the speed."""
    absorbing: Scalar
    """One if all mass is in front of the guard. It falls to zero where a condition lets mass pass."""
    unit: Scalar
    """How much of the guard's own level makes one unit of distance."""

    def approach(self, cov: Matrix) -> Approach:
        """Expand the distance of a mass with this covariance in time."""
        variance = variance_terms(self.normal, self.tilt, cov, self.diffusion, self.agitation)
        return Approach(self.distance, self.speed, self.acceleration, variance)

    def moved(self, offset: Vector) -> "Level":
        """Express the same plane about the mean plus `offset`."""
        return self._replace(
            distance=self.distance + dot(self.normal, offset), speed=self.speed + dot(self.tilt, offset)
        )


def level_of(
    dynamics: Dynamics, jump: Jump, s: Scalar | float, mass: Mass, unit: Scalar | None = None, *, on_guard: bool = False
) -> Level:
    """Linearise a guard at the time `s`, where the mass is most likely to touch it.

    The tangent of a curved guard is moved by the guard's mean sag across the mass. Pass the `unit` of an earlier
    level to make the two comparable. Mass that is `on_guard` touches it everywhere, so its mean is the place.
    """
    guard, s = cast(AbstractGuard, jump.trigger), jnp.asarray(s, mass.mean.dtype)

    def raw(s: Scalar, x: Vector) -> Scalar:
        return guard.level(*dynamics.arguments(s, x))

    if unit is None:
        value, slope = jax.value_and_grad(raw, 1)(s, mass.mean)
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(slope)) + jnp.abs(value) / _FARTHEST + TINY**2)

    def level(s: Scalar, x: Vector) -> Scalar:
        return raw(s, x) / unit

    def along_flow(function: Callable[[Scalar, Vector], Scalar]) -> Callable[[Scalar, Vector], Scalar]:
        return lambda s, x: jax.jvp(function, (s, x), (jnp.ones_like(s), dynamics.velocity(s, x)))[1]

    flat = is_affine(lambda x: level(s, x), mass.mean)
    distance, normal = jax.value_and_grad(level, 1)(s, mass.mean)
    deviation, gain = spread_along(mass, normal)
    contact = mass.mean if on_guard else mass.mean - jnp.clip(distance / deviation, -_REACH, _REACH) * gain
    point = mass.mean
    if not (flat or on_guard):
        turn = jax.jvp(lambda x: jax.grad(level, 1)(s, x), (point,), (contact - point,))[1]
        swing = (dot(turn, dot(mass.cov, turn)) - dot(turn, gain) ** 2) / deviation**2
        point += (contact - point) / jnp.sqrt(1 + jnp.maximum(swing, 0) / _SWING**2)
    if not flat:
        distance, normal = jax.value_and_grad(level, 1)(s, point)
        gain = 0 * gain if on_guard else spread_along(mass, normal)[1]
        distance += jnp.sum(jax.hessian(level, 1)(s, point) * (mass.cov - outer(gain, gain))) / 2
    speed, (hastening, tilt) = jax.value_and_grad(along_flow(level), (0, 1))(s, point)
    noise, zero = dynamics.noise(s, point), jnp.zeros_like(s)
    found = Level(
        distance,
        normal,
        speed,
        tilt,
        hastening + dot(tilt, dynamics.velocity(s, point)),
        dot(normal, dot(noise, normal)) if guard.diffusive else zero,
        dot(tilt, dot(noise, tilt)),
        zero + 1,
        unit,
    )
    found = found if flat else found.moved(mass.mean - point)
    if jump.when is None:
        return found
    touching = Mass(mass.weight, contact, mass.cov - outer(gain, gain))
    armed = cut(condition_of(dynamics, jump, s, touching)[0]).mass
    # What crosses toward the far side is taken away whether it jumps or passes. What comes back from there is not.
    closing = ramp(-found.speed / (root(dot(tilt, dot(mass.cov, tilt))) + TINY), *_CLOSING)
    return found._replace(absorbing=(armed + (1 - armed) * closing) * ramp(found.distance / deviation, *_IN_FRONT))


def condition_of(dynamics: Dynamics, jump: Jump, s: Scalar, mass: Mass) -> tuple[Scalar, Vector]:
    """Give the mean of a jump's condition in its deviations, and how far the state's mean moves per deviation."""
    when = cast(Callable[..., Array], jump.when)
    value, slope = jax.value_and_grad(lambda x: jnp.asarray(when(*dynamics.arguments(s, x)), x.dtype))(mass.mean)
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(slope)) + jnp.abs(value) + TINY**2)
    along = dot(mass.cov, slope / unit)
    deviation = root(dot(along, slope / unit)) + TINY**0.5
    return jnp.clip(value / unit / deviation, -_FARTHEST, _FARTHEST), along / deviation
