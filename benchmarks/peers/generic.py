"""A bootstrap particle filter and smoother for any system, on the simulator's own transition."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

import memjax as mj
from benchmarks.peers import common
from benchmarks.peers.common import Estimate, Samples
from memjax._arrays import as_float
from memjax.model._prior import Prior
from memjax.model._timetable import Timetable
from memjax.simulation._draws import typed_key
from memjax.simulation._initial import draw_initial
from memjax.simulation._paths import PathCarry, follow
from memjax.simulation._simulate import map_paths, sensor_at
from memjax.simulation._state import PathState
from memjax.simulation._step_size import PathStepControl


class _Cloud(NamedTuple):
    xs: Float[Array, "particle state"]
    modes: Int[Array, " particle"]
    weights: Float[Array, " particle"]


def advance(
    system: mj.AbstractSystem,
    key: PRNGKeyArray,
    t: Float[ArrayLike, ""],
    x: Float[Array, " n"],
    mode: Int[ArrayLike, ""],
    dt: Float[ArrayLike, ""],
    u: Any = None,
    *,
    refine: float = 1,
) -> tuple[Float[Array, " n"], Int[Array, ""], Int[Array, ""], Bool[Array, ""]]:
    """Draw the state at `t + dt`, given the state and the mode at `t`, after any jump that is scheduled for `t`.

    Returns:
        The state, the mode, the number of jumps and `ok`. That is false if the work ran out, a value was not
        finite, a rate was negative or a reset landed behind a guard; the path then stays where it had got to.
    """
    t, dt, table = jnp.asarray(t, x.dtype), jnp.asarray(dt, x.dtype), Timetable.of(system.modes())
    entry = jnp.int32(0) if table is None else table.through(t - dt, dt)
    carry = PathCarry(PathState.at(x, mode, 0), typed_key(key), entry, None, jnp.int32(0))
    path = follow(system, table, carry, t, u, PathStepControl(dt, refine, None)).path
    return path.x, path.mode, path.jumps, path.ok


def particle_filter(
    system: mj.AbstractSystem,
    sensor: mj.Sensor,
    prior: Prior,
    ts: Any,
    ys: Any,
    *,
    key: PRNGKeyArray,
    t0: Any = None,
    us: Any = None,
    particles: int = 10_000,
) -> Estimate:
    """Filter, resampling when the effective sample size falls below half. `ok` is false if a path failed."""
    us = None if us is None else as_float(us)
    return _run(system, sensor, prior, *common.read_samples(ts, ys, t0), us, key, particles, smooth=False)


def particle_smoother(
    system: mj.AbstractSystem,
    sensor: mj.Sensor,
    prior: Prior,
    ts: Any,
    ys: Any,
    *,
    key: PRNGKeyArray,
    t0: Any = None,
    us: Any = None,
    particles: int = 10_000,
) -> Estimate:
    """Smooth by tracing the last particles back through their ancestors.

    That needs no transition density, which a system with jumps lacks. Early times keep few distinct
    ancestors, so use many particles and a short record.
    """
    us = None if us is None else as_float(us)
    return _run(system, sensor, prior, *common.read_samples(ts, ys, t0), us, key, particles, smooth=True)


@eqx.filter_jit
def _run(
    system: mj.AbstractSystem,
    sensor: mj.Sensor,
    prior: Prior,
    samples: Samples,
    valid: Array,
    us: Array | None,
    key: PRNGKeyArray,
    particles: int,
    *,
    smooth: bool,
) -> Estimate:
    count = len(samples.dt)
    keys, even = jax.random.split(key, count + 1), jnp.full(particles, 1 / particles, samples.dt.dtype)

    def summary(cloud: _Cloud) -> tuple[Array, Array, Array]:
        shares = jax.ops.segment_sum(cloud.weights, cloud.modes, len(system.modes()))
        return *common.moments(cloud.weights, cloud.xs.T), shares

    def step(cloud: _Cloud, row: tuple[Any, ...]) -> tuple[_Cloud, Any]:
        k, key, sample, u = row
        keys, resample = jax.random.split(key, particles + 1), common.degenerate(cloud.weights)
        parents = common.systematic(cloud.weights, jax.random.uniform(keys[0], (), even.dtype))
        parents = jnp.where(resample, parents, jnp.arange(particles, dtype=parents.dtype))
        xs, modes, _, ok = map_paths(
            lambda key, x, mode: advance(system, key, sample.start, x, mode, sample.dt, u),
            keys[1:],
            cloud.xs[parents],
            cloud.modes[parents],
        )
        scores = jax.vmap(lambda x: common.log_likelihood(sensor_at(sensor, k), sample.y, x))(xs)
        weights, evidence = common.normalise(jnp.log(jnp.where(resample, even, cloud.weights)) + scores)
        cloud = _Cloud(xs, modes, weights)
        return cloud, ((xs, modes, parents) if smooth else summary(cloud), evidence, ok.all())

    def step_back(weights: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        xs, modes, parents = row
        return jax.ops.segment_sum(weights, parents, particles), summary(_Cloud(xs, modes, weights))

    xs, modes, inside = map_paths(
        lambda key: draw_initial(system, prior, key, samples.start[0], None if us is None else us[0]),
        jax.random.split(keys[0], particles),
    )
    steps = jnp.arange(count), keys[1:], samples, us
    last, (rows, evidence, ok) = jax.lax.scan(step, _Cloud(xs, modes, even), steps)
    mean, cov, shares = jax.lax.scan(step_back, last.weights, rows, reverse=True)[1] if smooth else rows
    return common.finish(mean, cov, shares, evidence.sum(), valid & inside.all() & ok.all())
