"""A part between two diffusive guards that face each other, as in a model of decisions.

Each guard's own profile takes the cut of the other for a Gaussian factor, and so thins its tail too much. Here the
order-2 dual is solved for both at once. With `u` the state in deviations from the mean, and `d` its distance from a
guard, the density is

    exp(a u - b u^2 / 2) times, for each guard, 1 - exp(-layer d).

The Fokker-Planck equation holds on a guard if its `layer` is twice the sum of its Peclet number and the log slope of
the other factors there. For Brownian motion with drift this is the method of images to its first terms (Cox and
Miller, The Theory of Stochastic Processes, 1965), and gives the flux through either guard to about 2 %.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot
from memjax._trees import take
from memjax.compiling._tracing import scan
from memjax.filtering._dynamics import Scalar
from memjax.maxent._quadrature import gauss_legendre

Pair = Float[Array, " 2"]

_NODES, _REACH = 16, 7.0  # the nodes between the guards, which are cut off this many deviations from the mean
_PASSES = 5  # Newton steps for `a` and `b`, each followed by half a step for the layers
_LAYERS = (0.5, 40.0)  # thicker layers differ by a factor alone, and thinner ones fall between the nodes
_STEP = 1.0  # the longest Newton step
# No density of this form is nearer to a guard than the first distance, or fits between guards nearer than the second.
_NEAREST, _NARROWEST = 1.15, 4.0


class Side(NamedTuple):
    """One guard of a part, in the part's deviations."""

    clearance: Scalar
    peclet: Scalar
    origin: Scalar
    """How far from the mean the mass sets out that crosses the guard in a substep."""
    absorbing: Scalar


def facing(sides: Side, apart: Float[Array, "exit exit"]) -> Float[Array, " exit"]:
    """Give the factor by which the guards on the far side raise each guard's flux.

    `apart` is minus the cube of the guards' correlation, with which a skew carries over from one to another.
    """
    others = np.array([np.delete(np.arange(len(apart)), k) for k in range(len(apart))])
    logs = jax.vmap(jax.vmap(_log_factor, (None, 0)))(sides, take(sides, others))
    return jnp.exp(jnp.sum(apart[np.arange(len(others))[:, None], others] * logs, 1))


def _log_factor(own: Side, other: Side) -> Scalar:
    """Compare the densities with and without the `other` guard. One solver gives both, so its errors cancel."""
    near = jnp.clip(own.clearance, _NEAREST, _REACH)
    far = jnp.clip(other.clearance, jnp.maximum(_NEAREST, _NARROWEST - near), _REACH)
    peclets, origin = jnp.stack([own.peclet, other.peclet]), jnp.clip(own.origin, 0, near)
    logs = jax.vmap(lambda far: _log_density(near, far, peclets, origin))(jnp.stack([far, 0 * far + _REACH]))
    return other.absorbing * (logs[0] - logs[1])


def _log_density(near: Scalar, far: Scalar, peclets: Pair, origin: Scalar) -> Scalar:
    """Solve the dual, and give the log of the density at `origin` over its distance from the first guard."""
    unit, widths = (jnp.asarray(x, near.dtype) for x in gauss_legendre(_NODES))
    width = near + far
    u = near - width * unit

    powers = widths[:, None] * jnp.stack([u**k for k in range(5)], 1)

    def moments(a: Scalar, b: Scalar, layers: Pair) -> Array:
        cuts = (1 - jnp.exp(layers[0] * (u - near))) * (1 - jnp.exp(-layers[1] * (far + u)))
        return dot(jnp.exp(jnp.minimum(u * (a - b * u / 2), _REACH**2)) * cuts, powers)

    def wanted(a: Scalar, b: Scalar, layers: Pair) -> Pair:
        fading = jnp.exp(-layers * width)
        others = (layers * fading / (1 - fading))[::-1]
        return jnp.clip(2 * (jnp.stack([b * near - a, b * far + a]) + peclets - others), *_LAYERS)

    def improve(state: tuple[Scalar, Scalar, Pair], _: None) -> tuple[tuple[Scalar, Scalar, Pair], None]:
        a, b, layers = state
        sums = moments(*state)
        _, m1, m2, m3, m4 = sums / sums[0]
        # The mean and the covariance of `u` and of `(1 - u^2) / 2`.
        miss, (p, q, r) = (m1, (1 - m2) / 2), (m2 - m1**2, (m1 * m2 - m3) / 2, (m4 - m2**2) / 4)
        step = jnp.stack([r * miss[0] - q * miss[1], p * miss[1] - q * miss[0]]) / (p * r - q * q + TINY)
        step /= jnp.sqrt(1 + dot(step, step) / _STEP**2)
        a, b = a - step[0], b - step[1]
        return (a, b, (layers + wanted(a, b, layers)) / 2), None

    zero = jnp.zeros_like(near)
    start = zero, zero + 1, wanted(zero, zero + 1, jnp.full_like(peclets, _LAYERS[1]))
    a, b, layers = scan(improve, start, None, length=_PASSES)[0]
    mass, distances = moments(a, b, layers)[0], jnp.maximum(jnp.stack([near - origin, far + origin]), TINY**0.25)
    cuts = jnp.prod(-jnp.expm1(-layers * distances))
    return origin * (a - b * origin / 2) + jnp.log(cuts / (distances[0] * width * mass))
