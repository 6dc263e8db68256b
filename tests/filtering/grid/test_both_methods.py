"""Time, sensors, derivatives and lowering in both methods on a grid, with one state so that they compile quickly."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import memjax as mj
from tests.filtering.cases import Written, ball, prior, sensor

pytestmark = pytest.mark.slow

METHODS = ["grid", "moment_ode"]
SECONDS = np.arange(1.0, 4)


def build(method, system, sensor=None, **options):
    box = {"box": ([-1.0], [3.0])} if method == "moment_ode" else {}
    return mj.MomentFilter(system, sensor, method=method, sheets=1, **box | options)


def constant(value):
    return lambda t, x, u: jnp.full(1, value, x.dtype)


class Driven(mj.AbstractSystem):
    """A leak with a pulse of unit area, a forcing, and a dose."""

    start: jax.Array = mj.parameter(9.0)
    width: jax.Array = mj.parameter(1.0)
    forcing: jax.Array = mj.parameter(0.0)
    dose: jax.Array = mj.parameter(9.0)

    def modes(self):
        def drift(t, x, u):
            pulse = jnp.where((t > self.start) & (t < self.start + self.width), 1 / self.width, 0.0)
            return -0.1 * x + pulse + self.forcing * jnp.cos(48 * jnp.pi * t)

        return [mj.Mode(drift, constant(0.02), [mj.Jump(mj.At(self.dose[None]), lambda t, x, u: x + 1)])]


def moving_sensor(y, x, *, t, u):
    return y - t * x[0] - u


def driven(method, ys=np.nan * SECONDS, max_step=9.0, **parameters):
    flt = build(method, Driven(**parameters), mj.Sensor(moving_sensor, mj.Noise.gaussian(0.2)), max_step=max_step)
    return flt.run(prior([0.0], [0.1]), SECONDS, ys, t0=0.0, us=-SECONDS)


def after_pulse(start, width):
    return np.exp(0.1 * (start - 3)) * np.expm1(0.1 * width) / (0.1 * width)


@pytest.mark.parametrize("method", METHODS)
def test_a_pulse_of_a_twentieth_of_an_interval_is_followed_wherever_it_lies(method):
    for start, width in [(1.05, 0.3), (1.0, 1.0), *((s, 0.05) for s in (0.0, 1.13, 1.47, 1.71, 1.98))]:
        result = driven(method, start=start, width=width)
        assert result.ok and result.mean[-1, 0] == pytest.approx(after_pulse(start, width), abs=0.003)


@pytest.mark.parametrize("method", METHODS)
def test_max_step_finds_a_briefer_pulse(method):
    result = driven(method, start=1.513, width=0.01, max_step=0.008)
    assert result.ok and result.substeps.min() >= 125
    assert result.mean[-1, 0] == pytest.approx(after_pulse(1.513, 0.01), abs=0.003)
    assert not driven(method, max_step=1e-4).ok  # That takes more than `max_substeps`.


@pytest.mark.parametrize("method", METHODS)
def test_a_forcing_in_step_with_the_probes_does_not_alias(method):
    result = driven(method, forcing=1.0)
    assert result.ok and np.abs(result.mean).max() < 0.003


@pytest.mark.parametrize("method", METHODS)
def test_a_dose_and_a_moving_sensor_give_kalmans_answer(method):
    result = driven(method, ys=np.array([np.nan, np.nan, -0.3]), dose=1.5)
    mean, variance = np.exp(-0.15), 0.01 * np.exp(-0.6) + 0.002 * -np.expm1(-0.6)
    spread = 9 * variance + 0.04
    assert result.ok and result.jumps.tolist() == pytest.approx([0, 1, 0])
    assert result.mean[-1, 0] == pytest.approx(mean + 3 * variance * (2.7 - 3 * mean) / spread, abs=1e-4)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(2.7, 3 * mean, spread**0.5), abs=1e-3)


@pytest.mark.parametrize("method", ["grid", pytest.param("moment_ode", marks=pytest.mark.exhaustive)])
def test_a_guard_that_passes_and_returns_takes_the_mass_and_the_sensor_sees_the_mode(method):
    def modes():
        plane = mj.Plane([1.0], lambda t, u: 2 * jnp.exp(-(((t - 0.3) / 0.1) ** 2)))
        return [mj.Mode(constant(0), None, [mj.Jump(plane, to=1)]), mj.Mode(constant(0))]

    flt = build(method, Written(modes), mj.Sensor(lambda y, x, *, mode: y - mode, mj.Noise.gaussian(0.5)))
    result = flt.run(prior([1.0], [0.05]), np.array([1.0, 1.0]), np.array([np.nan, 0.8]), t0=0.0)
    assert result.ok and result.mode_probabilities[0, 1] == pytest.approx(1, abs=0.01)
    assert result.mean[0, 0] == pytest.approx(1, abs=0.005) and result.std[0, 0] == pytest.approx(0.05, rel=0.05)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(0.8, 1, 0.5), abs=0.01)


class Sawtooth(mj.AbstractSystem):
    """The state falls to zero, and is put back."""

    speed: jax.Array = mj.parameter()

    def modes(self):
        return [
            mj.Mode(lambda t, x, u: -self.speed.sum()[None], None, [mj.Jump(mj.Plane([1.0]), lambda t, x, u: x + 0.5)])
        ]


def sawtooth_likelihood(method, speed):
    flt = build(method, Sawtooth(speed), sensor(0.2), order=4, nodes=48, box=([0.0], [0.8]))
    return flt.run(prior([0.3], [0.08]), np.array([0.15]), np.array([0.3]), t0=0.0).log_likelihood


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "shares", [pytest.param(1, id="columns", marks=pytest.mark.exhaustive), pytest.param(8, id="reverse")]
)
def test_the_gradient_through_a_jump_is_right_and_lowers_for_cuda(method, shares):
    def exact(speed):
        x = np.linspace(0, 0.8, 400_001)
        weights = stats.norm.pdf(x, 0.3, 0.08)
        x = x - 0.15 * speed
        return np.log(weights @ stats.norm.pdf(0.3, np.where(x < 0, x + 0.5, x), 0.2) / weights.sum())

    speeds = np.array([0.5, 0.8])
    gradient = jax.value_and_grad(lambda speed: sawtooth_likelihood(method, jnp.full(shares, speed / shares)))
    traced = jax.jit(jax.vmap(gradient)).trace(speeds)
    values, slopes = traced.lower().compile()(speeds)
    # The tolerances are those of the closure, since the exact density has a gap.
    np.testing.assert_allclose(values, [exact(s) for s in speeds], atol=0.005)
    np.testing.assert_allclose(slopes, [(exact(s + 0.01) - exact(s - 0.01)) / 0.02 for s in speeds], rtol=0.05)

    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert "callback" not in text and "stablehlo.while" in text
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("method", METHODS)
def test_conditions_and_events_are_refused(method):
    jump = mj.Jump(mj.Plane([1.0]), lambda t, x, u: x + 1, when=lambda t, x, u: t - 1)
    with pytest.raises(ValueError, match="cannot follow the condition, `when`, of jump 0 in mode 0"):
        build(method, Written(lambda: [mj.Mode(constant(-1), None, [jump])]))
    flt = build(method, ball(), sensor(), box=([0, -8], [3, 8]))
    with pytest.raises(ValueError, match="`events` are for the closed form"):
        flt.run(prior(), SECONDS, SECONDS, events=mj.Events([1.5]))
