"""The cost of gradients and batches, and a differentiable particle filter's gradient beside ours, on `camera`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from benchmarks import metrics
from benchmarks.harness import Filter, memory, ours, problem, row, start
from benchmarks.peers.tuned import differentiable_filter
from benchmarks.scenarios import SCENARIOS

_THETA = np.array([0.8, 0.1, 0.15])
_PARTICLES = (1000, 4000, 16_000, 64_000, 256_000)
# The reference gradient is the mean of this many of the largest filter's, of which one alone is too noisy.
_REPEATS = 16


def _log_likelihood(function: Filter) -> Callable[..., Any]:
    """Make the log-likelihood a function of the restitution, the drag and the diffusion."""
    system, sensor, prior, *_ = SCENARIOS["camera"]()

    def log_likelihood(theta: Any, ts: Any, ys: Any, key: Any) -> Any:
        changed = eqx.tree_at(lambda s: (s.restitution, s.drag, s.diffusion), system, tuple(theta))
        return function(changed, sensor, prior, ts, ys, key=key, t0=0.0).log_likelihood

    return log_likelihood


def _costs() -> None:
    # An elastic ball with no drag goes on bouncing, so that a longer recording is more of the same work.
    system, sensor, prior, ts, _ = scenario = SCENARIOS["camera"]()
    system, theta = (
        eqx.tree_at(lambda s: (s.restitution, s.drag), system, (0.999, 0.0)),
        np.array([0.999, 0, 0.15]),
    )
    ts, key = ts[0] * np.arange(1, 1001), jax.random.key(0)
    long = np.asarray(scenario._replace(system=system, sensor=sensor, prior=prior, ts=ts).simulate(1).ys[0])
    ys = np.asarray(scenario._replace(system=system, ts=ts[:100]).simulate(1024).ys)
    fast, grid = _log_likelihood(ours()), _log_likelihood(ours(method="grid"))
    both = jax.value_and_grad(fast)
    batched = jax.vmap(both, (None, None, 0, None))
    row("program", "runs", "samples", "us a measurement", "compile s", "memory MB", header=True)
    for label, function, samples in [
        ("value", fast, ys[0]),
        ("value", fast, long),
        ("value and gradient", both, ys[0]),
        ("value and gradient", both, long),
        ("value and gradient, vmap", batched, ys[:102]),
        ("value and gradient, vmap", batched, ys),
        ("grid, value", grid, ys[0]),
        ("grid, value and gradient", jax.value_and_grad(grid), ys[0]),
    ]:
        count = samples.shape[-1]
        timing = metrics.timed(function, theta, ts[:count], samples, key)
        microseconds = 1e6 * timing.warm_seconds / samples.size
        row(
            label,
            samples.size // count,
            count,
            microseconds,
            timing.compile_seconds,
            memory(timing.compiled) / 1e6,
        )


def _gradients(runs: int) -> None:
    case = problem("camera", 20)
    keys = jax.random.split(jax.random.key(3), (1 + _REPEATS, runs))

    def gradients(function: Filter, keys: Any) -> tuple[np.ndarray, float]:
        """Give each run's gradient, averaged over the rows of `keys`, and the time for one."""
        arguments = [jax.device_put((_THETA, case.scenario.ts, ys)) for ys in case.ys[:runs]]
        # Forward mode is the faster for the particle filter, with three parameters.
        derivative = jax.jacfwd if isinstance(function, functools.partial) else jax.grad
        timing = metrics.timed(derivative(_log_likelihood(function)), *arguments[0], keys[0, 0], seconds=0.2)
        found = [[timing.compiled(*run, key) for run, key in zip(arguments, some, strict=True)] for some in keys]
        return np.mean(found, 0), 1e6 * timing.warm_seconds / case.ys.shape[1]

    rivals = {f"{n:,} particles": functools.partial(differentiable_filter, particles=n) for n in _PARTICLES}
    exact = gradients(functools.partial(differentiable_filter, particles=_PARTICLES[-1]), keys[1:])[0]
    row("gradient", "relative RMS error, in the worst parameter", "us a measurement", header=True)
    for label, function in ({"memjax": ours()} | rivals).items():
        found, microseconds = gradients(function, keys[:1])
        row(label, float(np.max(np.sqrt(np.mean((found - exact) ** 2, 0) / np.mean(exact**2, 0)))), microseconds)


def main() -> None:
    """Run the benchmark."""
    runs = start(__doc__, runs=5).runs
    _costs()
    print()
    _gradients(runs)


if __name__ == "__main__":
    main()
