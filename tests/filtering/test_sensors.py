"""Each kind of sensor and prior, against Kalman's filter or Bayes' rule on a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GRID_ON_REQUEST, Written, approx, kalman, prior
from scipy import stats

import memjax as mj

SLOPE, NOISE = np.array([[-0.2, 1.0], [-1.0, -0.3]]), np.diag([0.04, 0.09])
SPRING = Written(lambda: [mj.Mode(lambda t, x, u: SLOPE @ x, lambda t, x, u: jnp.array([0.2, 0.3]))])
WALLED = mj.BouncingBall()


def both(y, x):
    return y - x


def bayes(start, sensor, y):
    """Give the posterior's mean and deviations, and the log evidence, for a prior cut at zero height."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    points = np.stack(np.meshgrid(1.5 * (nodes + 1), 3 * nodes, indexing="ij"), -1).reshape(-1, 2)
    masses = np.outer(weights, weights).ravel() * stats.multivariate_normal(start.mean, start.cov).pdf(points)
    seen = np.isfinite(np.ravel(y))
    y = jnp.asarray(np.nan_to_num(y, nan=1.0))

    def likelihood(x):
        return jnp.exp(sensor.noise.log_density(sensor.evaluate(y, x), seen) + sensor.log_jacobian(y, x, seen))

    joint = masses / masses.sum() * np.asarray(jax.jit(jax.vmap(likelihood))(points))
    mean = joint @ points / joint.sum()
    return mean, np.sqrt(joint @ (points - mean) ** 2 / joint.sum()), np.log(joint.sum())


def joint_noise():
    rng = np.random.default_rng(0)
    common = rng.uniform(-0.3, 0.3, (4000, 1))
    return mj.Noise.from_samples(common + 0.1 * rng.normal(size=(4000, 2)))


CASES = {
    "two peaks": (
        lambda: mj.Sensor(lambda y, x: y - x[0], mj.Noise.from_moments([0, 0.0425, 0, 2.219e-3])),
        [0.5, -0.1],
        0.01,
    ),
    "heavy tails": (lambda: mj.Sensor(lambda y, x: y - x[0], mj.Noise.student_t(0.05, 3)), [0.5, 2.5], 0.01),
    "nonlinear": (
        lambda: mj.Sensor(lambda y, x: jnp.log(y) - jnp.log(2 + x[0] + x[1] ** 2 / 20), mj.Noise.gaussian(0.05)),
        [2.2, 2.6],
        0.06,
    ),
    "joint": (lambda: mj.Sensor(both, joint_noise()), [[0.4, 0.1], [np.nan, 0.3], [0.1, np.nan]], 0.02),
}


@pytest.mark.parametrize("method", GRID_ON_REQUEST)
@pytest.mark.parametrize("name", ["two peaks", *(pytest.param(name, marks=pytest.mark.slow) for name in [*CASES][1:])])
def test_an_update_is_bayes_rule(name, method):
    make, samples, tolerance = CASES[name]
    sensor, start = make(), mj.Gaussian([0.3, 0.0], [[0.09, 0.06], [0.06, 0.25]])
    for y in samples:
        result = mj.MomentFilter(WALLED, sensor, method=method, sheets=1).run(start, [0.0], [y])
        mean, std, log_evidence = bayes(start, sensor, y)
        assert result.ok
        np.testing.assert_allclose((result.mean[0] - mean) / std, 0, atol=tolerance)
        np.testing.assert_allclose(result.std[0], std, rtol=tolerance)
        assert result.log_likelihood == approx(log_evidence, abs=tolerance)


@pytest.mark.parametrize("method", GRID_ON_REQUEST)
def test_correlated_channels_that_go_missing_and_change_are_kalmans_filter(method):
    rng, ts, correlation = np.random.default_rng(1), 0.3 * np.arange(1, 13), np.array([[1, 0.6], [0.6, 1]])
    stds, ys = (
        rng.uniform(0.2, 0.6, (12, 2)),
        np.where(rng.random((12, 2)) < 0.3, np.nan, 0.4 * rng.normal(size=(12, 2))),
    )
    noise = jax.vmap(lambda std: mj.Noise.gaussian(std, correlation=correlation))(stds)
    flt = mj.MomentFilter(SPRING, mj.Sensor(both, mj.Noise.gaussian([1, 1])), method=method, sheets=1)
    result = flt.run(prior((0.5, 0)), ts, ys, t0=0.0, noise=noise)
    covs = [correlation * np.outer(std, std) for std in stds]
    mean, cov, log_likelihood, *_ = kalman(SLOPE, np.zeros(2), NOISE, prior((0.5, 0)), ts, ys, np.eye(2), covs)
    np.testing.assert_allclose(result.mean, mean, atol=2e-4)
    np.testing.assert_allclose(result.cov, cov, atol=1e-4)
    assert result.log_likelihood == approx(log_likelihood, abs=2e-3)


@pytest.mark.exhaustive
def test_a_prior_from_moments_keeps_them_at_its_order():
    moments = [0.1, 1.0, 0.2, 1.6]
    still = Written(lambda: [mj.Mode(lambda t, x, u: 0 * x)])
    result = mj.MomentFilter(still, order=4, sheets=1, box=([-3], [3])).propagate(
        mj.MaxEntDensity.from_moments(moments, box=([-3], [3])), [1.0], t0=0.0
    )
    assert result.ok
    np.testing.assert_allclose([result.moment((k,))[0] for k in range(1, 5)], moments, atol=1e-4)
    assert result.belief[0].density().moment((4,)) == approx(1.6, abs=1e-3)


def test_more_parts_follow_a_sensor_that_bends_across_the_prior():
    x, still = np.linspace(-6, 6, 4001), Written(lambda: [mj.Mode(lambda t, x, u: 0 * x)])
    joint = stats.norm.pdf(x, 0.3) * stats.norm.pdf(1.0, x**2, 0.2) * (x[1] - x[0])
    mean = joint @ x / joint.sum()
    sensor, start = mj.Sensor(lambda y, x: y - x[0] ** 2, mj.Noise.gaussian(0.2)), mj.Gaussian([0.3], [[1.0]])
    few, many = (mj.MomentFilter(still, sensor, parts=parts).run(start, [0.0], [1.0]) for parts in (2, 32))
    assert few.status[0] & mj.Status.COARSE.value and not many.status[0] & mj.Status.COARSE.value
    assert many.mean[0, 0] == approx(mean, abs=0.03)
    assert many.std[0, 0] == approx(np.sqrt(joint @ (x - mean) ** 2 / joint.sum()), rel=0.02)
    assert many.log_likelihood == approx(np.log(joint.sum()), abs=0.03)
