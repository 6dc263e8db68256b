"""Pieces of probability mass, each known by its weight and its moments."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, identity, outer, sandwich
from memjax._trees import take
from memjax.filtering._normal import cut
from memjax.maxent._basis import exponents, monomials
from memjax.maxent._moments import affine, convolve


class Mass(NamedTuple):
    """A weight, a mean and a covariance. Above order 2, `central` holds every central moment as well."""

    weight: Float[Array, "*batch"]
    mean: Float[Array, "*batch state"]
    cov: Float[Array, "*batch state state"]
    central: Float[Array, "*batch moment"] | None = None

    @property
    def order(self) -> int:
        """The highest degree of the moments."""
        order = 2
        while self.central is not None and len(exponents(self.mean.shape[-1], order)) < self.central.shape[-1]:
            order += 1
        return order


class Weighed(NamedTuple):
    """Moments whose weight is too small or too large to hold, such as a likelihood. That of `mass` is 1."""

    log_weight: Float[Array, "*batch"]
    mass: Mass

    @classmethod
    def of(cls, log_weight: Float[Array, ""], mass: Mass) -> "Weighed":
        """Give the moments of `mass` a new weight."""
        return cls(log_weight, mass._replace(weight=jnp.ones_like(log_weight)))

    def plain(self) -> Mass:
        """Take the weight out of its log."""
        return self.mass._replace(weight=jnp.exp(self.log_weight))


def normalise(weights: Float[Array, " piece"]) -> tuple[Float[Array, ""], Float[Array, " piece"]]:
    """Split weights into their sum and their shares, which are equal where all vanish."""
    total = jnp.sum(weights)
    return total, (weights + TINY / len(weights)) / (total + TINY)


@functools.cache
def normal_rule(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes and weights for `size` standard normals: Gauss-Hermite for up to two, else a cubature."""
    if size > 2:
        return np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, 0.5 / size)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=size)), int).reshape(count**size, size)
    return nodes[index], np.prod(weights[index] / weights.sum(), 1)


def of_points(weights: Float[Array, " node"], points: Float[Array, "node state"], order: int) -> Mass:
    """Take the moments of weighted points, about their own mean."""
    total, shares = normalise(weights)
    mean = dot(shares, points)
    offsets = points - mean[None]
    cov = dot(shares, offsets[:, :, None] * offsets[:, None, :])
    return Mass(total, mean, cov, dot(shares, monomials(offsets, order)) if order > 2 else None)


def of_logs(logs: Float[Array, " node"], points: Float[Array, "node state"], order: int) -> Weighed:
    """Take the moments of points whose weights are logs."""
    top = jax.lax.stop_gradient(jnp.max(logs))
    mass = of_points(jnp.exp(jnp.minimum(logs - top, 1)), points, order)
    return Weighed.of(top + jnp.log(mass.weight + TINY), mass)


def pool(pieces: Mass) -> Mass:
    """Merge the pieces along the first axis."""
    total, shares = normalise(pieces.weight)
    mean = dot(shares, pieces.mean)
    offsets = pieces.mean - mean[None]
    cov = dot(shares, pieces.cov + offsets[:, :, None] * offsets[:, None, :])
    if pieces.central is None:
        return Mass(total, mean, cov)
    shifted = jax.vmap(lambda m, offset: affine(m, identity(mean), offset, pieces.order))(pieces.central, offsets)
    return Mass(total, mean, cov, dot(shares, shifted))


def pool_logs(pieces: Weighed) -> Weighed:
    """Merge pieces whose weights are logs."""
    if len(pieces.log_weight) == 1:
        return take(pieces, 0)
    top = jax.lax.stop_gradient(jnp.max(pieces.log_weight))
    merged = pool(pieces.mass._replace(weight=jnp.exp(pieces.log_weight - top)))
    return Weighed.of(top + jnp.log(merged.weight), merged)


def move(
    mass: Mass,
    mean: Float[Array, " state"],
    matrix: Float[Array, "state state"],
    noise: Float[Array, "state state"] | None = None,
) -> Mass:
    """Map `x` to `mean + matrix (x - mass.mean)`, and add Gaussian noise of covariance `noise`."""
    cov, central = sandwich(matrix, mass.cov), mass.central
    if central is not None:
        central = affine(central, matrix, jnp.zeros_like(mean), mass.order)
    moved = Mass(mass.weight, mean, cov, central)
    return moved if noise is None else blur(moved, noise)


def blur(mass: Mass, noise: Float[Array, "state state"]) -> Mass:
    """Add Gaussian noise of covariance `noise`."""
    central = None if mass.central is None else convolve(mass.central, noise, mass.order)
    return mass._replace(cov=mass.cov + noise, central=central)


def spread_along(mass: Mass, direction: Float[Array, " state"]) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """Give the deviation of `direction . x`, and how far the mean of `x` moves per deviation of it."""
    covariance = dot(mass.cov, direction)
    deviation = jnp.sqrt(jnp.maximum(dot(direction, covariance), TINY**2))
    return deviation, covariance / deviation


def cut_along(mass: Mass, clearance: Float[Array, ""], gain: Float[Array, " state"]) -> Mass:
    """Keep what is less than `clearance` deviations behind the mean, along the `gain` of `spread_along`."""
    part = cut(clearance)
    cov = mass.cov + (part.variance - 1) * outer(gain, gain)
    return Mass(mass.weight * part.mass, mass.mean + part.mean * gain, cov)


def rescale_along(mass: Mass, direction: Float[Array, " state"], factor: Float[Array, ""]) -> Mass:
    """Multiply the deviation of `direction . x` by `factor`, and keep the law of `x` given it."""
    deviation, gain = spread_along(mass, direction)
    return move(mass, mass.mean, identity(gain) + (factor - 1) * outer(gain, direction / deviation))
