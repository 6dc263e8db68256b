import jax
import jax.numpy as jnp
import numpy as np
import pytest

import memjax as mj
from memjax.model._prior import mode_weights

EYE = [[1, 0], [0, 1]]
traced_ok = jax.jit(lambda mean, cov, p: mj.Gaussian(mean, cov, mode_probabilities=p).ok)


@pytest.mark.parametrize(
    ("mean", "cov", "probabilities", "cause"),
    [
        ([0, np.nan], EYE, [1, 0], "`mean`.*finite"),
        ([0, 0], [[1, 0], [0, np.inf]], [1, 0], "`cov`.*finite"),
        ([0, 0], [[1, 0], [0, -1e-9]], [1, 0], "variance below zero"),
        ([0, 0], [[1, 1e-9], [1e-9, 0]], [1, 0], "covariances of zero"),
        ([0, 0], [[1e-20, 5e-21], [0, 1e-20]], [1, 0], "symmetric"),
        ([0, 0], [[1e-12, 1.1], [1.1, 1e12]], [1, 0], "positive definite"),
        ([0, 0], [[1, 1], [1, 1]], [1, 0], "positive definite"),
        ([0, 0], EYE, [1.5, -0.5], "non-negative"),
        ([0, 0], EYE, [0.5, 0.4], "sum to 1"),
    ],
)
def test_known_and_traced_faults_get_the_same_verdict(mean, cov, probabilities, cause):
    with pytest.raises(ValueError, match=cause):
        mj.Gaussian(mean, cov, mode_probabilities=probabilities)
    assert not traced_ok(*(np.array(value, float) for value in (mean, cov, probabilities)))


def test_units_do_not_matter_to_a_valid_covariance():
    cov = np.array([[1e-12, 0.999], [0.999, 1e12]])
    assert mj.Gaussian([0, 0], cov).ok
    assert traced_ok(np.zeros(2), cov, np.array([0.3, 0.7]))


@pytest.mark.parametrize(
    ("mean", "cov", "probabilities", "name"),
    [(1.0, [[1]], None, "mean"), ([0, 0], [1, 1], None, "cov"), ([0], [[1]], 1.0, "mode_probabilities")],
)
def test_wrong_shapes_are_refused_even_when_traced(mean, cov, probabilities, name):
    with pytest.raises(ValueError, match=f"`{name}` has shape"):
        traced_ok(mean, cov, probabilities)


def test_samples_have_the_mean_and_covariance():
    prior = mj.Gaussian([1, -2], [[4, 1], [1, 0.5]])
    xs = jax.jit(lambda key: prior.sample(key, (100_000,)))(jax.random.key(0))
    np.testing.assert_allclose(np.mean(np.asarray(xs), 0), prior.mean, atol=0.025)  # 4 standard errors
    np.testing.assert_allclose(np.cov(xs.T), prior.cov, rtol=0.02)
    assert jax.eval_shape(prior.sample, jax.random.key(0)).shape == (2,)


def test_a_state_with_no_variance_is_known():
    prior = mj.Gaussian([1, 3, -2], [[4, 0, 1], [0, 0, 0], [1, 0, 0.5]])
    xs = np.asarray(jax.jit(lambda key: prior.sample(key, (100_000,)))(jax.random.key(0)))
    assert traced_ok(np.zeros(2), np.zeros((2, 2)), np.array([0.3, 0.7])) and (xs[:, 1] == 3).all()
    np.testing.assert_allclose(np.cov(xs.T), prior.cov, rtol=0.02)


def test_mode_weights_default_to_mode_zero_and_must_match_the_system():
    assert jnp.array_equal(mode_weights(mj.Gaussian([0], [[1]]), 3), np.array([1.0, 0, 0]))
    with pytest.raises(ValueError, match="length 2, but the number of modes is 3"):
        mode_weights(mj.Gaussian([0], [[1]], mode_probabilities=[0.5, 0.5]), 3)
