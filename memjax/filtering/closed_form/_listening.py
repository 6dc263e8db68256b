"""What observed jumps do to a substep. `memjax.filtering._events` has the method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from memjax._linalg import TINY
from memjax._status import Status, flag
from memjax.filtering._dynamics import Scalar
from memjax.filtering._events import Tally, Window
from memjax.filtering._mass import Mass, normalise
from memjax.filtering.closed_form._layout import Layout

# In each substep of a window at least this share of a part takes the jump, so that an event that the model rules out
# still has a posterior. If the substep leaves less than `_UNLIKELY` of the belief, the event counts as an outlier.
_FORCED, _UNLIKELY = 1e-11, 1e-9


class Listener(NamedTuple):
    """The events as they stand at the time `now`."""

    window: Window
    tally: Tally
    now: Scalar


def weigh_flux(layout: Layout, listener: Listener, times: Array, shares: Array, packets: Mass) -> tuple[Array, Mass]:
    """Weigh the flux of each observed jump by the kernel. `shares` are fractions of the parts."""
    (window, tally, now), places = listener, layout.landings.each(layout.place_among_observed)
    waiting = _parities(layout)[layout.landings.source] == tally.closed % 2
    fits = waiting & ((window.which < 0) | (window.which == places.astype(shares.dtype)))
    logs = window.log_kernel(times) - window.log_waiting(now)
    kernel = jnp.where(places[:, None] < 0, 1, jnp.where(fits[:, None], jnp.exp(logs), 0))
    factors, weights = jax.vmap(normalise)(packets.weight * kernel)
    shares = jnp.where(places < 0, shares, (shares + _FORCED) * factors)
    return shares, packets._replace(weight=weights)


def close_window(layout: Layout, listener: Listener, now: Scalar, parts: Mass) -> tuple[Mass, Tally, Int[Array, ""]]:
    """After a substep, drop the mass that has missed its event, and move what is lost into the likelihood."""
    window, tally, before = listener
    closes = now >= window.close
    fading = jnp.where(closes, 0, jnp.exp(window.log_waiting(now) - window.log_waiting(before)))
    weights = jnp.where(_parities(layout) == tally.closed % 2, fading, 1) * parts.weight
    total, weights = normalise(weights)
    gain = jnp.log(total + TINY) + jnp.where(closes, window.log_normaliser(), 0)
    status = flag(total < _UNLIKELY, Status.OUTLIER) | flag(total < 10 * TINY, Status.UNRESOLVED)
    tally = Tally(tally.closed + closes.astype(tally.closed.dtype), tally.log_likelihood + gain)
    return parts._replace(weight=weights), tally, status


def _parities(layout: Layout) -> np.ndarray:
    return np.array([slot.label.parity for slot in layout.slots], np.int32)
