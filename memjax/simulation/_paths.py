"""Carrying one sample path of a hybrid system across an interval: its steps, its scheduled jumps, and their log."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from memjax._trees import select, take
from memjax.model._continuation import continued
from memjax.model._hybrid import AbstractSystem
from memjax.model._timetable import Timetable
from memjax.simulation._draws import split_words
from memjax.simulation._faults import Fault
from memjax.simulation._state import PathState
from memjax.simulation._step_size import PathStepControl
from memjax.simulation._stepper import ModeStepper

MAX_STEPS = 2**14
"""The work allowed in one interval, before refinement."""


class JumpLog(NamedTuple):
    """A path's jumps so far. Those that find no room are only counted."""

    times: Float[Array, " room"]
    modes: Int[Array, " room"]
    indices: Int[Array, " room"]
    total: Int[Array, ""]

    @classmethod
    def empty(cls, room: int, dtype: Any) -> "JumpLog":
        """Make a log that is all padding."""
        blank = jnp.full(room, -1, jnp.int32)
        return cls(jnp.full(room, jnp.nan, dtype), blank, blank, jnp.int32(0))

    def add(self, time: Float[Array, ""], mode: Int[Array, ""], fired: Bool[Array, " jump"]) -> "JumpLog":
        """Note the jumps of `mode` that have `fired`."""
        rows = jnp.where(fired, self.total + jnp.cumsum(fired, dtype=jnp.int32) - 1, len(self.times))
        return JumpLog(
            self.times.at[rows].set(time, mode="drop"),
            self.modes.at[rows].set(mode, mode="drop"),
            self.indices.at[rows].set(jnp.arange(len(fired), dtype=jnp.int32), mode="drop"),
            self.total + jnp.sum(fired, dtype=jnp.int32),
        )


class PathCarry(NamedTuple):
    """What a path takes from one interval to the next."""

    path: PathState
    key: PRNGKeyArray
    entry: Int[Array, ""]
    """The next entry of the timetable."""
    log: JumpLog | None
    steps: Int[Array, ""]
    """The steps that were tried in the last interval."""

    @classmethod
    def first(
        cls,
        path: PathState,
        key: PRNGKeyArray,
        table: Timetable | None,
        t: Float[Array, ""],
        log: JumpLog | None = None,
    ) -> "PathCarry":
        """Start at `t`, before any jump that is scheduled for then."""
        return cls(path, key, jnp.int32(0) if table is None else table.before(t), log, jnp.int32(0))


def follow(
    system: AbstractSystem,
    table: Timetable | None,
    carry: PathCarry,
    t: Float[Array, ""],
    u: Any,
    control: PathStepControl,
) -> PathCarry:
    """Carry a path across the interval of `control`, which starts at `t`. One that is not `ok` stays where it is."""
    dt, start = control.span, carry.path
    modes = [continued(mode, t, start.x, u) for mode in system.modes()]
    steppers = [ModeStepper(modes, index, control, t, start.x, u) for index in range(len(modes))]
    draws = max(sum(stepper.demand().values()) for stepper in steppers)
    last = carry.entry if table is None else table.through(t, dt)
    # The steps that the user has asked for, by `max_step` or by a schedule, come on top of the allowance.
    budget = MAX_STEPS * control.refine + 2 * (last - carry.entry).astype(dt.dtype)
    if control.max_step is not None:
        budget += dt / control.max_step

    def unfinished(carry: PathCarry) -> Array:
        return (carry.path.left > 0) | (carry.entry < last)

    def step(path: PathState, words: Array, until: Array) -> tuple[PathState, Array, Array]:
        path, fired = jax.lax.switch(path.mode, [stepper.step for stepper in steppers], path, words, until)
        return path, fired, t + (dt - path.left)

    def step_or_jump(table: Timetable, path: PathState, words: Array, entry: Array) -> tuple[Any, Array]:
        """Fly towards the next entry of the timetable, or take it if it is due."""
        coming, pending = take(table, jnp.minimum(entry, len(table.times) - 1)), entry < last
        until = jnp.where(pending, jnp.clip(dt - (coming.times - t), 0, path.left), 0)
        due, own = pending & (path.left <= until), coming.modes == path.mode
        branches = [stepper.scheduled for stepper in steppers]
        jumped = jax.lax.switch(path.mode, branches, path, words, coming.times, jnp.where(due & own, coming.jumps, -1))
        following = jnp.where(due, jnp.where(own, table.next_turn(entry), entry + 1), entry)
        return select(due, (*jumped, coming.times), step(path, words, jnp.where(due, 0, until))), following

    def go_on(carry: PathCarry) -> PathCarry:
        before, key, entry, log, count = carry
        keys, words = split_words(key, 1, draws)
        if table is None:
            path, fired, time = step(before, words, jnp.zeros_like(dt))
        else:
            (path, fired, time), entry = step_or_jump(table, before, words, entry)
        return PathCarry(path, keys[0], entry, None if log is None else log.add(time, before.mode, fired), count + 1)

    def hopeful(carry: PathCarry) -> Array:
        return carry.path.ok & unfinished(carry) & (carry.steps.astype(dt.dtype) < budget)

    fault = start.requiring(jnp.all(jnp.isfinite(start.x)), Fault.NOT_FINITE).requiring(dt >= 0, Fault.TIMES).fault
    carry = carry._replace(path=PathState.at(start.x, start.mode, fault)._replace(step=start.step, left=dt))
    carry = jax.lax.while_loop(hopeful, go_on, carry._replace(steps=jnp.int32(0)))
    return carry._replace(path=carry.path.requiring(~unfinished(carry), Fault.WORK))
