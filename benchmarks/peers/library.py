"""The particle filter of the cuthbert library, with the tuned filter's transition.

It needs the `bench` extra. On a CPU, cuthbert resamples in a Numba callback.
"""

from typing import Any

import cuthbert
import equinox as eqx
import jax
import jax.numpy as jnp
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic
from jaxtyping import Array, PRNGKeyArray

import memjax as mj
from benchmarks.peers import common
from benchmarks.peers.ball_flight import Ball, Stream, draw_start, read_ball, transition
from benchmarks.peers.common import Estimate, Samples


def cuthbert_filter(
    system: mj.AbstractSystem,
    sensor: mj.Sensor,
    prior: mj.Gaussian,
    ts: Any,
    ys: Any,
    *,
    key: PRNGKeyArray,
    t0: Any = None,
    particles: int = 1000,
    bounces: int = 8,
) -> Estimate:
    """Filter with the settings of `tuned_filter`."""
    (ball, exact), (samples, valid) = read_ball(system), common.read_samples(ts, ys, t0)
    return _run(ball, sensor, prior, samples, valid & exact, key, particles, bounces)


@eqx.filter_jit
def _run(
    ball: Ball,
    sensor: mj.Sensor,
    prior: mj.Gaussian,
    samples: Samples,
    valid: Array,
    key: PRNGKeyArray,
    particles: int,
    bounces: int,
) -> Estimate:
    def stream(key: PRNGKeyArray) -> Stream:
        return Stream(jax.random.key_data(key)[-2:], (), samples.dt.dtype)

    def start(key: PRNGKeyArray) -> Any:
        return draw_start(ball, prior, stream(key))

    def propagate(key: PRNGKeyArray, state: Any, model_inputs: Any) -> Any:
        return transition(ball, state, model_inputs.dt, stream(key), bounces, reverse=False)

    def potential(state_prev: Any, state: Any, model_inputs: Any) -> Array:
        return common.log_likelihood(sensor, model_inputs.y, jnp.stack(state))

    resampling = adaptive.ess_decorator(systematic.resampling, 0.5)
    model = build_filter(start, propagate, potential, particles, resampling)
    # cuthbert would use the first state's key twice: for the draws of the prior and of the first step.
    start_key, first_key, key = jax.random.split(key, 3)
    first = model.init_prepare(key=start_key)._replace(key=first_key)
    with jax.numpy_dtype_promotion("standard"):  # cuthbert adds integers to floats.
        states = cuthbert.filter(model, samples, first, key=key)
    weights = jax.nn.softmax(states.log_weights[1:], 1)
    mean, cov = jax.vmap(common.moments)(weights, jnp.stack(states.particles, 1)[1:])
    return common.finish(mean, cov, jnp.ones_like(mean[:, :1]), states.log_normalizing_constant[-1], valid)
