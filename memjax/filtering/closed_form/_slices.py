"""Reduction to four parts or more: the sheet's density is cut into slices, and each slice becomes a part.

The slices are a smooth partition of unity along one direction, so one operation splits what is wide and merges what is
alike. Their edges follow the sheet's mean and deviation, and not the old parts. So a small change in one substep is not
amplified by the next, as it is by clustering.

Let `u` be the coordinate along the direction. A piece has the mean `m` and the variance `s^2` in `u`, and the state has
the covariance `g` with it. Only the share `a` of that variance is split. For an edge `e` that is blurred by `h`, put
`r = (a s^2 + h^2)^(-1/2)` and `t = r (m - e)`. Beyond the edge, the piece's moments about its mean are then

    cdf(t),    pdf(t) a r g,    cdf(t) cov - t pdf(t) (a r)^2 g g^T

(Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, section 3.9).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, identity, outer, principal, ramp, solve_lower
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, normalise, pool
from memjax.filtering._normal import density_and_tail
from memjax.filtering.closed_form._reduction import TRACE, Shares, metric_factor

UNSPLIT = 2
"""So few parts on a sheet are all needed for what its jumps leave, and are not split."""

# The direction is that of the bend, or that in which the pieces' means differ. The variance of the means counts this
# much beside the bend, both in deviations of the sheet.
_SCATTER = 0.04
# The edges are evenly spaced within this many deviations, and ever wider apart beyond, for a tail that runs away.
_EVEN = 1.2
_OUTWARD = 1.4  # the deviations by which the outermost edges move out with each doubling of the slices
# The blur of an edge in deviations, times the number of slices. A sharper edge makes the likelihood rough.
_BLUR = 0.7
# The old parts are cut anew in full once this much of the variance is split or new, and if this share of the interval
# was left before the substep. So a last substep that is about to vanish, as a parameter changes, changes nothing.
_NEWS, _LEFT = 0.02, 0.2
# Less suffices as the direction turns away from the old slices, since their order flips at a right angle. This floor
# keeps that finite.
_UNALIGNED = 1e-6
# Added to the variance along the direction, which is near 1, in case there is no direction.
_LEAST_VARIANCE = 0.05


class Split(NamedTuple):
    """How hard pieces are split."""

    share: float
    """The share of a piece's variance that is split. The rest keeps the slices overlapping, and their sum smooth."""
    bent: float
    """The bend across a piece, in deviations, from which that holds in full."""


STEADY = Split(share=0.8, bent=0.003)
"""For the prediction, in which small bends add up and every substep splits again."""


def slice_up(
    pieces: Mass, width: int, bend: Vector, how: Split = STEADY, left: Scalar | float = 1.0
) -> tuple[Mass, Shares]:
    """Cut the pieces of one sheet into `width` parts. The first `width` pieces are the old parts.

    `left` is the share of the interval that was left before the substep.

    Returns:
        The parts, and the share of each that came from each piece.
    """
    total, weights = normalise(pieces.weight)
    sheet, dtype = pool(pieces._replace(weight=weights)), weights.dtype
    offsets, factor = pieces.mean - sheet.mean[None], metric_factor(sheet.mean, sheet.cov)
    whiten = solve_lower(factor, identity(factor))
    white = dot(offsets, whiten.T)
    direction, alignment = _direction(white, weights, dot(bend, factor), width)
    direction = dot(direction, whiten)
    direction /= jnp.sqrt(jnp.abs(dot(direction, dot(sheet.cov, direction))) + _LEAST_VARIANCE)

    gains = dot(pieces.cov, direction)
    split = how.share * ramp(dot(dot(pieces.cov, bend), bend), 0, how.bent) ** 2
    sharpness = 1 / jnp.sqrt(split * jnp.abs(dot(gains, direction)) + (_BLUR / width) ** 2)
    t = sharpness[None] * (dot(offsets, direction)[None] - _edges(width).astype(dtype)[:, None])
    (pdf, tail), pull = density_and_tail(jnp.abs(t)), (split * sharpness)[None]
    # Steps and tails are differenced apart, so that a slice far out on either side keeps its precision.
    masses = _between((t > 0).astype(dtype), 1) + _between(jnp.where(t > 0, -tail, tail), 0)
    shifts, squeezes = _between(pdf * pull, 0), _between(-t * pdf * pull**2, 0)

    old = np.arange(len(weights)) < width
    news = dot(weights, split + jnp.where(old, 0, 1 + jnp.sum(white**2, 1)))
    anew = jnp.where(old, ramp(jnp.minimum(news / _NEWS, left / _LEFT), 0, alignment + _UNALIGNED), 1)[None]
    masses = anew * jnp.maximum(masses, 0) + (1 - anew) * np.eye(width, len(weights), dtype=dtype)

    def merge(masses: Array, shifts: Array, squeezes: Array) -> tuple[Mass, Array]:
        weight = dot(masses, weights)
        shares, shifts, squeezes = (x * weights / (weight + TRACE) for x in (masses + TRACE, shifts, squeezes))
        mean = dot(shares, offsets) + dot(shifts, gains)
        apart = offsets - mean[None]
        spread = dot((shares[:, None] * apart + 2 * shifts[:, None] * gains).T, apart)
        cov = dot(shares, pieces.cov) + (spread + spread.T) / 2 + dot(gains.T * squeezes[None], gains)
        return Mass(total * weight, sheet.mean + mean, cov), shares

    return jax.vmap(merge)(masses, anew * shifts, anew * squeezes)


def _direction(
    means: Float[Array, "piece state"], weights: Float[Array, " piece"], bend: Vector, width: int
) -> tuple[Vector, Scalar]:
    """Give the whitened direction of the slices, which keeps the old ones in order, and its cosine with theirs."""
    weighted, places = means.T * weights[None], np.arange(len(weights))
    ranks = (places % width + 0.5 * (places >= width)) / width - 0.5
    order = dot(weighted, jnp.asarray(ranks, weights.dtype))
    direction = principal(outer(bend, bend) + _SCATTER * dot(weighted, means))
    direction /= jnp.sqrt(dot(direction, direction) + TINY)
    cosine = dot(direction, order) / jnp.sqrt(dot(order, order) + _UNALIGNED)
    return direction * jnp.where(cosine < 0, -1, 1), jnp.abs(cosine)


def _edges(width: int) -> np.ndarray:
    """Place the edges, in deviations. More slices reach further into the tails."""
    return _EVEN * np.sinh(np.linspace(-1, 1, width - 1) * np.arcsinh(_OUTWARD * (np.log2(width) - 1) / _EVEN))


def _between(beyond: Float[Array, "edge piece"], whole: float) -> Shares:
    """Turn integrals beyond each edge into those over each slice."""
    padded = jnp.concatenate([jnp.full_like(beyond[:1], whole), beyond, jnp.zeros_like(beyond[:1])])
    return padded[:-1] - padded[1:]
