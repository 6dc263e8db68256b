"""The moments of a mass after a reset."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, outer, root, sandwich
from memjax.compiling._dependence import is_curved
from memjax.compiling._tracing import detached
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector, expand
from memjax.filtering._mass import Mass, move, normal_rule, of_points
from memjax.model._hybrid import Jump

# Gauss-Hermite nodes for each normal variable of a reset. An even number has none at the kink of `abs`.
_NOISE_NODES = 4
# A reset's expansion is compared with the reset itself this many deviations out, and cut back if it spreads the mass
# this many times as far.
_PROBE, _EXCESS = 1.5, 3.0


def reset(dynamics: Dynamics, jump: Jump, s: Scalar | float, mass: Mass) -> Mass:
    """Apply a reset, to second order in the state and by quadrature in its noise."""
    if jump.reset is None:
        return mass
    nodes, weights = (jnp.asarray(x, mass.mean.dtype) for x in normal_rule(jump.noise_size, _NOISE_NODES))

    def given(noise: Array) -> tuple[Vector, Matrix, Matrix]:
        return _bounded_expansion(functools.partial(dynamics.land, jump, s, noise=noise), mass.mean, mass.cov)

    if not jump.noise_size:
        return move(mass, *given(nodes[0]))
    means, slopes, errors = jax.vmap(given)(nodes)
    images, slope = of_points(weights, means, 2), dot(weights, slopes)
    scatter = jax.vmap(lambda other: dot(dot(other - slope, mass.cov), (other - slope).T))(slopes)
    return move(mass, images.mean, slope, images.cov + dot(weights, errors + scatter))


def _bounded_expansion(function: Callable[[Vector], Vector], x: Vector, cov: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """Call `expand`, and shrink each output that varies much more than the function does.

    Across a wide mass, the expansion of a sine grows with the square of the width. Left alone, that overflows within
    a few jumps.
    """
    mean, slope, error = expand(function, x, cov)
    if not is_curved(function, x):
        return mean, slope, error
    centre = function(x)

    def trust() -> Vector:
        steps = _PROBE * cov / (root(diagonal(cov)) + TINY)[:, None]
        changes = jax.vmap(function)(x[None] + jnp.concatenate([steps, -steps])) - centre[None]
        deviation = root(diagonal(sandwich(slope, cov) + error))
        share = _EXCESS * root(jnp.sum(changes**2, 0) / 2) / (_PROBE * deviation + TINY)
        return jnp.where((share < 1) & jnp.isfinite(changes).all(0), share * (2 - share), 1)

    factors = detached(trust)
    return centre + factors * (mean - centre), factors[:, None] * slope, outer(factors, factors) * error
