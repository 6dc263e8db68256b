"""The numerical pieces under the filter, each against SciPy or plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from memjax._linalg import principal, semidefinite
from memjax._polynomials import hermite
from memjax._trees import take
from memjax.compiling._dependence import Shape, shape_of
from memjax.filtering._dynamics import HalfSpace
from memjax.filtering._normal import cut, uncut
from memjax.filtering._polytope import cut_rule, plane_rule
from memjax.filtering.closed_form._flux import _crossing_times
from memjax.filtering.closed_form._points import points_of, read
from memjax.filtering.grid._taylor import _bounded_expansion


def test_cut_normal_matches_scipy():
    alpha = np.linspace(-8, 8, 41)
    part, exact = jax.jit(cut)(alpha), stats.truncnorm(-alpha, np.inf)
    np.testing.assert_allclose([part.log_mass, np.log(part.mass)], [special.log_ndtr(alpha)] * 2, atol=1e-9)
    np.testing.assert_allclose([part.mean, part.variance], [exact.mean(), exact.var()], atol=1e-8)


def test_cut_normal_tends_to_an_exponential_in_float32():
    part = cut(jnp.float32(-1e4))
    np.testing.assert_allclose([part.excess, part.variance], [1e-4, 1e-8], rtol=1e-4)


def test_uncut_inverts_the_ratio_of_mean_to_deviation():
    exact = stats.truncnorm(-(alpha := np.linspace(-2.9, 7, 23)), np.inf)
    found = jax.vmap(uncut)((alpha + exact.mean()) / exact.std())
    np.testing.assert_allclose(found, [exact.mean(), exact.var()], atol=1e-6)


@pytest.mark.parametrize("normal", [(1.0, 0.0), (1.0, 0.05), (0.6, -0.8), (0.0, 1.0)])
def test_rules_on_a_cut_square_integrate_a_gaussian(normal):
    walls, cutting = HalfSpace(jnp.eye(1, 2), jnp.array([-3.0])), HalfSpace(jnp.array(normal), jnp.array(0.4))
    law, length = stats.multivariate_normal([0, 0]), np.hypot(*normal)
    nodes, logs = jax.jit(cut_rule, static_argnums=(2, 3))(walls, cutting, 6.0, 24)
    exact = (
        stats.norm.sf(0.4 / length)
        - integrate.quad(
            lambda z: stats.norm.pdf(z) * stats.norm.cdf((normal[0] * z - 0.4) / (abs(normal[1]) + 1e-12)),
            -7,
            -3,
        )[0]
    )
    assert np.exp(logs) @ law.pdf(nodes) == pytest.approx(exact, rel=1e-3)
    nodes, logs = jax.jit(plane_rule, static_argnums=(2, 3))(walls, cutting, 6.0, 24)
    assert np.exp(logs) @ law.pdf(nodes) == pytest.approx(stats.norm.pdf(0.4, scale=length), rel=2e-3)


@pytest.mark.parametrize("index", [[2], [3, 4, 0, 1, 1], [[0, 1], [2, 9]], [-1, 0], list(range(9, -1, -1))])
def test_take_indexes_as_numpy_does_and_leaves_numpys_arrays_on_the_host(index):
    leaf = np.arange(20.0).reshape(10, 2)
    on_device, on_host = take([jnp.asarray(leaf), leaf], np.array(index))
    np.testing.assert_array_equal([on_device, on_host], [leaf[np.array(index)]] * 2, strict=True)
    assert isinstance(on_host, np.ndarray)


def test_semidefinite_keeps_a_covariance_and_mends_anything_else():
    factor = np.random.default_rng(0).normal(size=(3, 3))
    np.testing.assert_allclose(semidefinite(jnp.asarray(factor @ factor.T)), factor @ factor.T, atol=1e-12)
    mended = semidefinite(jnp.array([[-1e-9, 1, 0], [1, 1, 2], [0, 2, 1]]))
    assert np.linalg.eigvalsh(mended).min() > -1e-12 and np.abs(mended).max() < 1.001


def test_principal_gives_the_leading_eigenvector_and_zero_for_zero():
    vectors = stats.ortho_group.rvs(4, random_state=0)
    found = principal(jnp.asarray(vectors * [1e-6, 6e-7, 1e-7, 0] @ vectors.T))
    assert abs(found @ vectors[:, 0]) == pytest.approx(np.linalg.norm(found))
    assert not principal(jnp.zeros((3, 3))).any()


def test_the_expansion_of_a_reset_is_exact_for_a_square_and_bounded_for_a_sine():
    def function(x):
        return jnp.array([x[0] ** 2, jnp.sin(x[1])])

    mean, slope, error = _bounded_expansion(function, jnp.ones(2), 100 * jnp.eye(2))
    variances = 100 * np.diag(slope) ** 2 + np.diag(error)
    np.testing.assert_allclose([mean[0], variances[0]], [101, 400 + 2e4])
    assert abs(mean[1]) < 5 and variances[1] < 50  # Taylor's series gives -41 and 3,570.


def test_the_mean_time_of_a_steep_crossing_has_the_derivative_of_its_differences():
    def mean_time(distance):
        one = jnp.ones(())
        variance = hermite(1e-3 * one, 0.499 * one, 0.102 * one, 1.1 * one)
        times, shares = _crossing_times(
            [distance, -one, -4 * one, -9 * one], variance, jnp.array([1e-3, 0.5]), 0.1 * one
        )
        return times @ shares

    exact = (mean_time(jnp.asarray(1.0 + 1e-6)) - mean_time(jnp.asarray(1.0 - 1e-6))) / 2e-6
    np.testing.assert_allclose(jax.grad(mean_time)(1.0), exact, rtol=1e-6)


def test_points_give_the_moments_of_a_cubic_and_of_a_product():
    def function(x):
        return jnp.array([x[0] ** 3, x[0] * x[1], 2 * x[1] - x[0]])

    reading = read(jax.vmap(function), points_of(jnp.zeros(2), jnp.diag(jnp.array([4.0, 9.0])), {0, 1}))
    np.testing.assert_allclose(reading.value, 0, atol=1e-9)
    np.testing.assert_allclose(reading.slope, [[12, 0], [0, 0], [-1, 2]], atol=1e-7)
    np.testing.assert_allclose(reading.error, np.diag([6 * 4**3, 36, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x: jnp.ones(2), Shape.CONSTANT),
        (lambda x: jnp.eye(2) @ x.at[1].multiply(-0.8) / 3 + jnp.where(jnp.arange(2) > 0, x, 1), Shape.AFFINE),
        (lambda x: x[0] * x[1], Shape.SMOOTH),
        (lambda x: jnp.hypot(x[0], x[1]), Shape.SMOOTH),
        (lambda x: jnp.clip(x, -1, 1), Shape.CONTINUOUS),
        (lambda x: jnp.abs(x), Shape.CONTINUOUS),
        (lambda x: x + jnp.sign(x), Shape.STEPPED),
        (lambda x: jnp.where(x < 1, 1.0, 0), Shape.STEPPED),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: x + 1), Shape.STEPPED),
    ],
)
def test_only_a_truly_affine_function_is_taken_for_one(function, shape):
    assert shape_of(function, jnp.ones(2)) is shape
