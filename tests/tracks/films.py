"""Tracks of a bouncing ball with the faults of real ones, from a plain NumPy integration."""

import dataclasses
import math

import numpy as np


@dataclasses.dataclass(frozen=True)
class Film:
    """A ball in metres and seconds, and how it was filmed. Faults are shares of the frames."""

    restitution: float = 0.8
    drag: float = 0.2
    diffusion: float = 0.02
    height: float = 1.2
    velocity: float = 0.0
    noise: float = 0.001
    rate: float = 60.0
    duration: float = 3.0
    held: float = 0.0
    roll: float = 0.0  # The speed at which the image of the ball at rest drifts.
    unit: float = 1.0  # The file's units in a metre; negative for an axis that points down.
    floor: float = 0.0
    rounded: bool = False
    glitches: float = 0.0
    repeats: float = 0.0
    lost: float = 0.0
    seed: int = 0

    @property
    def gravity(self):
        return 9.81 * abs(self.unit)

    def shoot(self):
        """Return the times and the values of the frames that were not lost."""
        rng = np.random.default_rng(self.seed)
        ts = np.arange(round((self.held + self.duration) * self.rate)) / self.rate
        ys = self._heights(ts - self.held, rng) + self.noise * rng.normal(size=len(ts))
        wild = rng.random(len(ts)) < self.glitches
        ys[wild] = rng.uniform(-0.5, 1.5, wild.sum()) * self.height
        ys = self.floor + self.unit * ys
        ys = ys.round() if self.rounded else ys
        stale = 1 + np.flatnonzero(rng.random(len(ts) - 1) < self.repeats)
        ys[stale] = ys[stale - 1]
        kept = np.ones(len(ts), bool)
        for k in np.flatnonzero(rng.random(len(ts)) < self.lost):
            kept[k + 1 : k + 1 + rng.choice([1, 1, 2, 4])] = False
        return ts[kept], ys[kept]

    def _heights(self, ts, rng):
        dt = 1e-3
        y, v, path = self.height, self.velocity, [self.height]
        kicks = self.diffusion * math.sqrt(dt) * rng.normal(size=math.ceil(self.duration / dt))
        for kick in kicks.tolist():
            pull = -9.81 - self.drag * v
            after, v = y + v * dt + pull * dt * dt / 2, v + pull * dt + kick
            if after < 0:
                late = dt * after / (after - y)
                launch = -self.restitution * (v - pull * late)
                if launch < 0.05:
                    break
                after, v = launch * late - 9.81 * late**2 / 2, launch - 9.81 * late
            y = after
            path.append(y)
        times = dt * np.arange(len(path))
        return np.interp(ts, times, path, right=0) + self.roll * np.maximum(ts - times[-1], 0)


def random_film(seed):
    """Draw a video of a ball with any mix of faults."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def sometimes(value):
        return value * (rng.random() < 0.5)

    restitution, height = rng.uniform(0.5, 0.95), log_uniform(0.4, 2.5)
    fall = math.sqrt(2 * height / 9.81)
    two_bounces = fall * (1 + 2 * restitution + restitution**2)
    rounded = rng.random() < 0.4
    unit = rng.choice([-1, 1]) * (log_uniform(200, 1500) / height if rounded else log_uniform(1e-3, 1e4))
    held = sometimes(rng.uniform(0, 3))
    return Film(
        restitution=restitution,
        drag=sometimes(rng.uniform(0, 0.5)),
        diffusion=sometimes(log_uniform(0.005, 0.1)),
        height=height,
        velocity=0 if held else sometimes(rng.uniform(-1, 2)),
        noise=height * log_uniform(3e-4, 1e-2),
        rate=rng.choice([25, 30, 50, 60, 100, 120, 240]),
        duration=two_bounces * log_uniform(1.1, 8),
        held=held,
        roll=sometimes(rng.uniform(-0.005, 0.005)),
        unit=unit,
        floor=unit * rng.uniform(-3, 3),
        rounded=rounded,
        glitches=sometimes(rng.uniform(0, 0.05)),
        repeats=sometimes(rng.uniform(0, 0.05)),
        lost=sometimes(rng.uniform(0, 0.03)),
        seed=seed,
    )


def on_a_spring(rate, contact, *, noise=0.0, duration=2.2, restitution=0.75):
    """Drop a ball from a height of 1 on a floor that is a damped spring, and holds it for the time `contact`."""
    dt, damping = contact / 200, -2 * math.log(restitution) / contact
    stiffness, y, v, path = (math.pi / contact) ** 2 + damping**2 / 4, 1.0, 0.0, []
    for _ in range(round(duration / dt)):
        path.append(y)
        v += (-9.81 if y > 0 else -stiffness * y - damping * v) * dt
        y += v * dt
    ts = np.arange(0, duration - dt, 1 / rate)
    return ts, np.interp(ts, dt * np.arange(len(path)), path) + noise * np.random.default_rng(0).normal(size=len(ts))


def off_a_table(bounces, depth, *, rate=120.0):
    """Bounce a ball with a restitution of 0.85 on a table at 0, and let it fall past the edge by `depth`."""
    speeds = 2.5 * 0.85 ** np.arange(bounces + 1)
    launches = np.r_[0, np.cumsum(2 * speeds[:-1] / 9.81)]
    ts = np.arange(0.35, launches[-1] + (speeds[-1] + math.sqrt(speeds[-1] ** 2 + 2 * 9.81 * depth)) / 9.81, 1 / rate)
    flight = np.searchsorted(launches, ts) - 1
    since = ts - launches[flight]
    return ts, speeds[flight] * since - 9.81 * since**2 / 2 + 0.001 * np.random.default_rng(0).normal(size=len(ts))
