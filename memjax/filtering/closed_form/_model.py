"""The boundary between the user's functions and the closed form. Nothing else in it calls them.

Each method takes times and states whose first axis is some `Rows`, calls the function of each group of rows on its
slice, and returns one plain array. States are scaled, and times are the user's.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import dot
from memjax.compiling._dependence import Form, Shape, forms_of, shape_of
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._evidence import IMPOSSIBLE, Evidence
from memjax.filtering._observation import Observation
from memjax.filtering.closed_form._layout import Edge, Rows
from memjax.filtering.closed_form._points import Points, Reading, lifted, points_of, read, regress
from memjax.model._continuation import continued
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import Jump, Mode

Times = Float[Array, "*batch"]
States = Float[Array, "*batch state"]


def _condition(jump: Jump) -> Callable[..., Array]:
    return lambda t, x, u: jnp.ones((), x.dtype) if jump.when is None else jnp.asarray(jump.when(t, x, u), x.dtype)


@dataclasses.dataclass(frozen=True)
class Model:
    """A system's modes for the state `x / scale`, under one control input."""

    modes: tuple[Mode, ...]
    scale: Vector
    control: Any
    interval: Scalar | float = 0.0
    """The time from one sample to the next."""
    passengers: int = 0
    """How many states at the end no function reads, and resets only shift."""

    @classmethod
    def of(cls, dynamics: Dynamics, passengers: int = 0) -> "Model":
        """Take the model out of an interval's dynamics."""
        return cls(dynamics.modes, dynamics.scale, dynamics.control, dynamics.span, passengers)

    @functools.cached_property
    def _continued(self) -> list[Mode]:
        return [continued(mode, self.scale[0], self.scale, self.control, self.scale) for mode in self.modes]

    def _each(self, rows: Rows, pick: Callable[[Any], Callable[..., Any]], t: Array, x: Array, *more: Array) -> Array:
        t = jnp.broadcast_to(t.reshape(t.shape + (1,) * (x.ndim - 1 - t.ndim)), x.shape[:-1])
        x, results = x * jnp.broadcast_to(self.scale, x.shape), []
        for group, inputs in zip(rows.groups, rows.split((t, x, *more)), strict=True):
            function = pick(self._continued[group.mode] if group.edge is None else group.edge)
            results.append(lifted(lambda t, x, *more, f=function: f(t, x, self.control, *more), t.ndim)(*inputs))
        return jnp.concatenate(results)

    def _scaled(self, x: States) -> States:
        return x * jnp.broadcast_to(1 / self.scale, x.shape)

    def velocity(self, rows: Rows, t: Array, x: States) -> States:
        """Evaluate the drift. `t` has the first axes of `x`, or none; so it is in every method."""
        return self._scaled(self._each(rows, lambda mode: mode.velocity, t, x))

    def noise(self, rows: Rows, t: Array, x: States) -> Float[Array, "*batch state state"]:
        """Give the rate at which the diffusion adds covariance."""

        def squared(mode: Mode, *point: Any) -> Array:
            loading = mode.loading(*point) / self.scale[:, None]
            return dot(loading, loading.T)

        return self._each(rows, lambda mode: functools.partial(squared, mode), t, x)

    def level(self, rows: Rows, t: Array, x: States) -> Times:
        """Evaluate the guard."""
        return self._each(rows, lambda edge: edge.jump.trigger.level, t, x)

    def condition(self, rows: Rows, t: Array, x: States) -> Times:
        """Evaluate a jump's `when`, which is one where there is none."""
        return self._each(rows, lambda edge: _condition(edge.jump), t, x)

    def rate(self, rows: Rows, t: Array, x: States) -> Times:
        """Evaluate the rate of spontaneous jumps."""

        def intensity(edge: Edge) -> Callable[..., Array]:
            return cast(Rate, self._continued[edge.mode].jumps[edge.place].trigger).intensity

        return jnp.maximum(self._each(rows, intensity, t, x), 0)

    def land(self, rows: Rows, t: Array, x: States, noise: Float[Array, "*batch noise"]) -> States:
        """Apply the reset, which takes as much of the `noise` as it needs."""

        def reset(edge: Edge, t: Array, x: Array, u: Any, noise: Array) -> Array:
            return x if edge.passes else edge.jump.land(t, x, u, noise[: edge.jump.noise_size])

        return self._scaled(self._each(rows, lambda edge: functools.partial(reset, edge), t, x, noise))

    def _functions(self, kind: str) -> Iterator[Callable[..., Any]]:
        for mode in self.modes:
            yield from {"drift": [mode.velocity], "noise": [mode.loading]}.get(kind, [])
            for jump in mode.jumps:
                if kind == "guard" and isinstance(jump.trigger, AbstractGuard):
                    yield from (jump.trigger.level, _condition(jump))
                elif kind == "rate" and isinstance(jump.trigger, Rate):
                    yield jump.trigger.intensity
                elif kind == "reset":
                    yield functools.partial(jump.land, noise=jnp.zeros(jump.noise_size, self.scale.dtype))

    @functools.cached_property
    def _forms(self) -> Callable[[str, bool], list[Form]]:
        t, x, u = self.scale[0], self.scale, self.control

        @functools.cache
        def forms(kind: str, timed: bool) -> list[Form]:
            def every(value: Array) -> list[Array]:
                return [f(value, x, u) if timed else f(t, value, u) for f in self._functions(kind)]

            return forms_of(every, t if timed else x)

        return forms

    def shape(self, *kinds: str) -> Shape:
        """Tell the most that any "drift", "noise", "guard", "rate" or "reset" does with the state."""
        return max((form.shape for kind in kinds for form in self._forms(kind, False)), default=Shape.CONSTANT)

    def timed(self, *kinds: str) -> bool:
        """Tell whether any function of these kinds depends on the time."""
        return any(form.shape for kind in kinds for form in self._forms(kind, True))

    def bent(self, *kinds: str, flown: bool = False) -> frozenset[int]:
        """Give the states in which such a function is not affine. If they are `flown`, also all that feed those."""
        states = frozenset().union(*(form.bends for kind in kinds for form in self._forms(kind, False)))
        # Any slope of a rate or of a diffusion takes a Gaussian to something else.
        states = states.union(
            *(form.read for kind in {"noise", "rate"} & {*kinds} for form in self._forms(kind, False))
        )
        feeds = [form.entries(len(self.scale)) for form in self._forms("drift", False)]
        for _ in range(flown * len(self.scale)):
            states = states.union(*(row[k] for row in feeds for k in states))
        return frozenset(k for k in states if k < len(self.scale) - self.passengers)

    def shape_of_noise(self, jump: Jump) -> Shape:
        """Tell the most that a reset does with its noise."""
        land = functools.partial(jump.land, self.scale[0], self.scale, self.control)
        return shape_of(land, jnp.zeros(jump.noise_size, self.scale.dtype)) if jump.noise_size else Shape.CONSTANT

    @property
    def is_smooth(self) -> bool:
        """Whether no drift, diffusion or rate has a kink, be it only where it is held behind a guard."""
        kinds = "drift", "noise", "rate"
        held = self.shape("guard") and any(form.fragile for kind in kinds for form in self._forms(kind, False))
        return self.shape(*kinds) <= Shape.SMOOTH and not held

    @property
    def is_linear(self) -> bool:
        """Whether every mode has an affine drift and a constant diffusion, neither of which depends on the time."""
        return self.shape("drift") <= Shape.AFFINE and not (self.shape("noise") or self.timed("drift", "noise"))

    @functools.cached_property
    def bends_anywhere(self) -> bool:
        """Whether any function can take a Gaussian to something else, other than by a cut."""
        return self.flow_bends or self.shape("rate") > Shape.CONSTANT or self.jumps_bend

    @property
    def flow_bends(self) -> bool:
        """Whether a drift is not affine, or a diffusion depends on the state."""
        return self.shape("drift") > Shape.AFFINE or self.shape("noise") > Shape.CONSTANT

    @property
    def jumps_bend(self) -> bool:
        """Whether a guard, a condition or a reset is not affine."""
        return self.shape("guard", "reset") > Shape.AFFINE


def read_sensor(observation: Observation, mean: Vector, cov: Array) -> tuple[Points, Reading]:
    """Read a sample's residual over one Gaussian."""
    points = points_of(mean, cov, observation.form.bends)
    return points, read(jax.vmap(observation.residual), points)


def read_evidence(evidence: Evidence, mean: Vector, cov: Array) -> tuple[Points, Reading]:
    """Read a sample's log-likelihood over one Gaussian, without the quadratic terms, which keep it Gaussian."""
    points = points_of(mean, cov, evidence.form.read or {0})
    values = evidence.log_likelihoods(points.x)
    reading = regress(points, jnp.where(values > IMPOSSIBLE, values, jnp.max(values) - 1)[:, None])
    degrees = np.arange(len(reading.rest)) // points.axes[0].shape[1]
    return points, reading._replace(rest=jnp.where(np.isin(degrees, (1, 2))[:, None], reading.rest, 0))
