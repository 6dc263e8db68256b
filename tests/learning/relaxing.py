"""A system with one state and no guard. It compiles quickly, and Kalman's filter gives its likelihood."""

import equinox as eqx
import jax
import numpy as np

import memjax as mj


class Target(eqx.Module):
    level: jax.Array = mj.parameter(1.0)
    gain: jax.Array = mj.parameter(1.0)
    unused: jax.Array = mj.parameter(0.5, lower=0, upper=1)


class Relaxing(mj.AbstractSystem):
    """`dx = rate (gain level + u - x) dt + diffusion dW`."""

    target: Target
    rate: jax.Array = mj.parameter(1.0, lower=0)
    diffusion: jax.Array = mj.parameter(0.5, lower=0)

    def modes(self):
        def drift(t, x, u):
            return self.rate * (self.target.gain * self.target.level + (0 if u is None else u) - x)

        return [mj.Mode(drift, lambda t, x, u: self.diffusion[None])]


def residual(y, x):
    return y - x[0]


def make_filter(rate=1.0, level=1.0, diffusion=0.5, std=0.1):
    sensor = mj.Sensor(residual, mj.Noise.gaussian(std))
    return mj.MomentFilter(Relaxing(Target(level), rate, diffusion), sensor, sheets=1)


def make_prior(mean=3.0, variance=0.04):
    return mj.Gaussian([mean], [[variance]])


TS = 0.1 * np.arange(1, 31)


def _transition(rate, diffusion, dt):
    return np.exp(-rate * dt), -(diffusion**2) * np.expm1(-2 * rate * dt) / (2 * rate)


def draw(count, seed=0, rate=1.0, level=1.0, diffusion=0.5, std=0.1, mean=3.0, variance=0.04):
    """Sample recordings at `TS` from the exact transition."""
    rng = np.random.default_rng(seed)
    decay, spread = _transition(rate, diffusion, 0.1)
    x, ys = mean + np.sqrt(variance) * rng.normal(size=count), []
    for _ in TS:
        x = level + decay * (x - level) + np.sqrt(spread) * rng.normal(size=count)
        ys.append(x + std * rng.normal(size=count))
    return np.array(ys).T


def kalman(ts, ys, t0=0.0, us=0.0, rate=1.0, level=1.0, diffusion=0.5, std=0.1, mean=3.0, variance=0.04):
    """Give the log-likelihood and the last mean of each recording in `ys`, whose last axis is time."""
    total = 0.0
    stds, us = np.broadcast_to(std, len(ts)), np.broadcast_to(us, len(ts))
    for dt, y, u, s in zip(np.diff(ts, prepend=t0), np.transpose(ys), us, stds, strict=True):
        decay, spread = _transition(rate, diffusion, dt)
        mean, variance = level + u + decay * (mean - level - u), decay**2 * variance + spread
        error, expected = y - mean, variance + s**2
        total = total - (error**2 / expected + np.log(2 * np.pi * expected)) / 2
        mean, variance = mean + variance / expected * error, variance * s**2 / expected
    return total, mean
