"""The flow of a mean and a covariance over one substep, as polynomials in time.

These are the paper's moment equations without their flux, closed at order 2: the mean follows the drift's average, and
the covariance the drift's Jacobian at the middle of the substep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from memjax._linalg import dot, identity, sandwich
from memjax._polynomials import horner
from memjax.compiling._dependence import depends, is_affine
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector, expectation
from memjax.filtering._mass import Mass

# Terms of the series of a matrix exponential. At the longest step the first one left out is 6e-6.
_TERMS = 7


def is_linear(dynamics: Dynamics, x: Vector) -> bool:
    """Tell whether a mode has an affine drift and a constant diffusion, neither of which depends on the time."""
    zero = jnp.zeros((), x.dtype)
    return (
        is_affine(lambda x: dynamics.velocity(0.0, x), x)
        and not depends(lambda s: dynamics.velocity(s, x), zero)
        and not depends(lambda s: dynamics.noise(s, x + s), zero)
    )


def mean_path(dynamics: Dynamics, start: Scalar | float, length: Scalar | float, x: Vector) -> list[Vector]:
    """Follow the drift from `x` at the time `start`, as a polynomial whose argument runs from 0 to 1.

    It is Taylor's series in a linear mode, and otherwise the classical Runge-Kutta step with its cubic interpolant
    (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section II.6).
    """
    k1 = length * dynamics.velocity(start, x)
    if is_linear(dynamics, x):
        terms, slope = [x, k1], length * dynamics.jacobian(start, x)
        for k in range(2, _TERMS):
            terms.append(dot(slope, terms[-1]) / k)
        return terms
    k2 = length * dynamics.velocity(start + length / 2, x + k1 / 2)
    k3 = length * dynamics.velocity(start + length / 2, x + k2 / 2)
    k4 = length * dynamics.velocity(start + length, x + k3)
    # Differences from k1 keep the higher coefficients free of its rounding error.
    middle, last = (k2 - k1) + (k3 - k1), k4 - k1
    return [x, k1, middle - last / 2, (last - middle) * (2 / 3)]


def padded(dynamics: Dynamics, path: list[Vector]) -> list[Vector]:
    """Give a path as many terms as that of any mode has, so that all can be stacked."""
    longest = any(is_linear(dynamics.within(index), path[0]) for index in range(len(dynamics.modes)))
    return path + [jnp.zeros_like(path[0])] * (_TERMS - len(path) if longest else 0)


class Linearisation(NamedTuple):
    """The Jacobian `A` of the drift and the rate `D` at which the diffusion adds covariance."""

    slope: Matrix
    noise: Matrix

    @classmethod
    def of(cls, dynamics: Dynamics, s: Scalar | float, mean: Vector, cov: Matrix) -> "Linearisation":
        """Linearise the flow about one Gaussian."""
        return cls(dynamics.jacobian(s, mean), expectation(lambda x: dynamics.noise(s, x), mean, cov))

    def series(self) -> "Series":
        """Expand `exp(A s)` and the integral of `exp(A s) D exp(A s)^T`."""
        matrices, noises = [identity(self.slope), self.slope], [self.noise]
        for k in range(2, _TERMS):
            matrices.append(dot(self.slope, matrices[-1]) / k)
        for k in range(2, _TERMS + 2):
            half = dot(self.slope, noises[-1])
            noises.append((half + half.T) / k)
        return Series(matrices, noises)


class Series(NamedTuple):
    """The transition matrix and the added covariance, as polynomials in time."""

    matrices: list[Matrix]
    noises: list[Matrix]

    def at(self, s: Scalar | float) -> tuple[Matrix, Matrix]:
        """Evaluate both."""
        return horner(self.matrices, s), s * horner(self.noises, s)


class Flow(NamedTuple):
    """Where one part would be at any time of the substep, had it no jumps."""

    start: Mass
    path: list[Vector]
    series: Series

    def carry(self, mass: Mass, s: Scalar | float) -> Mass:
        """Carry the part, or a Gaussian near it, to the time `s`."""
        matrix, noise = self.series.at(s)
        mean = horner(self.path, s) + dot(matrix, mass.mean - self.start.mean)
        return Mass(mass.weight, mean, sandwich(matrix, mass.cov) + noise)


def follow(dynamics: Dynamics, mass: Mass) -> tuple[list[Vector], Linearisation]:
    """Give a part's mean path over the unit interval, with the pull that the drift's curvature exerts on a spread."""
    path = mean_path(dynamics, 0.0, 1.0, mass.mean)
    middle = horner(path, 0.5)
    linear = Linearisation.of(dynamics, 0.5, middle, mass.cov)
    if not is_affine(lambda x: dynamics.velocity(0.5, x), middle):
        cov = sandwich(identity(middle) + linear.slope / 2, mass.cov) + linear.noise / 2
        curvature = jax.jacfwd(dynamics.jacobian, 1)(0.5, middle)
        pull = dot(curvature.reshape(len(middle), -1), cov.ravel()) / 2
        path = [path[0], path[1] + pull, path[2] + dot(linear.slope, pull) / 2, path[3]]
    return padded(dynamics, path), linear
