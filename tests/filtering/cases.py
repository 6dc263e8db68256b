"""Models and references that the filter's tests share. Equal shapes share compiled programs."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import memjax as mj

TS = 0.1 * np.arange(1, 31)
GRID_ON_REQUEST = ["auto", pytest.param("grid", marks=pytest.mark.exhaustive)]


def height(y, x):
    return y - x[0]


def sensor(std=0.1, **options):
    return mj.Sensor(height, mj.Noise.gaussian(std), **options)


def ball(**changes):
    return mj.BouncingBall(**dict(gravity=9.81, restitution=0.8, drag=0.1, diffusion=0.5) | changes)


def prior(mean=(1.5, 0.0), std=(0.2, 0.5), **options):
    return mj.Gaussian(mean, np.diag(np.square(std)), **options)


def track(system=None, std=0.1, start=None, seed=0):
    """Simulate one run of a ball at the times `TS`."""
    return mj.simulate(system or ball(), sensor(std), start or prior(), TS, key=jax.random.key(seed), t0=0.0)


class Written(mj.AbstractSystem):
    """A system whose modes a test writes in place."""

    build: Callable = eqx.field(static=True)

    def modes(self):
        return self.build()


def system(*modes):
    return Written(lambda: list(modes))


def constant(*values):
    return lambda t, x, u: jnp.array(values, x.dtype)


def ends_at(result, mean, std, tolerance=0.1):
    """Hold the first state's last mean and deviation to a share of that deviation."""
    assert result.ok
    np.testing.assert_allclose([result.mean[-1, 0], result.std[-1, 0]], [mean, std], atol=tolerance * std, rtol=0)


def approx(value, **tolerances):
    return pytest.approx(float(value), **tolerances)


def flagged(result, status):
    return (np.asarray(result.status) & status.value) > 0


def distance(result, reference):
    """The worst coordinate's RMS gap between two means, in the reference's RMS deviations."""
    variance = np.diagonal(reference.cov, axis1=-2, axis2=-1).reshape(-1, reference.cov.shape[-1]).mean(0)
    gap = np.square(result.mean - reference.mean).reshape(-1, len(variance)).mean(0)
    return np.sqrt(gap / variance).max()


def kalman(slope, push, noise, start, ts, ys, rows, noise_covs):
    """Filter and smooth `dx = (slope x + push) dt + noise^(1/2) dW` from time 0, in NumPy."""
    size = len(push)
    mean, cov, total, steps = np.asarray(start.mean), np.asarray(start.cov), 0.0, []
    for dt, y, noise_cov in zip(np.diff(ts, prepend=0), np.reshape(ys, (len(ts), -1)), noise_covs, strict=True):
        affine = linalg.expm(dt * np.block([[slope, np.c_[push]], [np.zeros((1, size + 1))]]))
        flow = affine[:size, :size]
        added = flow @ linalg.expm(dt * np.block([[-slope, noise], [0 * slope, slope.T]]))[:size, size:]
        mean, cov = before = flow @ mean + affine[:size, size], flow @ cov @ flow.T + added
        if (seen := np.isfinite(y)).any():
            spread = rows[seen] @ cov @ rows[seen].T + np.atleast_2d(noise_cov)[np.ix_(seen, seen)]
            gain, error = np.linalg.solve(spread, rows[seen] @ cov).T, y[seen] - rows[seen] @ mean
            mean, cov = mean + gain @ error, cov - gain @ spread @ gain.T
            total -= (error @ np.linalg.solve(spread, error) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        steps.append((mean, cov, flow, *before))
    smoothed = [steps[-1][:2]]
    for (mean, cov, *_), (_, _, flow, next_mean, next_cov) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain = np.linalg.solve(next_cov, flow @ cov).T
        later_mean, later_cov = smoothed[-1]
        smoothed.append((mean + gain @ (later_mean - next_mean), cov + gain @ (later_cov - next_cov) @ gain.T))
    filtered = [np.array(column) for column in zip(*steps, strict=True)][:2]
    return *filtered, total, *(np.array(column[::-1]) for column in zip(*smoothed, strict=True))


def falling():
    """Give a ball far above its floor with irregular, repeated and missing samples, and Kalman's answer."""
    rng = np.random.default_rng(0)
    ts = np.cumsum(np.where(np.arange(30) % 7 == 3, 0, rng.uniform(0.01, 0.3, 30)))
    fall = 98.1 * (ts - (1 - np.exp(-0.1 * ts)) / 0.1)
    ys = np.where(np.arange(30) % 9 == 4, np.nan, 1000 - fall + 0.1 * rng.normal(size=30))
    start, slope = prior((1000.0, 0.0)), np.array([[0, 1], [0, -0.1]])
    exact = kalman(slope, np.array([0, -9.81]), np.diag([0, 0.25]), start, ts, ys, np.eye(1, 2), [0.01] * 30)
    return start, ts, ys, exact
