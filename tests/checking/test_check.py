"""The check passes exact filters and names the faults of wrong ones."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import memjax as mj
from memjax.checking._distance import measure
from memjax.checking._particles import Model, particle_filter
from memjax.checking._scores import score
from memjax.checking._verdict import judge, judge_gap
from memjax.filtering._engine import Inputs

KEY, TS = jax.random.key(0), np.arange(1.0, 6.0)
PRIOR = mj.Gaussian([0.0], [[1.0]])
SENSOR = mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.5))


class Walk(mj.AbstractSystem):
    growth: jax.Array = mj.parameter(0.0)

    state_names = ("place",)

    def modes(self):
        return [mj.Mode(lambda t, x, u: u + self.growth * x**3, lambda t, x, u: jnp.ones(1))]


def check(sensor=SENSOR, growth=0.0, **options):
    return mj.check(
        mj.MomentFilter(Walk(growth), sensor, parts=1), PRIOR, TS, key=KEY, t0=0.0, us=np.cos(TS), **options
    )


def verdict(errors, std=1.0, *, modes=0, stated=1.0, status=0, lost=0):
    """Judge a filter of one state that makes these errors, of the shape (runs, times)."""
    ones = np.ones(errors.shape)
    shares = np.stack([stated * ones, (1 - stated) * ones], -1)
    scores = score(ones[..., None], modes * ones.astype(int), 1 + errors[..., None], (std * ones)[..., None], shares)
    return judge(scores, ["speed"], status * ones.astype(int), lost, 4)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def test_a_linear_filter_passes_with_the_deviations_of_a_kalman_filter():
    found, variance, variances = check(), 1.0, []
    for _ in TS:
        variance = 1 / (1 / (variance + 1) + 1 / 0.25)
        variances.append(variance)
    assert found.ok and found.remedy == "" and "place" in str(found) and "consistent" in str(found)
    np.testing.assert_allclose(found.deviation, np.sqrt(np.mean(variances)), rtol=1e-6)
    # Three standard errors of 1,000 almost independent errors.
    np.testing.assert_allclose(found.error, found.deviation, rtol=0.07)
    np.testing.assert_allclose(found.coverage, 0.9, atol=0.03)
    np.testing.assert_allclose(found.figure().axes[0].lines[1].get_ydata(), np.sqrt(variances), rtol=1e-6)


def test_without_a_sensor_the_prediction_is_checked():
    found = check(None)
    assert found.ok
    np.testing.assert_allclose(found.deviation, np.sqrt(np.mean(1 + TS)), rtol=1e-6)


def test_paths_that_blow_up_are_reported():
    with pytest.raises(RuntimeError, match="runs could not be simulated"):
        check(growth=1.0)


def test_exact_filters_pass_even_with_one_independent_error_a_run():
    assert sum(verdict(np.repeat(normal(200, 1, seed=seed), 5, 1)).ok for seed in range(300)) >= 298


def test_an_exact_belief_with_two_peaks_passes():
    upper = np.random.default_rng(0).random((200, 20)) < 0.25
    assert verdict(0.25 - upper, np.sqrt(0.25 * 0.75)).ok


def test_a_state_that_is_known_exactly_passes():
    assert verdict(np.full((200, 5), 2e-16), 0.0).ok


@pytest.mark.parametrize(
    ("errors", "options", "finding", "remedy"),
    [
        (1.5 * normal(200, 50), {}, "is too sure of speed, whose errors are 1.50", "`parts` from 4 to 16"),
        (0.5 * normal(200, 50), {}, "is too unsure of speed", "`max_step`"),
        (0.4 + 0.9 * normal(200, 50), {}, "is biased in speed, by +0.4", "`parts`"),
        (normal(200, 2), {"std": np.array([0.05, 1.4])}, "intervals hold the truth 5", "`parts`"),
        (normal(200, 5), {"modes": normal(200, 5, seed=1) > 0, "stated": 0.9}, "likeliest 90%", "`parts`"),
        (2 * normal(200, 5), {"status": mj.Status.COARSE.value}, "too sure", "`COARSE` in 1000 of 1000"),
        (normal(200, 5), {"status": mj.Status.UNRESOLVED.value}, "200 runs, with UNRESOLVED", "`max_substeps`"),
        (normal(197, 5), {"lost": 3}, "3 of 200 runs could not be simulated", "`simulate"),
        (np.where(np.arange(200)[:, None] == 0, 30, normal(200, 5)), {}, "may be too sure", "`runs=800`"),
    ],
)
def test_each_fault_is_named_with_its_remedy(errors, options, finding, remedy):
    found = verdict(errors, **options)
    assert not found.ok and finding in found.finding and remedy in found.remedy


def test_the_scores_and_their_standard_errors_are_those_of_a_gaussian():
    errors = np.repeat(2 * normal(20_000, 1, 1), 3, 1)
    scores = score(0 * errors, np.zeros((20_000, 3), int), errors, np.ones_like(errors), np.ones_like(errors))
    np.testing.assert_allclose(scores.log_ratio, [[np.log(2)], [40_000**-0.5]], rtol=0.04)
    np.testing.assert_allclose(scores.coverage.value, 2 * stats.norm.cdf(1.645 / 2) - 1, atol=0.01)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`runs`"):
        check(runs=5)
    with pytest.raises(TypeError, match="`flt`"):
        mj.check(Walk(), PRIOR, TS, key=KEY)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda growth: check(growth=growth))(0.0)


YS = np.array([0.7, np.nan, -1.5, 60.0, -1.1])


def kalman(ys, noise=0.25):
    """Filter the walk, and give the means, the variances and each sample's log density. NaN is skipped."""
    mean, variance, rows = 0.0, 1.0, []
    for y, u in zip(ys, np.cos(TS), strict=True):
        mean, variance, log_density = mean + u, variance + 1, 0.0
        if np.isfinite(y):
            log_density, gain = stats.norm.logpdf(y, mean, (variance + noise) ** 0.5), variance / (variance + noise)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        rows.append((mean, variance, log_density))
    return np.transpose(rows)


def test_the_particles_match_a_kalman_filter_through_a_gap_and_an_outlier():
    found, (mean, variance, _) = check(ys=YS), kalman(np.where(YS > 50, np.nan, YS))
    assert found.ok and found.remedy == "" and "agrees" in str(found) and "But" not in str(found)
    # Three times the noise that the check aims at.
    assert found.distance < 0.12 and abs(found.log_likelihood_gap) < 0.2
    np.testing.assert_allclose(found.error, np.sqrt(variance.mean()), rtol=0.08)
    np.testing.assert_allclose(found.coverage, 0.9, atol=0.03)
    np.testing.assert_allclose(found.figure().axes[0].lines[1].get_ydata(), mean, atol=0.15)


def test_padding_at_the_end_of_a_recording_does_not_count():
    flt, ts = mj.MomentFilter(Walk(), SENSOR), np.array([1.0, 2, 2, 2, 2])
    found = mj.check(flt, PRIOR, ts, key=KEY, t0=0.0, us=np.cos(TS), ys=np.where(TS > 1, np.nan, YS))
    np.testing.assert_allclose(found.deviation, np.sqrt(kalman(YS)[1, :2].mean()), rtol=1e-6)


def against_particles(ys, std=0.5, shift=0.0):
    """Judge the exact filter of the walk, with its mean shifted by so many deviations."""
    sensor = eqx.tree_at(lambda sensor: sensor.noise.std, SENSOR, jnp.asarray(std, float))
    flt, (mean, variance, log_densities) = mj.MomentFilter(Walk(), sensor), kalman(ys, std**2)
    stated = np.sqrt(variance)[:, None]
    result = SimpleNamespace(mean=mean[:, None] + shift * stated, std=stated, log_likelihoods=log_densities)
    inputs = flt._series(PRIOR, TS, ys, 0.0, np.cos(TS), None).inputs
    gap = measure(Model(flt.system, flt.sensor, PRIOR, None), inputs, result, KEY)
    return gap, judge_gap(gap, stated, ["place"], TS, np.zeros(5, int), 4)


def test_a_known_distance_is_found_with_more_particles_for_a_sharper_sensor():
    (blunt, _), (sharp, found) = (against_particles(np.sin(TS), std, 0.5) for std in (1.0, 0.05))
    np.testing.assert_allclose([blunt.distances, sharp.distances], 0.5, atol=0.06)
    assert sharp.size > blunt.size and sharp.noise <= 0.04
    assert abs(sharp.log_likelihood) < 0.2
    assert not found.ok and "in place" in found.finding and found.remedy == "Raise `parts` from 4 to 16."


@pytest.mark.parametrize("std", [1e-4, 1e-8])
def test_particles_that_miss_the_samples_say_so_and_do_not_blame_the_filter(std, monkeypatch):
    monkeypatch.setattr("memjax.checking._distance._MOST_PARTICLES", 4096)
    found = against_particles(np.sin(TS), std)[1]
    assert not found.ok and "cannot tell" in found.finding and "parts" not in found.remedy


def test_particles_that_blow_up_are_reported():
    # Paths from above 4.1 blow up within an interval. The samples keep the filter's mean below that.
    found = check(growth=0.03, ys=np.sin(TS) + 2)
    assert not found.ok and "could not be followed" in found.verdict


def test_two_channels_that_see_the_mode_are_weighed_by_bayes_rule():
    class Either(mj.AbstractSystem):
        def modes(self):
            return [mj.Mode(lambda t, x, u: 0 * x)] * 2

    sensor = mj.Sensor(lambda y, x, *, mode: jnp.log(y) - x - mode, mj.Noise.gaussian([1.0, 1.0]))
    prior = mj.Gaussian([0.0], [[1.0]], mode_probabilities=[0.5, 0.5])
    # The second row has one wild channel, and the third one that is missing.
    ys = np.exp([[0.3, 1.2], [0.9, 90.0], [np.nan, 0.4]])
    inputs = Inputs(np.zeros(()), np.zeros(3), ys, None, None)
    found = particle_filter(Model(Either(), sensor, prior, None), inputs, KEY, 8192)
    x, width = np.linspace(-6, 6, 601, retstep=True)
    logs = np.array([0.3, 1.2, 0.9, 0.4])[:, None, None]
    mass = np.cumprod(stats.norm.pdf(logs, x + np.arange(2)[:, None]) / np.exp(logs), 0).mean(1) * stats.norm.pdf(x)
    np.testing.assert_allclose(found.mean[:, 0], (mass @ x / mass.sum(1))[1:], atol=0.04)
    totals = np.log(mass.sum(1) * width)
    np.testing.assert_allclose(found.log_densities[::2], [totals[1], totals[3] - totals[2]], atol=0.05)
    np.testing.assert_allclose(found.outlier, [0, 1, 0], atol=1e-9)
