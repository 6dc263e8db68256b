"""What the filter asks of a way to take its integrals."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from memjax.filtering._dynamics import Dynamics, Scalar, Vector, Wall
from memjax.filtering._mass import Mass
from memjax.filtering._observation import Observation
from memjax.filtering._pace import Approach
from memjax.maxent._density import MaxEntDensity
from memjax.systems._prior import Prior


class Sheet(NamedTuple):
    """The mass of one mode whose count of jumps is the same modulo the number of sheets."""

    mass: Mass
    multipliers: Float[Array, "*batch moment"] | None
    """Where the next solve of the dual starts, for a method that solves one."""
    overdue: Float[Array, "*batch"] | None
    """In a mode with spontaneous jumps, the mean time for which new arrivals have not been able to jump."""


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


class Report(NamedTuple):
    """How the density of a sheet was found."""

    multipliers: Float[Array, " moment"] | None
    adjustment: Scalar
    """How far the moments had to move to be those of a density, in deviations."""
    status: Int[Array, ""]


class AbstractMethod(eqx.Module):
    """A max-entropy closure and the integrals over it. All arguments are for one sheet, in scaled units."""

    order: eqx.AbstractVar[int]

    @abc.abstractmethod
    def start(self, prior: Prior, walls: Sequence[Wall], scale: Vector) -> Sheet:
        """Cut the prior to a mode. The weight is the probability that is left."""

    @abc.abstractmethod
    def transport(
        self, dynamics: Dynamics, sheet: Sheet, approaches: Sequence[Approach | None]
    ) -> tuple[Transport, Report]:
        """Carry a sheet over the unit interval of `dynamics`."""

    @abc.abstractmethod
    def weigh(self, dynamics: Dynamics, sheet: Sheet, observation: Observation) -> tuple[Mass, Report]:
        """Apply Bayes' rule. The weight of the result is the log of the sample's likelihood."""

    @abc.abstractmethod
    def density(self, sheet: Sheet, walls: Sequence[Wall], scale: Vector) -> MaxEntDensity:
        """Rebuild the density of a sheet, in the user's units."""
