"""`fit` against the exact likelihood of a linear system. Nearly all tests share one compiled program."""

import pickle

import jax
import numpy as np
import optax
import pandas
import pytest
from scipy import optimize

import memjax as mj
from memjax.filtering.batch._chunks import _slot
from tests.learning.relaxing import TS, draw, kalman, make_filter, make_prior

FREE = ["rate", "level", "diffusion", "std"]
YS = draw(6)


def exact(log_likelihood, start):
    """Maximise with SciPy, and invert second differences of the value."""
    options = dict(xatol=1e-7, fatol=1e-10, maxiter=10_000, maxfev=10_000, adaptive=True)
    best = optimize.minimize(lambda x: -log_likelihood(x), start, method="Nelder-Mead", options=options).x
    steps = 1e-4 * np.eye(len(best))

    def second(a, b):
        return sum(s * t * log_likelihood(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8

    return best, np.linalg.inv([[-second(a, b) for a in steps] for b in steps])


@pytest.fixture(scope="module")
def reference():
    return exact(lambda x: kalman(TS, YS, **dict(zip(FREE, x, strict=True)))[0].sum(), [1, 1, 0.5, 0.1])


def flat(named):
    return np.concatenate([np.ravel(value) for value in named.values()])


def assert_matches(fit, best, covariance, units=1.0):
    stderr = np.sqrt(np.diag(covariance))
    assert fit.converged
    # The search stops within a fifth of a standard error, and its differences span half of one.
    assert np.all(np.abs(flat(fit.values) / units - best) < 0.2 * stderr)
    np.testing.assert_allclose(flat(fit.stderr) / units, stderr, rtol=0.06)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(stderr, stderr), atol=0.05)


def test_estimates_and_errors_are_those_of_the_exact_likelihood(reference):
    fit = mj.fit(make_filter(), make_prior(), TS, YS, t0=0.0, free=FREE)
    assert_matches(fit, *reference)
    assert fit.names == tuple(FREE)
    assert fit.warnings == fit.undetermined == fit.at_bound == ()
    assert fit.log_likelihood == pytest.approx(kalman(TS, YS, **fit.values)[0].sum(), abs=0.01)
    assert fit.filter.system.target.level == fit.values["level"]
    assert fit.filter.sensor.noise.std == fit.values["std"]
    assert np.std(fit.innovations) == pytest.approx(1, abs=0.05)
    assert str(fit).splitlines()[1].split() == [
        "rate",
        f"{fit.values['rate']:.2f}",
        f"{fit.stderr['rate']:.2f}",
    ]


@pytest.mark.parametrize(
    "start",
    [(5, 5, 2.5, 0.5), (0.2, 0.2, 0.1, 0.02), (5, 0, 0, 0.02), (0, 0, 0, 1e-4), (0.2, 5, 0.1, 0.5)],
)
def test_poor_starts_and_starts_on_a_bound_reach_the_maximum(reference, start):
    assert_matches(mj.fit(make_filter(*start), make_prior(), TS, YS, t0=0.0, free=FREE), *reference)


@pytest.mark.parametrize(("length", "time"), [(1e-6, 1e3), (1e6, 1e-3)])
def test_units_do_not_matter(reference, length, time):
    flt, prior = make_filter(3 / time, 0, 0, 0.3 * length), make_prior(3 * length, 0.04 * length**2)
    fit = mj.fit(flt, prior, TS * time, YS * length, t0=0.0, free=FREE)
    assert_matches(fit, *reference, units=np.array([1 / time, length, length / time**0.5, length]))


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "line search"])
def test_any_optax_optimiser_can_be_passed(reference, optimizer):
    flt = make_filter(2, 0.5, 1, 0.2)
    assert_matches(mj.fit(flt, make_prior(), TS, YS, t0=0.0, free=FREE, optimizer=optimizer), *reference)


def test_other_values_data_lengths_and_free_names_compile_nothing():
    mj.fit(make_filter(), make_prior(), TS, YS, t0=0.0, free="rate")
    programs = _slot.cache_info().misses
    mj.fit(make_filter(2), make_prior(2.5), TS[:23], YS[0, :23], free=["rate", "prior.mean"])
    assert _slot.cache_info().misses == programs > 0


def test_recordings_of_different_lengths_each_have_their_own_start():
    lengths, origins = [30, 17, 24], 1.7e9 + np.array([0.0, 50.0, 99.0])
    ys = [y[:n] for y, n in zip(draw(3, mean=np.array([3, -2, 5])), lengths, strict=True)]
    ts = [origin + TS[:n] for origin, n in zip(origins, lengths, strict=True)]
    fit = mj.fit(make_filter(), [make_prior(0.0)] * 3, ts, ys, t0=origins, free=["rate", "prior.mean[0]"])

    def log_likelihood(x):
        return sum(kalman(TS[: len(y)], y, rate=x[0], mean=m)[0] for y, m in zip(ys, x[1:], strict=True))

    assert_matches(fit, *exact(log_likelihood, [1, 3, -2, 5]))
    assert [prior.mean[0] for prior in fit.prior] == list(fit.values["prior.mean[0]"])
    assert [len(row) for row in fit.innovations] == [len(row) for row in fit.outliers] == lengths


def test_a_shared_prior_is_learned():
    ys = draw(20, variance=0.5)
    fit = mj.fit(make_filter(), make_prior(0, 5), TS, ys, t0=0.0, free=["prior.mean", "prior.cov"])
    best, covariance = exact(lambda x: kalman(TS, ys, mean=x[0], variance=x[1])[0].sum(), [3, 0.5])
    assert_matches(fit, best, covariance)
    assert fit.names == ("prior.mean[0]", "prior.cov[0, 0]")
    np.testing.assert_array_equal(fit.prior.cov, fit.values["prior.cov"])


def test_a_bound_holds_and_is_reported():
    with pytest.warns(mj.FitWarning, match="bound of rate"):
        fit = mj.fit(
            make_filter(0.3),
            make_prior(),
            TS,
            YS,
            t0=0.0,
            free=["rate", "level"],
            bounds={"rate": (None, 0.4)},
        )
    best, _ = exact(lambda x: kalman(TS, YS, rate=0.4, level=x[0])[0].sum(), [1])
    assert fit.converged and fit.at_bound == ("rate",) and fit.values["rate"] == 0.4
    assert fit.values["level"] == pytest.approx(best[0], abs=0.2 * fit.stderr["level"])


def test_a_diffusion_that_is_not_there_ends_at_zero():
    # Noise a little below the sensor's leaves no variance for a diffusion to explain.
    ys = draw(6, seed=1, diffusion=0, std=0.095)
    assert kalman(TS, ys, diffusion=0)[0].sum() > kalman(TS, ys, diffusion=0.005)[0].sum()
    with pytest.warns(mj.FitWarning, match="bound of diffusion"):
        fit = mj.fit(make_filter(), make_prior(), TS, ys, t0=0.0, free="diffusion")
    assert fit.converged and fit.values["diffusion"] < 0.1 * fit.stderr["diffusion"] < 0.01


def test_undetermined_parameters_are_named_and_leave_the_others_errors_right(reference):
    # Only the product of `level` and `gain` matters. The shift keeps it away from its saddle at zero.
    flt, prior = make_filter(level=6), make_prior(8)
    with pytest.warns(mj.FitWarning, match="cannot determine level, gain, unused"):
        fit = mj.fit(flt, prior, TS, YS + 5, t0=0.0, free=[*FREE, "gain", "unused"])
    assert fit.converged and fit.undetermined == ("level", "gain", "unused")
    assert all(fit.stderr[name] == np.inf for name in fit.undetermined)
    assert fit.stderr["rate"] == pytest.approx(reference[1][0, 0] ** 0.5, rel=0.06)
    assert np.isfinite(fit.correlation).all()


def test_a_sensor_without_noise_ends_at_its_bound_and_leaves_the_others_errors():
    ys = draw(6, seed=5, std=0)
    assert kalman(TS, ys, std=0)[0].sum() > kalman(TS, ys, std=0.01)[0].sum()
    with pytest.warns(mj.FitWarning, match="bound of std"):
        fit = mj.fit(make_filter(), make_prior(), TS, ys, t0=0.0, free=FREE)
    best, covariance = exact(lambda x: kalman(TS, ys, 0, 0, *x, std=0)[0].sum(), [1, 1, 0.5])
    assert fit.converged and fit.at_bound == ("std",) and 0 < fit.stderr["std"] < 0.1
    assert np.all(np.abs(flat(fit.values)[:3] - best) < 0.2 * flat(fit.stderr)[:3])
    np.testing.assert_allclose(flat(fit.stderr)[:3], np.sqrt(np.diag(covariance)), rtol=0.06)


@pytest.mark.filterwarnings("ignore::memjax.FitWarning")
def test_on_samples_with_no_noise_at_all_the_search_ends():
    ys = draw(2, diffusion=0, std=0, variance=0)
    fit = mj.fit(make_filter(1.3, 0.7), make_prior(), TS, ys, t0=0.0, free=FREE)
    np.testing.assert_allclose(flat(fit.values), [1, 1, 0, 0], atol=1e-3)
    assert fit.steps < 100 and 0 < fit.stderr["rate"] < 1e-3


def test_many_parameters_go_by_the_reverse_pass(reference, monkeypatch):
    monkeypatch.setattr("memjax.learning._scores._MOST_COLUMNS", 3)
    assert_matches(mj.fit(make_filter(2, 0.5, 1, 0.2), make_prior(), TS, YS, t0=0.0, free=FREE), *reference)


def test_each_label_gets_its_own_value_beside_known_ones():
    labels, stds = np.array(["wet", "dry", "wet", "dry", "wet", "damp"]), np.linspace(0.1, 0.2, 6)
    group = np.array([2, 1, 2, 1, 2, 0])
    ys = draw(6, level=1.0 + group, std=stds)
    options = dict(free=["rate", "level"], by={"level": labels}, known={"noise.std": stds})
    fit = mj.fit(make_filter(), make_prior(), TS, ys, t0=0.0, **options)

    def log_likelihood(x):
        return sum(kalman(TS, y, rate=x[0], level=x[1 + k], std=s)[0] for y, k, s in zip(ys, group, stds, strict=True))

    assert_matches(fit, *exact(log_likelihood, [1, 1, 2, 3]))
    assert fit.filter.system.target.level == fit.values["level"][2] and fit.filter.sensor.noise.std == stds[0]


def test_more_groups_take_no_more_evaluations():
    levels = np.linspace(0, 3, 30)
    ys, options = draw(30, level=levels), dict(t0=0.0, free=["rate", "level"])
    few, many = (
        mj.fit(make_filter(), make_prior(), TS, ys, by={"level": np.arange(30) // n}, **options) for n in (3, 1)
    )
    assert many.converged and many.evaluations < 1.5 * few.evaluations
    assert np.std((many.values["level"] - levels) / many.stderr["level"]) == pytest.approx(1, abs=0.3)


def test_the_criteria_and_the_table_follow_from_the_fit():
    fit = mj.fit(make_filter(), make_prior(), TS, YS, t0=0.0, free=FREE)
    assert (fit.aic, fit.bic) == pytest.approx(4 * np.array([2, np.log(YS.size)]) - 2 * fit.log_likelihood)
    table = pandas.DataFrame(pickle.loads(pickle.dumps(fit)).table()).set_index("parameter")
    assert table["value"].to_dict() == fit.values and table["stderr"].to_dict() == fit.stderr
    assert not table["undetermined"].any()


def test_a_profile_ends_where_the_exact_one_has_fallen_enough_and_compiles_nothing():
    fit = mj.fit(make_filter(), make_prior(), TS, YS[0], t0=0.0, free=["rate", "diffusion"])
    programs, profile = _slot.cache_info().misses, fit.profile("system.diffusion")
    for end in profile.interval:
        top = optimize.minimize_scalar(lambda x, d=end: -kalman(TS, YS[0], rate=x, diffusion=d)[0], bounds=(0.1, 5))
        assert fit.log_likelihood + top.fun == pytest.approx(1.92, abs=0.02)
    assert profile.open == (False, False) and _slot.cache_info().misses == programs
    np.testing.assert_array_equal(profile.figure().axes[0].lines[0].get_xdata(), profile.values)
    with pytest.raises(ValueError, match=r"not one number of the fit.*rate, diffusion"):
        fit.profile("level")


def test_a_profile_tells_which_sides_are_open():
    with pytest.warns(mj.FitWarning):
        fit = mj.fit(make_filter(), make_prior(), TS, draw(2, 1, diffusion=0), t0=0.0, free=["diffusion", "unused"])
    low, flat = fit.profile("diffusion"), fit.profile("unused")
    assert low.open == (True, False) and low.interval[0] == 0 < low.interval[1] < 0.2 and "open below" in str(low)
    assert flat.open == (True, True) and flat.interval == (0, 1)


def test_starts_are_counted_and_repeat(reference):
    first, second = (mj.fit(make_filter(3), make_prior(), TS, YS, t0=0.0, free=FREE, starts=4) for _ in range(2))
    assert_matches(first, *reference)
    assert first.values == second.values and f"{first.reached} of 4 starts" in str(first) and first.reached >= 2


def test_a_fit_that_hardly_moves_and_misfits_suggests_starts_first():
    level = optimize.minimize_scalar(lambda x: -kalman(TS, YS, level=x, diffusion=0.2)[0].sum()).x
    with pytest.warns(mj.FitWarning):
        fit = mj.fit(make_filter(level=level, diffusion=0.2), make_prior(), TS, YS, t0=0.0, free="level")
    assert "`starts`" in fit.warnings[0] and "does not fit" in fit.warnings[1]


def test_running_out_of_steps_is_reported():
    with pytest.warns(mj.FitWarning) as caught:
        fit = mj.fit(make_filter(5, 5, 2.5, 0.5), make_prior(), TS, YS, t0=0.0, free=FREE, max_steps=1)
    assert not fit.converged and fit.steps == 1 and "did not converge in 1 steps" in fit.warnings[0]
    assert tuple(str(warning.message) for warning in caught) == fit.warnings


def test_glitches_are_listed_and_do_not_bias_the_fit(reference):
    ys = YS.copy()
    ys[1, 7], ys[4, 20] = 60, -25
    with pytest.warns(mj.FitWarning, match="2 of 180 samples"):
        fit = mj.fit(make_filter(3, 0, 0.1, 0.3), make_prior(), TS, ys, t0=0.0, free=FREE)
    assert np.argwhere(fit.outliers).tolist() == [[1, 7], [4, 20]]
    assert np.all(np.abs(flat(fit.values) - reference[0]) < flat(fit.stderr))


def test_a_wrong_model_draws_a_warning():
    with pytest.warns(mj.FitWarning, match="does not fit") as caught:
        mj.fit(make_filter(diffusion=0.05), make_prior(), TS, YS, t0=0.0, free="level")
    text = " ".join(str(warning.message) for warning in caught)
    assert "times the size" in text and "correlated" in text


def test_progress_is_shown_only_on_request(capsys):
    mj.fit(make_filter(), make_prior(), TS, YS, t0=0.0, free="rate")
    assert capsys.readouterr() == ("", "")
    mj.fit(make_filter(), make_prior(), TS, YS, t0=0.0, free="rate", progress=True)
    assert "evaluations" in capsys.readouterr().err


def test_a_modules_name_frees_every_array_in_it():
    with pytest.warns(mj.FitWarning, match="cannot determine"):
        fit = mj.fit(make_filter(), make_prior(), TS, YS, t0=0.0, free=["target"], bounds={"target": (0, 9)})
    assert list(fit.values) == ["target.level", "target.gain", "target.unused"]
    best, _ = exact(lambda x: kalman(TS, YS, level=x[0])[0].sum(), [1])
    assert fit.values["target.level"] * fit.values["target.gain"] == pytest.approx(best[0], abs=0.02)


def test_ctrl_c_gives_the_best_values_so_far():
    adam, steps = optax.adam(0.1), iter(range(5, -1, -1))

    def update(*arguments):
        if not next(steps):
            raise KeyboardInterrupt
        return adam.update(*arguments)

    optimizer = optax.GradientTransformation(adam.init, update)
    with pytest.raises(KeyboardInterrupt, match=r"best values so far.*rate=") as stop:
        mj.fit(make_filter(1.4), make_prior(), TS, YS, t0=0.0, free="rate", optimizer=optimizer)
    assert stop.value.log_likelihood == pytest.approx(kalman(TS, YS, **stop.value.values)[0].sum(), abs=0.01)
    assert stop.value.log_likelihood > kalman(TS, YS, rate=1.4)[0].sum()


@pytest.mark.exhaustive
def test_controls_and_changing_noise_in_float32():
    us, stds = np.sin(3 * TS), np.linspace(0.1, 0.2, len(TS))
    ys = YS + 0.3 * np.sin(3 * TS - 1.2)

    def log_likelihood(x):
        return kalman(TS, ys, us=us, std=stds, rate=x[0], level=x[1], diffusion=x[2])[0].sum()

    with jax.enable_x64(False):
        noise = jax.vmap(mj.Noise.gaussian)(stds)
        flt = make_filter(3, 0, 0)
        fit = mj.fit(flt, make_prior(), 1.7e9 + TS, ys, t0=1.7e9, us=us, noise=noise, free=FREE[:3])
    assert fit.filter.system.rate.dtype == np.float32
    assert_matches(fit, *exact(log_likelihood, [1, 1, 0.5]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (dict(free=["rat"]), ValueError, "Did you mean 'rate'.*system.target.level, "),
        (dict(free=["mean"]), ValueError, "ambiguous.*prior.mean"),
        (dict(free=[]), ValueError, "list of the names"),
        (dict(free=[3]), TypeError, "use names"),
        (dict(free=["prior.mean[1]"]), ValueError, "out of range"),
        (dict(free=["rate", "system.rate"]), ValueError, "overlap"),
        (dict(bounds={"level": (0, 1)}), ValueError, "not in `free`"),
        (dict(bounds={"rate": (2, 3)}), ValueError, "outside its bounds"),
        (dict(bounds={"rate": (-2, -1)}), ValueError, "no room"),
        (dict(bounds={"rate": 2}), ValueError, r"\(lower, upper\)"),
        (dict(bounds=(0, 1)), TypeError, "dict"),
        (dict(optimizer=optax.adam), TypeError, "optax optimiser"),
        (dict(max_steps=-1), ValueError, "max_steps"),
        (dict(starts=0), ValueError, "`starts` is 0"),
        (dict(by={"rate": [0, 1]}), ValueError, "'rate' has 2 labels, but there are 6"),
        (dict(by={"rate": [0, 1, np.nan, 0, 1, 0]}), ValueError, "Recording 2: its label"),
        (dict(by={"rate": [0, 1, "a", 0, 1, 0]}), TypeError, "cannot be sorted"),
        (dict(by={"level": range(6)}), ValueError, "`by` names 'level', which is not in `free`"),
        (dict(known={"rate": np.ones(6)}), ValueError, "'rate' in `free` and 'rate' in `known` overlap"),
        (dict(ys=np.nan * YS), ValueError, "Every sample"),
        (dict(ts=[TS] * 5 + [TS[::-1]]), ValueError, "Recording 5: Times go backwards"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        mj.fit(make_filter(), make_prior(), **dict(ts=TS, ys=YS, t0=0.0, free=["rate"]) | changes)
