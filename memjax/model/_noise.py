"""The noise of a sensor."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from memjax._arrays import as_float, eagerly, is_traced
from memjax.maxent._targets import Moments, read_moments, read_samples
from memjax.model._noise_maxent import shape_from_moments
from memjax.model._noise_shapes import AbstractShape, GaussianShape, StudentShape
from memjax.model._parameters import parameter


class Noise(eqx.Module):
    """The density of a sensor's residual `v = std * u`, where `u` has a fixed `shape` of unit scale.

    Build it with `gaussian`, `from_moments`, `from_samples` or `student_t`. Known values that are wrong get a
    `ValueError`, and traced ones make `ok` false.

    Attributes:
        std: The scale, of shape `()` for one channel or `(size,)`. A mean that is not zero scales with it.
    """

    shape: AbstractShape
    std: Float[Array, "*size"] = parameter(lower=0)

    def __check_init__(self) -> None:
        if self.std.ndim > 1 or self.std.size != self.size or not self.size:
            raise ValueError(
                f"`std` has shape {self.std.shape}; give one number, or one for each channel. "
                "For noise that changes from step to step, use `jax.vmap` on the constructor."
            )
        if not is_traced(self.std) and not np.all(np.isfinite(std := np.asarray(self.std)) & (std > 0)):
            raise ValueError(f"`std` of the noise is {self.std}; use positive, finite values.")

    @staticmethod
    def gaussian(std: Any, *, correlation: Any = None) -> "Noise":
        """Build Gaussian noise with zero mean. Channels are independent unless `correlation` is given."""
        std = as_float(std)
        size = std.size
        if correlation is not None:
            correlation = as_float(correlation)
            if correlation.shape != (size, size):
                raise ValueError(f"`correlation` has shape {correlation.shape}; `std` calls for {(size, size)}.")
        shape = GaussianShape(mean=as_float(np.zeros(size)), correlation=correlation, size=size)
        if correlation is not None and not is_traced(correlation):
            with eagerly():
                if not shape.valid():
                    raise ValueError(
                        f"`correlation` is {correlation.tolist()}; "
                        "use a symmetric, positive definite matrix with ones on its diagonal."
                    )
        return Noise(shape, std)

    @staticmethod
    def from_moments(moments: Moments) -> "Noise":
        """Build the max-entropy noise with the given raw moments. Two moments give a Gaussian.

        Args:
            moments: The sequence `E[v], E[v^2], ...` for one channel. For up to three joint channels, a
                mapping from exponent tuples to values, with every moment up to some total degree.
        """
        vector, size, order = read_moments(moments)
        return _fitted(vector, np.zeros(size), np.ones(size), order)

    @staticmethod
    def from_samples(samples: Any, *, order: int = 4) -> "Noise":
        """Build the max-entropy noise that matches residuals of shape `(count,)` or `(count, size)`."""
        return _fitted(*read_samples(samples, order), order)

    @staticmethod
    def student_t(std: Any, dof: Any) -> "Noise":
        """Build heavy-tailed noise: Student's t with scale `std` and `dof` from 1 to 1,000.

        It is a mixture of 12 Gaussians that follows the t density out to 30 scales. Channels share their
        outliers, as in the multivariate t.
        """
        std = as_float(std)
        return Noise(StudentShape(size=std.size, dof=dof), std)

    @property
    def size(self) -> int:
        """The number of channels."""
        return self.shape.size

    @property
    def is_mixture(self) -> bool:
        """Whether `mixture` is the density itself, and not only a Gaussian with its mean and covariance."""
        return self.shape.is_mixture

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the noise is a density."""
        return jnp.all(jnp.isfinite(self.std) & (self.std > 0)) & self.shape.valid()

    @property
    def _scales(self) -> Float[Array, " size"]:
        return self.std.reshape(self.size)

    def mixture(
        self,
    ) -> tuple[Float[Array, " part"], Float[Array, "part size"], Float[Array, "part size size"]]:
        """Return the log-weights, the means and the covariances of a mixture of Gaussians."""
        log_weights, means, covs = self.shape.mixture()
        return log_weights, means * self._scales[None], covs * jnp.outer(self._scales, self._scales)[None]

    def support(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """Return the corners of a box outside which the density is below about 1e-8 of its peak."""
        lower, upper = self.shape.support()
        return lower * self._scales, upper * self._scales

    def log_density(self, v: Any, observed: Bool[ArrayLike, "*size"] | None = None) -> Float[Array, ""]:
        """Evaluate the log-density of the `observed` channels of `v`. The others may hold anything."""
        v = jnp.asarray(v, self.std.dtype)
        if v.size != self.size:
            raise ValueError(f"`v` has shape {v.shape}; use ({self.size},), and `jax.vmap` for many values.")
        observed = jnp.ones(self.size, bool) if observed is None else jnp.asarray(observed).reshape(self.size)
        u = jnp.where(observed, v.reshape(self.size), 0) / self._scales
        value = self.shape.log_density(u, observed) - jnp.sum(jnp.where(observed, jnp.log(self._scales), 0))
        return jnp.where(observed.any(), value, 0)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " size"]:
        """Draw one residual."""
        return self._scales * self.shape.sample(key)


def _fitted(moments: Any, origin: Any, scale: Any, order: int) -> Noise:
    std, shape = shape_from_moments(moments, origin, scale, order)
    with eagerly():
        return Noise(shape, std[0] if shape.size == 1 else std)
