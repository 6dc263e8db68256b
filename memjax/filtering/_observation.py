"""One sample, and Kalman's update of a Gaussian by it."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax._linalg import cholesky, diagonal, dot, identity, sandwich, solve_lower
from memjax.compiling._dependence import Form, forms_of
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._normal import LOG_ROOT_TWO_PI
from memjax.model._sensor import Sensor

Channels = Float[Array, " channel"]
ChannelMatrix = Float[Array, "channel channel"]

# Beyond this many deviations, a residual's square would overflow float32 further on.
_WILDEST = 1e6


class Linearised(NamedTuple):
    """The residual as `value + slope (x - point)`, plus an error of covariance `error`."""

    point: Vector
    value: Channels
    slope: Float[Array, "channel state"]
    error: ChannelMatrix

    def at(self, x: Vector) -> Channels:
        """Evaluate the affine part."""
        return self.value + dot(self.slope, x - self.point)


class Conditioned(NamedTuple):
    """A Gaussian after Kalman's update, and the log-likelihood of the residual."""

    log_likelihood: Scalar
    mean: Vector
    cov: Matrix


class SensorReader(Protocol):
    """A way to fit a line to a residual."""

    def is_linear(self, observation: "Observation", /) -> bool: ...

    def linearise(self, observation: "Observation", mean: Vector, cov: Matrix, /) -> Linearised: ...


@dataclasses.dataclass(frozen=True)
class Observation:
    """A sample `y` as a function of the scaled state.

    Residuals are in units of the noise's `std`. A missing channel reads as a residual of zero that the state
    has no effect on, with unit noise.
    """

    sensor: Sensor
    y: Array
    observed: Bool[Array, " channel"]
    scale: Vector
    reader: "SensorReader"
    """The method, which has its own way to fit a line."""

    @property
    def unit(self) -> Channels:
        """The unit of each channel's residual. It cancels from every result."""
        return jax.lax.stop_gradient(jnp.broadcast_to(self.sensor.noise.std, self.observed.shape))

    def residual(self, x: Vector) -> Channels:
        """Evaluate the residual."""
        return jnp.where(self.observed, self.sensor.evaluate(self.y, x * self.scale) / self.unit, 0)

    @functools.cached_property
    def form(self) -> Form:
        """What the residual does with the state."""
        return forms_of(lambda x: self.sensor.evaluate(self.y, x), self.scale)[0]

    def is_linear(self) -> bool:
        """Tell whether the residual is affine in the state."""
        return self.reader.is_linear(self)

    def log_noise(self, residual: Channels) -> Scalar:
        """Evaluate the log density of the noise on the observed channels."""
        return self.sensor.noise.log_density(residual * self.unit, self.observed) + self._log_unit()

    def log_jacobian(self, x: Vector) -> Scalar:
        """Give what turns a log density of the residual into one of `y`."""
        return self.sensor.log_jacobian(self.y, x * self.scale, self.observed) - self._log_unit()

    def log_likelihoods(self, points: Float[Array, "node state"]) -> Float[Array, " node"]:
        """Evaluate the log density of `y` at many states."""
        return jax.vmap(lambda x: self.log_noise(self.residual(x)) + self.log_jacobian(x))(points)

    def _log_unit(self) -> Scalar:
        return dot(jnp.log(self.unit), self.observed.astype(self.unit.dtype))

    def mixture(self) -> tuple[Float[Array, " part"], Float[Array, "part channel"], Float[Array, "part m m"]]:
        """Give the log weights, means and covariances of Gaussians that make up the noise or stand in for it."""
        log_weights, means, covs = self.sensor.noise.mixture()
        unit, both = self.unit[None], self.observed[None, :, None] & self.observed[None, None, :]
        covs = jnp.where(both, covs / unit[:, :, None] / unit[:, None, :], identity(self.unit)[None])
        return log_weights, jnp.where(self.observed[None], means / unit, 0), covs

    def log_gaussian(self, whitened: Channels, factor: ChannelMatrix) -> Scalar:
        """Evaluate a Gaussian log density on the observed channels, from its Cholesky factor."""
        terms = whitened**2 / 2 + jnp.log(diagonal(factor)) + LOG_ROOT_TWO_PI
        return -dot(terms, self.observed.astype(terms.dtype))

    def log_part(self, x: Vector, noise_mean: Channels, noise_cov: ChannelMatrix) -> Scalar:
        """Evaluate the log-likelihood of `y` under one Gaussian of the mixture."""
        factor = cholesky(noise_cov)
        whitened = jnp.clip(solve_lower(factor, self.residual(x) - noise_mean), -_WILDEST, _WILDEST)
        return self.log_gaussian(whitened, factor) + self.log_jacobian(x)

    def linearise(self, mean: Vector, cov: Matrix) -> Linearised:
        """Fit a line to the residual over a Gaussian."""
        return self.reader.linearise(self, mean, cov)

    def condition(
        self, line: Linearised, mean: Vector, cov: Matrix, noise_mean: Channels, noise_cov: ChannelMatrix
    ) -> Conditioned:
        """Apply Kalman's update in Joseph's form, which stays positive for a tiny noise."""
        noise_cov = noise_cov + line.error
        cross = dot(line.slope, cov)
        factor = cholesky(dot(cross, line.slope.T) + noise_cov)
        whiten = solve_lower(factor, identity(factor))
        surprise = jnp.clip(dot(whiten, noise_mean - line.at(mean)), -_WILDEST, _WILDEST)
        half_gain = dot(whiten, cross).T
        gain = dot(half_gain, whiten)
        cov = sandwich(identity(mean) - dot(gain, line.slope), cov) + sandwich(gain, noise_cov)
        return Conditioned(self.log_gaussian(surprise, factor), mean + dot(half_gain, surprise), cov)
