"""The moments of a prior inside a mode."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax.filtering._cut_gaussian import truncate
from memjax.filtering._dynamics import HalfSpace, Vector
from memjax.filtering._mass import Mass, of_points
from memjax.model._prior import Gaussian, Prior


def scaled(prior: Prior, scale: Vector) -> Mass:
    """Give the uncut mean and covariance in the filter's units."""
    return Mass(jnp.ones((), scale.dtype), prior.mean / scale, prior.cov / scale[:, None] / scale[None])


def points_inside(
    points: Float[Array, "node state"], weights: Float[Array, " node"], walls: Sequence[HalfSpace], order: int
) -> Mass:
    """Take the moments of the points that are inside all walls."""
    for wall in walls:
        weights = jnp.where(jax.vmap(wall.distance)(points) >= 0, weights, 0)
    return of_points(weights, points, order)


def second_order_start(prior: Prior, walls: Sequence[HalfSpace], scale: Vector) -> Mass:
    """Cut a prior at each wall in turn, and give its mass, mean and covariance."""
    if not isinstance(prior, Gaussian):
        points, probabilities = prior.quadrature()
        return points_inside(points / scale[None], probabilities, walls, 2)
    mass = scaled(prior, scale)
    for wall in walls:
        inside = truncate(mass.mean, mass.cov, wall).plain()
        mass = inside._replace(weight=mass.weight * inside.weight)
    return mass
