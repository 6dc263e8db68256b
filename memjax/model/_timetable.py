"""The order in which a system's jumps at known times come."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from memjax._trees import concatenate, take
from memjax.model._guards import At
from memjax.model._hybrid import Mode

# Arithmetic on a time loses up to this many roundings, and up to this many if it was done in float32 and converted.
_ROUNDINGS, _SINGLE_ROUNDINGS = 16, 2
# A time near zero may be what is left of a sum of this many intervals, from a start below zero.
_INTERVALS = 2**16
# The most that summing is taken to lose, as a share of the interval: about 8 roundings of float32.
_SHARE = 1e-6
# A number that needs at most half of float32's digits was meant as it is. Rounding gives one once in 4,096 times.
_SINGLE = jnp.finfo(jnp.float32)
_SHORT_DIGITS = _SINGLE.nmant // 2


def _was_single(time: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Tell from its digits whether a time was rounded to float32. Its type is lost in `jit` and in a saved model."""
    blur = _ROUNDINGS * float(jnp.finfo(time.dtype).eps) * jnp.abs(time)
    single, short = (jax.lax.reduce_precision(time, _SINGLE.nexp, digits) for digits in (_SINGLE.nmant, _SHORT_DIGITS))
    return (jnp.abs(time - single) <= blur) & (single != short) & (single != jnp.round(single))


def _tolerance(times: Float[Array, " entry"], end: Float[Array, ""], span: Float[Array, ""]) -> Float[Array, " entry"]:
    """Give how far each jump may lie from the `end` of an interval of length `span`, and count as at it.

    A sum of `n` equal intervals is off by up to `n^2` roundings of one.
    """
    times, end, span = jax.lax.stop_gradient((times, end, span))
    eps, single = float(jnp.finfo(end.dtype).eps), float(_SINGLE.eps)
    roundings = _INTERVALS + (end / jnp.where(span > 0, span, 1)) ** 2
    summed = span * jnp.where(_was_single(span), _SHARE, jnp.minimum(eps * roundings, _SHARE))
    rounded = jnp.minimum(_SINGLE_ROUNDINGS * single * jnp.abs(end), jnp.where(span > 0, span / 2, jnp.inf))
    return _ROUNDINGS * eps * jnp.abs(end) + summed + jnp.where(_was_single(times) | _was_single(end), rounded, 0)


class Timetable(NamedTuple):
    """One entry for each time of each `At`, sorted by time and then by turn.

    A mode's jumps at one time take turns, in the order of its `jumps`. Entries of different modes with one time and
    one turn happen together, so a state does not take the jump of the mode that it has only just entered.
    Padding goes last, with a time that never comes.
    """

    times: Float[Array, " entry"]
    turns: Int[Array, " entry"]
    modes: Int[Array, " entry"]
    jumps: Int[Array, " entry"]
    """The place of the jump in its mode."""

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> "Timetable | None":
        """Collect the entries of all modes, if there are any."""
        tables = []
        for number, mode in enumerate(modes):
            own = {j: jump.trigger.times for j, jump in enumerate(mode.jumps) if isinstance(jump.trigger, At)}
            if own:
                times = jnp.concatenate(list(own.values()))
                times = jnp.where(jnp.isnan(times), jnp.finfo(times.dtype).max, times)
                places = jnp.asarray(np.repeat(list(own), [len(each) for each in own.values()]), jnp.int32)
                times, places = take((times, places), jnp.argsort(times, stable=True))
                turns = jnp.arange(len(times), dtype=jnp.int32) - jnp.searchsorted(times, times).astype(jnp.int32)
                tables.append(cls(times, turns, jnp.full_like(turns, number), places))
        if not tables:
            return None
        table = concatenate(tables)
        return take(table, jnp.lexsort((table.turns, table.times)))

    def before(self, time: Float[Array, ""]) -> Int[Array, ""]:
        """Count the entries before `time`. They are no part of a run that starts then."""
        return jnp.sum(self.times < time - _tolerance(self.times, time, 0 * time), dtype=jnp.int32)

    def through(self, start: Float[Array, ""], span: Float[Array, ""]) -> Int[Array, ""]:
        """Count the entries up to the end of an interval, and those at its end."""
        return jnp.sum(self.times - start <= span + _tolerance(self.times, start + span, span), dtype=jnp.int32)

    def next_turn(self, entry: Int[Array, ""]) -> Int[Array, ""]:
        """Give the first entry after those that happen together with `entry`."""
        time, turn = self.times[entry], self.turns[entry]
        return jnp.sum((self.times < time) | ((self.times == time) & (self.turns <= turn)), dtype=jnp.int32)
