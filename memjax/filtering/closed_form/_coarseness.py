"""What a substep's parts fail to hold of the distribution's shape, in deviations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import dot, root
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._reduction import squared_distances

# Pieces that overlap merge into something like a Gaussian. Only a squared distance above this, in the covariance
# that the pieces have by themselves, shows a gap between them. No gap counts for more than the second number.
_GAP, _WIDEST = 6.0, 25.0


def bend_across(parts: Mass, bend: Vector) -> Scalar:
    """Give the error of linearising across the parts of one sheet, weighted by their mass."""
    return dot(parts.weight, jnp.minimum(dot(dot(parts.cov, bend), bend), 1))


def bridged_gaps(pieces: Mass, parts: Mass, sources: Float[Array, "part piece"]) -> Scalar:
    """Give the width of the gaps that the merges of one sheet bridged, weighted by the mass that crossed them."""

    def bridged(part: Mass, shares: Float[Array, " piece"]) -> Scalar:
        squares = squared_distances(part.mean, dot(shares, pieces.cov), pieces.mean)
        return dot(shares, root(jnp.clip(squares - _GAP, 0, _WIDEST)))

    return dot(parts.weight, jax.vmap(bridged)(parts, sources))
