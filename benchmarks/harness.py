"""What the benchmark scripts share: options, references, and measuring one filter on many runs."""

import argparse
import functools
import os
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import memjax as mj
from benchmarks import metrics
from benchmarks.peers.common import Estimate
from benchmarks.peers.generic import particle_filter
from benchmarks.peers.tuned import tuned_filter
from benchmarks.scenarios import SCENARIOS, Scenario

OUTPUT = Path(__file__).parent / "output"
BALLS = ("paper", "sparse", "camera", "settle")
_EXACT_FLIGHT = (*BALLS, "plane", "space")

Filter = Callable[..., Any]
"""Called as `function(system, sensor, prior, ts, ys, key=key, t0=t0)`, like a peer."""


def start(description: str | None, scenarios: Sequence[str] = (), runs: int = 20) -> argparse.Namespace:
    """Read the options, and set JAX up in float64 on one core. On a GPU the scripts run as they are."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs)
    if scenarios:
        parser.add_argument("--scenarios", nargs="+", default=scenarios, choices=scenarios)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind} ({platform.machine()}), {options.runs} runs\n")
    return options


def row(*cells: Any, header: bool = False) -> None:
    """Print a row of a Markdown table."""
    text = [f"{cell:.3g}" if isinstance(cell, float) and abs(cell) < 999 else cell for cell in cells]
    print(
        "|",
        " | ".join(f"{cell:,.0f}" if isinstance(cell, float) else str(cell) for cell in text),
        "|",
        flush=True,
    )
    if header:
        print("|" + "---|" * len(cells))


def ours(**options: Any) -> Filter:
    """Make memjax callable like a peer."""

    def function(system: Any, sensor: Any, prior: Any, ts: Any, ys: Any, *, key: Any, t0: Any) -> Estimate:
        result = mj.MomentFilter(system, sensor, **options).run(prior, ts, ys, t0=t0)
        return Estimate(result.mean, result.cov, result.mode_probabilities, result.log_likelihood, result.ok)

    return function


def _stacked(estimates: Sequence[Estimate]) -> Estimate:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)


class Problem(NamedTuple):
    """A scenario, its simulated samples, and a large particle filter's answers."""

    scenario: Scenario
    ys: np.ndarray
    reference: Estimate


@functools.cache
def problem(name: str, runs: int) -> Problem:
    """Simulate a scenario and filter it with 200,000 particles, or 50,000 where flight has no closed form.

    The answers are kept in the output folder; delete them after changing a scenario.
    """
    scenario, path = SCENARIOS[name](), OUTPUT / f"reference-{name}-{runs}.npz"
    if not path.exists():
        ys = np.asarray(scenario.simulate(runs).ys)
        peer, particles = (tuned_filter, 200_000) if name in _EXACT_FLIGHT else (particle_filter, 50_000)
        keys = jax.random.split(jax.random.key(1), runs)
        answers = [
            peer(*scenario[:4], y, key=k, t0=scenario.t0, particles=particles) for y, k in zip(ys, keys, strict=True)
        ]
        np.savez(path, ys, *_stacked(answers))
    ys, *reference = np.load(path).values()
    return Problem(scenario, ys, Estimate(*reference))


class Score(NamedTuple):
    """One filter on one problem."""

    distance: float
    log_likelihood_error: float
    microseconds: float
    """The warm time for one measurement: the mean over the runs, in the fastest of a few passes."""
    compile_seconds: float
    kilobytes: float
    """The peak memory of the compiled program, for all runs: its arguments, results and work space."""
    failed: int


def memory(compiled: Any) -> int:
    """Give the bytes that a compiled program needs."""
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.argument_size_in_bytes + analysis.output_size_in_bytes


def score(function: Filter, case: Problem) -> tuple[Score, Estimate]:
    """Run a filter on each run in turn. The model is an argument, so no filter gains from knowing its values."""

    def runs(model: Any, ys: Any, keys: Any) -> Estimate:
        # One call for all runs keeps Python's overhead out of the time.
        return jax.lax.map(lambda run: function(*model, run[0], key=run[1], t0=case.scenario.t0), (ys, keys))

    timing = metrics.timed(runs, case.scenario[:4], case.ys, jax.random.split(jax.random.key(2), len(case.ys)))
    estimate = jax.tree.map(np.asarray, timing.result)
    return Score(
        metrics.distance(estimate, case.reference),
        metrics.log_likelihood_error(estimate, case.reference),
        1e6 * timing.warm_seconds / estimate.mean[..., 0].size,
        timing.compile_seconds,
        memory(timing.compiled) / 1e3,
        int(np.sum(~estimate.ok)),
    ), estimate
