"""The filtering problems that the benchmarks share. Each starts at time 0 and is simulated from a seed."""

# Parameters are declared as arrays, and their constructors convert numbers.
# pyright: reportArgumentType=false

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

import memjax as mj
from benchmarks.systems import Dumbbell, SpaceBall


class Scenario(NamedTuple):
    """A system, its sensor, its prior at `t0` and the times of the samples."""

    system: mj.AbstractSystem
    sensor: mj.Sensor
    prior: mj.Gaussian
    ts: np.ndarray
    t0: float = 0.0

    def simulate(self, runs: int = 20, *, seed: int = 0) -> mj.Simulation:
        """Draw true states and measurements, with a leading axis of runs."""
        key = jax.random.key(seed)
        data = mj.simulate(self.system, self.sensor, self.prior, self.ts, key=key, t0=self.t0, runs=runs)
        if not np.all(data.ok):
            raise RuntimeError(f"Runs {np.flatnonzero(~np.asarray(data.ok))} could not be simulated.")
        return data


class _Leading(eqx.Module):
    """The residual of a sensor of the first `channels` states. Equal ones share compiled code."""

    channels: int = eqx.field(static=True)

    def __call__(self, y: Array, x: Array) -> Array:
        return y - (x[0] if self.channels == 1 else x[: self.channels])


def _sensor(std: float, *, channels: int = 1) -> mj.Sensor:
    return mj.Sensor(_Leading(channels), mj.Noise.gaussian(std if channels == 1 else np.full(channels, std)))


def _paper_sensor(offset: float = 0.05, std: float = 0.1) -> mj.Sensor:
    """Build the max-entropy noise with the first four moments of `+-offset + N(0, std^2)`."""
    moments = [0, offset**2 + std**2, 0, offset**4 + 6 * offset**2 * std**2 + 3 * std**4]
    return mj.Sensor(_Leading(1), mj.Noise.from_moments(moments))


def _prior(mean: Sequence[float], std: Sequence[float]) -> mj.Gaussian:
    return mj.Gaussian(mean, np.diag(np.square(std)))


def _times(interval: float, count: int) -> np.ndarray:
    return interval * np.arange(1, count + 1)


def _ball(**changes: Any) -> mj.BouncingBall:
    return mj.BouncingBall(**dict(gravity=9.81, restitution=0.8, drag=0.1, diffusion=0.5) | changes)


def _paper() -> Scenario:
    """The paper's ball and sensor."""
    return Scenario(_ball(), _paper_sensor(), _prior([1.5, 0], [0.2, 0.5]), _times(0.1, 30))


def _sparse() -> Scenario:
    """The same with a third of the samples, so that whole hops pass unseen."""
    return _paper()._replace(ts=_times(0.3, 10))


def _camera() -> Scenario:
    """A precise video track."""
    return Scenario(_ball(diffusion=0.15), _sensor(0.004), _prior([1.5, 0], [0.05, 0.2]), _times(1 / 30, 90))


def _settle() -> Scenario:
    """A ball that comes to rest halfway through."""
    ball = _ball(restitution=0.7, diffusion=0.3)
    return Scenario(ball, _sensor(0.01), _prior([1, 0], [0.05, 0.2]), _times(1 / 30, 150))


def _rough() -> Scenario:
    """Quadratic drag, random impacts and a poor sensor."""
    ball = _ball(gravity=9.8, restitution=0.95, drag=0, diffusion=0.1, quadratic_drag=0.05, impact_noise=0.5)
    return Scenario(ball, _sensor(0.3), _prior([1.5, 0], [0.2, 0.5]), _times(0.025, 120))


def _thermostat() -> Scenario:
    """Two modes, and guards that noise crosses."""
    room = mj.Thermostat(low=19, high=21, off_level=15, on_level=25, rate=0.5, diffusion=0.4)
    return Scenario(room, _sensor(0.3), _prior([20], [0.3]), _times(0.2, 50))


def _neuron() -> Scenario:
    """About five spikes, at a threshold that noise crosses."""
    neuron = mj.Neuron(current=1.5, leak=1, diffusion=0.2, threshold=1, reset=0)
    return Scenario(neuron, _sensor(0.15), _prior([0.3], [0.1]), _times(0.1, 50))


def _pendulum() -> Scenario:
    """Nonlinear swings against a leaning wall."""
    pendulum = mj.WallPendulum(frequency=3, restitution=0.8, drag=0.1, diffusion=0.3, wall=-0.2)
    return Scenario(pendulum, _sensor(0.05), _prior([1.2, 0], [0.1, 0.3]), _times(0.1, 40))


def _plane() -> Scenario:
    """A ball in a plane, with both positions measured."""
    ball = mj.PlanarBall(restitution=0.8, friction=0.1, drag=0.1, diffusion=0.5)
    prior = _prior([0, 1.5, 2, 0], [0.2, 0.2, 0.5, 0.5])
    return Scenario(ball, _sensor(0.1, channels=2), prior, _times(0.1, 30))


def _space() -> Scenario:
    """A ball in space, with its position measured."""
    ball = SpaceBall(restitution=0.8, friction=0.1, drag=0.1, diffusion=0.5)
    prior = _prior([0, 0, 1.5, 2, -1, 0], [0.2] * 3 + [0.5] * 3)
    return Scenario(ball, _sensor(0.1, channels=3), prior, _times(0.1, 30))


def _dumbbell() -> Scenario:
    """Twelve states and two guards, with both positions measured."""
    pair = Dumbbell(restitution=0.85, stiffness=4, length=1, drag=0.1, diffusion=0.3)
    prior = _prior([0, 0, 1.5, 1, 0, 2, 1, 0.5, 0, 1, -0.5, 0], [0.1] * 6 + [0.2] * 6)
    return Scenario(pair, _sensor(0.2, channels=6), prior, _times(0.1, 30))


SCENARIOS: dict[str, Callable[[], Scenario]] = {
    "paper": _paper,
    "sparse": _sparse,
    "camera": _camera,
    "settle": _settle,
    "rough": _rough,
    "thermostat": _thermostat,
    "neuron": _neuron,
    "pendulum": _pendulum,
    "plane": _plane,
    "space": _space,
    "dumbbell": _dumbbell,
}
"""Builders by name. Call one after choosing JAX's precision: `SCENARIOS["paper"]()`."""
