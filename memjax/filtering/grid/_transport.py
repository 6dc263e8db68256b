"""What happens to one sheet in a substep."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

from memjax.filtering._approach import Approach
from memjax.filtering._dynamics import Dynamics, Scalar
from memjax.filtering._mass import Mass
from memjax.filtering._method import Mixture, Report
from memjax.filtering.grid._taylor import AbstractGridMethod


class Inflow(NamedTuple):
    """The mass that took one jump, at the end of the substep. Its weight is set by what the sheet lost."""

    mass: Mass
    age: Scalar
    """The mean time since the jump."""
    held: Scalar
    """The mean time for which it was held at the guard, because it would have hit it again."""


class Transport(NamedTuple):
    """One sheet over one substep."""

    whole: Mass
    """The sheet, had there been no jumps."""
    survivors: Sequence[Mass]
    """For each jump, what did not take it. The weight is the fraction of the sheet."""
    inflows: Sequence[Inflow]
    nonlinearity: Scalar
    """How far the flow bent the sheet, in deviations."""


class AbstractTransporter(AbstractGridMethod):
    """A method that predicts in substeps, one sheet at a time."""

    @abc.abstractmethod
    def accurate_step(self, dynamics: Dynamics, mass: Mass, step: Scalar) -> Scalar:
        """Shorten a step until the method's integrator can take it."""

    @abc.abstractmethod
    def transport(
        self, dynamics: Dynamics, sheet: Mixture, approaches: Sequence[Approach | None]
    ) -> tuple[Transport, Report]:
        """Carry a sheet over the unit interval of `dynamics`."""
