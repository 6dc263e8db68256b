"""Jumps at known times. They cut an interval into stretches, each of which any method can predict over."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from memjax._trees import stack
from memjax.compiling._loop import while_loop
from memjax.filtering._dynamics import Dynamics, Scalar
from memjax.filtering._labels import Labels
from memjax.filtering._mass import Mass, pool
from memjax.filtering._method import Mixture, Prediction, summed
from memjax.model._guards import At
from memjax.model._hybrid import Jump, Mode
from memjax.model._timetable import Timetable

Reset = Callable[[Dynamics, Jump, Mass], Mass]


def unscheduled(modes: Sequence[Mode]) -> tuple[Mode, ...]:
    """Give the modes without their jumps at known times."""
    return tuple(
        eqx.tree_at(lambda m: m.jumps, mode, [j for j in mode.jumps if not isinstance(j.trigger, At)])
        if any(isinstance(jump.trigger, At) for jump in mode.jumps)
        else mode
        for mode in modes
    )


class _Stretch(NamedTuple):
    elapsed: Scalar
    taken: Int[Array, ""]
    done: Array
    so_far: Prediction


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A system's jumps at known times."""

    jumps: tuple[tuple[int, Jump, int], ...]
    """Each with its mode and its place there."""
    table: Timetable | None

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> "Schedule":
        """Collect the jumps of all modes."""
        jumps = [(index, jump, place) for index, mode in enumerate(modes) for place, jump in enumerate(mode.jumps)]
        return cls(tuple(each for each in jumps if isinstance(each[1].trigger, At)), Timetable.of(modes))

    def past(self, time: Scalar) -> Int[Array, ""]:
        """Count the jumps before a time. They are no part of a run that starts then."""
        return jnp.int32(0) if self.table is None else self.table.before(time)

    def predict(
        self,
        flow: Callable[[Dynamics, tuple[Mixture, ...]], Prediction],
        reset: Reset,
        dynamics: Dynamics,
        start: Prediction,
        taken: Int[Array, ""],
        labels: Labels,
    ) -> tuple[Prediction, Int[Array, ""]]:
        """Predict over an interval by `flow`, and take the jumps in it. `taken` counts those that came before."""
        if (table := self.table) is None:
            return flow(dynamics, start.sheets), taken
        last, entries = table.through(dynamics.start, dynamics.span), jnp.arange(len(table.times), dtype=jnp.int32)

        def stretch(before: _Stretch) -> _Stretch:
            due, entry = before.taken < last, jnp.minimum(before.taken, len(entries) - 1)
            offset, following = (
                table.times[entry] - dynamics.start,
                jnp.where(due, table.next_turn(entry), before.taken),
            )
            until = jnp.where(due, jnp.clip(offset, before.elapsed, dynamics.span), dynamics.span)
            local = dataclasses.replace(dynamics, start=dynamics.start + before.elapsed, span=until - before.elapsed)
            flown = flow(dataclasses.replace(local, tally=before.so_far.tally), before.so_far.sheets)
            together = (entries >= before.taken) & (entries < following)
            firing = [jnp.any(together & (table.modes == i) & (table.jumps == place)) for i, _, place in self.jumps]
            mixtures, jumps = self._fire(reset, local, flown.sheets, firing, labels)
            after = Prediction(
                mixtures,
                summed([before.so_far.notes, flown.notes]),
                before.so_far.substeps + flown.substeps,
                before.so_far.jumps + flown.jumps + jumps,
                flown.tally,
                before.so_far.coarseness + flown.coarseness,
            )
            return _Stretch(until, following, ~due, after)

        end = while_loop(lambda s: ~s.done, stretch, _Stretch(0 * dynamics.span, taken, jnp.asarray(False), start))
        return end.so_far, end.taken

    def _fire(
        self, reset: Reset, dynamics: Dynamics, mixtures: tuple[Mixture, ...], firing: Sequence[Array], labels: Labels
    ) -> tuple[tuple[Mixture, ...], Scalar]:
        """Reset all mass of the modes whose jump is `firing`. Each component keeps its rank within the next sheet."""
        staying = [mixture.mass for mixture in mixtures]
        arriving: list[list[Mass]] = [[] for _ in mixtures]
        jumps = jnp.zeros_like(dynamics.span)
        for (mode, jump, _), fires in zip(self.jumps, firing, strict=True):
            mass, target = mixtures[mode].mass, jump.target(mode)
            staying[mode] = staying[mode]._replace(weight=jnp.where(fires, 0, staying[mode].weight))
            landed = reset(dynamics.within(mode), jump, mass)
            jumps += jnp.where(fires, mass.weight.sum(), 0)
            source = {labels.after(label): k for k, label in reversed(list(enumerate(labels.slots[mode])))}
            fed = np.array([label in source for label in labels.slots[target]])
            sources = np.array(
                [source.get(label, 0) + k % labels.width for k, label in enumerate(labels.slots[target])]
            )
            landed = jax.tree.map(lambda leaf, sources=sources: leaf[sources], landed)
            arriving[target].append(landed._replace(weight=jnp.where(fires & fed, landed.weight, 0)))
        merged = [
            jax.vmap(pool, 1)(stack([own, *others])) if others else own
            for own, others in zip(staying, arriving, strict=True)
        ]
        return tuple(m._replace(mass=mass) for m, mass in zip(mixtures, merged, strict=True)), jumps
