"""Sample paths of a hybrid system, and their measurements."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key, PRNGKeyArray

from memjax._arrays import as_float, floats_to_arrays, is_traced
from memjax._status import Status
from memjax._trees import take, ungrouped
from memjax.model._checks import check_system
from memjax.model._context import with_context
from memjax.model._hybrid import AbstractSystem
from memjax.model._likelihood import AnySensor, Likelihood
from memjax.model._prior import Prior, mode_weights
from memjax.model._probes import check_prior, check_values, prior_behind, value_faults
from memjax.model._sensor import Sensor
from memjax.model._times import intervals
from memjax.model._timetable import Timetable
from memjax.simulation._draws import typed_key
from memjax.simulation._faults import Fault, statuses
from memjax.simulation._initial import draw_initial
from memjax.simulation._paths import JumpLog, PathCarry, follow
from memjax.simulation._result import Simulation
from memjax.simulation._state import PathState
from memjax.simulation._step_size import PathStepControl

# Paths under one `vmap` wait for the slowest. On a CPU, groups of this size also stay in the cache.
_CPU_GROUP = 256
# More would let a path take over 2^24 steps in an interval, which float32 cannot count.
_MAX_REFINE = 1024


def simulate(
    system: AbstractSystem,
    sensor: AnySensor | None,
    prior: Prior,
    ts: Any,
    *,
    key: PRNGKeyArray,
    t0: Any = None,
    us: Any = None,
    runs: int | None = None,
    refine: float = 1,
    max_step: Any = None,
    max_jumps: int | None = None,
) -> Simulation:
    """Draw sample paths and their measurements.

    Steps follow the dynamics, and impact times are solved for. Works under `jit` and `vmap`, but is not meant
    to be differentiated.

    Args:
        system: The hybrid system.
        sensor: The sensor, or `None` for the states alone.
        prior: The law of the state at `t0`, cut to the state space.
        ts: The times to report.
        key: A random key, such as `jax.random.key(0)`.
        t0: The starting time; by default `ts[0]`.
        us: Control inputs. `us[k]` is held on the interval that ends at `ts[k]`.
        runs: The number of independent paths; by default one, without a leading axis.
        refine: Makes the steps about this many times shorter, and allows as much more work than the usual
            16,384 steps an interval.
        max_step: The longest step, in the units of time. Whatever depends on `t` is followed if its features last a
            twentieth of an interval or more; for briefer ones, pass their length.
        max_jumps: Lists the jumps of each path, with room for this many.
    """
    _check_options(sensor, prior, refine, max_step, runs=runs, max_jumps=max_jumps)
    origin, dts, valid = intervals(ts, t0)
    system, sensor, us = floats_to_arrays(system), floats_to_arrays(sensor), _inputs(us, len(dts))
    u, mean, cov = take(us, 0), prior.mean, prior.cov
    check_system(system, len(mean), u)
    if isinstance(sensor, Likelihood) and _draw_of(sensor) is None:
        raise ValueError("This `Likelihood` cannot be simulated; give it `draw`, a function of a key and the state.")
    if isinstance(sensor, Sensor):
        _check_sensor(sensor, origin, mean, u, len(system.modes()), len(dts))
    check_prior(system, origin, mean, cov, mode_weights(prior, len(system.modes())), u)
    check_values(system, origin, mean, cov, u)
    control = PathStepControl(dts, refine, None if max_step is None else as_float(max_step))
    return _simulate(system, sensor, prior, origin, as_float(ts), control, valid, us, key, runs, max_jumps)


def _check_options(sensor: Any, prior: Any, refine: Any, max_step: Any, **counts: Any) -> None:
    if not isinstance(sensor, AnySensor | None):
        raise TypeError(f"`sensor` is a {type(sensor).__name__}; pass a `Sensor`, a `Likelihood`, or None.")
    if not isinstance(prior, Prior):
        raise TypeError(f"`prior` is a {type(prior).__name__}; pass a `Gaussian` or a `MaxEntDensity`.")
    for name, count in counts.items():
        if count is not None and (not isinstance(count, int | np.integer) or count < 1):
            raise ValueError(f"`{name}` is {count!r}; use a positive integer that is known while tracing.")
    if max_step is not None and (np.shape(max_step) != () or not (is_traced(max_step) or 0 < max_step < np.inf)):
        raise ValueError(f"`max_step` is {max_step!r}; pass one finite time above zero, or None.")
    if not isinstance(refine, int | float) or not 1 <= refine <= _MAX_REFINE:
        raise ValueError(f"`refine` is {refine!r}; use a Python number from 1 to {_MAX_REFINE}.")


def _inputs(us: Any, count: int) -> Any:
    """Convert an array of inputs, or a dictionary of such arrays."""
    if us is None:
        return None
    if isinstance(us, dict):
        return {name: _inputs(value, count) for name, value in us.items()}
    us = as_float(us)
    if us.shape[:1] != (count,):
        raise ValueError(f"`us` has shape {us.shape}; give one input for each of the {count} times.")
    if not is_traced(us) and not np.isfinite(np.asarray(us)).all():
        raise ValueError(f"`us[{np.argwhere(~np.isfinite(np.asarray(us)))[0, 0]}]` is not finite; fill it in.")
    return us


def _varies(sensor: Sensor) -> bool:
    """Tell whether the noise has a leading axis of times."""
    return sensor.noise.std.shape not in ((), (sensor.noise.size,))


def sensor_at(sensor: Sensor, k: Any) -> Sensor:
    """Give the sensor of time number `k`."""
    if not _varies(sensor):
        return sensor
    noise = jax.tree.map(lambda leaf: leaf[k] if eqx.is_array(leaf) else leaf, sensor.noise)
    return eqx.tree_at(lambda sensor: sensor.noise, sensor, noise)


def _check_sensor(sensor: Sensor, t: Array, x: Array, u: Any, modes: int, count: int) -> None:
    if _varies(sensor) and len(sensor.noise.std) != count:
        raise ValueError(f"The sensor has a noise for each of {len(sensor.noise.std)} times, but `ts` has {count}.")
    first = sensor_at(sensor, 0)
    for mode in range(modes if "mode" in sensor.context else 1):
        first.given(t, u, mode).check(first.noise.std, x)


def map_paths(function: Callable[..., Any], *arguments: Array) -> Any:
    """Do what `vmap` does, for a function of one path, in groups that suit the device."""
    count = len(arguments[0])
    if count <= _CPU_GROUP or jax.default_backend() != "cpu":
        return jax.vmap(function)(*arguments)
    # Padding with copies of the last path saves compiling a second, shorter group.
    rows = np.minimum(np.arange(count + -count % _CPU_GROUP), count - 1).reshape(-1, _CPU_GROUP)
    groups = jax.lax.map(lambda rows: jax.vmap(function)(*(value[rows] for value in arguments)), rows)
    return take(ungrouped(groups), slice(count))


@eqx.filter_jit
def _simulate(
    system: AbstractSystem,
    sensor: AnySensor | None,
    prior: Prior,
    origin: Array,
    ts: Array,
    control: PathStepControl,
    valid: Array,
    us: Any,
    key: PRNGKeyArray,
    runs: int | None,
    max_jumps: int | None,
) -> Simulation:
    """Draw the paths. The span of `control` holds the length of every interval."""
    u0, mean, cov, modes = take(us, 0), prior.mean, prior.cov, system.modes()
    if control.max_step is not None:
        valid &= control.max_step > 0
    behind = prior_behind(system, origin, mean, cov, mode_weights(prior, len(modes)), u0)
    fault = Fault.PRIOR.unless(prior.ok & ~behind, Fault.TIMES.unless(valid))
    fault = Fault.SYSTEM.unless(~value_faults(system, origin, mean, cov, u0), fault)
    starts, table = jnp.concatenate([origin[None], ts[:-1]]), Timetable.of(modes)

    def cross(carry: PathCarry, interval: tuple[Any, ...]) -> tuple[PathCarry, Any]:
        t, dt, u = interval
        carry = follow(system, table, carry, t, u, control._replace(span=dt))
        room = True if carry.log is None else carry.log.total <= len(carry.log.times)
        return carry, carry.path._replace(fault=Fault.ROOM.unless(room, carry.path.fault))

    def run(keys: Key[Array, "3"]) -> tuple[Any, ...]:
        x, mode, inside = draw_initial(system, prior, keys[0], origin, u0)
        log = None if max_jumps is None else JumpLog.empty(max_jumps, x.dtype)
        start = PathCarry.first(PathState.at(x, mode, Fault.PRIOR.unless(inside, fault)), keys[1], table, origin, log)
        end, rows = jax.lax.scan(cross, start, (starts, control.span, us))
        ys, ok = (None, True) if sensor is None else _measure(sensor, len(modes), (ts, rows.x, us, rows.mode), keys[2])
        faults, listed = Fault.SENSOR.unless(ok, rows.fault), (None,) * 3 if end.log is None else end.log[:3]
        status = statuses(faults) | jnp.where(rows.blurred, jnp.int32(Status.AT_REST.value), 0)
        return rows.x, rows.mode, rows.jumps, ys, jnp.all(faults == 0), *listed, status, faults

    keys = jax.random.split(typed_key(key), (runs or 1, 3))
    return Simulation(ts, *(run(keys[0]) if runs is None else map_paths(run, keys)))


def in_context(sensor: Sensor, modes: int, t: Array, u: Any, mode: Int[Array, ""]) -> Sensor:
    """Do what `Sensor.given` does, for a traced mode, so that one solver inverts the residuals of all modes."""
    if "mode" not in sensor.context:
        return sensor.given(t, u, 0)
    branches = [sensor.given(t, u, number).evaluate for number in range(modes)]

    def residual(y: Array, x: Array) -> Array:
        return jax.lax.switch(mode, [lambda y, x, branch=branch: branch(y, x) for branch in branches], y, x)

    return eqx.tree_at(lambda sensor: sensor.residual, sensor, residual)


def _draw_of(sensor: Likelihood) -> Any:
    return sensor.draw or getattr(sensor.log_density, "draw", None)


def _measure(sensor: AnySensor, modes: int, path: tuple[Any, ...], key: PRNGKeyArray) -> tuple[Array, Array]:
    """Measure a path, given as its times, states, inputs and modes."""

    def measure(row: tuple[Any, ...]) -> tuple[Array, Array]:
        k, (t, x, u, mode), key = row
        if isinstance(sensor, Likelihood):
            draws = [
                jnp.asarray(with_context(_draw_of(sensor), t, u, number)(key, x), x.dtype) for number in range(modes)
            ]
            return (y := jnp.stack(draws)[mode]), ~jnp.isnan(y).any()
        now = in_context(sensor_at(sensor, k), modes, t, u, mode)
        y, solved = now.invert(now.noise.sample(key), x)
        return y, solved & now.noise.ok

    count = len(path[0])
    return jax.lax.map(measure, (jnp.arange(count), path, jax.random.split(key, count)))
