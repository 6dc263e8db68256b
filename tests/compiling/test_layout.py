"""The CPU's layout leans on JAX's internals, and a new release can drop it with no error. `.ci/newest` runs this."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import memjax as mj
from memjax.compiling import _region
from memjax.compiling._loop import while_loop


def looped(xs):
    def interval(x, _):
        return while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + jnp.sin(xs * s[1])), (0, x))[1], None

    return jax.lax.scan(interval, xs, length=4)[0].sum()


def whole(xs):
    return _region.region(looped, xs)


@pytest.mark.parametrize(
    ("function", "size"),
    [(whole, 2), (jax.grad(whole), 2), (jax.grad(whole), 9), (lambda xs: _region.along(whole, xs, xs), 2)],
    ids=["value", "by columns", "reverse pass", "along a direction"],
)
def test_the_body_of_a_loop_is_laid_out_in_kernels(function, size):
    text = jax.jit(function).lower(np.ones(size)).as_text()
    bodies = [body for body in text.split("func.func")[1:] if re.search(r"stablehlo\.(co)?sine", body)]
    kernels = re.findall(r"call (@\w+)\(.*xla_cpu_small_call", text)
    assert bodies and {re.findall(r"@\w+", body)[0] for body in bodies} <= set(kernels)


def test_an_untested_release_of_jax_gets_one_warning(monkeypatch):
    monkeypatch.setattr(_region, "_UNTESTED", (0, 1))
    _region._warn_of_no_layout.cache_clear()
    with pytest.warns(RuntimeWarning, match="speed-up for CPUs") as caught:
        assert whole(jnp.ones(2)) == whole(jnp.ones(2))
    assert len(caught) == 1


@pytest.mark.slow
def test_a_ball_is_filtered_and_fitted():
    ts, sensor = np.arange(1, 31) / 30, mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.01))
    prior, fall = mj.Gaussian([1.0, 0.0], np.diag([0.01, 0.01]) ** 2), np.sqrt(2 / 9.81)
    ys = np.where(ts < fall, 1 - 4.905 * ts**2, (ts - fall) * (0.8 * 9.81 * fall - 4.905 * (ts - fall)))
    ys = ys + 0.01 * np.random.default_rng(0).normal(size=len(ts))
    flt = mj.MomentFilter(mj.BouncingBall(restitution=0.75, drag=0.0, diffusion=0.05), sensor)
    found = mj.fit(flt, prior, ts, ys, t0=0.0, free="restitution")
    result = found.filter.run(prior, ts, ys, t0=0.0)
    assert found.converged and found.values["restitution"] == pytest.approx(0.8, abs=0.02)
    assert result.ok and result.log_likelihood == pytest.approx(found.log_likelihood)
