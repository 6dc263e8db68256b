"""The filter's loop: prediction and update in one scan."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from memjax._linalg import diagonal, dot, is_single, root
from memjax._status import Status, flag
from memjax._trees import select, stack, take
from memjax.compiling._extension import undefined
from memjax.compiling._tracing import recomputed
from memjax.filtering._belief import Belief, mean_and_cov
from memjax.filtering._dynamics import Dynamics, Scalar, Vector, outside_domain
from memjax.filtering._events import EventLog, Tally
from memjax.filtering._labels import Label, Labels
from memjax.filtering._mass import normalise
from memjax.filtering._method import AbstractMethod, Diagnostics, Mixture, Prediction, summed
from memjax.filtering._repair import repair
from memjax.filtering._result import Result
from memjax.filtering._schedule import Schedule, unscheduled
from memjax.filtering._start import scaled
from memjax.filtering._update import observed_channels, update, update_by_likelihood, without_missing
from memjax.model._guards import Rate
from memjax.model._hybrid import AbstractSystem, Mode
from memjax.model._likelihood import AnySensor, Likelihood
from memjax.model._noise import Noise
from memjax.model._parameters import within_bounds
from memjax.model._prior import Gaussian, Prior, mode_weights
from memjax.model._probes import prior_behind, value_faults
from memjax.model._sensor import Sensor

# A prior with less of its mass inside a mode lies wholly behind a guard.
_LEAST_INSIDE = 1e-20
# A lighter mode may be no more than the tail of a belief.
_HEAVY = 0.02


class State(NamedTuple):
    """What the scan carries."""

    sheets: tuple[Mixture, ...]
    outliers: Float[Array, " channel"]
    """The probability that each channel was an outlier, when it was last seen."""
    taken: Int[Array, ""]
    """How many of the jumps at known times are past."""
    closed: Int[Array, ""] | None = None
    """How many of the events are past."""


class Inputs(NamedTuple):
    """One interval and the sample at its end, or a series of them along a first axis."""

    start: Float[Array, "*time"]
    span: Float[Array, "*time"]
    y: Array | None
    control: Any
    noise: Noise | None


class Info(NamedTuple):
    """What one step did."""

    log_likelihood: Scalar
    innovation: Array | None
    jumps: Scalar
    status: Int[Array, ""]
    adjustment: Scalar
    substeps: Int[Array, ""]
    coarseness: Scalar


class Engine(eqx.Module):
    """A filter's model and method, with the units that it works in."""

    system: AbstractSystem
    modes: tuple[Mode, ...]
    """Those of the system, from `traced_once`."""
    sensor: AnySensor | None
    method: AbstractMethod
    scale: Vector
    max_step: Scalar | None
    events: EventLog | None
    max_substeps: int = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)

    def dynamics(self, start: Scalar, span: Scalar, control: Any) -> Dynamics:
        """View the first mode over one interval, without the jumps at known times."""
        return Dynamics(unscheduled(self.modes), 0, self.scale, start, span, control, self.max_step)

    def vetted(self, prior: Prior, time: Scalar, control: Any) -> tuple[Prior, Int[Array, ""]]:
        """Flag what is wrong with the values of the model and the prior. A prior that is no density is replaced."""
        weights = mode_weights(prior, len(self.modes))
        known = jax.lax.stop_gradient((time, prior.mean, prior.cov))
        status = flag(~prior.ok | prior_behind(self.system, *known, weights, control), Status.BAD_PRIOR)
        status |= flag(value_faults(self.system, *known, control), Status.BAD_SYSTEM)
        if isinstance(prior, Gaussian):
            stand_in = (jnp.nan_to_num(prior.mean, posinf=0, neginf=0), jnp.diag(self.scale**2))
            prior = eqx.tree_at(lambda p: (p.mean, p.cov), prior, select(prior.ok, (prior.mean, prior.cov), stand_in))
        return prior, status

    def start(self, prior: Prior, time: Scalar, control: Any) -> tuple[State, Int[Array, ""]]:
        """Put the prior on the first sheet of each mode."""
        dynamics, weights = self.dynamics(time, 0 * time, control), mode_weights(prior, len(self.modes))
        status = _rounded(root(diagonal(prior.cov)), prior.mean)
        uncut, firsts = scaled(prior, self.scale), []
        for index, walls in enumerate(self.method.walls(dynamics, 0.0, [stack([uncut])] * len(dynamics.modes))):
            first = self.method.start(prior, take(walls, 0), self.scale)
            status |= flag((weights[index] > 0) & ~(first.mass.weight > _LEAST_INSIDE), Status.BAD_PRIOR)
            firsts.append(stack([first._replace(mass=first.mass._replace(weight=weights[index] / weights.sum()))]))
        firsts, notes = repair(self.method, dynamics, 0.0, firsts)
        mixtures = []
        for first, mode, slots in zip(firsts, dynamics.modes, self.labels.slots, strict=True):
            mass, multipliers, _ = jax.tree.map(lambda leaf, slots=slots: jnp.repeat(leaf, len(slots), 0), first)
            own = np.array([label == Label() for label in slots])
            weight = jnp.where(own, mass.weight / max(int(own.sum()), 1), 0)
            spontaneous = any(isinstance(jump.trigger, Rate) for jump in mode.jumps)
            mixtures.append(Mixture(mass._replace(weight=weight), multipliers, 0 * weight if spontaneous else None))
        outliers = jnp.zeros(self.sensor.noise.size if isinstance(self.sensor, Sensor) else 1, time.dtype)
        taken, closed = Schedule.of(self.modes).past(time), None if self.events is None else jnp.int32(0)
        return State(tuple(mixtures), outliers, taken, closed), status | notes.status

    def predict(self, state: State, inputs: Inputs) -> tuple[Prediction, Int[Array, ""]]:
        """Predict over one interval. Also give how many jumps at known times are past after it."""
        zero = jnp.zeros_like(inputs.span)
        tally = None if state.closed is None else Tally(state.closed, zero)
        dynamics = self.dynamics(inputs.start, inputs.span, inputs.control)
        return Schedule.of(self.modes).predict(
            lambda dynamics, mixtures: self.method.predict(dynamics, mixtures, self.max_substeps),
            self.method.reset,
            dataclasses.replace(dynamics, events=self.events, tally=tally),
            Prediction(state.sheets, Diagnostics(jnp.int32(0), zero), jnp.int32(0), zero, tally, zero),
            state.taken,
            self.labels,
        )

    def _sensor(self, sensor: Sensor, y: Array, noise: Noise | None) -> Sensor:
        """Give the sensor with the noise of one step."""
        return sensor if noise is None else eqx.tree_at(lambda s: s.noise, sensor, without_missing(noise, y))

    def step(self, state: State, inputs: Inputs) -> tuple[State, Info]:
        """Predict over one interval and, if there is a sample, update by it."""
        predicted, taken = self.predict(state, inputs)
        closed, log_likelihood = predicted.tally or (None, jnp.zeros_like(inputs.span))
        after, notes, innovation = State(predicted.sheets, state.outliers, taken, closed), predicted.notes, None
        if inputs.y is not None and self.sensor is not None:
            y, last = inputs.y, state.outliers
            dynamics = self.dynamics(inputs.start + inputs.span, 0 * inputs.span, inputs.control)
            if isinstance(self.sensor, Likelihood):
                bayes = functools.partial(update_by_likelihood, sensor=self.sensor)
            else:
                sensor = self._sensor(self.sensor, y, inputs.noise)
                bayes = functools.partial(update, sensor=sensor)
                # A belief may come from a filter with another sensor.
                last = last if len(last) == sensor.noise.size else jnp.zeros(sensor.noise.size, y.dtype)
            seen = recomputed(lambda: bayes(self.method, dynamics, predicted.sheets, y=y, last_outliers=last))()
            after, notes = State(seen.sheets, seen.outliers, taken, closed), summed([notes, seen.notes])
            log_likelihood, innovation = log_likelihood + seen.log_likelihood, seen.innovation
        return after, Info(
            log_likelihood,
            innovation,
            predicted.jumps,
            notes.status,
            notes.adjustment,
            predicted.substeps,
            predicted.coarseness + 0 * inputs.span,
        )

    def scan(self, state: State, inputs: Inputs) -> tuple[State, Info]:
        """Run every step. Return the states after each, and their records."""

        def body(state: State, inputs: Inputs) -> tuple[State, tuple[State, Info]]:
            state, record = self.step(state, inputs)
            return state, (state, record)

        return jax.lax.scan(body, state, inputs)[1]

    def belief(self, state: State, time: Scalar, control: Any) -> Belief:
        """Give a state as users see it, with the planes that stand in for the guards near each component."""
        dynamics = self.dynamics(time, 0 * time, control)
        walls = tuple(self.method.walls(dynamics, 0.0, [sheet.mass for sheet in state.sheets]))
        return Belief(time, state.sheets, walls, self.scale, state.outliers, state.taken, self.method, self.labels)

    def publish_all(self, states: State, records: Info, inputs: Inputs, status: Array) -> Result:
        """Turn the steps of a scan into their result. `status` holds for all of them."""
        records = records._replace(status=records.status | status)
        return jax.vmap(lambda *step: self.publish(*step, timed=True))(states, records, inputs)

    def _undefined(self, state: State, inputs: Inputs) -> Array:
        """Tell whether a mode's mean has left the domain of a function, which only the tails of a belief may do."""
        t, y, u, found = inputs.start + inputs.span, inputs.y, inputs.control, jnp.asarray(False)
        for index, (mode, sheet) in enumerate(zip(self.system.modes(), state.sheets, strict=True)):
            weight, shares = normalise(sheet.mass.weight)
            x = dot(shares, sheet.mass.mean) * self.scale
            fault = outside_domain(mode, t, x, u)
            if y is not None and isinstance(self.sensor, Sensor):
                sensor, observed = self.sensor.given(t, u, index), observed_channels(y, self.sensor.noise)
                fault |= undefined(
                    lambda y, x, sensor=sensor, observed=observed: jnp.where(observed, sensor.evaluate(y, x), 0), y, x
                )
            found |= fault & (weight > _HEAVY)
        return found

    def publish(self, state: State, record: Info, inputs: Inputs, timed: bool) -> Result:
        """Turn one step into its result, in the user's units."""
        belief = self.belief(state, inputs.start + inputs.span, inputs.control)
        mean, cov = mean_and_cov(state.sheets, self.scale)
        status = record.status | flag(
            ~jnp.isfinite(mean.sum() + cov.sum() + record.log_likelihood) | (diagonal(cov) < 0), Status.NOT_FINITE
        )
        status |= flag(self._undefined(state, inputs), Status.NOT_FINITE)
        if inputs.y is not None and isinstance(self.sensor, Likelihood):
            status |= flag(
                isinstance(own := self.sensor.log_density, eqx.Module) and ~within_bounds(own), Status.BAD_NOISE
            )
        elif inputs.y is not None and isinstance(self.sensor, Sensor):
            noise = self._sensor(self.sensor, inputs.y, inputs.noise).noise
            unread = inputs.noise is not None and ~observed_channels(inputs.y, noise).any()
            status |= flag(~((noise.ok | unread) & within_bounds(self.sensor)), Status.BAD_NOISE)
            if inputs.y.size == noise.size:
                lost = _rounded(noise.std.ravel(), jnp.where(jnp.isfinite(inputs.y), inputs.y, 0).ravel())
                status |= jnp.where(status & Status.OUTLIER.value, 0, lost)
        return Result(
            mean,
            cov,
            belief.mode_probabilities,
            belief,
            record.log_likelihood,
            record.innovation,
            record.jumps,
            status,
            record.adjustment,
            record.substeps,
            record.coarseness,
            self.method.name,
            timed,
        )


def _rounded(deviations: Array, values: Array) -> Int[Array, ""]:
    """Flag deviations that float32 cannot add to their values. One of zero needs no digits."""
    lost = (deviations > 0) & (deviations < 2 * jnp.finfo(values.dtype).eps * jnp.abs(values))
    return flag(lost, Status.ROUNDED | Status.UNRESOLVED) if is_single(values) else jnp.int32(0)


def units(prior: Prior) -> Vector:
    """Take the prior's deviations as the units of the state. They cancel from every result."""
    variance = jax.lax.stop_gradient(diagonal(prior.cov))
    return jnp.sqrt(jnp.where(jnp.isfinite(variance) & (variance > 0), variance, 1))
