"""A small, seeded part of the benchmarks of accuracy."""

import jax
import numpy as np
import pytest

import memjax as mj
from benchmarks.peers.fixed_step import fixed_step_filter
from benchmarks.random_systems import outcome
from benchmarks.zoo import CASES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("family", ["spikes", "collapses"])
def test_random_settings_are_close_to_a_particle_filter(family, tmp_path, optimised):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        outcomes = [outcome(family, seed, tmp_path) for seed in range(3)]
    assert max(each.distance for each in outcomes) < 0.15
    assert max(abs(each.log_likelihood_gap) for each in outcomes) < 1


def test_the_thermostat_of_the_zoo_follows_a_particle_filter(optimised):
    system, sensor, prior, ts, _ = scenario = CASES["fridge"].scenario()
    path = scenario.simulate(1)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        mean, variance, logs = fixed_step_filter(
            system, sensor, prior, path.ts, path.ys[0], jax.random.key(0), 8192, 16
        )
    result = mj.MomentFilter(system, sensor).run(prior, ts, path.ys[0], t0=0.0)
    assert result.ok and np.max(np.mean((result.mean - mean) ** 2, 0) / variance.mean(0)) < 0.12**2
    assert float(result.log_likelihood) == pytest.approx(float(logs.sum()), abs=0.7)
