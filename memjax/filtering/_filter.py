"""The filter as users see it."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from memjax._arrays import as_argument, as_float, computed, eagerly, floats_to_arrays, is_outermost, is_traced
from memjax._status import Status, flag
from memjax._trees import take
from memjax.compiling._region import compiled
from memjax.compiling._tracing import Function
from memjax.filtering._belief import Belief
from memjax.filtering._dynamics import traced_once
from memjax.filtering._engine import Engine, Inputs, State, units
from memjax.filtering._events import EventLog, read_events
from memjax.filtering._explain import explain
from memjax.filtering._labels import Label, Labels
from memjax.filtering._method import AbstractMethod
from memjax.filtering._options import check_options, check_parts, check_steps, choose_method, read_box, share_out
from memjax.filtering._result import Result
from memjax.filtering.grid._integrator import Integrator
from memjax.filtering.grid._ode_options import check_moment_ode, moment_ode, read_integrator
from memjax.filtering.grid._refusals import refuse_conditions_and_walls
from memjax.filtering.smoothing._backward import smooth
from memjax.filtering.smoothing._smoothed import Smoothed
from memjax.maxent._density import MaxEntDensity
from memjax.maxent._dual import AbstractDualSolver
from memjax.model._checks import check_system
from memjax.model._events import Events
from memjax.model._hybrid import AbstractSystem
from memjax.model._likelihood import AnySensor
from memjax.model._noise import Noise
from memjax.model._outline import outline_sensor, outline_system, replaced
from memjax.model._prior import Gaussian, Prior, mode_weights
from memjax.model._probes import check_prior, check_values
from memjax.model._sensor import Sensor
from memjax.model._times import intervals


class Series(NamedTuple):
    """A recording, checked and laid out for the scan."""

    inputs: Inputs
    valid: Bool[Array, ""]
    """Whether the times can be trusted."""
    events: EventLog | None = None
    checked: Literal[True] | None = None
    """Whether the model and the prior have been checked too, so that the run need not."""


def _bound_quickly(method: Function) -> Function:
    """Make a method a pytree once it is bound, as Equinox does, but without the 45 microseconds that it takes."""

    class Descriptor:
        def __get__(self, module: Any, _: Any = None) -> Any:
            return method if module is None else jax.tree_util.Partial(method, module)

    return cast(Function, Descriptor())


class MomentFilter(eqx.Module):
    """A Bayesian filter that propagates moments through jumps and closes them by maximum entropy.

    Args:
        system: The hybrid system.
        sensor: A `Sensor` or a `Likelihood`. `propagate` and `predict` need none.
        order: The highest degree of the moments: 2, 4 or 6.
        sheets: How many densities each mode has. Mass moves on to the next with every jump.
        method: `"auto"` takes the closed form at order 2 with no box, and otherwise the grid. `"grid"` always does.
            `"moment_ode"` is the paper's method as printed, at orders 2 to 6; it needs a `box` and `sheets=1`.
        box: The corners `(lower, upper)` of a fixed grid, in place of grids that follow the belief.
        nodes: Nodes along each axis of a grid. The default depends on the order and the number of states.
        solver: The grid's solver of the dual; by default `LBFGS`.
        max_substeps: The most substeps between two samples.
        parts: The most Gaussians in the closed form's belief: the dial between speed and accuracy. The sheets that
            mass can reach share them equally, in a power of two. The default suits the system.
        max_step: The longest substep, in the units of time, for features of `t` briefer than a twentieth of an
            interval.
        ode_solver: For `"moment_ode"`, an explicit diffrax solver; by default `Tsit5`.
        stepsize_controller: For `"moment_ode"`, a diffrax controller; by default a `PIDController`.
    """

    system: AbstractSystem
    sensor: AnySensor | None
    box: tuple[Float[Array, " state"], Float[Array, " state"]] | None
    solver: AbstractDualSolver | None
    max_step: Float[Array, ""] | None
    parts: int | None = eqx.field(static=True)
    order: int = eqx.field(static=True)
    sheets: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    max_substeps: int = eqx.field(static=True)
    _integrator: Integrator | None = eqx.field(static=True)

    def __init__(
        self,
        system: AbstractSystem,
        sensor: AnySensor | None = None,
        *,
        order: int = 2,
        sheets: int = 2,
        method: Literal["auto", "grid", "moment_ode"] = "auto",
        box: Sequence[Any] | None = None,
        nodes: int | None = None,
        solver: AbstractDualSolver | None = None,
        max_substeps: int = 1024,
        parts: int | None = None,
        max_step: Any = None,
        ode_solver: Any = None,
        stepsize_controller: Any = None,
    ) -> None:
        check_options(system, sensor, order, sheets, method, nodes, solver, max_substeps)
        self.system, self.sensor = floats_to_arrays((system, sensor))
        self.box = None if box is None else read_box(box)
        self.order, self.sheets, self.method = order, sheets, method
        self.nodes, self.solver, self.max_substeps = nodes, solver, max_substeps
        check_steps(parts, max_step, self._closed_form)
        if self._closed_form and (nodes is not None or solver is not None):
            message = 'The closed form ignores `nodes` and `solver`; they are for `method="grid"` and higher orders.'
            warnings.warn(message, stacklevel=3)
        self.parts, self.max_step = parts, None if max_step is None else as_float(max_step)
        self._integrator = read_integrator(method, ode_solver, stepsize_controller, max_step)
        if not self._closed_form:
            refuse_conditions_and_walls(system.modes())
        if method == "moment_ode":
            check_moment_ode(system, order, sheets, self.box)

    def run(
        self,
        prior: Prior,
        ts: Any,
        ys: Any,
        *,
        t0: Any = None,
        us: Any = None,
        noise: Noise | None = None,
        events: Events | None = None,
    ) -> Result:
        """Filter a recording.

        Args:
            prior: The belief at `t0`: a `Gaussian` or a `MaxEntDensity`.
            ts: The times, which may be irregular and may repeat.
            ys: One row for each time. NaN marks a missing sample or channel.
            t0: The time of the prior; by default `ts[0]`.
            us: Control inputs, one row for each time. Row `k` holds on the interval that ends at `ts[k]`.
            noise: Noise that changes from step to step, in place of the sensor's: a `Noise` with a leading
                axis of times, such as `jax.vmap(Noise.gaussian)(stds)`.
            events: The observed times of jumps. With them, `ys` may be `None`.
        """
        if ys is None and events is None:
            raise TypeError("`ys` is None; pass the samples, or call `propagate` to go without.")
        return run_series(self, prior, self._series(prior, ts, ys, t0, us, noise, events))

    def propagate(self, prior: Prior, ts: Any, *, t0: Any = None, us: Any = None) -> Result:
        """Carry a prior to the times `ts` with no samples. The arguments are those of `run`."""
        return run_series(self, prior, self._series(prior, ts, None, t0, us, None))

    def smooth(
        self,
        prior: Prior,
        ts: Any,
        ys: Any,
        *,
        t0: Any = None,
        us: Any = None,
        noise: Noise | None = None,
        events: Events | None = None,
    ) -> Smoothed:
        """Estimate the state at each time from all samples, at order 2. The arguments are those of `run`."""
        if not can_smooth(self):
            cause = "a box" if self.order == 2 else f"order {self.order}"
            raise ValueError(f"Smoothing needs `order=2` and no `box`; this filter has {cause}.")
        if ys is None and events is None:
            raise TypeError("`ys` is None; pass the samples to smooth.")
        return _smooth(self, prior, self._series(prior, ts, ys, t0, us, noise, events))

    def explain(self, prior: Prior, ts: Any, ys: Any, **options: Any) -> str:
        """Say in words where a run first fails. The arguments are those of `run`; `ys` may be `None`.

        For a value that is not finite, this names the function, the mode, the time and the state. It is not for `jit`.
        """
        series = self._series(prior, ts, ys, *(options.pop(name, None) for name in ("t0", "us", "noise", "events")))
        if options:
            raise TypeError(f"`explain` takes the arguments of `run`, which has no {sorted(options)}.")
        return explain(self.system, self.sensor, prior, series.inputs, run_series(self, prior, series))

    def forecast(self, belief: Belief, horizons: Any, *, us: Any = None) -> Result:
        """Carry a belief, such as `result.belief[-1]`, on to the times `belief.time + horizons`."""
        _check_belief(belief)
        _, spans, valid = intervals(horizons, 0.0)
        starts = computed(lambda xp, time, spans: time + xp.cumsum(spans) - spans, belief.time, spans)
        inputs = Inputs(starts, spans, None, _controls(us, len(spans)), None)
        return _resume(self, belief, Series(inputs, valid))

    def init(self, prior: Prior, *, t0: Any = 0.0, u: Any = None) -> Result:
        """Start filtering online. The result's `belief` goes on to `predict` or `update`."""
        return _first(self.propagate(prior, jnp.reshape(t0, 1) if is_traced(t0) else np.reshape(t0, 1), us=_row(u)))

    def predict(self, belief: Belief, dt: Any, *, u: Any = None) -> Result:
        """Carry a belief over the time `dt`, with the control input `u`."""
        _check_belief(belief)
        return _advance(self, belief, _span(dt), None, _arrays(u), None)

    def update(self, belief: Belief, y: Any, *, u: Any = None, noise: Noise | None = None) -> Result:
        """Condition a belief on the sample `y`. A guard that depends on the control input needs `u`."""
        _check_belief(belief)
        return _advance(self, belief, as_argument(0.0), as_argument(y), _arrays(u), checked_noise(noise))

    @_bound_quickly
    def step(self, belief: Belief, dt: Any, y: Any, *, u: Any = None, noise: Noise | None = None) -> Result:
        """Do what `predict` and then `update` do, in one compiled call. The result has the flags of both."""
        _check_belief(belief)
        return _advance(self, belief, _span(dt), as_argument(y), _arrays(u), checked_noise(noise))

    @property
    def _closed_form(self) -> bool:
        return self.method == "auto" and self.order == 2 and self.box is None

    def _reachable(self, prior: Prior, events: EventLog | None = None, routes: int = 1, depth: int = 0) -> Labels:
        modes = self.system.modes()
        if not self._closed_form:
            if events is not None:
                raise ValueError('`events` are for the closed form, which needs order 2, no box and `method="auto"`.')
            return Labels((tuple(Label(sheet=k) for k in range(self.sheets)),) * len(modes), self.sheets)
        anywhere = isinstance(prior, Gaussian) and prior.mode_probabilities is not None
        starts, observed = range(len(modes) if anywhere else 1), () if events is None else events.observed
        reachable = Labels.reachable(modes, self.sheets, starts, observed, routes, depth)
        if routes == 1 and not depth:
            check_parts(reachable, self.parts)
        return reachable

    def _labels(self, prior: Prior, events: EventLog | None = None, control: Any = None) -> Labels:
        if not self._closed_form:
            return self._reachable(prior, events)
        reachable = functools.partial(self._reachable, prior, events)
        return share_out(self.system, self.sensor, len(prior.mean), control, reachable, self.parts)

    def _method(self, size: int, labels: Labels) -> AbstractMethod:
        if self.method == "moment_ode" and self.box is not None:
            return moment_ode(size, self.order, self.box, self.nodes, self.solver, self._integrator)
        options = self.order, self.sheets, self.method, self.box, self.nodes, self.solver
        return choose_method(self.system, size, *options, labels)

    def _series(
        self, prior: Prior, ts: Any, ys: Any, t0: Any, us: Any, noise: Noise | None, events: Events | None = None
    ) -> Series:
        """Check a recording and the model. Known values get errors here, and traced ones a status later."""
        if not isinstance(prior, Gaussian | MaxEntDensity):
            raise TypeError(f"`prior` is a {type(prior).__name__}; pass a `Gaussian` or a `MaxEntDensity`.")
        origin, spans, valid = intervals(ts, t0)
        ys = None if ys is None else _rows("ys", as_float(ys), len(spans))
        us, noise = _controls(us, len(spans)), _rows("noise", checked_noise(noise), len(spans))
        if known := not is_traced((self, prior, origin, us)):
            u = jax.tree.map(lambda leaf: np.asarray(leaf)[0], us)
            with eagerly():
                _check_known(self, prior, origin, u)
                if isinstance(self.sensor, Sensor) and ys is not None and not is_traced(ys):
                    self.sensor.check_invertible(ys, prior.mean, prior.cov, origin, u)
        # Inside a transform, the user's functions may close over values that could not be checked.
        checked = (known and is_outermost()) or None
        log = None if events is None else read_events(events, self.system.modes(), origin, spans)
        return Series(Inputs(origin, spans, ys, us, noise), valid, log, checked)

    def _begin(self, prior: Prior, series: Series) -> tuple[Engine, State, Inputs, Array]:
        """Give the engine, its first state, the inputs of each step, and the flags that hold for all steps."""
        origin, spans = series.inputs.start, series.inputs.span
        inputs = series.inputs._replace(start=origin + (jnp.cumsum(spans) - spans))
        first = take(inputs, 0)
        check_system(self.system, len(prior.mean), first.control)
        engine = self._engine(units(prior), self._labels(prior, series.events, first.control), first, series.events)
        prior, faults = (prior, 0) if series.checked else engine.vetted(prior, origin, first.control)
        state, status = engine.start(prior, origin, first.control)
        valid = series.valid if series.events is None else series.valid & series.events.valid
        return engine, state, inputs, status | faults | flag(~valid, Status.BAD_TIMES)

    def _engine(self, scale: Array, labels: Labels, first: Inputs, events: EventLog | None = None) -> Engine:
        if first.y is not None:
            if self.sensor is None:
                raise ValueError("This filter has no sensor; pass one to `MomentFilter`, or call `propagate`.")
            for mode in range(len(labels.slots) if "mode" in self.sensor.context else 1):
                self.sensor.given(first.start, first.control, mode).check(first.y, scale)
            if first.noise is not None:
                if not isinstance(self.sensor, Sensor):
                    raise ValueError("`noise` is for a `Sensor`; give a `Likelihood` what changes by step in `us`.")
                if first.noise.size != (size := self.sensor.noise.size):
                    raise ValueError(f"`noise` has {first.noise.size} channel(s); the sensor has {size}.")
        method = self._method(len(scale), labels)
        modes = traced_once(self.system.modes())
        return Engine(self.system, modes, self.sensor, method, scale, self.max_step, events, self.max_substeps, labels)


def can_smooth(flt: MomentFilter) -> bool:
    """Tell whether a filter's options allow smoothing."""
    return flt.order == 2 and flt.box is None


def _rows(name: str, tree: Any, count: int) -> Any:
    for leaf in jax.tree.leaves(tree):
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"`{name}` has shape {np.shape(leaf)}, but there are {count} times; give one row for each. "
                "For several recordings, use `run_batch` or `jax.vmap`."
            )
    return tree


def _span(dt: Any) -> Any:
    usual = isinstance(dt, float) and 0 <= dt < np.inf
    if not usual and (np.shape(dt) != () or not (is_traced(dt) or 0 <= float(dt) < np.inf)):
        raise ValueError(f"`dt` is {dt}; pass one finite time of zero or more.")
    return as_argument(dt)


def _controls(us: Any, count: int) -> Any:
    return _rows("us", _arrays(us), count)


def _arrays(u: Any) -> Any:
    return None if u is None else jax.tree.map(as_float, u, is_leaf=lambda node: isinstance(node, list))


def _row(u: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], _arrays(u))


def checked_noise(noise: Any) -> Noise | None:
    """Refuse anything but a `Noise` as the noise of the steps."""
    if not (noise is None or isinstance(noise, Noise)):
        raise TypeError(
            f"`noise` is a {type(noise).__name__}; pass a `Noise`, such as `Noise.gaussian(std)` for one step or "
            "`jax.vmap(Noise.gaussian)(stds)` for several."
        )
    return noise


def _check_belief(belief: Belief) -> None:
    if not isinstance(belief, Belief):
        raise TypeError(f"`belief` is a {type(belief).__name__}; pass the `belief` of a result.")
    if belief.time.ndim:
        raise ValueError(f"`belief` is for times of shape {belief.time.shape}; pick one, such as `belief[-1]`.")


def _check_known(flt: MomentFilter, prior: Prior, time: Array, u: Any) -> None:
    check_system(flt.system, len(prior.mean), u)
    flt._method(len(prior.mean), flt._reachable(prior))
    if not prior.ok:
        raise ValueError("The prior is not a density: no density on its domain has the moments that it was given.")
    check_prior(flt.system, time, prior.mean, prior.cov, mode_weights(prior, len(flt.system.modes())), u)
    check_values(flt.system, time, prior.mean, prior.cov, u)


def outline(flt: MomentFilter, start: Prior | Belief, series: Series) -> Any:
    """Give the arguments of a run with the user's functions called, by which a stored program is known."""
    x, t = start._scale if isinstance(start, Belief) else start.mean, series.inputs.span[0]
    y, u = take((series.inputs.y, series.inputs.control), 0)
    sensor = outline_sensor(flt.sensor, len(flt.system.modes()), t, x, u, y)
    return replaced(flt, system=outline_system(flt.system, t, x, u), sensor=sensor), start, series


def _outline_step(flt: MomentFilter, belief: Belief, *step: Any) -> Any:
    inputs = jax.tree.map(lambda leaf: leaf[None], Inputs(belief.time, *step))
    return outline(flt, belief, Series(inputs, jnp.asarray(True)))


@functools.partial(compiled, outline=outline)
def run_series(flt: MomentFilter, prior: Prior, series: Series) -> Result:
    """Filter a recording that has been checked."""
    engine, state, inputs, status = flt._begin(prior, series)
    return engine.publish_all(*engine.scan(state, inputs), inputs, status)


@functools.partial(compiled, outline=outline)
def _smooth(flt: MomentFilter, prior: Prior, series: Series) -> Smoothed:
    return smooth(*flt._begin(prior, series))


@functools.partial(compiled, outline=outline)
def _resume(flt: MomentFilter, belief: Belief, series: Series) -> Result:
    engine = flt._engine(belief._scale, belief._labels, take(series.inputs, 0))
    steps = engine.scan(State(belief._sheets, belief._outliers, belief._taken), series.inputs)
    return engine.publish_all(*steps, series.inputs, flag(~series.valid, Status.BAD_TIMES))


@functools.partial(compiled, outline=_outline_step)
def _advance(flt: MomentFilter, belief: Belief, dt: Array, y: Array | None, u: Any, noise: Noise | None) -> Result:
    valid = jnp.isfinite(dt) & (dt >= 0)
    inputs = Inputs(belief.time, jnp.where(valid, dt, 0), y, u, noise)
    engine = flt._engine(belief._scale, belief._labels, inputs)
    state, record = engine.step(State(belief._sheets, belief._outliers, belief._taken), inputs)
    status = record.status | flag(~valid, Status.BAD_TIMES)
    return engine.publish(state, record._replace(status=status), inputs, timed=False)


def _first(result: Result) -> Result:
    return dataclasses.replace(jax.tree.map(lambda leaf: computed(lambda _, x: x[0], leaf), result), _timed=False)
