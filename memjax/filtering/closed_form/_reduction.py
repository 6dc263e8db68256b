"""From the survivors and the inflows of one sheet to its parts.

A greedy merge is a discrete choice, and the likelihood would jump where it flips. So every piece is shared among the
parts, by shares that are smooth in the pieces. Any such sharing keeps the sheet's weight, mean and covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, cholesky, diagonal, dot, identity, ramp, resolution, solve_lower
from memjax._trees import concatenate, stack, take
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, normalise, pool

Shares = Float[Array, "part piece"]

TRACE = TINY**0.75
"""Every part takes this share of every piece, so that an empty one has the moments of the sheet."""

# Distances are measured against a covariance plus this share of its diagonal, so that no flat direction rules them.
_RIDGE = 0.2
# Merging the old parts costs at least this, so that a substep in which nothing arrives changes nothing.
_INERTIA = 1e-4
# Pieces that overlap merge into something like a Gaussian. Only a squared distance above this, in the covariance
# that the pieces have by themselves, shows a gap between them. No gap counts for more than the second number, and
# one of the third counts as much as a bend of a whole deviation.
_GAP, _WIDEST, _WHOLE = 6.0, 25.0, 16.0


class Choice(NamedTuple):
    """How sharply `pair_up` chooses between two merges."""

    saturation: float
    """The cost of a merge grows only as a logarithm above the inverse of this."""
    blend: float
    """Both merges are made in part while the logs of their costs are closer than this."""


SHARP = Choice(saturation=0.1, blend=1.0)
"""For mass that arrives within a few substeps. It keeps the early tail apart, which a later sample may favour."""
GENTLE = Choice(saturation=10.0, blend=1.5)
"""For mass that trickles in. Each choice then sways the next, and sharp ones would leave bumps in the likelihood."""


def metric_factor(mean: Vector, cov: Matrix) -> Matrix:
    """Give the Cholesky factor of the covariance that distances are measured against."""
    return cholesky(cov + (_RIDGE * diagonal(cov) + resolution(mean) ** 2)[None] * identity(mean))


def squared_distances(mean: Vector, cov: Matrix, points: Float[Array, "point state"]) -> Float[Array, " point"]:
    """Measure how far some points are from `mean`, in squared deviations."""
    return jnp.sum(solve_lower(metric_factor(mean, cov), (points - mean[None]).T) ** 2, 0)


def merge_all(pieces: Mass) -> tuple[Mass, Shares]:
    """Merge the pieces into one part. Also give the share of it that came from each."""
    return stack([pool(pieces)]), normalise(pieces.weight)[1][None]


def pair_up(pieces: Mass, choice: Choice) -> tuple[Mass, Shares]:
    """Merge an older part, a younger one and the inflows after them into two parts.

    The inflows go to the second part. The younger joins the older or stays with them, whichever costs less by
    Runnalls' bound (IEEE Trans. Aerospace and Electronic Systems 43, 2007), less its term for unlike covariances.

    Returns:
        The parts, and the share of each that came from each piece.
    """
    total, weights = normalise(pieces.weight)
    pieces = pieces._replace(weight=weights)

    def cost(first: Mass, second: Mass) -> Scalar:
        weight, shares = normalise(jnp.stack([first.weight, second.weight]))
        cov = shares[0] * first.cov + shares[1] * second.cov
        between = shares[0] * shares[1] * squared_distances(first.mean, cov, second.mean[None])[0]
        return weight * jnp.log1p(choice.saturation * between) / choice.saturation

    later = concatenate([take(pieces, slice(1, 2)), stack([pool(take(pieces, slice(2, None)))])])
    with_older, with_inflows = jax.vmap(cost)(take(pieces, slice(2)), later)
    ages = ramp(jnp.log((with_inflows + TRACE) / (with_older + _INERTIA)), -choice.blend, choice.blend)
    older = jnp.where(np.arange(len(weights)) == 1, ages, (np.arange(len(weights)) == 0).astype(ages.dtype))

    def merge(shares: Float[Array, " piece"]) -> tuple[Mass, Array]:
        own = (shares + TRACE) * weights
        return pool(pieces._replace(weight=own))._replace(weight=total * dot(shares, weights)), normalise(own)[1]

    return jax.vmap(merge)(jnp.stack([older, 1 - older]))


def bridged_gaps(pieces: Mass, parts: Mass, sources: Float[Array, "part piece"]) -> Scalar:
    """Measure the gaps that the merges of one sheet bridged, as a `Bend` is, weighted by the mass that crossed them."""

    def bridged(part: Mass, shares: Float[Array, " piece"]) -> Scalar:
        squares = squared_distances(part.mean, dot(shares, pieces.cov), pieces.mean)
        return dot(shares, jnp.clip(squares - _GAP, 0, _WIDEST)) / _WHOLE

    return dot(parts.weight, jax.vmap(bridged)(parts, sources))
