"""Where each part sits in the arrays, and where its mass goes when it jumps.

All parts of all modes lie along one axis, and so do all pairs of a part and a jump. `_model` calls the user's functions
on their slices of such an axis. Everything else runs once on the whole axis, so the program does not grow with `parts`,
and grows with modes and jumps only by the user's functions.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from memjax._trees import take
from memjax.filtering._labels import Label, Labels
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
    def diffusive(self) -> bool:
        """Whether it leads through a guard that noise crosses."""
        return isinstance(self.jump.trigger, AbstractGuard) and self.jump.trigger.diffusive

    @property
    def reflects(self) -> bool:
        """Whether it is a wall, and no way out."""
        return self.jump.reflects(self.mode)

    @property
    def bounces(self) -> bool:
        """Whether it leads back to its own guard, as an impact does."""
        guarded = isinstance(self.jump.trigger, AbstractGuard)
        return guarded and not (self.diffusive or self.passes) and self.target == self.mode


class Group(NamedTuple):
    """Adjacent rows that share a mode, and an edge if they are pairs."""

    mode: int
    edge: Edge | None
    size: int


@dataclasses.dataclass(frozen=True)
class Rows:
    """An axis of Gaussians, or of pairs of a Gaussian and an edge."""

    groups: tuple[Group, ...]
    source: np.ndarray
    """The place of each row's Gaussian on its own axis."""

    @classmethod
    def of_modes(cls, modes: Sequence[int]) -> "Rows":
        """Lay out Gaussians that are in these modes."""
        groups = tuple(Group(mode, None, len(list(run))) for mode, run in itertools.groupby(modes))
        return cls(groups, np.arange(len(modes)))

    def __len__(self) -> int:
        return len(self.source)

    @property
    def modes(self) -> np.ndarray:
        """The mode of each row."""
        return np.repeat([group.mode for group in self.groups], [group.size for group in self.groups])

    def paired(self, edges: Sequence[Edge]) -> "Rows":
        """Pair each edge with every row of its mode."""
        found = [(edge, np.flatnonzero(self.modes == edge.mode)) for edge in edges]
        groups = tuple(Group(edge.mode, edge, len(rows)) for edge, rows in found if len(rows))
        return Rows(groups, np.array([row for _, rows in found for row in rows], int))

    def split(self, tree: Any) -> list[Any]:
        """Cut arrays along this axis into those of each group."""
        ends = list(itertools.accumulate((group.size for group in self.groups), initial=0))
        return [tree] if len(ends) == 2 else [take(tree, slice(*pair)) for pair in itertools.pairwise(ends)]

    @property
    def edges(self) -> list[Edge]:
        """The edge of each row."""
        return [group.edge for group in self.groups if group.edge for _ in range(group.size)]

    def each(self, fact: Callable[[Edge], Any]) -> np.ndarray:
        """Tabulate a fact about each row's edge."""
        return np.array([fact(edge) for edge in self.edges])


class Slot(NamedTuple):
    """The sheet that some mass belongs to."""

    mode: int
    label: Label


@dataclasses.dataclass(frozen=True)
class Layout:
    """Some Gaussians, and every way that mass leaves them in a substep."""

    labels: Labels
    slots: tuple[Slot, ...]
    edges: tuple[Edge, ...]
    mirrors: tuple[Edge, ...]
    """The walls that reflect, through which no mass leaves."""

    @classmethod
    def of(cls, modes: Sequence[Mode], labels: Labels) -> "Layout":
        """Lay out the parts of a belief."""
        slots = tuple(Slot(*key) for key in labels.flat)
        edges = [Edge(index, k, jump) for index, mode in enumerate(modes) for k, jump in enumerate(mode.jumps)]
        return cls(labels, slots, *(tuple(edge for edge in edges if edge.reflects == kind) for kind in (False, True)))

    def _edges(self, trigger: type) -> list[Edge]:
        return [edge for edge in self.edges if isinstance(edge.jump.trigger, trigger)]

    @functools.cached_property
    def parts(self) -> Rows:
        """The Gaussians themselves."""
        return Rows.of_modes([slot.mode for slot in self.slots])

    @functools.cached_property
    def guards(self) -> Rows:
        """Each with each guard of its mode."""
        return self.parts.paired(self._edges(AbstractGuard))

    @functools.cached_property
    def walls(self) -> Rows:
        """Each with each wall of its mode."""
        return self.parts.paired(self.mirrors)

    @functools.cached_property
    def bounds(self) -> Rows:
        """Each with each guard and each wall."""
        return self.parts.paired([*self._edges(AbstractGuard), *self.mirrors])

    @functools.cached_property
    def rates(self) -> Rows:
        """Each with each rate of its mode."""
        return self.parts.paired(self._edges(Rate))

    @functools.cached_property
    def landings(self) -> Rows:
        """Each with every way to leave, in the order of the modes that they lead to."""
        passing = [edge._replace(passes=True) for edge in self.edges if edge.jump.when is not None]
        return self.parts.paired(sorted([*self.edges, *passing], key=lambda edge: edge.target))

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """For each landing, its row among the guards followed by the rates."""
        rows = {key: row for row, key in enumerate([*keys_of(self.guards), *keys_of(self.rates)])}
        return np.array([rows[key] for key in keys_of(self.landings)], int)

    @functools.cached_property
    def exits(self) -> np.ndarray:
        """For each Gaussian, its rows among the guards followed by the rates, padded with their total number."""
        return members([*self.guards.source, *self.rates.source], range(len(self.slots)))

    @functools.cached_property
    def own_guards(self) -> np.ndarray:
        """For each Gaussian, its rows among the guards, padded with their total number."""
        return members(self.guards.source, range(len(self.slots)))

    @functools.cached_property
    def landed(self) -> "Layout":
        """The layout of the landings, in the modes that they lead to."""
        ends = []
        for edge, source in zip(self.landings.edges, self.landings.source, strict=True):
            label = self.slots[source].label
            label = label.through() if edge.passes else self.labels.after(label, (edge.mode, edge.place))
            ends.append(Slot(edge.target, label))
        return dataclasses.replace(self, slots=tuple(ends))

    @functools.cached_property
    def returns(self) -> tuple[Rows, Rows]:
        """Pair both packets of each switch with each switch back. Give those, and the first ones in like rows."""
        switches, ways = [edge for edge in self.edges if edge[:2] in self.labels.switches], self.landings.edges
        pairs = [
            (back, forth)
            for forth in switches
            for back in switches
            if (back.mode, back.target) == (forth.target, forth.mode)
        ]
        rows = [
            [2 * row + k for row, way in enumerate(ways) if way[:2] == forth[:2] for k in range(2)]
            for _, forth in pairs
        ]
        groups = (
            [Group(pair[k].mode, pair[k], len(own)) for pair, own in zip(pairs, rows, strict=True)] for k in range(2)
        )
        back, forth = (Rows(tuple(each), np.array([row for own in rows for row in own], int)) for each in groups)
        return back, forth

    def unguarded(self, copies: int) -> "Layout":
        """Repeat each Gaussian, and keep only the spontaneous jumps."""
        slots = tuple(slot for slot in self.slots for _ in range(copies))
        return dataclasses.replace(self, slots=slots, edges=tuple(self._edges(Rate)))

    def place_among_observed(self, edge: Edge) -> int:
        """Give the place of an edge among the observed jumps, or -1."""
        observed, jump = self.labels.observed, (edge.mode, edge.place)
        return observed.index(jump) if jump in observed and not edge.passes else -1


def keys_of(rows: Rows) -> list[tuple[int, int]]:
    """Name each pair by its Gaussian and the place of its jump."""
    return [(int(source), edge.place) for source, edge in zip(rows.source, rows.edges, strict=True)]


def members(owners: Any, keys: Any) -> np.ndarray:
    """List for each key the places where it stands in `owners`, padded with the length of `owners`."""
    rows: dict[Any, list[int]] = {key: [] for key in keys}
    for place, owner in enumerate(owners):
        rows[owner].append(place)
    longest = max(map(len, rows.values()))
    return np.array([row + [len(owners)] * (longest - len(row)) for row in rows.values()], int).reshape(len(rows), -1)


def gathered(tree: Any, table: np.ndarray, blank: Any = None) -> Any:
    """Take the rows that a table of `members` lists. Its padding gives `blank`, by default zeros."""

    def one(leaf: Any, blank: Any) -> Any:
        if table.max() == len(leaf):
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(jnp.asarray(blank, leaf.dtype), leaf.shape[1:])[None]])
        by_column = np.count_nonzero(np.diff(table.T.ravel()) != 1) < np.count_nonzero(np.diff(table.ravel()) != 1)
        return take(leaf, table.T).swapaxes(0, 1) if by_column else take(leaf, table)

    return jax.tree.map(one, tree, jax.tree.map(lambda _: 0, tree) if blank is None else blank)
