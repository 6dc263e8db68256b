"""The stretch of a substep in which a sheet has a flux through a guard, and the times at which it is taken."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from memjax._linalg import TINY, dot, ramp, root
from memjax._polynomials import derivative, horner
from memjax._runge_kutta import runge_kutta
from memjax.filtering._approach import Approach, arrival, variance_terms
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.maxent._quadrature import gauss_legendre
from memjax.model._guards import AbstractGuard

_EDGE = 4.5  # deviations from a sheet's mean to its edge
_TIMES = 16  # nodes in the window of a flux; 8 are too few for a narrow belief
_INSTANT = 1e-3  # the narrowest window, and the earliest landing that is corrected; fully so from ten times that


class MeanPath(NamedTuple):
    """The classical Runge-Kutta step with its cubic interpolant."""

    coefficients: tuple[Vector, ...]

    @classmethod
    def of(cls, dynamics: Dynamics, start: Scalar | float, length: Scalar | float, x: Vector) -> "MeanPath":
        """Follow the drift from `x` at the time `start`. The path's argument runs from 0 to 1."""
        return cls(runge_kutta(lambda s, x: length * dynamics.velocity(start + s * length, x), x))

    def at(self, s: Scalar | float) -> Vector:
        """Evaluate the path."""
        return horner(self.coefficients, s)

    def slope(self, s: Scalar | float) -> Vector:
        """Differentiate the path."""
        return horner(derivative(self.coefficients), s)


def approach_of(dynamics: Dynamics, guard: AbstractGuard, mass: Mass) -> Approach:
    """Expand a sheet's distance from a guard about the start of the interval."""
    at, noise = (guard, 0.0, mass.mean), dynamics.noise(0.0, mass.mean)
    normal, tilt = dynamics.normal(*at), dynamics.tilt(*at)
    diffusion = dot(normal, dot(noise, normal)) if guard.diffusive else 0.0
    variance = variance_terms(normal, tilt, mass.cov, diffusion, dot(tilt, dot(noise, tilt)))
    return Approach(dynamics.distance(*at), dynamics.speed(*at), dynamics.acceleration(*at), variance)


def corrected(approach: Approach, dynamics: Dynamics, guard: AbstractGuard, path: MeanPath) -> Approach:
    """Bend the parabola to meet the true path near the landing, which a narrow window depends on."""
    s = jnp.clip(approach.landing(), _INSTANT, 1.0)
    miss = dynamics.distance(guard, s, path.at(s)) - approach.mean_at(s)
    return approach._replace(acceleration=approach.acceleration + 2 * miss / s**2 * ramp(s, _INSTANT, 10 * _INSTANT))


def next_window(approach: Approach) -> tuple[Scalar, Scalar]:
    """Find when a sheet's edges next reach the guard. Unlike `Approach.window`, it looks past one that is leaving."""
    s = jnp.minimum(approach.landing(), 1.0)
    deviation = root(horner(approach.variance, s)) + TINY
    growth = horner(derivative(approach.variance), s) / (2 * deviation)
    initial, edges = jnp.maximum(deviation - s * growth, 0), jnp.asarray([-_EDGE, _EDGE], s.dtype)
    first, last = arrival(approach.distance + edges * initial, approach.speed + edges * growth, approach.acceleration)
    return first, jnp.maximum(first, last)


def flux_times(approach: Approach, *, everywhere: bool = False) -> tuple[Array, Array]:
    """Lay Gauss-Legendre times over the window, within the interval. The weights are logs, up to a constant."""
    first, last = stop_gradient(next_window(approach))
    first, last = jnp.minimum(first, 1 - _INSTANT), jnp.minimum(last, 1.0)
    if everywhere:
        first, last = 0 * first, 1.0
    nodes, weights = gauss_legendre(_TIMES)
    return first + (last - first) * nodes.astype(first.dtype), jnp.asarray(np.log(weights), first.dtype)
