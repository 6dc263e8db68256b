"""Models that are undefined or explode behind a guard, and gradients where a divisor or a root vanishes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, constant, ends_at, flagged, prior, sensor, system
from scipy import integrate, stats

import memjax as mj
from memjax.compiling._dependence import forms_of
from memjax.compiling._extension import extended


@pytest.mark.parametrize(
    ("function", "fragile"),
    [
        (lambda x: jnp.sqrt(x[0]), {0}),
        (lambda x: jnp.sqrt(1 - x[1] ** 2), {1}),
        (lambda x: (-x[0]) ** 1.5, {0}),
        (lambda x: x[0] / (1 + x[1]), {1}),
        (lambda x: 10 ** x[0], {0}),
        (lambda x: jnp.exp(x[1]) + jnp.sin(x[0]), {1}),
        (lambda x: jnp.where(x[0] > 0, jnp.log(x[1]), 1), {1}),
        (lambda x: jnp.sqrt(jnp.maximum(x[0], 0)), set()),
        (lambda x: x[0] ** 3 / jnp.linalg.norm(x), set()),
        (lambda x: jax.nn.relu(x[0]) / (1 + x[1] ** 2), set()),
    ],
)
def test_only_states_that_can_break_a_function_are_held_on_a_guard(function, fragile):
    assert forms_of(function, jnp.ones(2))[0].fragile == fragile


def test_a_square_root_diffusion_on_its_wall_reaches_the_gamma_law():
    wall = mj.Jump(mj.Plane([1], diffusive=True))
    feller, start = (
        system(mj.Mode(lambda t, x, u: 0.3 - x, lambda t, x, u: 0.6 * jnp.sqrt(x), [wall])),
        prior([1], [0.1]),
    )
    law = stats.gamma(2 * 0.3 / 0.6**2, scale=0.6**2 / 2)
    ends_at(mj.MomentFilter(feller).propagate(start, np.arange(1.0, 9), t0=0.0), law.mean(), law.std())
    paths = mj.simulate(feller, None, start, [8.0], key=jax.random.key(0), t0=0.0, runs=400)
    assert paths.ok.all() and stats.kstest(paths.states.ravel(), law.cdf).pvalue > 0.01


def test_an_exponential_neuron_fires_at_the_rate_of_its_first_passage_time():
    def drift(v, exp=np.exp):
        return (exp(v) - v + 1.5) / 10

    v, noise = np.linspace(-14, 5, 20_001), 0.35
    potential = 2 * integrate.cumulative_trapezoid(drift(v), v, initial=0) / noise**2
    below = np.exp(np.logaddexp.accumulate(potential) - potential) * (v[1] - v[0])
    period = 2 / noise**2 * integrate.trapezoid(below[v > -5], v[v > -5])

    spike = mj.Jump(mj.Plane([-1], -5.0, diffusive=True), constant(-5))
    neuron = system(mj.Mode(lambda t, x, u: drift(x, jnp.exp), constant(noise), [spike]))
    result = mj.MomentFilter(neuron).propagate(prior([-3], [1.5]), 4.0 * np.arange(1, 41), t0=0.0)
    assert result.ok and result.jumps[20:].mean() / 4 == approx(1 / period, rel=0.05)


def test_a_positive_state_read_through_a_logarithm_matches_kalmans_filter_of_that_logarithm():
    ts, ys = np.arange(1, 13) / 2, 0.4 * np.sin(np.arange(12))
    gompertz = system(mj.Mode(lambda t, x, u: x * (0.3**2 / 2 - 0.5 * jnp.log(x)), lambda t, x, u: 0.3 * x))
    counted = mj.Sensor(lambda y, x: y - jnp.log(x[0]), mj.Noise.gaussian(0.2))
    result = mj.MomentFilter(gompertz, counted).run(prior([1], [0.01]), ts, ys, t0=0.0)

    mean, variance, decay, total = 0, 0.01**2, np.exp(-0.25), 0
    for y in ys:
        mean, variance = decay * mean, decay**2 * variance + 0.3**2 * (1 - decay**2)
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + 0.2**2))
        gain = variance / (variance + 0.2**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    law = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    ends_at(result, law.mean(), law.std())
    assert result.log_likelihood == approx(total, abs=0.3)


@pytest.mark.parametrize("function", [jnp.sqrt, jnp.log, jnp.log1p, lambda x: x**2.5, lambda x: (-x) ** 3.0])
def test_an_extended_function_keeps_its_values_and_slopes_and_is_finite_beyond(function):
    both = jax.vmap(jax.value_and_grad(lambda x: extended(function, x)))
    inside = jnp.array([1e-3, 0.5, 7])
    np.testing.assert_allclose(both(inside), jax.vmap(jax.value_and_grad(function))(inside), rtol=1e-13)
    assert np.isfinite(both(jnp.array([-3, -1, -0.5, 0]))).all()


def test_a_sample_outside_the_domain_of_a_residual_is_not_ok():
    counted = mj.Sensor(lambda y, x: jnp.log(y) - x[0], mj.Noise.gaussian(0.2))
    result = mj.MomentFilter(system(mj.Mode(constant(0))), counted).run(prior([0], [1]), [1, 2, 3], [1, np.nan, -1])
    assert flagged(result, mj.Status.NOT_FINITE).tolist() == [False, False, True]


def test_a_missing_sample_is_not_held_to_the_domain_of_a_residual():
    counted = mj.Sensor(lambda y, x: jnp.log(y - 10) - x[0], mj.Noise.gaussian(0.2))
    result = mj.MomentFilter(system(mj.Mode(constant(0))), counted).run(prior([0], [1]), [1, 2, 3], [11, np.nan, 11])
    assert result.ok and result.mean[1, 0] == approx(result.mean[0, 0])


def test_a_tail_that_blows_up_is_dropped_and_more_than_a_tail_is_not_ok():
    flt = mj.MomentFilter(system(mj.Mode(lambda t, x, u: x * (1 - x))))
    ends_at(result := flt.propagate(prior([0.3], [0.1]), [4.0], t0=0.0), *_logistic(0.3, 0.1, 4.0), 0.5)
    assert np.isfinite(result.cov).all() and not flt.propagate(prior([0.1], [0.1]), [4.0], t0=0.0).ok


def _logistic(mean, std, t):
    """The mean and the deviation of logistic growth from the positive side of a normal law."""
    x = stats.truncnorm.ppf((np.arange(20_000) + 0.5) / 20_000, -mean / std, np.inf, mean, std)
    x = x / (x + (1 - x) * np.exp(-t))
    return x.mean(), x.std()


class Tank(mj.AbstractSystem):
    """It is nearly empty, so some points of the belief are below its floor."""

    outflow: jax.Array = mj.parameter()

    def modes(self):
        return [mj.Mode(lambda t, x, u: 0.1 - self.outflow * jnp.sqrt(jnp.maximum(x, 0)), constant(0.1))]


class Landing(mj.AbstractSystem):
    """A ball that bounces while it is fast, and then lies still."""

    gravity: jax.Array = mj.parameter()

    def modes(self):
        bounce = mj.Jump(mj.Plane([1, 0]), lambda t, x, u: x.at[1].multiply(-0.5), when=lambda t, x, u: -x[1] - 1)
        land = mj.Jump(mj.Plane([1, 0]), lambda t, x, u: 0 * x, to=1, when=lambda t, x, u: x[1] + 1)
        flight = mj.Mode(lambda t, x, u: jnp.array([x[1], -self.gravity]), constant(0, 0.2), [bounce, land])
        return [flight, mj.Mode(constant(0, 0))]


class Ruin(mj.AbstractSystem):
    """Brownian motion that stops at zero."""

    drift: jax.Array = mj.parameter()

    def modes(self):
        stop = mj.Jump(mj.Plane([1], diffusive=True), to=1)
        return [mj.Mode(lambda t, x, u: self.drift + 0 * x, constant(0.3), [stop]), mj.Mode(constant(0))]


TS = np.arange(1, 16) / 10
HOPS = np.array([0.93, 0.83, 0.54, 0.25, 0.08, 0.22, 0.24, 0.212, -0.023, 0.09, 0.023, 0.086, 0.019, 0.037, 0.111])


@pytest.mark.parametrize(
    ("model", "value", "start", "ys"),
    [
        (Tank, 0.5, ([0.1], [0.05]), 0.03 + 0 * TS),
        (Ruin, -0.5, ([0.5], [0.1]), np.maximum(0.5 - 0.7 * TS, 0)),
        pytest.param(Landing, 9.81, ([1, 0], [0.05, 0.1]), HOPS, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_in_float32_is_the_slope_of_the_likelihood_in_float64(model, value, start, ys):
    def log_likelihood(value):
        return mj.MomentFilter(model(value), sensor(0.05)).run(prior(*start), TS, ys, t0=0.0).log_likelihood

    slope = float(log_likelihood(1.0001 * value) - log_likelihood(0.9999 * value)) / (0.0002 * value)
    with jax.enable_x64(False):
        assert jax.jit(jax.grad(log_likelihood))(value) == approx(slope, rel=0.03)


def test_a_ball_that_has_landed_keeps_no_spread():
    flt, ts = mj.MomentFilter(Landing(9.81), sensor(0.05)), np.arange(1, 21) / 10
    for seed in range(40):
        ys = np.append(HOPS, np.zeros(5)) + 0.02 * np.random.default_rng(seed).normal(size=20)
        result = flt.run(prior([1, 0], [0.05, 0.1]), ts, ys, t0=0.0)
        assert result.ok and result.std[-1, 0] < 1e-5


def test_a_constant_rate_beside_one_that_varies_in_float32():
    on = mj.Mode(constant(0), None, [mj.Jump(mj.Rate(lambda t, x, u: jnp.exp(x[0])), to=1)])
    off = mj.Mode(constant(0), None, [mj.Jump(mj.Rate(lambda t, x, u: 0.5), to=0)])
    with jax.enable_x64(False):
        result = mj.MomentFilter(system(on, off)).propagate(prior([0], [0.01]), 5 * TS, t0=0.0)
        assert result.ok and result.mode_probabilities[-1, 1] == approx(1 / 1.5, abs=0.01)
