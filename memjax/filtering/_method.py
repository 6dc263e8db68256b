"""What the filter asks of a way to take its integrals."""

import abc
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from memjax._trees import take
from memjax.filtering._dynamics import Dynamics, HalfSpace, Matrix, Scalar, Vector
from memjax.filtering._events import Tally
from memjax.filtering._evidence import Evidence
from memjax.filtering._mass import Mass, Weighed
from memjax.filtering._observation import Linearised, Observation
from memjax.maxent._density import MaxEntDensity
from memjax.model._hybrid import Jump
from memjax.model._prior import Prior

View = Observation | Evidence
"""A sample, as a function of the scaled state."""


class Mixture(NamedTuple):
    """The components of one mode, or one of them. A component's mass has one count of jumps, modulo the sheets."""

    mass: Mass
    multipliers: Float[Array, "*batch moment"] | None
    """Where the next solve of the dual starts, for a method that solves one."""
    unexposed: Float[Array, "*batch"] | None
    """In a mode with spontaneous jumps, the mean time for which new arrivals have not been able to jump."""


def split_like(mixtures: Sequence[Mixture], tree: Any) -> list[Any]:
    """Cut arrays over the components of all modes into those of each mode."""
    ends = itertools.accumulate((len(mixture.mass.weight) for mixture in mixtures), initial=0)
    return [take(tree, slice(*pair)) for pair in itertools.pairwise(ends)]


class Diagnostics(NamedTuple):
    """Status flags, and how far moments were moved, in deviations and weighted by the mass concerned."""

    status: Int[Array, ""]
    adjustment: Scalar


def summed(notes: Sequence[Diagnostics]) -> Diagnostics:
    """Gather several notes."""
    return functools.reduce(lambda a, b: Diagnostics(a.status | b.status, a.adjustment + b.adjustment), notes)


class Prediction(NamedTuple):
    """The mixture of every mode at the end of an interval, and what happened on the way."""

    sheets: tuple[Mixture, ...]
    notes: Diagnostics
    substeps: Int[Array, ""]
    jumps: Scalar
    """The expected number of jumps."""
    tally: Tally | None = None
    coarseness: Scalar | float = 0.0
    """What the closure lost, where the method estimates that."""


class Report(NamedTuple):
    """How the density of a sheet was found."""

    multipliers: Float[Array, " moment"] | None
    adjustment: Scalar
    """How far the moments had to move to be those of a density, in deviations."""
    status: Int[Array, ""]


class AbstractMethod(eqx.Module):
    """A max-entropy closure and the integrals over it. All arguments are in scaled units."""

    order: eqx.AbstractVar[int]
    name: eqx.AbstractClassVar[str]

    @abc.abstractmethod
    def start(self, prior: Prior, walls: Sequence[HalfSpace], scale: Vector) -> Mixture:
        """Cut the prior to a mode. The weight is the probability that is left."""

    @abc.abstractmethod
    def predict(self, dynamics: Dynamics, sheets: tuple[Mixture, ...], max_substeps: int) -> Prediction:
        """Carry the mixture of every mode over the unit interval of `dynamics`."""

    @abc.abstractmethod
    def reset(self, dynamics: Dynamics, jump: Jump, masses: Mass) -> Mass:
        """Apply a reset to all components of a mode, at the end of the interval."""

    @abc.abstractmethod
    def walls(self, dynamics: Dynamics, s: Scalar | float, masses: Sequence[Mass]) -> list[list[HalfSpace]]:
        """Give, for every mode, the planes that stand in for its guards near each of its components."""

    @abc.abstractmethod
    def is_linear(self, observation: Observation, /) -> bool:
        """Tell whether one line serves for a residual everywhere."""

    @abc.abstractmethod
    def linearise(self, observation: Observation, mean: Vector, cov: Matrix, /) -> Linearised:
        """Fit a line to a residual over a Gaussian."""

    def split(self, sheets: tuple[Mixture, ...], views: Sequence[View]) -> tuple[Mixture, ...]:
        """Share the mass of every mode out anew among its components, if that suits the sample better."""
        return sheets

    @abc.abstractmethod
    def weigh_all(
        self, dynamics: Dynamics, sheets: tuple[Mixture, ...], views: Sequence[View]
    ) -> tuple[Weighed, Report]:
        """Apply Bayes' rule to all components of all modes. The weights of the result are the sample's likelihoods.

        `views` has the sample as each mode sees it, or once for all.
        """

    @abc.abstractmethod
    def density(self, sheet: Mixture, walls: Sequence[HalfSpace], scale: Vector) -> MaxEntDensity:
        """Rebuild the density of a sheet, in the user's units."""
