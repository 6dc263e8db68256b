"""What the grid methods take from Taylor series about a component's mean, where they lay no nodes."""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from memjax._linalg import diagonal, root
from memjax._trees import concatenate
from memjax.compiling._dependence import has_constant_slope
from memjax.filtering._dynamics import Dynamics, HalfSpace, Matrix, Scalar, Vector, expand
from memjax.filtering._mass import Mass, Weighed
from memjax.filtering._method import AbstractMethod, Mixture, Report, View
from memjax.filtering._observation import Linearised, Observation
from memjax.filtering.grid._reset import reset
from memjax.model._hybrid import Jump

# Where a residual has no slope, it is expanded this many deviations away.
_BESIDE = 0.5


class AbstractGridMethod(AbstractMethod):
    """A method that weighs one component at a time, and expands resets, guards and residuals to second order."""

    def reset(self, dynamics: Dynamics, jump: Jump, masses: Mass) -> Mass:
        return jax.vmap(lambda mass: reset(dynamics, jump, 1.0, mass))(masses)

    def walls(self, dynamics: Dynamics, s: Scalar | float, masses: Sequence[Mass]) -> list[list[HalfSpace]]:
        return [jax.vmap(dynamics.within(i).walls, (None, 0, 0))(s, m.mean, m.cov) for i, m in enumerate(masses)]

    def is_linear(self, observation: Observation, /) -> bool:
        return has_constant_slope(observation.residual, observation.scale)

    def linearise(self, observation: Observation, mean: Vector, cov: Matrix, /) -> Linearised:
        if not self.is_linear(observation):
            # A range has no slope on its own beacon. A point beside it stands in.
            smooth = jnp.isfinite(jax.lax.stop_gradient(jax.jacfwd(observation.residual)(mean))).all()
            mean = jnp.where(smooth, mean, mean + _BESIDE * root(diagonal(cov)))
        return Linearised(mean, *expand(observation.residual, mean, cov))

    @abc.abstractmethod
    def weigh(self, dynamics: Dynamics, sheet: Mixture, observation: View) -> tuple[Weighed, Report]:
        """Apply Bayes' rule to one component. The weight of the result is the sample's likelihood."""

    def weigh_all(
        self, dynamics: Dynamics, sheets: tuple[Mixture, ...], views: Sequence[View]
    ) -> tuple[Weighed, Report]:
        return concatenate(
            [
                jax.vmap(lambda sheet, i=i: self.weigh(dynamics.within(i), sheet, views[i % len(views)]))(sheet)
                for i, sheet in enumerate(sheets)
            ]
        )
