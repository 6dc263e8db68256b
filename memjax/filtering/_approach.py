"""When a mass can reach a guard. Times are in units of the interval at hand."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from memjax._linalg import TINY, dot, root
from memjax._polynomials import derivative, horner
from memjax.filtering._dynamics import Matrix, Scalar, Vector

NEVER = 1e3
"""A time so far beyond the interval that it limits nothing."""


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """Divide to get a time, which is `NEVER` if the denominator is negative or too small."""
    finite = (denominator > TINY) & (numerator < NEVER * denominator)
    return jnp.where(finite, numerator / jnp.where(finite, denominator, 1), NEVER)


def arrival(distance: Array, speed: Array, acceleration: Array) -> Array:
    """Find when `distance + speed s + acceleration s^2 / 2` first falls to zero, from at least zero."""
    distance = jnp.maximum(distance, 0)
    square = speed * speed - 2 * acceleration * distance
    total = jnp.abs(speed) + root(square)
    closing = speed < 0
    time = quotient(jnp.where(closing, 2 * distance, total), jnp.where(closing, total, -acceleration))
    return jnp.where(square < 0, NEVER, time)


class Approach(NamedTuple):
    """A parabola for the mean distance from a guard, and a cubic for the variance of that distance."""

    distance: Scalar
    speed: Scalar
    acceleration: Scalar
    variance: tuple[Scalar, ...]

    def mean_at(self, s: Scalar | float) -> Scalar:
        """Evaluate the parabola."""
        return self.distance + s * (self.speed + s * self.acceleration / 2)

    def shortened(self, fraction: Scalar) -> "Approach":
        """Make the first `fraction` of the interval the unit of time."""
        variance = tuple(term * fraction**k for k, term in enumerate(self.variance))
        return Approach(self.distance, self.speed * fraction, self.acceleration * fraction**2, variance)

    def landing(self) -> Scalar:
        """Find when the mean reaches the guard."""
        return arrival(self.distance, self.speed, self.acceleration)

    def window(self, edge: float) -> tuple[Scalar, Scalar]:
        """Find when the points `edge` deviations before and behind the mean reach the guard."""
        s = jnp.minimum(self.landing(), 1.0)
        deviation = root(jnp.maximum(horner(self.variance, s), self.variance[0] / 100)) + TINY
        growth = horner(derivative(self.variance), s) / (2 * deviation)
        initial = jnp.maximum(deviation - s * growth, root(self.variance[0]))
        growth = jnp.where(s > 1e-3, (deviation - initial) / jnp.maximum(s, 1e-3), growth)
        edges = jnp.asarray([-edge, edge], s.dtype)
        first, last = arrival(self.distance + edges * initial, self.speed + edges * growth, self.acceleration)
        # The near edge may begin behind the guard, and then the flux begins at once.
        first = jnp.where(self.distance < edge * initial, 0, first)
        return first, jnp.maximum(first, last)


def variance_terms(
    normal: Vector, tilt: Vector, cov: Matrix, diffusion: Scalar | float, agitation: Scalar
) -> tuple[Scalar, ...]:
    """Expand the variance of a distance in time.

    Args:
        normal: The slope of the distance in the state.
        tilt: That of its speed.
        cov: The covariance of the state.
        diffusion: The rate at which noise adds variance to the distance.
        agitation: That for the speed.
    """
    along = dot(cov, normal)
    return dot(normal, along), 2 * dot(tilt, along) + diffusion, dot(tilt, dot(cov, tilt)), agitation / 3
