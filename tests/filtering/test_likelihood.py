"""Sensors given by a log density, against Bayes' rule on a fine grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, constant, flagged, prior, sensor, system
from jax.scipy import stats

import memjax as mj

STILL, TS = system(mj.Mode(constant(0))), np.arange(1, 31) / 5


class Reading(eqx.Module):
    """One of five kinds of reading, so that all share a program."""

    kind: jax.Array = mj.parameter()
    width: jax.Array = mj.parameter(lower=0)

    def __call__(self, y, x):
        z = (y - x[0]) / self.width
        smooth = stats.norm.logpdf(z), stats.t.logpdf(z, 3), -jnp.abs(z) - jnp.log(2)
        counts = stats.poisson.logpmf(y, jnp.exp(x[0]) / self.width)
        terms = [*(term - jnp.log(self.width) for term in smooth), stats.norm.logcdf(z), counts]
        return jax.lax.select_n(self.kind.astype(int), *terms)


def bayes(log_density, y, mean, std, lower=-np.inf):
    x = np.linspace(max(mean - 12 * std, lower), mean + 12 * std, 400_001)
    joint = np.exp(-(((x - mean) / std) ** 2) / 2)
    joint = joint / joint.sum() * np.exp(jax.vmap(log_density, (None, 0))(y, x[:, None]))
    centre = joint @ x / joint.sum()
    return centre, np.sqrt(joint @ (x - centre) ** 2 / joint.sum()), np.log(joint.sum())


def assert_bayes(result, exact, tolerance=0.05):
    assert result.ok and result.innovations is None
    np.testing.assert_allclose([result.mean[0, 0], result.std[0, 0]], exact[:2], atol=tolerance * exact[1])
    assert result.log_likelihood == approx(exact[2], abs=tolerance)


@pytest.mark.parametrize(
    ("kind", "width", "y"),
    [
        (0, 1e-3, 1.0),
        (0, 0.1, 8.0),
        (1, 0.01, -1.0),
        (1, 0.5, 4.0),
        (2, 1e-3, 0.3),
        (3, 0.02, -1.0),
        (4, 1.0, 0.0),
        (4, 1e-3, 3000.0),
    ],
)
def test_an_update_is_bayes_rule_however_narrow_the_likelihood_is(kind, width, y):
    flt = mj.MomentFilter(STILL, mj.Likelihood(Reading(kind, width)), parts=1)
    assert_bayes(flt.run(prior([0.2], [1]), [0.0], [y]), bayes(Reading(kind, width), y, 0.2, 1), 0.1)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_integral():
    def log_likelihood(kind, numbers):
        flt = mj.MomentFilter(STILL, mj.Likelihood(Reading(kind, numbers[0])), parts=1)
        return flt.run(mj.Gaussian(numbers[1:2], numbers[2:, None] ** 2), [0.0], [1.0]).log_likelihood

    gradient = jax.jit(jax.grad(log_likelihood, 1))
    for kind, width in (0.0, 0.01), (0.0, 30.0), (2.0, 0.1), (3.0, 0.1):
        numbers = np.array([width, 0.2, 0.7])
        ends = [
            [bayes(Reading(kind, w), 1.0, m, s)[2] for w, m, s in numbers * (1 + step * np.eye(3))]
            for step in (1e-3, -1e-3)
        ]
        np.testing.assert_allclose(gradient(kind, numbers) * numbers, np.subtract(*ends) / 2e-3, atol=0.03)


def counts(y, x):
    return stats.poisson.logpmf(y, x[0])


@pytest.mark.parametrize("method", ["auto", pytest.param("grid", marks=pytest.mark.slow)])
def test_a_rate_that_a_guard_keeps_positive_is_weighed_inside_it(method):
    floor = system(mj.Mode(constant(0), None, [mj.Jump(mj.Plane([1]), lambda t, x, u: x + 1)]))
    flt = mj.MomentFilter(floor, mj.Likelihood(counts), method=method, **{"parts": 2} if method == "auto" else {})
    for y in 0.0, 3.0:
        assert_bayes(flt.run(prior([0.5], [1]), [0.0], [y]), bayes(counts, y, 0.5, 1, lower=1e-9))
    result = flt.run(prior([0.5], [1]), [0.0], [-1.0])
    assert not result.ok and flagged(result, mj.Status.OUTLIER).all()
    assert np.isfinite(result.mean).all() and np.isfinite(result.log_likelihood)
    assert "impossible" in flt.explain(prior([0.5], [1]), [0.0], [-1.0])


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 4])
def test_a_gaussian_likelihood_of_many_states_is_kalmans_filter_with_missing_channels_too(size):
    rng = np.random.default_rng(0)
    rows, ys = rng.normal(size=(2, size)), rng.normal(size=(30, 2))
    ys[3], ys[7, 0] = np.nan, np.nan
    walk, start = system(mj.Mode(lambda t, x, u: -x, constant(*[1] * size))), prior([0] * size, [1] * size)
    exact = mj.MomentFilter(
        walk, mj.Sensor(lambda y, x: y - rows @ x, mj.Noise.gaussian([0.01, 1.0]), outlier_probability=0)
    ).run(start, TS, ys)
    each = mj.Likelihood(lambda y, x: stats.norm.logpdf(y, rows @ x, np.array([0.01, 1])))
    result = mj.MomentFilter(walk, each, parts=1).run(start, TS, ys)
    np.testing.assert_allclose(result.mean, exact.mean, atol=0.03)
    assert result.log_likelihood == approx(exact.log_likelihood, abs=0.1)
    np.testing.assert_array_equal(flagged(result, mj.Status.MISSING), np.isnan(ys).any(1))


class Spikes(eqx.Module):
    gain: jax.Array = mj.parameter(lower=0)

    def __call__(self, y, x, *, t):
        return stats.poisson.logpmf(y, self.gain * t * jnp.exp(x[0]))

    def draw(self, key, x, *, t):
        return jax.random.poisson(key, self.gain * t * jnp.exp(x[0]))


@pytest.mark.slow
def test_counts_are_simulated_fitted_smoothed_and_checked():
    walk, start = system(mj.Mode(lambda t, x, u: -x, constant(0.5))), prior([0], [0.35])
    paths = mj.simulate(walk, mj.Likelihood(Spikes(2.0)), start, TS, key=jax.random.key(0), runs=6)
    fit = mj.fit(mj.MomentFilter(walk, mj.Likelihood(Spikes(1.0)), parts=1), start, TS, paths.ys, free=["gain"])
    assert fit.converged and abs(fit.values["gain"] - 2) < 3 * fit.stderr["gain"] < 0.7
    smoothed = fit.filter.smooth(start, TS, paths.ys[0])
    assert smoothed.ok and (smoothed.std[:-1] < smoothed.filtered.std[:-1]).all()
    assert mj.check(fit.filter, start, TS, ys=paths.ys[0], key=jax.random.key(1)).distance < 0.05


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mj.Likelihood(3), "give a function"),
        (
            lambda: mj.simulate(STILL, mj.Likelihood(counts), prior([1], [1]), TS, key=jax.random.key(0)),
            "give it `draw`",
        ),
        (lambda: mj.MomentFilter(STILL, mj.Likelihood(lambda y, x: y > x[0])).run(prior([1], [1]), TS, TS), "one real"),
        (
            lambda: mj.MomentFilter(STILL, mj.Likelihood(counts)).run(
                prior([1], [1]), TS, TS, noise=jax.vmap(mj.Noise.gaussian)(TS)
            ),
            "`noise` is for",
        ),
        (
            lambda: mj.MomentFilter(STILL, mj.Sensor(lambda y, x: (y > 0) * 1.0 - x, sensor().noise)).run(
                prior([1], [1]), TS, TS
            ),
            "use a `Likelihood`",
        ),
        (
            lambda: mj.MomentFilter(STILL, mj.Sensor(lambda y, x: jnp.maximum(y, 1) - x, sensor().noise)).run(
                prior([1], [1]), TS, TS
            ),
            r"ys\[0\].*`Likelihood`",
        ),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words), jax.numpy_dtype_promotion("standard"):
        call()
