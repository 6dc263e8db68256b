"""The joint law of the state at both ends of an interval, for each component that the filter had at its start.

It comes from predicting once more, with passengers that the flow leaves alone: a copy of the first state, the number
of jumps, and the sum of their phases, which run from 0 to 1 over the interval.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from memjax._linalg import TINY, cholesky
from memjax._trees import concatenate
from memjax.filtering._dynamics import Scalar, Vector, traced_once
from memjax.filtering._engine import Engine, Inputs, State
from memjax.filtering._mass import Mass
from memjax.filtering._method import Mixture
from memjax.filtering._repair import floored
from memjax.filtering.closed_form._closed_form import ClosedForm
from memjax.model._guards import AbstractGuard, Rate, Surface
from memjax.model._hybrid import Jump, Mode

# Every way from a component keeps this share of it, so that the backward pass always finds one.
_LEAST = 1e-14


class Transitions(NamedTuple):
    """Gaussians of the last state followed by the passengers, by label, as `mean + factor z` with a standard `z`.

    The factor is lower triangular, so the first entries of `z` set the last state, and the others are free given it.
    """

    log_weight: Float[Array, "*batch label way"]
    mean: Float[Array, "*batch label way joint"]
    factor: Float[Array, "*batch label way joint joint"]
    """The ways to one label are in the order of the components that they start from, equally many for each."""


class _Passengers(eqx.Module):
    """The passengers of one interval, which follow a state of this `size`."""

    start: Scalar
    span: Scalar
    size: int = eqx.field(static=True)

    def added_to(self, modes: tuple[Mode, ...]) -> list[Mode]:
        return [
            Mode(self._padded(mode.velocity), self._padded(mode.loading), [self._jump(jump, k) for jump in mode.jumps])
            for k, mode in enumerate(modes)
        ]

    def _blind(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda t, x, *rest: function(t, x[: self.size], *rest)

    def _padded(self, function: Callable[..., Array]) -> Callable[..., Array]:
        def padded(t: Scalar, x: Vector, u: Any) -> Array:
            rows = function(t, x[: self.size], u)
            return jnp.concatenate([rows, np.zeros((len(x) - self.size, *rows.shape[1:]), x.dtype)])

        return padded

    def _jump(self, jump: Jump, mode: int) -> Jump:
        def reset(t: Scalar, x: Vector, u: Any, noise: Array | None = None) -> Vector:
            after = jump.land(t, x[: self.size], u, x[:0] if noise is None else noise)
            phase = (t - self.start) / (self.span + TINY**2)
            return jnp.concatenate([after, x[self.size : -2], x[-2:-1] + 1, x[-1:] + phase])

        trigger = jump.trigger
        if isinstance(trigger, AbstractGuard):
            trigger = Surface(self._blind(trigger.level), diffusive=trigger.diffusive)
        elif isinstance(trigger, Rate):
            trigger = Rate(self._blind(trigger.intensity))
        when = None if jump.when is None else self._blind(jump.when)
        return Jump(trigger, None if jump.reflects(mode) else reset, to=jump.to, noise_size=jump.noise_size, when=when)


def transitions(engine: Engine, state: State, inputs: Inputs) -> tuple[Transitions, Int[Array, " component"]]:
    """Predict from each component of `state` alone. Also give the status of each prediction."""
    size, labels = len(engine.scale), engine.labels.with_width(1)
    engine_ = dataclasses.replace(
        engine,
        modes=traced_once(_Passengers(inputs.start, inputs.span, size).added_to(engine.modes)),
        method=ClosedForm(labels, size + 2),
        scale=jnp.concatenate([engine.scale, engine.scale, jnp.ones(2, engine.scale.dtype)]),
        labels=labels,
    )

    def from_component(mass: Mass, unexposed: Scalar, own: Array) -> tuple[Array, Array, Array, Array]:
        mean = jnp.concatenate([mass.mean, mass.mean, jnp.zeros(2, mass.mean.dtype)])
        joint = floored(Mass(mass.weight, mean, jnp.pad(jnp.tile(mass.cov, (2, 2)), (0, 2))))
        mixtures, first = [], 0
        for before, row in zip(state.sheets, labels.slots, strict=True):
            copies = jax.tree.map(lambda leaf, row=row: jnp.broadcast_to(leaf, (len(row), *leaf.shape)), joint)
            weights = own[first : first + len(row)]
            owed = None if before.unexposed is None else unexposed + 0 * weights
            mixtures.append(Mixture(copies._replace(weight=weights), None, owed))
            first += len(row)
        end = engine_.predict(state._replace(sheets=tuple(mixtures)), inputs)[0]
        parts = concatenate([mixture.mass for mixture in end.sheets])
        evidence = 0 if end.tally is None else end.tally.log_likelihood
        logs = jnp.log(mass.weight + TINY**2) + jnp.log(parts.weight + _LEAST) + evidence
        return logs, parts.mean, jax.vmap(cholesky)(parts.cov), end.notes.status

    masses = concatenate([mixture.mass for mixture in state.sheets])
    unexposed = jnp.concatenate([0 * m.mass.weight if m.unexposed is None else m.unexposed for m in state.sheets])
    own = np.array([[a == b for b in labels.flat] for a in engine.labels.flat], engine.scale.dtype) / labels.width
    *ways, status = jax.lax.map(lambda row: from_component(*row), (masses, unexposed, own))

    def by_label(leaf: Array) -> Array:
        leaf = leaf.reshape(len(own), -1, labels.width, *leaf.shape[2:])
        return jnp.moveaxis(leaf, 0, 1).reshape(leaf.shape[1], -1, *leaf.shape[3:])

    return Transitions(*map(by_label, ways)), status
