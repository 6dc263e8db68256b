"""The filter under each of JAX's transforms that the guide's table lists."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Written, height

import memjax as mj

TS, YS = np.array([0.2, 0.5, 0.9]), np.array([0.9, np.nan, 0.3])
START, SENSOR = mj.Gaussian([1.0], [[0.04]]), mj.Sensor(height, mj.Noise.gaussian(0.1))


class Decay(mj.AbstractSystem):
    rate: jax.Array = mj.parameter(1.0)

    def modes(self):
        return [mj.Mode(lambda t, x, u: -self.rate.sum() * x, lambda t, x, u: 0.3 * jnp.ones(1))]


def log_likelihood(rate, ys=YS):
    return mj.MomentFilter(Decay(rate), SENSOR).run(START, TS, ys, t0=0.0).log_likelihood


def in_shares(rate, ys=YS):
    """Give the same, from so many numbers that derivatives take a reverse pass."""
    return log_likelihood(jnp.full(8, rate / 8), ys)


def by_hand(rate, ys=YS):
    """Kalman's filter of the same model."""
    mean, variance, total = 1.0, 0.04, 0.0
    for dt, y in zip(np.diff(TS, prepend=0), ys, strict=True):
        decay = jnp.exp(-rate * dt)
        mean, variance = decay * mean, decay**2 * variance + 0.09 * (1 - decay**2) / (2 * rate)
        if np.isfinite(y):
            total += jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(variance + 0.01))
            mean, variance = mean + variance / (variance + 0.01) * (y - mean), 1 / (1 / variance + 100)
    return total


@pytest.mark.parametrize(
    ("function", "transform"),
    [
        (log_likelihood, jax.grad),
        (log_likelihood, jax.jacfwd),
        (log_likelihood, lambda f: jax.grad(jax.grad(f))),
        (log_likelihood, jax.hessian),
        (log_likelihood, lambda f: jax.grad(jax.checkpoint(f))),
        (in_shares, lambda f: jax.grad(jax.checkpoint(f))),
        pytest.param(in_shares, jax.jacfwd, marks=pytest.mark.exhaustive),
        pytest.param(in_shares, jax.hessian, marks=pytest.mark.exhaustive),
    ],
)
def test_derivatives_are_those_of_kalmans_filter(function, transform):
    np.testing.assert_allclose(jax.jit(transform(function))(1.2), transform(by_hand)(1.2), rtol=1e-3)


@pytest.mark.exhaustive
def test_reverse_mode_twice_in_many_numbers_points_to_the_hessian():
    with pytest.raises(NotImplementedError, match=r"jax\.hessian"):
        jax.grad(jax.grad(in_shares))(1.2)


def test_debug_nans_does_not_trip_on_a_missing_sample():
    with jax.debug_nans(True):
        np.testing.assert_allclose(log_likelihood(1.2), by_hand(1.2), rtol=1e-4)


def test_export_takes_a_symbolic_batch_size():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("runs"), float)
    exported = jax.export.export(jax.jit(jax.vmap(log_likelihood)))(shape)
    rates = np.linspace(0.5, 2, 20)
    np.testing.assert_allclose(exported.call(rates), jax.vmap(by_hand)(rates), atol=1e-3)


def test_a_users_runtime_check_fires_only_where_the_belief_goes():
    def run(limit):
        mode = mj.Mode(lambda t, x, u: eqx.error_if(x, x[0] > limit, "too large"))
        return mj.MomentFilter(Written(lambda: [mode])).propagate(START, TS, t0=0.0).mean[-1, 0]

    np.testing.assert_allclose(run(100.0), np.exp(0.9), rtol=1e-4)
    with pytest.raises(Exception, match="too large"):
        jax.block_until_ready(run(1.5))


def sharded(name):
    """Filter and differentiate on two devices, with the defaults of `make_mesh` and `shard_map`."""
    mesh, runs, whole = jax.make_mesh((2,), ("runs",)), jax.P("runs"), jax.P()
    ys = YS[None] + np.linspace(0, 0.2, 4)[:, None]
    right = np.array([jax.value_and_grad(by_hand)(1.2, y) for y in ys])
    batch = jax.vmap(globals()[name], (None, 0))
    with jax.set_mesh(mesh):
        ys = jax.device_put(ys, jax.NamedSharding(mesh, runs))
        for function in batch, jax.shard_map(batch, in_specs=(whole, runs), out_specs=runs):
            values = jax.jit(function)(1.2, ys)
            assert values.sharding.spec == runs
            np.testing.assert_allclose(values, right[:, 0], atol=1e-3)
            slope = jax.jit(jax.grad(lambda rate, ys, function=function: function(rate, ys).sum()))(1.2, ys)
            np.testing.assert_allclose(slope, right[:, 1].sum(), rtol=1e-3)

        def built_inside(ys):
            flt = mj.MomentFilter(mj.BouncingBall(), mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.1)))
            return flt.run(mj.Gaussian([1.5, 0.0], np.eye(2) / 100), np.arange(len(ys)), ys).log_likelihood

        assert jax.eval_shape(jax.shard_map(jax.vmap(built_inside), in_specs=runs, out_specs=runs), ys).shape == (4,)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_likelihood", pytest.param("in_shares", marks=pytest.mark.exhaustive)])
def test_explicit_meshes_and_shard_map_work_with_their_defaults(name):
    here = Path(__file__).parent
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "PYTHONPATH": str(here.parents[1])}
    command = [sys.executable, "-c", f"import test_transforms; test_transforms.sharded({name!r})"]
    done = subprocess.run(command, cwd=here, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_explain_names_the_function_the_mode_and_the_time_of_a_nan():
    falling = mj.Mode(lambda t, x, u: -2 + 0 * x, None, [mj.Jump(mj.Plane([1.0], 0.5), to=1)])
    rooted = mj.Mode(lambda t, x, u: -2 + 0 * jnp.sqrt(x))
    flt = mj.MomentFilter(Written(lambda: [falling, rooted]), sheets=1, parts=2)
    narrow = mj.Gaussian([1.0], [[1e-6]])
    words = flt.explain(narrow, [0.1, 0.4, 0.9], None, t0=0.0)
    assert "NOT_FINITE" in words and "drift of mode 1 is not finite at t = 0.5" in words
    assert flt.explain(narrow, [0.1, 0.2, 0.3], None, t0=0.0) == "Every step is ok."
