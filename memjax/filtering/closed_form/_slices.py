"""Reduction to four parts or more: the sheet's density is cut into slices, and each slice becomes a part.

The slices are a smooth partition of unity along one direction, so one operation splits what is wide and merges what is
alike. Their edges follow the sheet's mean and deviation, and not the old parts. So a small change in one substep is not
amplified by the next, as it is by clustering. With many parts, each slice is cut again along a
direction of its own.

Let `u` be the coordinate along the direction. A piece has the mean `m` and the variance `s^2` in `u`, and the state has
the covariance `g` with it. Only the share `a` of that variance is split. For an edge `e` that is blurred by `h`, put
`r = (a s^2 + h^2)^(-1/2)` and `t = r (m - e)`. Beyond the edge, the piece's moments about its mean are then

    cdf(t),    pdf(t) a r g,    cdf(t) cov - t pdf(t) (a r)^2 g g^T

(Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, section 3.9).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, dot, identity, outer, principal, ramp, sandwich, solve_lower
from memjax._trees import ungrouped
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, normalise, pool
from memjax.filtering._normal import density_and_tail
from memjax.filtering.closed_form._reduction import TRACE, Shares, metric_factor

UNSPLIT = 2
"""So few parts on a sheet are all needed for what its jumps leave, and are not split."""

TWICE = 64
"""From this many parts on, a second direction gains more than thinner slices would."""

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


class _Slices(NamedTuple):
    """What each slice takes of each piece. Its moments about the piece's mean are multiples of `g` and `g g^T`."""

    masses: Shares
    shifts: Shares
    squeezes: Shares


def slice_up(pieces: Mass, width: int, cut: Cut) -> tuple[Mass, Shares]:
    """Cut a sheet's pieces, the old parts first, into `width` parts. Also give the share of each from each piece."""
    places = np.arange(len(pieces.weight))
    fine = 2 ** ((width.bit_length() - 2) // 2) if width >= TWICE else 1
    homes = np.eye(width, len(places), dtype=bool).reshape(-1, fine, len(places))
    # An inflow stands just after the slice that it came from.
    ranks = (places % width // fine + 0.5 * (places >= width)) / len(homes) - 0.5
    slices, gains = _sliced(pieces, np.max(homes, 1), ranks, cut)
    if fine == 1:
        return _merged(pieces, slices, gains)

    def again(own: _Slices, homes: Any, ranks: Any) -> tuple[Mass, Shares]:
        masses = own.masses + TRACE
        shifts, squeezes = own.shifts / masses, own.squeezes / masses
        covs = pieces.cov + (squeezes - shifts**2)[:, None, None] * jax.vmap(outer)(gains, gains)
        within = Mass(pieces.weight * masses, pieces.mean + shifts[:, None] * gains, covs)
        # Loyalty to the old direction would amplify small changes here, where a slice is nearly round.
        return _merged(within, *_sliced(within, homes, ranks, cut._replace(noise=None)))

    return ungrouped(jax.vmap(again)(slices, homes, np.linspace(-0.5, 0.5, fine) @ homes))


def _sliced(pieces: Mass, homes: Any, ranks: Any, cut: Cut) -> tuple[_Slices, Float[Array, "piece state"]]:
    """Choose a direction and cut along it. `homes` has the old parts of each slice, and `ranks` their order."""
    (across, share, noise, fading), width, old = cut, len(homes), homes.any(0)
    weights = normalise(pieces.weight)[1]
    sheet, dtype = pool(pieces._replace(weight=weights)), weights.dtype
    offsets, factor = pieces.mean - sheet.mean[None], metric_factor(sheet.mean, sheet.cov)
    whiten = solve_lower(factor, identity(factor))
    white = dot(offsets, whiten.T)
    weighted = white.T * weights[None]
    order = dot(weighted, jnp.asarray(ranks, dtype))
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
    masses = anew * jnp.maximum(masses, 0) + (1 - anew) * homes.astype(dtype)
    return _Slices(masses, anew * shifts, anew * squeezes), gains


def _merged(pieces: Mass, slices: _Slices, gains: Float[Array, "piece state"]) -> tuple[Mass, Shares]:
    total, weights = normalise(pieces.weight)
    centre = dot(weights, pieces.mean)
    offsets = pieces.mean - centre[None]

    def merge(masses: Array, shifts: Array, squeezes: Array) -> tuple[Mass, Array]:
        weight = dot(masses, weights)
        shares, shifts, squeezes = (x * weights / (weight + TRACE) for x in (masses + TRACE, shifts, squeezes))
        mean = dot(shares, offsets) + dot(shifts, gains)
        apart = offsets - mean[None]
        spread = dot((shares[:, None] * apart + 2 * shifts[:, None] * gains).T, apart)
        cov = dot(shares, pieces.cov) + (spread + spread.T) / 2 + dot(gains.T * squeezes[None], gains)
        return Mass(total * weight, centre + mean, cov), shares

    return jax.vmap(merge)(*slices)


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
