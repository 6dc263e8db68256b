"""Input at the edges gets a right answer, a status or an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import GRID_ON_REQUEST, TS, Written, approx, ball, distance, flagged, prior, sensor, track
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import memjax as mj

Status = mj.Status
seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)


@pytest.fixture(params=GRID_ON_REQUEST)
def run(request):
    def run(ys, system=None, std=0.1, start=None, ts=TS, t0=0.0):
        flt = mj.MomentFilter(system or ball(), sensor(std), method=request.param)
        return flt.run(start or prior(), ts, ys, t0=t0)

    return run


def assert_sound(result, floor=0.0):
    assert result.ok, Status(int(np.bitwise_or.reduce(result.status)))
    assert np.isfinite(result.log_likelihood) and result.mean[:, 0].min() >= floor
    correlation = result.cov[:, 0, 1] / result.std[:, 0] / result.std[:, 1]
    assert result.std.min() > 0 and np.abs(correlation).max() < 1
    np.testing.assert_allclose(result.belief.weights.sum((1, 2)), 1, atol=1e-5)


def assert_covers(result, states, deviations=5.0, slack=0.0):
    assert (np.abs(result.mean - states)[:, 0] < deviations * result.std[:, 0] + slack).all()


def test_with_all_samples_missing_it_follows_monte_carlo(run):
    result = run(np.full(30, np.nan))
    states = mj.simulate(ball(), None, prior(), TS, key=jax.random.key(0), t0=0.0, runs=2000).states
    assert_sound(result)
    assert result.log_likelihood == 0 and flagged(result, Status.MISSING).all()
    assert (np.abs(result.mean - states.mean(0)) < 0.35 * states.std(0)).all()


@pytest.mark.slow
def test_a_single_sample_is_bayes_rule_on_the_cut_prior():
    result = mj.MomentFilter(ball(), sensor()).run(prior((0.1, 0)), [7], [0])
    exact = stats.truncnorm(-0.02 / np.sqrt(0.008), np.inf, 0.02, np.sqrt(0.008))
    np.testing.assert_allclose([result.mean[0, 0], result.std[0, 0]], [exact.mean(), exact.std()], rtol=1e-5)


@pytest.mark.parametrize("gap", [5.0, 300.0])
def test_after_a_gap_of_all_its_bounces_the_ball_is_at_rest(run, gap):
    result = run(np.where(TS < 1.05, track().ys, 0.0), ts=TS + 2 * gap * (TS > 1.05))
    assert_sound(result)
    assert result.mean[10:, 0].max() < 0.01 and flagged(result, Status.AT_REST)[15:].all()
    assert result.substeps[11:].max() < 10


def test_more_bounces_than_substeps_get_a_status():
    flt = mj.MomentFilter(ball(restitution=1, drag=0, diffusion=0), sensor())
    result = flt.run(prior(), TS + 1e5 * (TS > 2.95), np.full(30, np.nan), t0=0.0)
    assert not result.ok and flagged(result, Status.UNRESOLVED)[-1] and result.substeps.max() <= 1024


def test_a_first_sample_far_from_the_prior_is_found(run):
    start = prior((50.0, 0.0))
    data = track(start=start)
    result = run(data.ys)
    assert_sound(result)
    assert flagged(result, Status.OUTLIER)[0] and not flagged(result, Status.OUTLIER)[10:].any()
    assert np.abs(result.mean - data.states)[15:, 0].max() < 0.3


@pytest.mark.parametrize("wild", [-40.0, 1e30, np.inf, -np.inf])
@pytest.mark.parametrize("count", [1, 3])
def test_wild_samples_are_set_aside(run, wild, count):
    data, bad = track(), (np.arange(30) >= 8) & (np.arange(30) < 8 + count)
    result = run(np.where(bad, wild, data.ys))
    assert_sound(result)
    assert (flagged(result, Status.OUTLIER) == bad).all()
    assert_covers(result, data.states)
    if count == 1:
        assert distance(result, run(np.where(bad, np.nan, data.ys))) < 1e-6


@pytest.mark.parametrize(
    ("changes", "std"),
    [
        ({"diffusion": 0}, 0.1),
        ({}, 1e-7),
        ({"diffusion": 0}, 1e-5),
        ({"restitution": 0}, 0.01),
        ({"restitution": 0, "diffusion": 0}, 0.01),
        ({"restitution": 0.4, "diffusion": 0}, 0.01),
        ({"restitution": 1}, 0.1),
    ],
)
def test_extreme_parameters_still_track(run, changes, std):
    data = track(ball(**changes), std)
    result = run(data.ys, ball(**changes), std)
    assert_sound(result)
    assert not flagged(result, Status.OUTLIER).any()
    assert_covers(result, data.states, slack=0.1 * std)


@pytest.mark.parametrize("mean", [(0.0, 3.0), (0.0, -3.0), (-0.6, 3.0), (1.0, -1.0)])
def test_a_prior_on_the_guard_or_grazing_it_tracks(run, mean):
    data = track(start=prior(mean))
    result = run(data.ys, start=prior(mean))
    assert_sound(result)
    assert_covers(result, data.states, slack=0.01)


@seeded
@given(length=st.integers(-6, 6), time=st.integers(-6, 6), seed=st.integers(0, 5))
@pytest.mark.parametrize("method", GRID_ON_REQUEST)
def test_units_do_not_matter(method, length, time, seed):
    ys, metre, second = track(seed=seed).ys, 10.0**length, 10.0**time
    plain = mj.MomentFilter(ball(), sensor(), method=method).run(prior(), TS, ys, t0=0.0)
    unit = np.array([metre, metre / second])
    system = ball(gravity=9.81 * metre / second**2, drag=0.1 / second, diffusion=0.5 * metre / second**1.5)
    start = prior(unit * [1.5, 0], unit * [0.2, 0.5])
    scaled = mj.MomentFilter(system, sensor(0.1 * metre), method=method).run(start, TS * second, ys * metre, t0=0.0)
    np.testing.assert_allclose(np.asarray(scaled.mean) / unit, plain.mean, atol=1e-4)
    assert scaled.log_likelihood + 30 * np.log(metre) == approx(plain.log_likelihood, abs=1e-4)


@seeded
@given(st.floats(0, 1), st.floats(0, 2), st.floats(-3, 0), st.integers(0, 1000))
def test_mass_is_conserved_and_moments_are_those_of_a_density(restitution, diffusion, log_std, seed):
    system, std = ball(restitution=restitution, diffusion=diffusion), 10**log_std
    ys = np.where(np.random.default_rng(seed).random(30) < 0.3, np.nan, track(system, std, seed=seed).ys)
    assert_sound(mj.MomentFilter(system, sensor(std)).run(prior(), TS, ys, t0=0.0))


@jax.jit
@jax.vmap
def batch(restitution, std, variance, level, ts, ys):
    start = mj.Gaussian(jnp.array([level, 0.0]), jnp.diag(jnp.array([variance, 0.25])))
    return mj.MomentFilter(ball(restitution=restitution), sensor(std)).run(start, ts, ys, t0=0.0)


@pytest.mark.slow
@seeded
@given(st.floats(0.2, 1), st.integers(0, 1000))
def test_vmap_equals_a_loop_and_traced_faults_get_a_status(restitution, seed):
    good = [restitution, 0.1, 0.04, 1.5, TS, track(seed=seed).ys]
    faults = [
        (0, 1.5, Status.BAD_SYSTEM),
        (1, -1.0, Status.BAD_NOISE),
        (2, -1.0, Status.BAD_PRIOR),
        (3, -9.0, Status.BAD_PRIOR),
        (4, TS[::-1], Status.BAD_TIMES),
        (0, np.nan, Status.NOT_FINITE),
    ]
    rows = [good] + [[*good[:k], value, *good[k + 1 :]] for k, value, _ in faults]
    results = batch(*(np.array(column) for column in zip(*rows, strict=True)))
    alone = mj.MomentFilter(ball(restitution=restitution), sensor()).run(prior(), TS, good[5], t0=0.0)
    np.testing.assert_allclose(results.mean[0], alone.mean, atol=1e-8)
    assert results.ok.tolist() == [True] + [False] * len(faults)
    for row, (*_, status) in enumerate(faults, 1):
        assert flagged(results, status)[row].any()


def test_integers_lists_columns_and_epoch_times_are_read_alike():
    ys = np.rint(1000 * np.asarray(track().ys)).astype(int)
    flt = mj.MomentFilter(ball(gravity=98.1, drag=0.01, diffusion=16), sensor(100))
    start, ts = mj.Gaussian([1500, 0], [[40000, 0], [0, 2500]]), np.arange(1, 31)
    plain = flt.run(start, ts.astype(float), ys.astype(float), t0=0.0)
    table = pd.DataFrame({"t": ts + 1_700_000_000, "y": ys}, index=ts[::-1])
    for result in (
        flt.run(start, ts.tolist(), ys.tolist(), t0=0),
        flt.run(start, table.t, table.y, t0=1.7e9),
    ):
        np.testing.assert_allclose(result.mean, plain.mean, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", GRID_ON_REQUEST)
def test_float32_agrees_with_float64_in_any_units_and_at_epoch_times(method):
    for changes, std, metre in [
        ({}, 0.1, 1),
        ({"restitution": 0.5}, 0.004, 1e-6),
        ({"floor": -20}, 0.01, 1e6),
    ]:
        ys = np.asarray(track(ball(**changes), std).ys) * metre

        def filtered(changes=changes, std=std, metre=metre, ys=ys):
            lengths = {
                "gravity": 9.81 * metre,
                "diffusion": 0.5 * metre,
                "floor": changes.get("floor", 0) * metre,
            }
            flt = mj.MomentFilter(ball(**changes | lengths), sensor(std * metre), method=method)
            start = prior((1.5 * metre, 0), (0.2 * metre, 0.5 * metre))
            return jax.tree.map(np.asarray, flt.run(start, 1.7e9 + TS, ys, t0=1.7e9))

        double = filtered()
        with jax.enable_x64(False):
            single = filtered()
        assert single.mean.dtype == np.float32 and single.ok and distance(single, double) < 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize("x64", [True, False])
def test_ten_thousand_steps_do_not_drift(x64, optimised):
    system, ts = ball(restitution=0.9, impact_noise=1.5), 0.02 * np.arange(1, 10_001)
    data = jax.tree.map(np.asarray, mj.simulate(system, sensor(0.02), prior(), ts, key=jax.random.key(0), t0=0.0))
    with jax.enable_x64(x64):
        result = mj.MomentFilter(ball(restitution=0.9, impact_noise=1.5), sensor(0.02)).run(
            prior(), ts, data.ys, t0=0.0
        )
        assert_sound(result)
        errors = np.asarray((result.mean - data.states) / result.std)[:, 0]
    np.testing.assert_allclose(np.median(np.abs(errors).reshape(4, -1), 1), stats.norm.ppf(0.75), rtol=0.15)


def many_states(size):
    guard = mj.Plane(np.eye(size)[0], -1.0, diffusive=True)
    return Written(
        lambda: [mj.Mode(lambda t, x, u: -x, lambda t, x, u: 1 + 0 * x, [mj.Jump(guard, lambda t, x, u: 0 * x)])]
    )


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda f: f.run(prior(), TS, np.zeros(29)), ValueError, "`ys` has shape"),
        (lambda f: f.run(prior(), TS, np.zeros((30, 2))), ValueError, "channel"),
        (lambda f: f.run(prior(), TS[::-1], TS), ValueError, "backwards"),
        (lambda f: f.run(prior(), TS, None), TypeError, "propagate"),
        (lambda f: f.run(prior(), TS, TS, us=[1, 2]), ValueError, "`us` has shape"),
        (lambda f: f.run(prior(), TS, TS, noise=mj.Noise.gaussian(1)), ValueError, "`noise` has shape"),
        (lambda f: f.run(prior((-9, 0)), TS, TS), ValueError, "wholly behind"),
        (lambda f: f.run(mj.Gaussian([1], [[1]]), TS, TS), ValueError, "state"),
        (lambda f: f.run(([1, 0], np.eye(2)), TS, TS), TypeError, "`prior`"),
        (lambda f: f.predict(prior(), 0.1), TypeError, "`belief`"),
        (lambda f: f.predict(f.run(prior(), TS, TS, t0=0.0).belief, 0.1), ValueError, "pick one"),
        (lambda f: f.predict(f.run(prior(), TS, TS, t0=0.0).belief[0], -1), ValueError, "`dt`"),
        (lambda f: mj.MomentFilter(ball()).run(prior(), TS, TS), ValueError, "no sensor"),
        (
            lambda f: mj.MomentFilter(ball(), mj.Sensor(lambda y, x: y - x[2], f.sensor.noise)).run(prior(), TS, TS),
            ValueError,
            "reads past the end",
        ),
        (lambda f: mj.MomentFilter(mj.BouncingBall), TypeError, "instance"),
        (lambda f: mj.MomentFilter(ball(), order=8), ValueError, "2, 4 or 6"),
        (lambda f: mj.MomentFilter(ball(), sheets=0), ValueError, "`sheets`"),
        (lambda f: mj.MomentFilter(ball(), method="fast"), ValueError, "`method`"),
        (lambda f: mj.MomentFilter(ball(), box=3), ValueError, "two corners"),
        (lambda f: f.run(prior(), TS, TS, noise=TS), TypeError, "pass a `Noise`"),
        (lambda f: f.update(f.run(prior(), TS, TS, t0=0.0).belief[0], 1.0, noise=0.2), TypeError, "pass a `Noise`"),
        (lambda f: mj.MomentFilter(ball(), box=([0, 1], [1, 0])), ValueError, "below"),
        (lambda f: mj.MomentFilter(ball(), box=([0], [1])).propagate(prior(), TS), ValueError, "coordinates"),
        (lambda f: mj.MomentFilter(ball(), sensor(), order=4).smooth(prior(), TS, TS), ValueError, "order=2"),
        (
            lambda f: mj.MomentFilter(many_states(7), method="grid").propagate(prior([0] * 7, [1] * 7), TS),
            ValueError,
            "GiB",
        ),
    ],
)
def test_known_faults_get_an_error_that_names_them(call, error, words):
    with pytest.raises(error, match=words):
        call(mj.MomentFilter(ball(), sensor()))


@pytest.mark.parametrize("restitution", [0.3, 0.7])
def test_a_ball_at_rest_keeps_the_hops_that_noise_feeds(restitution):
    system, start = ball(restitution=restitution), prior((0.01, 0.0), (1e-3, 1e-2))
    states = np.concatenate([track(system, 0.1, start, seed).states[10:] for seed in range(160)])
    result = mj.MomentFilter(system, sensor()).run(start, TS, np.full(30, np.nan), t0=0.0)
    assert flagged(result, mj.Status.AT_REST)[-1]
    # The mean of 3,200 heavy-tailed heights is known to about 4 %.
    np.testing.assert_allclose(
        [result.mean[-1, 0], result.std[-1, 1]], [states[:, 0].mean(), states[:, 1].std()], rtol=0.25
    )
