"""The default filter on random settings of a few families of systems, against a particle filter.

Each family is compiled once. A setting's recording and its reference are kept in `output/random_systems`, so that later
versions of the filter are scored on the same data. Delete that folder after changing a family.
"""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import memjax as mj
from benchmarks.harness import OUTPUT, row, start
from benchmarks.peers.fixed_step import fixed_step_filter

_SAMPLES = 30
_SETTINGS = 27  # of each family; 216 in all leaves 200 if a few references do not settle
_CLOSE, _FAR = 0.1, 0.2
_PARTICLES, _STEPS = 4096, 16  # of a swarm; its steps in an interval, which are doubled in a long one
_MOST_NOISE = 0.075  # of a reference, whose noise is taken out of the distance
# Every family has a first state that varies by about 1, on a time scale of about 1.
_SENSOR_STD, _STEP, _PRIOR_STD = (0.03, 1.0), (0.1, 0.8), (0.03, 0.3)


class Drawn(mj.AbstractSystem):
    """A system with a vector of settings."""

    numbers: jax.Array = mj.parameter()


def _constant(*values: Any) -> Callable[..., jax.Array]:
    return lambda t, x, u: jnp.array(values, float)


class Impacts(Drawn):
    """A forced spring that strikes a wall."""

    def modes(self) -> Sequence[mj.Mode]:
        stiffness, damping, force, pace, restitution, noise = self.numbers

        def drift(t: Any, x: Any, u: Any) -> jax.Array:
            return jnp.array([x[1], force * jnp.cos(pace * t) - stiffness * x[0] - damping * x[1]])

        wall = mj.Jump(mj.Plane([1, 0], -0.2), lambda t, x, u: x.at[1].multiply(-restitution))
        return [mj.Mode(drift, _constant(0, noise), [wall])]


class Spikes(Drawn):
    """A noisy voltage with a threshold, and a current that adapts."""

    def modes(self) -> Sequence[mj.Mode]:
        current, leak, recovery, kick, noise = self.numbers

        def drift(t: Any, x: Any, u: Any) -> jax.Array:
            return jnp.array([current - leak * x[0] - x[1], -recovery * x[1]])

        spike = mj.Jump(mj.Plane([-1, 0], -1.0, diffusive=True), lambda t, x, u: jnp.array([-1, x[1] + kick]))
        return [mj.Mode(drift, _constant(noise, 0.05), [spike])]


class Hysteresis(Drawn):
    """A heater that acts with a lag, and switches at two thresholds."""

    def modes(self) -> Sequence[mj.Mode]:
        power, lag, gap, noise = self.numbers

        def side(sign: int, to: int) -> mj.Mode:
            def drift(t: Any, x: Any, u: Any) -> jax.Array:
                return jnp.array([x[1] - 0.3 * x[0], -(sign * power + x[1]) / lag])

            return mj.Mode(drift, _constant(noise, 0.1), [mj.Jump(mj.Plane([sign, 0], -gap, diffusive=True), to=to)])

        return [side(1, to=1), side(-1, to=0)]


class Spiral(Drawn):
    """A spiral that grows to an ellipse, and is then shrunk."""

    def modes(self) -> Sequence[mj.Mode]:
        growth, turn, aspect, shrink, noise = self.numbers

        def drift(t: Any, x: Any, u: Any) -> jax.Array:
            return growth * x + turn * jnp.array([-x[1], x[0]])

        rim = mj.Surface(lambda t, x, u: 4 - x[0] ** 2 - (aspect * x[1]) ** 2, diffusive=True)
        return [mj.Mode(drift, _constant(noise, noise), [mj.Jump(rim, lambda t, x, u: shrink * x)])]


class Backlash(Drawn):
    """A mass with play between two springs, and a damper that saturates."""

    def modes(self) -> Sequence[mj.Mode]:
        stiffness, play, damping, most, noise = self.numbers

        def drift(t: Any, x: Any, u: Any) -> jax.Array:
            spring = stiffness * (x[0] - jnp.clip(x[0], -play, play))
            return jnp.array([x[1], -spring - jnp.clip(damping * x[1], -most, most)])

        return [mj.Mode(drift, _constant(0, noise))]


class Wells(Drawn):
    """A mass in a tilted double well."""

    def modes(self) -> Sequence[mj.Mode]:
        depth, tilt, damping, noise = self.numbers

        def drift(t: Any, x: Any, u: Any) -> jax.Array:
            return jnp.array([x[1], depth * (x[0] - x[0] ** 3) + tilt - damping * x[1]])

        return [mj.Mode(drift, _constant(0, noise))]


class Collapses(Drawn):
    """A level that grows, and loses a random share at a rate that grows with it."""

    def modes(self) -> Sequence[mj.Mode]:
        growth, rate, kept, scatter, noise = self.numbers

        def collapse(t: Any, x: Any, u: Any, z: Any) -> jax.Array:
            return kept * x * jnp.exp(scatter * z[0])

        jump = mj.Jump(mj.Rate(lambda t, x, u: rate * x[0] ** 2), collapse, noise_size=1)
        return [mj.Mode(_constant(growth), _constant(noise), [jump])]


class Gene(Drawn):
    """A gene that switches on and off at random, and is repressed by the protein that its message makes."""

    def modes(self) -> Sequence[mj.Mode]:
        on, off, making, decay, noise = self.numbers

        def mode(active: int, rate: Callable[..., Any]) -> mj.Mode:
            def drift(t: Any, x: Any, u: Any) -> jax.Array:
                return jnp.array([x[1] - x[0], decay * (active * making - x[1])])

            return mj.Mode(drift, _constant(noise, noise), [mj.Jump(mj.Rate(rate), to=1 - active)])

        return [mode(0, lambda t, x, u: on / (1 + x[0] ** 2)), mode(1, lambda t, x, u: off)]


class Family(NamedTuple):
    """A kind of system, the prior's mean, and the range of each setting, which is drawn evenly in its logarithm."""

    system: type[Drawn]
    mean: tuple[float, ...]
    ranges: tuple[tuple[float, float], ...]


FAMILIES = {
    "impacts": Family(Impacts, (1, 0), ((1, 6), (0.05, 0.5), (0.5, 3), (1, 4), (0.5, 0.95), (0.1, 0.8))),
    "spikes": Family(Spikes, (0, 0), ((1, 4), (0.3, 1.5), (0.2, 1), (0.1, 1), (0.1, 0.8))),
    "hysteresis": Family(Hysteresis, (0.5, 0), ((1, 3), (0.2, 1.5), (0.2, 1), (0.05, 0.5))),
    "spiral": Family(Spiral, (1, 0), ((0.2, 1), (0.5, 3), (0.6, 1.6), (0.2, 0.7), (0.05, 0.4))),
    "backlash": Family(Backlash, (1, 0), ((2, 20), (0.2, 1), (0.3, 3), (0.3, 2), (0.2, 1.2))),
    "wells": Family(Wells, (0.3, 0), ((1, 5), (0.02, 0.3), (0.3, 2), (0.4, 1.5))),
    "collapses": Family(Collapses, (1,), ((0.5, 3), (0.1, 2), (0.2, 0.7), (0.02, 0.3), (0.05, 0.4))),
    "gene": Family(Gene, (0.5, 0.5), ((0.3, 4), (0.3, 4), (2, 6), (0.5, 4), (0.05, 0.3))),
}


class Outcome(NamedTuple):
    """How the filter did on one setting."""

    distance: float
    log_likelihood_gap: float
    flagged: bool
    settled: bool
    """Whether the reference is good enough to judge by."""


def _position(y: jax.Array, x: jax.Array) -> jax.Array:
    return y - x[0]


def setting(name: str, seed: int) -> tuple[mj.AbstractSystem, mj.Sensor, mj.Gaussian, np.ndarray]:
    """Draw a system of a family, its sensor, its prior and its times."""
    family, rng = FAMILIES[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    ranges = np.log([_SENSOR_STD, _STEP, _PRIOR_STD, *family.ranges])
    std, step, spread, *numbers = np.exp(rng.uniform(*ranges.T))
    prior = mj.Gaussian(family.mean, spread**2 * np.eye(len(family.mean)))
    return (
        family.system(numbers),
        mj.Sensor(_position, mj.Noise.gaussian(std)),
        prior,
        step * np.arange(1, _SAMPLES + 1),
    )


def _reference(name: str, seed: int) -> dict[str, Any]:
    """Draw a recording, and filter it with two independent swarms of particles."""
    (system, sensor, prior, ts), keys = setting(name, seed), jax.random.split(jax.random.key(seed), 3)
    path = mj.simulate(system, sensor, prior, ts, key=keys[0], t0=0.0)
    if not path.ok:
        raise RuntimeError(f"Setting {seed} of {name}: {path.explain()}")
    steps = _STEPS * (1 if ts[0] <= _STEP[1] / 2 else 2)
    swarms = [fixed_step_filter(system, sensor, prior, path.ts, path.ys, key, _PARTICLES, steps) for key in keys[1:]]
    return dict(zip(("means", "variances", "logs"), map(np.array, zip(*swarms, strict=True)), strict=True), ys=path.ys)


def outcome(name: str, seed: int, folder: Path, **options: Any) -> Outcome:
    """Score the filter with these `options` on one setting. The first call for it also makes its reference."""
    (system, sensor, prior, ts), file = setting(name, seed), folder / f"{name}-{seed}.npz"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(file, **_reference(name, seed))
    with np.load(file) as kept:
        means, variances, logs, ys = (kept[field] for field in ("means", "variances", "logs", "ys"))
    result = mj.MomentFilter(system, sensor, **options).run(prior, ts, ys, t0=0.0)
    variance = variances.mean((0, 1)) + means.var(0).mean(0)
    noise = means.var(0, ddof=1).mean(0) / len(means) / variance
    squares = np.mean((np.asarray(result.mean) - means.mean(0)) ** 2, 0) / variance - noise
    distance = np.nan_to_num(np.sqrt(np.maximum(squares, 0)).max(), nan=np.inf)
    flagged = not result.ok or np.any(result.status & mj.Status.COARSE.value)
    gap = float(result.log_likelihood - logs.sum(1).mean())
    return Outcome(float(distance), gap, bool(flagged), bool(noise.max() < _MOST_NOISE**2))


def _shares(outcomes: Sequence[Outcome]) -> list[Any]:
    """Give the cells of a row of the table."""
    judged = [each for each in outcomes if each.settled]
    if not judged:
        return [0, len(outcomes)]
    distances, gaps, flagged, _ = map(np.array, zip(*judged, strict=True))
    far = distances > _FAR
    shares = [f"{np.mean(each):.1%}" for each in (distances <= _CLOSE, ~far, far & ~flagged, flagged)]
    return [len(judged), len(outcomes) - len(judged), *shares, np.median(distances), np.median(np.abs(gaps))]


def main() -> None:
    """Run the benchmark. `--runs` counts the settings of each family."""
    options, everything = start(__doc__, tuple(FAMILIES), _SETTINGS, each="also list each setting"), {}
    header = "within 0.1", "within 0.2", "beyond, with no flag", "flagged", "median distance", "log-likelihood error"
    row("family", "scored", "with no reference", *header, header=True)
    for name in options.scenarios:
        everything[name] = [outcome(name, seed, OUTPUT / "random_systems") for seed in range(options.runs)]
        row(name, *_shares(everything[name]))
    row("all", *_shares([each for outcomes in everything.values() for each in outcomes]))
    if options.each:
        print()
        row("family", "seed", *Outcome._fields, header=True)
        for name, outcomes in everything.items():
            for seed, each in enumerate(outcomes):
                row(name, seed, *each)


if __name__ == "__main__":
    main()
