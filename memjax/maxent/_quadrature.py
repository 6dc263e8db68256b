"""Gauss-Legendre rules on an interval and on a box."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float


@functools.cache
def gauss_legendre(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Return the nodes and the weights of the rule on [0, 1]."""
    nodes, weights = scipy.special.roots_legendre(count)
    nodes, weights = (nodes + 1) / 2, weights / 2
    nodes.setflags(write=False)
    weights.setflags(write=False)
    return nodes, weights


def outer_sum(terms: Float[Array, "size count"]) -> Float[Array, " node"]:
    """Add one term of each axis at every node of the tensor grid, in row-major order."""
    return functools.reduce(lambda total, term: (total[:, None] + term[None]).ravel(), terms)


class TensorRule(NamedTuple):
    """A product of one-dimensional rules. Its nodes are in row-major order."""

    axes: Float[Array, "size count"]
    axis_log_weights: Float[Array, "size count"]

    @property
    def points(self) -> Float[Array, "node size"]:
        return jnp.stack([mesh.ravel() for mesh in jnp.meshgrid(*self.axes, indexing="ij")], -1)

    @property
    def log_weights(self) -> Float[Array, " node"]:
        return outer_sum(self.axis_log_weights)

    @property
    def shape(self) -> tuple[int, ...]:
        size, count = self.axes.shape
        return (count,) * size


def tensor_rule(lower: Float[Array, " size"], upper: Float[Array, " size"], count: int) -> TensorRule:
    """Lay `count` Gauss-Legendre nodes along each axis of a box."""
    nodes, weights = (part.astype(lower.dtype)[None] for part in gauss_legendre(count))
    width = (upper - lower)[:, None]
    return TensorRule(lower[:, None] + width * nodes, jnp.log(width) + np.log(weights))
