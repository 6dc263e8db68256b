"""The default method: a mixture of cut Gaussians, with no grid over the state."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from memjax._status import Status, flag
from memjax._trees import concatenate
from memjax.filtering._dynamics import Dynamics, HalfSpace, Vector
from memjax.filtering._frame import cut_gaussian_density
from memjax.filtering._labels import Labels
from memjax.filtering._mass import Weighed
from memjax.filtering._method import AbstractMethod, Diagnostics, Mixture, Prediction, Report
from memjax.filtering._observation import Observation
from memjax.filtering._start import second_order_start
from memjax.filtering.closed_form._layout import Layout
from memjax.filtering.closed_form._predict import predict
from memjax.filtering.closed_form._sensor_split import split_for
from memjax.filtering.closed_form._weigh import weigh
from memjax.maxent._density import MaxEntDensity
from memjax.model._prior import Prior

# An interval that loses this much of the belief's shape sets `Status.COARSE`. `benchmarks.parts` shows how it
# goes with the error.
_COARSE = 0.25


class ClosedForm(AbstractMethod):
    """Each sheet is a few Gaussians, its parts, cut at the guards. The cost is cubic in the number of states."""

    name: ClassVar[str] = "closed_form"  # pyright: ignore[reportIncompatibleVariableOverride]
    order: ClassVar[int] = 2  # pyright: ignore[reportIncompatibleVariableOverride]
    labels: Labels = eqx.field(static=True)

    def start(self, prior: Prior, walls: Sequence[HalfSpace], scale: Vector) -> Mixture:
        return Mixture(second_order_start(prior, walls, scale), None, None)

    def predict(self, dynamics: Dynamics, sheets: tuple[Mixture, ...], max_substeps: int) -> Prediction:
        layout = Layout.of(dynamics.modes, self.labels)
        unexposed = None
        if layout.rates:
            unexposed = jnp.concatenate([0 * m.mass.weight if m.unexposed is None else m.unexposed for m in sheets])
        end = predict(layout, dynamics, concatenate([mixture.mass for mixture in sheets]), unexposed, max_substeps)
        mixtures = tuple(
            Mixture(mass, None, None if before.unexposed is None else unexposed)
            for before, (mass, unexposed) in zip(sheets, layout.parts.split((end.parts, end.unexposed)), strict=True)
        )
        notes = Diagnostics(end.status | flag(end.coarseness > _COARSE, Status.COARSE), 0 * end.jumps)
        return Prediction(mixtures, notes, end.substeps, end.jumps, end.tally, end.coarseness)

    def split(self, mixture: Mixture, observation: Observation) -> Mixture:
        return split_for(observation, mixture, self.labels.width)

    def weigh(self, dynamics: Dynamics, sheet: Mixture, observation: Observation) -> tuple[Weighed, Report]:
        posterior, coarse = weigh(dynamics.per_unit_time(), sheet.mass, observation)
        return posterior, Report(None, jnp.zeros_like(posterior.log_weight), flag(coarse, Status.COARSE))

    def density(self, sheet: Mixture, walls: Sequence[HalfSpace], scale: Vector) -> MaxEntDensity:
        return cut_gaussian_density(sheet.mass, walls, scale)
