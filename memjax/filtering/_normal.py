"""The standard normal distribution, cut to `z > -alpha`."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

LEAST_RATIO = 1.066
"""The least mean over deviation, at `alpha = -3`. It tends to 1 as the cut normal becomes exponential."""
_UNCUT_RATIO = 7.5
_KNOTS = 96
_BEND = 4.0


class Cut(NamedTuple):
    """Statistics of `z` given `z > -alpha`. `excess` is `mean + alpha`, computed without cancellation."""

    mass: Array
    log_mass: Array
    mean: Array
    excess: Array
    variance: Array


@functools.cache
def _tail_polynomial() -> list[float]:
    """Fit `(x + bend) T(x)` in `(x - bend) / (x + bend)`, with `T = 2 / (x + 3 / (x + 4 / ...))`, to 1e-11."""

    def target(q: np.ndarray) -> Any:
        x = _BEND * (1 + q) / (1 - q)
        fraction = np.zeros_like(x)
        for k in range(200, 1, -1):
            fraction = k / (x + fraction)
        near = np.minimum(x, 3.0)
        hazard = math.sqrt(2 / math.pi) / special.erfcx(near / math.sqrt(2))
        return (x + _BEND) * np.where(x < 3, 1 / (hazard - near) - near, fraction)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(target, 17)).tolist()


@jax.custom_jvp
def cut(alpha: Float[Array, "*shape"]) -> Cut:
    """Compute the statistics of a cut normal for any `alpha`.

    They follow from the tail `T` of Laplace's continued fraction for Mills' ratio. Formulas in `erfc` lose the
    variance to cancellation a few deviations behind the cut.
    """
    x = jnp.abs(alpha)
    inverse = 1 / (x + _BEND)
    q = (x - _BEND) * inverse
    tail = functools.reduce(lambda total, c: total * q + c, reversed(_tail_polynomial()), 0 * q) * inverse
    excess = 1 / (x + tail)
    hazard = x + excess
    log_pdf = -x * x / 2 - LOG_ROOT_TWO_PI
    pdf = jnp.exp(log_pdf)
    mass = 1 - pdf / hazard
    behind = alpha < 0
    mean = jnp.where(behind, hazard, pdf / mass)
    return Cut(
        mass=jnp.where(behind, pdf / hazard, mass),
        log_mass=jnp.where(behind, log_pdf, 0) + jnp.log(jnp.where(behind, 1 / hazard, mass)),
        mean=mean,
        excess=jnp.where(behind, excess, x + mean),
        variance=jnp.where(behind, excess * (tail - excess), 1 - mean * (x + mean)),
    )


def density_and_tail(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Compute the density at `x >= 0` and `P(z > x)`, to a relative precision that holds far out."""
    return jnp.exp(-x * x / 2 - LOG_ROOT_TWO_PI), cut(-x).mass


def third_cumulant(part: Cut) -> Array:
    """Compute `E[(z - mean)^3]`, which is also the derivative of the variance in `alpha`."""
    return part.mean * (part.excess**2 - part.variance)


@cut.defjvp
def _cut_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Cut, Cut]:
    part, (step,) = cut(*primals), tangents
    slopes = (part.mass * part.mean, part.mean, -part.mean * part.excess, part.variance, third_cumulant(part))
    return part, Cut(*(slope * step for slope in slopes))


@functools.cache
def _inverse_table() -> tuple[float, float, np.ndarray]:
    """Tabulate the mean and the variance of the cut normal as cubics in `log(excess / deviation - 1)`."""
    knots = np.linspace(math.log(LEAST_RATIO - 1), math.log(_UNCUT_RATIO - 1), 4 * _KNOTS + 1)
    # Each cubic passes through four equally spaced points of its interval, found by bisection.
    places = np.linspace(0, 1, 4)
    ratios = 1 + np.exp(knots[:-1, None] + (knots[1] - knots[0]) * places[None])
    lower, upper = np.full_like(ratios, -3.5), np.full_like(ratios, 8.0)
    mean = variance = ratios
    for _ in range(np.finfo(float).nmant):
        alpha = (lower + upper) / 2
        mean = math.sqrt(2 / math.pi) / special.erfcx(-alpha / math.sqrt(2))
        variance = 1 - mean * (alpha + mean)
        lower, upper = np.where(alpha + mean < ratios * np.sqrt(variance), (alpha, upper), (lower, alpha))
    table = np.linalg.solve(np.vander(places), np.stack([mean, variance], -1))
    return float(knots[0]), float(knots[1] - knots[0]), table


def uncut(ratio: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Solve the order-2 dual on a half-line: find the cut normal whose excess is `ratio` deviations.

    Returns:
        The mean and the variance of `z` for that cut.
    """
    first, spacing, table = _inverse_table()
    place = (jnp.log(jnp.clip(ratio, LEAST_RATIO, _UNCUT_RATIO) - 1) - first) / spacing
    knot = jnp.clip(jnp.floor(place), 0, len(table) - 1)
    c = jax.lax.dynamic_index_in_dim(jnp.asarray(table, ratio.dtype), knot.astype(jnp.uint32), keepdims=False)
    s = place - knot
    mean, variance = ((c[0] * s + c[1]) * s + c[2]) * s + c[3]
    return mean, variance
