"""The likelihood of observed jumps, against first-passage laws that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import TS, ball, flagged, prior, sensor
from scipy import stats

import memjax as mj

START = mj.Gaussian([0.0], [[1e-8]])


class Decision(mj.AbstractSystem):
    """Brownian motion with drift, which stops at 1 or at `-depth`."""

    drift: jax.Array = mj.parameter(1.0)
    depth: jax.Array = mj.parameter(50.0)

    def modes(self):
        exits = [mj.Jump(mj.Plane([sign], -far, diffusive=True), to=1) for sign, far in ((-1, 1), (1, self.depth))]
        moving = mj.Mode(lambda t, x, u: self.drift + 0 * x, lambda t, x, u: jnp.ones(1), exits)
        return [moving, mj.Mode(lambda t, x, u: 0 * x)]


@jax.jit
def log_densities(system, times, which):
    def one(time):
        events = mj.Events(time[None], which=which)
        result = mj.MomentFilter(system, sheets=1).run(START, time[None], None, t0=0.0, events=events)
        return result.log_likelihood, result.ok

    return jax.lax.map(one, times)


def navarro_fuss(times, drift, below, width):
    """The density of the time at which the lower threshold is hit: Navarro and Fuss (2009), equation 1."""
    k, w = np.arange(1, 400)[:, None], below / width
    series = np.sum(k * np.exp(-((k * np.pi) ** 2) * times / (2 * width**2)) * np.sin(k * np.pi * w), 0)
    return np.pi / width**2 * np.exp(-drift * below - drift**2 * times / 2) * series


@pytest.mark.parametrize("drift", [0.5, 1.0, 8.0])
def test_one_threshold_gives_the_inverse_gaussian_law(drift):
    law = stats.invgauss(1 / drift)
    times = law.ppf(np.linspace(0.01, 0.99, 12))
    logs, ok = log_densities(Decision(drift), times, 0.0)
    assert ok.all()
    np.testing.assert_allclose(logs, law.logpdf(times), atol=0.04)


def test_a_threshold_that_the_drift_leads_away_from_has_its_tiny_flux():
    times = np.linspace(0.07, 0.5, 12)
    exact = -((1 + 2 * times) ** 2) / (2 * times) - np.log(2 * np.pi * times**3) / 2
    np.testing.assert_allclose(log_densities(Decision(-2.0), times, 0.0)[0], exact, atol=0.04)


@pytest.mark.parametrize(("drift", "depth"), [(0.0, 1.0), (1.0, 1.0), (-0.7, 0.5), (2.0, 0.6), (0.3, 0.2)])
@pytest.mark.parametrize("which", [0.0, 1.0])
def test_two_thresholds_give_the_series_of_navarro_and_fuss(drift, depth, which):
    law = (drift, depth, 1 + depth) if which else (-drift, 1, 1 + depth)
    fine = np.linspace(0.001, 12, 12000)
    total = np.cumsum(np.maximum(navarro_fuss(fine, *law), 0))
    times = np.interp(np.linspace(0.01, 0.99, 12), total / total[-1], fine)
    logs, ok = log_densities(Decision(drift, depth), times, which)
    assert ok.all()
    np.testing.assert_allclose(logs, np.log(navarro_fuss(times, *law)), atol=0.06)


class Clicks(mj.AbstractSystem):
    rate: jax.Array = mj.parameter(2.0, lower=0)

    def modes(self):
        return [mj.Mode(lambda t, x, u: 0 * x, None, [mj.Jump(mj.Rate(lambda t, x, u: self.rate))])]


def test_a_constant_rate_gives_poissons_likelihood_and_its_gradient():
    def log_likelihood(rate):
        events = mj.Events([0.3, 0.45, 2.0, np.nan])
        return mj.MomentFilter(Clicks(rate)).run(START, [1.0, 3.0], None, t0=0.0, events=events).log_likelihood

    np.testing.assert_allclose(jax.value_and_grad(log_likelihood)(2.0), [3 * np.log(2) - 6, 3 / 2 - 3], atol=0.02)


def test_a_batch_of_lists_of_different_lengths():
    lists = [mj.Events([0.3, 0.45, 2.0]), mj.Events([1.0]), mj.Events([])]
    result = mj.run_batch(mj.MomentFilter(Clicks()), START, [1.0, 3.0], None, t0=0.0, events=lists)
    np.testing.assert_allclose(result.log_likelihood, np.array([3, 1, 0]) * np.log(2) - 6, atol=0.02)


@pytest.mark.slow
def test_heard_impacts_sharpen_a_noisy_track():
    flt, start = mj.MomentFilter(ball(), sensor(0.3)), prior()
    runs = mj.simulate(ball(), sensor(0.3), start, TS, key=jax.random.key(0), t0=0.0, runs=40, max_jumps=40)
    early = slice(18)
    times = np.where(runs.jump_times < TS[early][-1], runs.jump_times, np.nan)[:, :5]
    result = mj.run_batch(flt, start, TS[early], runs.ys[:, early], t0=0.0, events=mj.Events(times))
    errors = np.asarray(result.mean - runs.states[:, early])[:, 8:]
    assert result.ok.all() and not flagged(result, mj.Status.OUTLIER).any()
    deaf = mj.run_batch(flt, start, TS[early], runs.ys[:, early], t0=0.0).mean - runs.states[:, early]
    assert np.mean(errors**2) < np.mean(deaf[:, 8:] ** 2) / 2
    np.testing.assert_allclose(np.sqrt(np.mean((errors / np.asarray(result.std)[:, 8:]) ** 2, (0, 1))), 1, atol=0.25)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (lambda: mj.Events([-1.0]), "not after the prior's time"),
        (lambda: mj.Events([1.0, 1.0]), "two are at one time"),
        (lambda: mj.Events([4.0]), "after the last"),
        (lambda: mj.Events([1.0], jumps=[(0, 1)]), "choose among"),
        (lambda: mj.Events([1.0], which=3), "`which`"),
        (lambda: mj.Events([1.0], std=-1), "`std`"),
    ],
)
def test_bad_events_get_an_error_that_names_the_cause(events, words):
    with pytest.raises(ValueError, match=words):
        mj.MomentFilter(Clicks()).run(START, [1.0, 3.0], None, t0=0.0, events=events())


def test_a_wrong_place_of_a_jump_is_named_even_where_the_times_are_traced():
    flt, events = mj.MomentFilter(Clicks()), mj.Events([1.0], which=3)
    with pytest.raises(ValueError, match="`which`"):
        jax.eval_shape(lambda ts: flt.run(START, ts, None, t0=0.0, events=events), np.array([1.0, 3.0]))
