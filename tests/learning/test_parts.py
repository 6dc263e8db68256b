"""The parts of `fit` that need no filter: names, constraints, the search on closed forms, and diagnostics."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import memjax as mj
from memjax.filtering.batch._known import Known
from memjax.filtering.batch._names import Model
from memjax.learning._diagnostics import coarseness, misfits
from memjax.learning._free import Free
from memjax.learning._likelihood import Likelihood, Point, information_of, padded_length
from memjax.learning._search import Search
from memjax.learning._starts import from_starts


class Layers(eqx.Module):
    weights: list
    named: dict


def parameters(free, bounds=None):
    """Give the free parameters, and a function that puts a vector of them into the model."""
    cov = [[2, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 3]]
    prior = mj.Gaussian([0, 1, 2], cov, mode_probabilities=[0.2, 0.5, 0.3])
    sensor = mj.Sensor(lambda y, x: y - x[:2], mj.Noise.gaussian([1, 2], correlation=[[1, 0.3], [0.3, 1]]))
    system = Layers([np.ones((2, 2)), np.zeros(3)], {"bias": np.array(0.5)})
    leaves, structure = jax.tree.flatten(Model(system, sensor, prior))
    stacked = Model(system, sensor, jax.tree.map(lambda leaf: leaf[None], prior))
    chosen = Free(stacked, False, free, bounds, None, Known({}, {}))

    def model(vector):
        arrays = chosen.arrays(vector)
        return structure.unflatten([arrays[i][0] if i in arrays else leaf for i, leaf in enumerate(leaves)])

    return chosen, model


def test_names_reach_into_lists_dicts_and_arrays():
    free, model_at = parameters(["weights[0][1]", "system.weights.1[-1]", "bias", "prior.cov[2, 2]"], {"bias": (0, 1)})
    model = model_at(np.array([5, 6, 7, 0.8, 9]))
    assert model.system.weights[0].tolist() == [[1, 1], [5, 6]]
    assert model.system.weights[1].tolist() == [0, 0, 7]
    assert model.system.named["bias"] == 0.8 and model.prior.cov[2, 2] == 9
    assert free.lower.tolist() == [-np.inf] * 3 + [0, 0]


def test_every_vector_gives_a_valid_covariance_correlation_and_probabilities():
    free, model_at = parameters(["cov", "mode_probabilities", "correlation"])
    start = model_at(free.start)
    np.testing.assert_allclose(start.prior.cov[1], [0.5, 1, -0.2])
    np.testing.assert_allclose(start.prior.mode_probabilities, [0.2, 0.5, 0.3])
    np.testing.assert_allclose(start.sensor.noise.shape.correlation[0], [1, 0.3])
    rng, size = np.random.default_rng(0), len(free.start)
    for vector in rng.uniform(np.maximum(free.lower, -3), np.minimum(free.upper, 3), (5, size)):
        model = model_at(vector)
        assert model.prior.ok and model.sensor.noise.ok
        steps = [free.elements(vector + e)[0] - free.elements(vector - e)[0] for e in 1e-6 * np.eye(size)]
        np.testing.assert_allclose(free.elements(vector)[1], np.transpose(steps) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["cov[0, 1]", "mode_probabilities[0]", "correlation[0]"])
def test_constrained_elements_cannot_be_free_alone(name):
    with pytest.raises(ValueError, match="constrain each other"):
        parameters([name])


def test_padding_adds_at_most_a_half():
    assert [padded_length(n) for n in (1, 32, 33, 48, 49, 90, 97, 300)] == [32, 32, 48, 48, 64, 96, 128, 384]


def search(terms, start, optimizer=None, works=lambda x: True, status=0, design=None, starts=1):
    """Maximise the sum of `terms(x)`, which returns the samples' values and their gradients.

    With the `design` of a regression, the samples have innovations, as those of a filter do.
    """

    def evaluate(x, _):
        values, scores = terms(x)
        slopes = np.zeros((count, size, 0)) if design is None else design[..., None]
        errors = np.zeros((count, 0)) if design is None else np.sqrt(-2 * values)[:, None]
        information = information_of(scores.T[None], errors[None], slopes.swapaxes(0, 1)[None])
        value, statuses = values.sum() if works(x) else -np.inf, np.full((1, count), status)
        return Point(x, value, values.sum()[None], statuses, 0 * statuses, scores.sum(0)[None], information)

    size, count = len(start), len(terms(start)[0])
    unbounded = np.full(size, np.inf)
    likelihood = Likelihood(evaluate, -unbounded, unbounded, np.arange(size)[None], count, None)
    searching = Search(likelihood, lambda _: likelihood, np.array([], int), optimizer)
    point, budget, _ = from_starts(searching, likelihood(start), starts, 500)
    return searching.settle(start, point, budget) if point.ok else None


def regression(design, ys):
    return lambda x: (-((ys - design @ x) ** 2) / 2, (ys - design @ x)[:, None] * design)


def test_strongly_correlated_parameters_are_still_determined():
    design = np.vander(np.linspace(10, 12, 200), 3)
    ys = design @ [1, -2, 3] + np.random.default_rng(0).normal(size=200)
    found = search(regression(design, ys), np.zeros(3), design=design)
    error = design @ (found.point.vector - np.linalg.lstsq(design, ys)[0])
    assert found.converged and error @ error < 0.04 and not found.uncertainty.undetermined.any()
    np.testing.assert_allclose(found.uncertainty.covariance, np.linalg.inv(design.T @ design), rtol=1e-4)


def test_a_rough_likelihood_is_finished_by_its_values():
    """Ripples of 0.05 in the log-likelihood, far narrower than a standard error, swamp the gradient."""
    rng = np.random.default_rng(0)
    design = np.vander(np.linspace(1, 2, 200), 3)
    ys, waves = design @ [1, -2, 3] + rng.normal(size=200), 3000 * rng.normal(size=(200, 3))
    smooth, best = regression(design, ys), np.linalg.lstsq(design, ys)[0]

    def terms(x):
        (values, gradients), near = smooth(x), np.arange(200) < 2
        return values + 0.05 * near * np.sin(waves @ x), gradients + 0.05 * (near * np.cos(waves @ x))[:, None] * waves

    found = search(terms, best + 1)
    assert found.converged and found.rough
    assert np.sum((design @ (found.point.vector - best)) ** 2) < 3


def test_a_coarse_fit_does_not_end_on_top_of_a_bump():
    """A bump of 4 in the log-likelihood, a third of an error wide, stands four errors from the maximum."""
    design = np.ones((100, 1))
    ys = np.random.default_rng(0).normal(size=100)
    smooth, bump = regression(design, ys), ys.mean() + 0.4

    def terms(x):
        (values, gradients), z = smooth(x), (x - bump) / 0.03
        height = 0.04 * np.exp(-(z**2) / 2)
        return values + height, gradients - height * z / 0.03

    top = np.array([optimize.brentq(lambda x: terms(np.array([x]))[1].sum(), bump - 0.03, bump)])
    assert search(terms, top).point.vector == pytest.approx(top)
    found = search(terms, top, status=mj.Status.COARSE.value)
    assert found.converged and found.rough
    assert abs(found.point.vector[0] - ys.mean()) < 0.1
    assert np.sqrt(found.uncertainty.covariance[0, 0]) == pytest.approx(0.1, rel=0.35)
    assert not search(smooth, np.array([bump]), status=mj.Status.COARSE.value).rough


def test_differences_that_are_slightly_wrong_do_not_leave_correlated_parameters_undetermined():
    design = np.vander(np.linspace(10, 12, 400), 3)
    ys = design @ [1, -2, 3] + np.random.default_rng(0).normal(size=400)
    smooth, best, information = regression(design, ys), np.linalg.lstsq(design, ys)[0], design.T @ design

    def terms(x):
        values, gradients = smooth(x)
        return values, gradients + 0.01 * np.diag(information) * (x - best) / 400

    found = search(terms, best)
    assert not found.uncertainty.undetermined.any()
    errors = np.sqrt(np.diag(found.uncertainty.covariance))
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.4)


def test_a_gradient_without_curvature_does_not_hide_a_peak_that_the_values_show():
    ys = np.random.default_rng(0).normal(size=400)
    ys -= ys.mean()
    found = search(lambda x: (-((ys - x) ** 2) / 2, (ys + 1e-3 * x)[:, None]), np.zeros(1))
    assert not found.uncertainty.undetermined.any()
    assert found.uncertainty.covariance[0, 0] ** 0.5 == pytest.approx(1 / 20, rel=0.25)


def test_a_gradient_that_is_off_by_two_per_cent_changes_little():
    rng, design = np.random.default_rng(0), np.vander(np.linspace(1, 2, 400), 3)
    ys, wrong = design @ [1, -2, 3] + rng.normal(size=400), 1 + 0.02 * rng.normal(size=(400, 1)) + [0.02, -0.02, 0]
    smooth, covariance = regression(design, ys), np.linalg.inv(design.T @ design)
    found = search(lambda x: (smooth(x)[0], smooth(x)[1] * wrong), np.zeros(3), design=design * wrong)
    assert found.converged and not found.rough
    assert np.sum((design @ (found.point.vector - np.linalg.lstsq(design, ys)[0])) ** 2) < 0.04
    np.testing.assert_allclose(np.diag(found.uncertainty.covariance), np.diag(covariance), rtol=0.1)


def test_starts_find_the_highest_of_many_maxima():
    ts = np.linspace(0, 10, 100)
    ys = np.cos(4.3 * ts) + 0.3 * np.random.default_rng(0).normal(size=100)

    def terms(x):
        gaps = ys - np.cos(x * ts)
        return -(gaps**2) / 0.18, (-gaps * ts * np.sin(x * ts) / 0.09)[:, None]

    assert abs(search(terms, np.array([2.0])).point.vector[0]) < 3
    assert abs(search(terms, np.array([2.0]), starts=16).point.vector[0]) == pytest.approx(4.3, abs=0.03)


def test_a_coarse_belief_is_counted_and_gets_its_remedy():
    (sentence,) = coarseness([np.array([0, mj.Status.COARSE | mj.Status.MISSING]), np.array([mj.Status.OUTLIER])])
    assert "1 of 3 steps" in sentence and "`parts`" in sentence
    assert coarseness(np.zeros(3, int)) == []


def test_kinks_are_averaged_over():
    """Laplace's likelihood has no curvature between its kinks, and an information of one for each sample."""
    ys = np.random.default_rng(0).laplace(size=4001)
    found = search(lambda x: (-np.abs(ys - x), np.sign(ys - x)[:, None]), np.array([3.0]))
    assert found.converged and found.point.vector[0] == pytest.approx(np.median(ys), abs=0.005)
    assert found.uncertainty.covariance[0, 0] ** 0.5 == pytest.approx(len(ys) ** -0.5, rel=0.2)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.5)], ids=["default", "sgd"])
def test_a_failed_run_never_wins(optimizer):
    ys = 3 + np.random.default_rng(0).normal(size=100)
    found = search(regression(np.ones((100, 1)), ys), np.zeros(1), optimizer, works=lambda x: x[0] < 2)
    assert found.point.ok and 1.9 < found.point.vector[0] < 2 and not found.converged


def test_no_working_point_gives_no_result():
    assert search(regression(np.ones((9, 1)), np.ones(9)), np.zeros(1), works=lambda x: False) is None


def diagnose(values, **options):
    seen, outliers = np.ones((*values.shape, 1), bool), np.zeros(values.shape, bool)
    return misfits(values[..., None], seen, outliers, 1e-20, **options)


def test_white_innovations_rarely_draw_a_warning_even_with_heavy_tails():
    rng = np.random.default_rng(0)
    for draws in rng.normal(size=(500, 2, 50)), rng.standard_t(6, (500, 2, 50)) / 1.5**0.5:
        assert sum(bool(diagnose(values)) for values in draws) <= 5


def test_wrong_size_and_memory_are_told_apart():
    white = np.random.default_rng(0).normal(size=(2, 201))
    (wide,), (narrow,) = diagnose(2 * white), diagnose(white / 2)
    (smooth,) = diagnose((white[:, 1:] + white[:, :-1]) / 2**0.5)
    assert "are 2 times" in wide and "are 0.5 times" in narrow and "at a lag of 1" in smooth
    assert diagnose(2 * white, floored=True) == [wide] and not diagnose(white / 2, floored=True)
