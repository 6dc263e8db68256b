"""The moments of Gaussians after their resets."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from memjax._linalg import diagonal, dot, resolution, sandwich
from memjax.compiling._dependence import Shape
from memjax.filtering._mass import Mass, normal_rule
from memjax.filtering.closed_form._layout import Rows
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import Points, Reading, bend_of, lifted, points_of, read

# The nodes of a reset's noise, by the most that the reset does with it. An even number of Gauss-Hermite nodes has none
# at the kink of `abs`. A step is placed by equally likely nodes, to half of one node's probability.
_NODES = {Shape.CONSTANT: 1, Shape.AFFINE: 2, Shape.SMOOTH: 4, Shape.CONTINUOUS: 4, Shape.STEPPED: 256}


class Image(NamedTuple):
    """Gaussians after their resets."""

    mass: Mass
    slope: Float[Array, "*batch state state"]
    bend: Float[Array, "*batch"]
    """The size of its `Bend`."""


@functools.cache
def _noise_rule(size: int, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    count = _NODES[shape]
    if shape < Shape.STEPPED:
        return normal_rule(size, count)
    # Each variable takes every quantile once, in the order of a Kronecker sequence.
    orders = np.arange(count)[:, None] * np.sqrt(np.arange(size) ** 2 + np.arange(size))[None] * np.pi % 1
    nodes = special.ndtri((np.argsort(np.argsort(orders, 0, stable=True), 0) + 0.5) / count)
    return nodes / nodes.std(0)[None], np.full(count, 1 / count)


def reset(model: Model, rows: Rows, t: Array, masses: Mass, *, roughly: bool = False) -> Image:
    """Apply each row's reset to its Gaussians, which may have further axes. The noise is integrated by nodes."""
    jumps = [group.edge.jump for group in rows.groups if group.edge]
    rule = _noise_rule(max(jump.noise_size for jump in jumps), max(map(model.shape_of_noise, jumps)))
    nodes, weights = (jnp.asarray(x, masses.mean.dtype) for x in rule)
    axes, points = masses.weight.ndim, points_of(masses.mean, masses.cov, model.bent("reset"), roughly=roughly)

    def landed(x: Array) -> Array:
        return model.land(rows, t, x, jnp.broadcast_to(nodes[:, None], (*x.shape[:-1], nodes.shape[1])))

    each = jax.tree.map(lambda leaf: jnp.repeat(jnp.expand_dims(leaf, axes), len(nodes), axes), points)
    return lifted(functools.partial(_image, weights), axes)(masses, points, read(landed, each))


def _image(weights: Float[Array, " node"], mass: Mass, points: Points, readings: Reading) -> Image:
    """Average over the nodes of the noise."""
    mean, slope, rest = (dot(weights, leaf) for leaf in readings)

    def given(reading: Reading) -> Array:
        offset = reading.value - mean
        return sandwich(reading.slope, mass.cov) + reading.error + offset[:, None] * offset[None]

    cov = dot(weights, jax.vmap(given)(readings))
    # A state that the reset pins down has no spread left, so the spread that it had counts too.
    variances = jnp.abs(diagonal(cov)) + jnp.abs(diagonal(mass.cov)) + resolution(mean) ** 2
    return Image(Mass(mass.weight, mean, cov), slope, bend_of(points, rest, variances).size)
