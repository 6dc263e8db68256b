"""The default method: a mixture of cut Gaussians, with no grid over the state."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from memjax._linalg import TINY, root
from memjax._status import Status, flag
from memjax._trees import concatenate, take
from memjax.compiling._tracing import inlined
from memjax.filtering._dynamics import Dynamics, HalfSpace, Matrix, Scalar, Vector
from memjax.filtering._frame import cut_gaussian_density
from memjax.filtering._labels import Labels
from memjax.filtering._mass import Mass, Weighed
from memjax.filtering._method import AbstractMethod, Diagnostics, Mixture, Prediction, Report, View, split_like
from memjax.filtering._observation import Linearised, Observation
from memjax.filtering._start import second_order_start
from memjax.filtering.closed_form._layout import Edge, Layout, Rows
from memjax.filtering.closed_form._level import read_guards
from memjax.filtering.closed_form._model import Model, read_sensor
from memjax.filtering.closed_form._predict import predict
from memjax.filtering.closed_form._reset import reset
from memjax.filtering.closed_form._weigh import split_for, weigh
from memjax.maxent._density import MaxEntDensity
from memjax.model._guards import AbstractGuard
from memjax.model._hybrid import Jump
from memjax.model._prior import Prior

# An interval that loses this much of the belief's shape, in deviations, sets `Status.COARSE`. Runs whose error is over
# 0.2 mostly have such an interval, and those under 0.06 seldom do.
_COARSE = 0.22


class ClosedForm(AbstractMethod):
    """Each sheet is a few Gaussians, its parts, cut at the guards. The cost is cubic in the number of states."""

    name: ClassVar[str] = "closed_form"  # pyright: ignore[reportIncompatibleVariableOverride]
    order: ClassVar[int] = 2  # pyright: ignore[reportIncompatibleVariableOverride]
    labels: Labels = eqx.field(static=True)
    passengers: int = eqx.field(static=True, default=0)

    def start(self, prior: Prior, walls: Sequence[HalfSpace], scale: Vector) -> Mixture:
        return Mixture(second_order_start(prior, walls, scale), None, None)

    def predict(self, dynamics: Dynamics, sheets: tuple[Mixture, ...], max_substeps: int) -> Prediction:
        model, layout = Model.of(dynamics, self.passengers), Layout.of(dynamics.modes, self.labels)
        for edge in layout.mirrors:
            if edge.jump.when is not None:
                raise ValueError(
                    f"A reflecting wall of mode {edge.mode} has a condition, which only `simulate` can follow. For an "
                    "opening, put a jump with `when` on the same guard before a wall without it."
                )
        end = predict(model, layout, dynamics, concatenate([sheet.mass for sheet in sheets]), max_substeps)
        coarseness = root(end.lost)
        notes = Diagnostics(end.status | flag(coarseness > _COARSE, Status.COARSE), 0 * end.jumps)
        return Prediction(_with(sheets, end.parts), notes, end.substeps, end.jumps, end.tally, coarseness)

    def reset(self, dynamics: Dynamics, jump: Jump, masses: Mass) -> Mass:
        rows = Rows.of_modes([dynamics.index] * len(masses.weight)).paired([Edge(dynamics.index, 0, jump)])
        return reset(Model.of(dynamics, self.passengers), rows, dynamics.start + dynamics.span, masses).mass

    @inlined
    def walls(self, dynamics: Dynamics, s: Scalar | float, masses: Sequence[Mass]) -> list[list[HalfSpace]]:
        edges = [
            Edge(index, place, jump)
            for index, mode in enumerate(dynamics.modes)
            for place, jump in enumerate(mode.jumps)
            if isinstance(jump.trigger, AbstractGuard) and jump.when is None
        ]
        if not edges:
            return [[] for _ in masses]
        rows = Rows.of_modes([index for index, mass in enumerate(masses) for _ in range(len(mass.weight))]).paired(
            edges
        )
        every, t = jax.tree.map(lambda leaf: leaf[:, None], concatenate(masses)), dynamics.start + s * dynamics.span
        level = read_guards(Model.of(dynamics), rows, t[None], 0 * t, every, None).level
        normal, lengths = level.normal[:, 0], root(jnp.sum(level.normal**2, 2)) + TINY
        offset = jnp.sum(normal * take(every.mean[:, 0], rows.source), 1) - level.distance[:, 0]
        walls = list(zip(edges, rows.split(HalfSpace(normal / lengths, offset / lengths[:, 0])), strict=True))
        return [[wall for edge, wall in walls if edge.mode == index] for index in range(len(masses))]

    def is_linear(self, observation: Observation, /) -> bool:
        return not observation.form.bends

    def linearise(self, observation: Observation, mean: Vector, cov: Matrix, /) -> Linearised:
        reading = read_sensor(observation, mean, cov)[1]
        return Linearised(mean, reading.value, reading.slope, reading.error)

    def split(self, sheets: tuple[Mixture, ...], views: Sequence[View]) -> tuple[Mixture, ...]:
        return _with(sheets, split_for(views, [sheet.mass for sheet in sheets], self.labels.width))

    def weigh_all(
        self, dynamics: Dynamics, sheets: tuple[Mixture, ...], views: Sequence[View]
    ) -> tuple[Weighed, Report]:
        layout, parts = Layout.of(dynamics.modes, self.labels), concatenate([sheet.mass for sheet in sheets])
        posterior, coarse = weigh(Model.of(dynamics), layout, dynamics.start, parts, views)
        status: Array = jax.vmap(flag, (0, None))(coarse, Status.COARSE)
        return posterior, Report(None, jnp.zeros_like(posterior.log_weight), status)

    def density(self, sheet: Mixture, walls: Sequence[HalfSpace], scale: Vector) -> MaxEntDensity:
        return cut_gaussian_density(sheet.mass, walls, scale)


def _with(sheets: tuple[Mixture, ...], parts: Mass) -> tuple[Mixture, ...]:
    return tuple(sheet._replace(mass=mass) for sheet, mass in zip(sheets, split_like(sheets, parts), strict=True))
