"""The likelihood of observed jumps, which is their flux.

Between events, mass that takes an observed jump is dropped, and the log of what stays is added to the likelihood. Near
an event, it lands with the weight `exp(-z^2 / 2)`, where `z` is its time's distance from the event's in deviations of
the timing error. When that window closes, the mass that has not jumped is dropped (Snyder and Miller, Random Point
Processes in Time and Space, 1991). An exact time is given a tiny error.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from memjax._arrays import is_traced
from memjax.filtering._labels import Place
from memjax.model._events import Events
from memjax.model._guards import At
from memjax.model._hybrid import Mode

Scalar = Float[Array, ""]

# A window reaches this many deviations to either side, and its substeps take this many. Gauss's rule on them gives
# the kernel's integral to 1e-4.
_REACH, _STRIDE = 4.0, 1.5
# The error given to an exact time: this share of the time since the last event, or the root of the precision if that
# is more, and at least this many roundings of the time.
_SHARE, _ROUNDINGS = 3e-5, 16
_ROUGH = 0.01  # a least error above this share of the time since the last event means that times are too coarse


class Tally(NamedTuple):
    """How many windows have closed, and what the events have added to the log-likelihood in this interval."""

    closed: Int[Array, ""]
    log_likelihood: Scalar


class Window(NamedTuple):
    """The stretch of time in which an event's jump may have come, or those of all events."""

    centre: Float[Array, "*event"]
    std: Float[Array, "*event"]
    close: Float[Array, "*event"]
    which: Float[Array, "*event"]
    """The place of the jump among the observed ones, or -1 for any."""

    def longest_step(self, now: Scalar) -> Scalar:
        """Give the longest substep that neither skips the kernel nor goes far past the window's end."""
        to_open = jnp.maximum(self.centre - _REACH * self.std - now, 0)
        return jnp.minimum(jnp.maximum(to_open, _STRIDE * self.std), jnp.maximum(self.close - now, 0) + self.std / 10)

    def log_kernel(self, time: Array) -> Array:
        """Evaluate the log of the weight of a jump at `time`."""
        return -(jnp.clip((time - self.centre) / self.std, -10 * _REACH, 10 * _REACH) ** 2) / 2

    def log_waiting(self, now: Scalar) -> Scalar:
        """Give the log of the most weight that a later jump can get. Mass that still waits carries it in advance."""
        return self.log_kernel(jnp.clip(now, self.centre, jnp.maximum(self.close, self.centre)))

    def log_normaliser(self) -> Scalar:
        """Give what turns the kernel into a density."""
        return -jnp.log(math.sqrt(2 * math.pi) * self.std)


class EventLog(eqx.Module):
    """Events in the order of time, closed by one that never comes."""

    windows: Window
    valid: Bool[Array, ""]
    observed: tuple[Place, ...] = eqx.field(static=True)

    def window(self, tally: Tally) -> Window:
        """Give the first window that has not closed."""
        return jax.tree.map(lambda leaf: leaf[tally.closed], self.windows)

    def padded(self, length: int) -> "EventLog":
        """Repeat the event that never comes, up to `length` events."""
        rows = np.minimum(np.arange(length), len(self.windows.centre) - 1)
        return EventLog(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], self.windows), self.valid, self.observed)


def read_events(events: Events, modes: Sequence[Mode], start: Any, spans: Any) -> EventLog:
    """Check events against a system and a recording. Known values get errors, and traced ones make it invalid."""
    if not isinstance(events, Events):
        raise TypeError(f"`events` is a {type(events).__name__}; pass `Events(times)`.")
    if events.times.ndim != 1:
        raise ValueError(f"The events' times have shape {events.times.shape}; for several recordings use `run_batch`.")
    observed = _places(events, modes)
    given = events.times, events.std, -1.0 if events.which is None else events.which, start, spans
    # JAX takes milliseconds over one short list, and a batch of trials has thousands of them.
    xp: Any = jnp if is_traced(given) else np
    held: Any = jax.lax.stop_gradient if xp is jnp else np.asarray
    *columns, start, spans = (xp.asarray(each, start.dtype) for each in given)
    end = start + spans.sum()
    order, blank = xp.argsort(columns[0]), np.full(1, np.nan, start.dtype)
    times, std, which = (xp.concatenate([column[order], blank]) for column in xp.broadcast_arrays(*columns))
    real, eps = ~xp.isnan(times), float(np.finfo(times.dtype).eps)
    never = held(end + 10 * (end - start) + abs(end) + 1)
    times, std, which = xp.where(real, times, never), xp.where(real, std, 0), xp.where(real, which, -1)
    gaps, rounding = held(xp.diff(times, prepend=start[None])), _ROUNDINGS * eps * held(abs(times))
    least = xp.maximum(max(_SHARE, eps**0.5) * gaps, rounding)
    # The window of an exact time lies just before it, so that a sample at that time comes after the jump.
    centres, std = times - (_REACH + 0.5) * xp.maximum(least - std, 0), xp.maximum(std, least)
    halfway = (centres + xp.append(centres[1:], never)) / 2
    closes = held(xp.where(real, xp.minimum(centres + _REACH * std, halfway), 2 * never))
    coarse = (std <= rounding) & (rounding > _ROUGH * gaps) & real
    faults = {
        "An event is not after the prior's time, or two are at one time.": ~(gaps > 0) & real,
        f"An event is after the last of `ts`, or within {_REACH:g} timing errors of it; add a later time, with a "
        "missing sample.": ~(closes <= end) & real,
        "The events' times are too coarse for their floating-point type; subtract the first time from all.": coarse,
    }
    if events.which is not None:
        # These can be known where the recording's times are not.
        own: Any = jnp if is_traced(events) else np
        places = own.asarray(events.which)
        unknown = ((places % 1 != 0) | (places < 0) | (places >= len(observed))) & ~own.isnan(own.asarray(events.times))
        faults[f"The events' `which` must hold places in `jumps`, from 0 to {len(observed) - 1}."] = unknown
    for message, fault in faults.items():
        if not is_traced(fault) and fault.any():
            raise ValueError(message)
    valid = ~xp.concatenate(list(faults.values())).any() & xp.isfinite(std).all()
    return EventLog(Window(centres, std, closes, which), xp.asarray(valid), observed)


def _places(events: Events, modes: Sequence[Mode]) -> tuple[Place, ...]:
    """Number the observed jumps as `Labels` does."""
    places = {
        (index, place): (index, k)
        for index, mode in enumerate(modes)
        for k, place in enumerate(np.flatnonzero([not isinstance(jump.trigger, At) for jump in mode.jumps]).tolist())
        if not mode.jumps[place].reflects(index)
    }
    chosen = tuple(places) if events.jumps is None else events.jumps
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(places):
        raise ValueError(
            f"The events' `jumps` are {list(chosen)}; choose among this system's {list(places)}, each at most once. "
            "Walls that reflect and jumps at known times cannot be observed."
        )
    return tuple(places[pair] for pair in chosen)
