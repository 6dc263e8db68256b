"""The belief about the state before the first sample."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from memjax._arrays import as_float, computed, is_traced
from memjax.maxent._density import MaxEntDensity


class Gaussian(eqx.Module):
    """A normal prior. Within each mode it is cut to that mode's side of the guards.

    Known values that make no density are refused; for traced ones, `ok` is false.

    Args:
        mean: One number for each state.
        cov: The covariance before the cut, symmetric and positive definite. A state that is known has a variance
            and covariances of zero.
        mode_probabilities: One for each mode; the cut leaves them as they are. By default the state starts
            in mode 0.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    mode_probabilities: Float[Array, " mode"] | None

    def __init__(self, mean: Any, cov: Any, *, mode_probabilities: Any = None) -> None:
        self.mean = as_float(mean)
        self.cov = as_float(cov)
        self.mode_probabilities = None if mode_probabilities is None else as_float(mode_probabilities)

    def __check_init__(self) -> None:
        if self.mean.ndim != 1 or self.mean.size == 0:
            raise ValueError(f"`mean` has shape {self.mean.shape}; pass a vector, one number for each state.")
        size = self.mean.size
        if self.cov.shape != (size, size):
            raise ValueError(
                f"`cov` has shape {self.cov.shape}, but `mean` has length {size}; pass a {size} x {size} "
                "matrix, such as `np.diag(std**2)`."
            )
        if self.mode_probabilities is not None and self.mode_probabilities.ndim != 1:
            raise ValueError(
                f"`mode_probabilities` has shape {self.mode_probabilities.shape}; pass a vector, one number "
                "for each mode."
            )
        for name, demands in _DEMANDS.items():
            value = getattr(self, name)
            if value is not None and not is_traced(value):
                for demand, holds in demands(np, np.asarray(value)).items():
                    if not holds:
                        raise ValueError(f"`{name}` is {np.asarray(value).tolist()}; it must {demand}.")

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the values make a density."""
        given = {name: value for name in _DEMANDS if (value := getattr(self, name)) is not None}

        def holds(xp: Any, *values: Any) -> Any:
            found = (_DEMANDS[name](xp, value).values() for name, value in zip(given, values, strict=True))
            return xp.all(xp.stack([verdict for verdicts in found for verdict in verdicts]))

        return computed(holds, *(jax.lax.stop_gradient(x) if is_traced(x) else x for x in given.values()))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape state"]:
        """Draw states from the uncut normal law."""
        normal = jax.random.normal(key, (*shape, self.mean.size), self.mean.dtype)
        known = jnp.diag(jnp.diagonal(self.cov) == 0)
        factor = jnp.where(known, 0, jnp.linalg.cholesky(jnp.where(known, 1, self.cov)))
        return jnp.broadcast_to(self.mean, normal.shape) + normal @ factor.T


Prior = Gaussian | MaxEntDensity
"""A `MaxEntDensity` starts in mode 0."""


def mode_weights(prior: Prior, count: int) -> Float[Array, " mode"]:
    """Give the prior's probability of each of a system's `count` modes."""
    given = prior.mode_probabilities if isinstance(prior, Gaussian) else None
    if given is None:
        return as_float(np.arange(count) == 0)
    if given.shape != (count,):
        raise ValueError(
            f"`mode_probabilities` has length {given.size}, but the number of modes is {count}; "
            "give one probability for each mode."
        )
    return given


# Each function below takes `xp`, NumPy or `jax.numpy`, so that known and traced values get one verdict.


def _mean_demands(xp: Any, mean: Any) -> dict[str, Any]:
    return {"be finite": xp.isfinite(mean).all()}


def _cov_demands(xp: Any, cov: Any) -> dict[str, Any]:
    """Judge the correlation matrix, which is the same in any units."""
    eps, finite = float(xp.finfo(cov.dtype).eps), xp.isfinite(cov)
    cov = xp.where(finite, cov, 0)
    variance = xp.diagonal(cov)
    std = xp.sqrt(xp.where(variance > 0, variance, 1))
    correlation = cov / std[:, None] / std[None, :]
    # The pivots of Gaussian elimination are the variances of each state given the earlier ones.
    known = variance == 0
    rest, definite = xp.where(xp.diag(known), 1, correlation), True
    for k in range(len(cov)):
        positive = rest[k, k] > 4 * len(cov) * eps
        rest = rest - rest[:, k, None] * rest[None, k] / xp.where(positive, rest[k, k], 1)
        definite = positive & definite
    return {
        "be finite": finite.all(),
        "have no variance below zero": (variance >= 0).all(),
        "have covariances of zero for a state whose variance is zero": (
            (cov == 0) | ~(known[:, None] | known[None])
        ).all(),
        "be symmetric": (xp.abs(correlation - correlation.T) <= _TYPED_ROUNDING).all(),
        "be positive definite, but it gives a combination of the states no positive variance": definite,
    }


def _probability_demands(xp: Any, probabilities: Any) -> dict[str, Any]:
    finite = xp.isfinite(probabilities)
    return {
        "be finite and non-negative": (finite & (probabilities >= 0)).all(),
        "sum to 1": xp.abs(xp.where(finite, probabilities, 0).sum() - 1) <= _TYPED_ROUNDING,
    }


# Lets through numbers that were computed in float32 or printed with six digits.
_TYPED_ROUNDING = 1e-5
_DEMANDS = {"mean": _mean_demands, "cov": _cov_demands, "mode_probabilities": _probability_demands}
