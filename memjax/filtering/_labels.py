"""The label of each component of a belief: its mode, and what is counted of its jumps."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from memjax.model._guards import AbstractGuard, At, Rate
from memjax.model._hybrid import Mode

Place = tuple[int, int]
"""A mode, and the place of a jump among its jumps. Jumps at known times are counted last."""


class Label(NamedTuple):
    """Only components with one mode and one label are merged."""

    recent: tuple[int, ...] = ()
    """The codes of the spontaneous jumps since the last sample, sorted. They keep the outcomes of an interval apart
    until the sample has weighed them."""
    route: int = 0
    """The exclusive or of the codes of the guards that were hit. It tells apart the ways out of a corner."""
    passed: bool = False
    """Flips when mass passes through a guard whose condition fails, which keeps the two sides apart."""
    parity: int = 0
    """That of the number of observed jumps. It tells the mass that has taken an event from the mass that waits."""
    sheet: int = 0
    """The number of jumps, modulo `sheets`."""

    def through(self) -> "Label":
        """Give the label that mass has after passing through a guard without a jump."""
        return self._replace(passed=not self.passed)

    def settled(self) -> "Label":
        """Forget the recent jumps."""
        return self._replace(recent=())


@dataclasses.dataclass(frozen=True)
class Labels:
    """The labels of a belief's components, and how each jump changes a label."""

    slots: tuple[tuple[Label, ...], ...]
    """For each mode, the label of each of its components. Those with one label are adjacent, and equally many."""
    sheets: int
    observed: tuple[Place, ...] = ()
    codes: tuple[tuple[Place, tuple[int, ...], int], ...] = ()
    """Each jump, with what it adds to `recent` and its code for the `route`."""
    depth: int = 0
    """The most jumps in `recent`."""
    switches: tuple[Place, ...] = ()
    """The guards that only change the mode, and are not observed."""

    @classmethod
    def reachable(
        cls,
        modes: Sequence[Mode],
        sheets: int,
        starts: Sequence[int],
        observed: tuple[Place, ...] = (),
        routes: int = 1,
        depth: int = 0,
    ) -> "Labels":
        """Give one component to each label that mass can reach from the modes `starts`, and to every other mode.

        The guards from one mode to another get the codes 0, 1, 2 and so on, modulo `routes`. So do the rates.
        """
        jumps = [sorted(mode.jumps, key=lambda jump: isinstance(jump.trigger, At)) for mode in modes]
        codes, switches = [], []
        for mode, row in enumerate(jumps):
            kinds = [(j.target(mode), isinstance(j.trigger, Rate)) for j in row if not isinstance(j.trigger, At)]
            for k, kind in enumerate(kinds):
                code, counted = kinds[:k].count(kind) % routes, kind[1] and (mode, k) not in observed
                codes.append(((mode, k), (code,) * counted, 0 if kind[1] else code))
                if isinstance(row[k].trigger, AbstractGuard) and row[k].reset is row[k].when is None:
                    switches += [(mode, k)] * (kind[0] != mode and (mode, k) not in observed)
        rule, found = cls((), sheets, observed, tuple(codes), depth, tuple(switches)), set()
        for index in [*starts, *range(len(modes))]:
            waiting = [(index, Label())] if index in starts or all(mode != index for mode, _ in found) else []
            while waiting:
                mode, label = waiting.pop()
                if (mode, label) not in found:
                    found.add((mode, label))
                    ways = [(k, jump) for k, jump in enumerate(jumps[mode]) if not jump.reflects(mode)]
                    waiting += [(jump.target(mode), rule.after(label, (mode, k))) for k, jump in ways]
                    waiting += [(mode, label.through()) for jump in jumps[mode] if jump.when is not None]
                    waiting.append((mode, label.settled()))
        slots = tuple(tuple(sorted(label for m, label in found if m == mode)) for mode in range(len(modes)))
        return dataclasses.replace(rule, slots=slots)

    @functools.cached_property
    def flat(self) -> list[tuple[int, Label]]:
        """The mode and the label of every component."""
        return [(mode, label) for mode, row in enumerate(self.slots) for label in row]

    @property
    def distinct(self) -> list[tuple[int, Label]]:
        """Each pair of a mode and a label, once."""
        return list(dict.fromkeys(self.flat))

    @functools.cached_property
    def width(self) -> int:
        """The number of components with each label."""
        return len(self.flat) // len(self.distinct)

    def with_width(self, width: int) -> "Labels":
        """Give each label `width` components."""
        slots = tuple(tuple(label for label in dict.fromkeys(row) for _ in range(width)) for row in self.slots)
        return dataclasses.replace(self, slots=slots)

    def after(self, label: Label, jump: Place | None = None) -> Label:
        """Give the label that mass has after a jump, by default one at a known time."""
        _, added, code = next((entry for entry in self.codes if entry[0] == jump), (jump, (), 0))
        recent = tuple(sorted((label.recent + added)[: self.depth]))
        parity, sheet = label.parity ^ (jump in self.observed), (label.sheet + 1) % self.sheets
        return Label(recent, label.route ^ code, label.passed, parity, sheet)
