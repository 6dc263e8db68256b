"""The label of each component of a belief: its mode, and what is counted of its jumps."""

import dataclasses
from collections.abc import Sequence

from memjax.model._guards import At
from memjax.model._hybrid import Mode

Place = tuple[int, int]
"""A mode, and the place of a jump among its jumps. Jumps at known times are counted last."""


@dataclasses.dataclass(frozen=True)
class Labels:
    """Only components with one mode and one label are merged.

    A label is `sheet + sheets * (parity + 2 * passed + 4 * route)`:

    - The sheet is the number of jumps, modulo `sheets`.
    - The parity, of the number of observed jumps, tells the mass that has taken an event from the mass that waits.
    - `passed` flips when mass passes through a guard whose condition fails, which keeps the two sides apart.
    - The route tells apart mass that took different jumps to one mode, as in a corner. Each jump has a code, and the
      route is the exclusive or of the codes of those taken, so their order does not count.
    """

    slots: tuple[tuple[int, ...], ...]
    """For each mode, the label of each of its components. Those with one label are adjacent, and equally many."""
    sheets: int
    observed: tuple[Place, ...] = ()
    codes: tuple[tuple[Place, int], ...] = ()
    """The jumps whose code is not zero."""

    @classmethod
    def reachable(
        cls,
        modes: Sequence[Mode],
        sheets: int,
        starts: Sequence[int],
        observed: tuple[Place, ...] = (),
        routes: int = 1,
    ) -> "Labels":
        """Give one component to each label that mass can reach from the modes `starts`, and to every other mode.

        The jumps from one mode to another get the codes 0, 1, 2 and so on, modulo `routes`, a power of two.
        """
        jumps = [sorted(mode.jumps, key=lambda jump: isinstance(jump.trigger, At)) for mode in modes]
        codes = [
            ((mode, k), sum(other.target(mode) == jump.target(mode) for other in row[:k]) % routes)
            for mode, row in enumerate(jumps)
            for k, jump in enumerate(row)
            if not isinstance(jump.trigger, At)
        ]
        rule, found = cls((), sheets, observed, tuple(pair for pair in codes if pair[1])), set()
        for index in [*starts, *range(len(modes))]:
            waiting = [(index, 0)] if index in starts or all(mode != index for mode, _ in found) else []
            while waiting:
                mode, label = waiting.pop()
                if (mode, label) not in found:
                    found.add((mode, label))
                    waiting += [(jump.target(mode), rule.after(label, (mode, k))) for k, jump in enumerate(jumps[mode])]
                    waiting += [(mode, rule.passed(label)) for jump in jumps[mode] if jump.when is not None]
        slots = tuple(tuple(sorted(label for m, label in found if m == mode)) for mode in range(len(modes)))
        return dataclasses.replace(rule, slots=slots)

    @property
    def flat(self) -> list[tuple[int, int]]:
        """The mode and the label of every component."""
        return [(mode, label) for mode, row in enumerate(self.slots) for label in row]

    @property
    def distinct(self) -> list[tuple[int, int]]:
        """Each pair of a mode and a label, once."""
        return list(dict.fromkeys(self.flat))

    @property
    def width(self) -> int:
        """The number of components with each label."""
        return len(self.flat) // len(self.distinct)

    def with_width(self, width: int) -> "Labels":
        """Give each label `width` components."""
        slots = tuple(tuple(label for label in dict.fromkeys(row) for _ in range(width)) for row in self.slots)
        return dataclasses.replace(self, slots=slots)

    def after(self, label: int, jump: Place | None = None) -> int:
        """Give the label that mass has after a jump, by default one that is not observed."""
        bits, sheet = divmod(label, self.sheets)
        flips = (jump in self.observed) + 4 * sum(code for place, code in self.codes if place == jump)
        return (sheet + 1) % self.sheets + self.sheets * (bits ^ flips)

    def passed(self, label: int) -> int:
        """Give the label that mass has after passing through a guard without a jump."""
        bits, sheet = divmod(label, self.sheets)
        return sheet + self.sheets * (bits ^ 2)

    def parity(self, label: int) -> int:
        """Give the parity of a label's number of observed jumps."""
        return label // self.sheets % 2
