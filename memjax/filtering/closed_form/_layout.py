"""Where each part sits in the arrays, and where its mass goes when it jumps.

All parts of all modes lie along one axis, and so do all pairs of a part and a jump. The user's functions are called
once for each mode or jump, on its slice of such an axis. Everything else runs once on the whole axis, so the program
does not grow with `parts`, and grows with modes and jumps only by the user's functions.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from memjax._trees import concatenate, take
from memjax.filtering._dynamics import Dynamics
from memjax.filtering._labels import Labels
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import Jump, Mode


class Edge(NamedTuple):
    """A way out of a mode."""

    mode: int
    place: int
    jump: Jump
    passes: bool = False
    """Whether this is the way of the mass that crosses a guard whose condition fails, and so does not jump."""

    @property
    def target(self) -> int:
        """The mode that the mass ends in."""
        return self.mode if self.passes else self.jump.target(self.mode)

    @property
    def bounces(self) -> bool:
        """Whether it leads back to its own guard, as an impact does."""
        guard = self.jump.trigger
        return isinstance(guard, AbstractGuard) and not (guard.diffusive or self.passes) and self.target == self.mode


def by_chance(jump: Jump) -> bool:
    """Tell whether noise or a rate sets off a jump, so that mass trickles through it."""
    return isinstance(jump.trigger, Rate) or (isinstance(jump.trigger, AbstractGuard) and jump.trigger.diffusive)


class Group(NamedTuple):
    """Adjacent rows that share a mode, and an edge if they are pairs."""

    mode: int
    edge: Edge | None
    size: int


@dataclasses.dataclass(frozen=True)
class Rows:
    """An axis of parts, or of pairs of a part and an edge."""

    groups: tuple[Group, ...]
    part: np.ndarray
    """The place of each row's part on the axis of parts."""

    def __len__(self) -> int:
        return len(self.part)

    def map(self, function: Callable[..., Any], dynamics: Dynamics, lengths: Array, *rows: Any) -> Any:
        """Call `function(dynamics, *row)`, or `function(dynamics, edge, *row)` for pairs, on each row.

        Each call sees its own mode, with the row's share `lengths` of the interval as the unit of time.
        """
        results = []
        for group, inputs in zip(self.groups, self.split((lengths, *rows)), strict=True):

            def call(length: Array, *row: Any, group: Group = group) -> Any:
                local = dynamics.within(group.mode).shortened(length)
                return function(local, *row) if group.edge is None else function(local, group.edge, *row)

            results.append(jax.vmap(call)(*inputs))
        return concatenate(results)

    def split(self, tree: Any) -> list[Any]:
        """Cut arrays along this axis into those of each group."""
        ends = list(itertools.accumulate((group.size for group in self.groups), initial=0))
        return [take(tree, slice(*pair)) for pair in itertools.pairwise(ends)]

    def each(self, fact: Callable[[Edge], Any]) -> np.ndarray:
        """Tabulate a fact about each row's edge."""
        return np.repeat([fact(g.edge) for g in self.groups if g.edge], [g.size for g in self.groups])

    def by_target(self) -> "Rows":
        """Group the same rows by the mode that they lead to."""
        runs = itertools.groupby(self.each(lambda edge: edge.target).tolist())
        return Rows(tuple(Group(mode, None, len(list(run))) for mode, run in runs), self.part)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The axes of one system."""

    labels: Labels
    parts: Rows
    sheets: Rows
    guards: Rows
    rates: Rows
    landings: Rows
    """Every way that mass leaves a part, in the order of the modes that it leads to."""
    origins: np.ndarray
    """For each landing, its row among the guards followed by the rates."""
    exits: np.ndarray
    """For each part, its rows among the guards followed by the rates, padded with their total number."""
    inflows: np.ndarray
    """For each sheet, the landings that end in it, padded with their total number."""

    @classmethod
    def of(cls, modes: Sequence[Mode], labels: Labels) -> "Layout":
        """Lay out a belief whose parts have these labels."""
        slots, flat, width = labels.slots, labels.flat, labels.width

        def pairs(edges: Sequence[Edge]) -> Rows:
            places = [k for edge in edges for k, (mode, _) in enumerate(flat) if mode == edge.mode]
            return Rows(tuple(Group(e.mode, e, len(slots[e.mode])) for e in edges), np.array(places, int))

        edges = [Edge(index, k, jump) for index, mode in enumerate(modes) for k, jump in enumerate(mode.jumps)]
        guards = [edge for edge in edges if isinstance(edge.jump.trigger, AbstractGuard)]
        rates = [edge for edge in edges if isinstance(edge.jump.trigger, Rate)]
        leaving = pairs(guards + rates)
        ways = list(zip(guards + rates, leaving.split(np.arange(len(leaving))), strict=True))
        ways += [(edge._replace(passes=True), rows) for edge, rows in ways if edge.jump.when is not None]
        ways.sort(key=lambda way: way[0].target)
        ends = [
            (edge.target, labels.passed(label) if edge.passes else labels.after(label, (edge.mode, edge.place)))
            for edge, _ in ways
            for label in slots[edge.mode]
        ]
        return cls(
            labels,
            Rows(tuple(Group(mode, None, len(row)) for mode, row in enumerate(slots)), np.arange(len(flat))),
            Rows(
                tuple(Group(mode, None, len(row) // width) for mode, row in enumerate(slots)),
                np.arange(0, len(flat), width),
            ),
            pairs(guards),
            pairs(rates),
            pairs([edge for edge, _ in ways]),
            np.array([row for _, rows in ways for row in rows], int),
            members(leaving.part.tolist(), range(len(flat))),
            members(ends, labels.distinct),
        )

    def place_among_observed(self, edge: Edge) -> int:
        """Give the place of an edge among the observed jumps, or -1."""
        observed, jump = self.labels.observed, (edge.mode, edge.place)
        return observed.index(jump) if jump in observed and not edge.passes else -1


def members(owners: Sequence[Any], keys: Sequence[Any]) -> np.ndarray:
    """List for each key the places where it stands in `owners`, padded with the length of `owners`."""
    rows = [[place for place, owner in enumerate(owners) if owner == key] for key in keys]
    longest = max(map(len, rows))
    return np.array([row + [len(owners)] * (longest - len(row)) for row in rows], int).reshape(len(rows), longest)
