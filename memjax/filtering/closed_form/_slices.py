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

from memjax._linalg import TINY, diagonal, dot, identity, outer, principal, ramp, sandwich, solve_lower
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, normalise, pool
from memjax.filtering._normal import density_and_tail
from memjax.filtering.closed_form._reduction import TRACE, Shares, metric_factor

UNSPLIT = 2
"""So few parts on a sheet are all needed for what its jumps leave, and are not split."""

# The edges are evenly spaced within this many deviations, and ever wider apart beyond, for a tail that runs away.
_EVEN = 1.2
_OUTWARD = 1.4  # the deviations by which the outermost edges move out with each doubling of the slices
_BLUR = 0.7  # of an edge in deviations, times the number of slices; a sharper edge makes the likelihood rough
_NEWS = 0.02  # the old parts are cut anew in full once this much of the variance is split or new
# Until noise has mixed the old slices, their direction counts this many times as much as the bend's. They
# move with the flow, so they still follow a thin belief that it folds, which a cut across the bend would merge.
_LOYALTY = 20.0
_MIXED = 0.3  # they count as mixed where noise adds this share to their variance in an interval


class Cut(NamedTuple):
    """How a sheet is to be sliced."""

    across: Float[Array, "*batch state state"]
    """Where the model bends, as in `Bend`."""
    share: Float[Array, "*batch"]
    """The share of each piece's variance that is split."""
    noise: Float[Array, "*batch state state"] | None = None
    """The covariance that noise adds in an interval, if the direction of the old parts is worth keeping."""
    fading: Float[Array, "*batch"] | float = 1.0
    """The most of the old parts that is cut anew."""


def slice_up(pieces: Mass, width: int, cut: Cut) -> tuple[Mass, Shares]:
    """Cut a sheet's pieces, the old parts first, into `width` parts. Also give the share of each from each piece."""
    across, share, noise, fading = cut
    total, weights = normalise(pieces.weight)
    sheet, dtype = pool(pieces._replace(weight=weights)), weights.dtype
    offsets, factor = pieces.mean - sheet.mean[None], metric_factor(sheet.mean, sheet.cov)
    whiten = solve_lower(factor, identity(factor))
    white, places = dot(offsets, whiten.T), np.arange(len(weights))
    weighted, old = white.T * weights[None], places < width
    order = dot(weighted, jnp.asarray((places % width + 0.5 * ~old) / width - 0.5, dtype))
    order *= jax.lax.rsqrt(dot(order, order) + TINY**0.4)

    bend = sandwich(factor.T, across)
    matrix = share * bend / (jnp.sum(diagonal(bend)) + TINY) + dot(weighted, white)
    if noise is not None:
        along = dot(order, whiten)
        mixed, own = (dot(along, dot(cov, along)) for cov in (noise, dot(weights, pieces.cov)))
        matrix += _LOYALTY * share * outer(order, order) / (1 + (mixed / (_MIXED * own + TINY)) ** 2)
    direction, alignment = _oriented(principal(matrix), order)
    direction = dot(direction, whiten)
    direction /= jnp.sqrt(jnp.abs(dot(direction, dot(sheet.cov, direction))) + (_BLUR / 3) ** 2)

    gains = dot(pieces.cov, direction)
    sharpness = 1 / jnp.sqrt(share * jnp.abs(dot(gains, direction)) + (_BLUR / width) ** 2)
    t = sharpness[None] * (dot(offsets, direction)[None] - _edges(width).astype(dtype)[:, None])
    (pdf, tail), pull = density_and_tail(jnp.abs(t)), (share * sharpness)[None]
    # Steps and tails are differenced apart, so that a slice far out on either side keeps its precision.
    masses = _between((t > 0).astype(dtype), 1) + _between(jnp.where(t > 0, -tail, tail), 0)
    shifts, squeezes = _between(pdf * pull, 0), _between(-t * pdf * pull**2, 0)

    news = share + dot(weights, jnp.where(old, 0, 1 + jnp.sum(white**2, 1)))
    # Less suffices as the direction turns away from the old slices, since their order flips at a right angle.
    anew = jnp.where(old, ramp(jnp.minimum(news / _NEWS, fading), 0, alignment + TINY**0.4), 1)[None]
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


def _oriented(direction: Vector, order: Vector) -> tuple[Vector, Scalar]:
    """Give the unit vector along `direction` that keeps the old slices in their order, and its cosine with theirs."""
    direction *= jax.lax.rsqrt(dot(direction, direction) + TINY)
    cosine = dot(direction, order)
    return direction * jnp.where(cosine < 0, -1, 1), jnp.abs(cosine)


def _edges(width: int) -> np.ndarray:
    """Place the edges, in deviations. More slices reach further into the tails."""
    return _EVEN * np.sinh(np.linspace(-1, 1, width - 1) * np.arcsinh(_OUTWARD * (np.log2(width) - 1) / _EVEN))


def _between(beyond: Float[Array, "edge piece"], whole: float) -> Shares:
    """Turn integrals beyond each edge into those over each slice."""
    padded = jnp.concatenate([jnp.full_like(beyond[:1], whole), beyond, jnp.zeros_like(beyond[:1])])
    return padded[:-1] - padded[1:]
