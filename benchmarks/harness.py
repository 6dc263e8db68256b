"""What the benchmark scripts share: options, references, and measuring one filter on many runs."""

import argparse
import functools
import os
import platform
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import memjax as mj
from benchmarks import metrics
from benchmarks.peers.common import Estimate
from benchmarks.peers.compiled import CompiledParticles
from benchmarks.peers.generic import particle_filter
from benchmarks.peers.tuned import tuned_filter
from benchmarks.scenarios import SCENARIOS, Scenario
from benchmarks.zoo import CASES

OUTPUT = Path(__file__).parent / "output"
BALLS = ("paper", "sparse", "camera", "settle")
_EXACT_FLIGHT = (*BALLS, "plane", "space")
_REFERENCE, _SIMULATED_REFERENCE = 200_000, 50_000  # particles; the simulator's steps cost too much for more
_QUICK_RUNS = 3
_PEER_SECONDS = 0.1  # spent on repeats at each of the many settings of a sweep

Filter = Callable[..., Any]
"""Called as `function(system, sensor, prior, ts, ys, key=key, t0=t0)`, like a peer."""


def run_study(description: str | None, *studies: Callable[[Sequence[str]], None]) -> None:
    """Call the study that the first argument names, with the other arguments."""
    named = {study.__name__: study for study in studies}
    listing = "\n".join(f"  {name:<12}{str(study.__doc__).splitlines()[0]}" for name, study in named.items())
    parser = argparse.ArgumentParser(
        description=description, epilog=f"studies:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=named, help="each has options, and a --help, of its own")
    named[parser.parse_args(sys.argv[1:2]).study](sys.argv[2:])


def start(
    description: str | None,
    scenarios: Sequence[str] = (),
    runs: int | None = 20,
    *,
    argv: Sequence[str] | None = None,
    others: Sequence[str] = (),
    pinned: bool = True,
    **extra: str | dict[str, Any],
) -> argparse.Namespace:
    """Read the options, and set JAX up in float64, on one core if `pinned`.

    `others` are scenarios that run only on request. Each of `extra` is a switch with its help, or an option with its
    arguments for `add_argument`.
    """
    parser = argparse.ArgumentParser(description=description)
    if runs:
        parser.add_argument("--runs", type=int, help=f"by default {runs}")
    parser.add_argument("--quick", action="store_true", help="try the script on a small setting")
    if scenarios:
        parser.add_argument("--scenarios", nargs="+", choices=[*scenarios, *others])
    for name, given in extra.items():
        settings: dict[str, Any] = {"action": "store_true", "help": given} if isinstance(given, str) else given
        parser.add_argument(f"--{name}", **settings)
    options = parser.parse_args(argv)
    if runs:
        options.runs = options.runs or (min(runs, _QUICK_RUNS) if options.quick else runs)
    if scenarios:
        options.scenarios = options.scenarios or (scenarios[:1] if options.quick else scenarios)
    if pinned and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    size = f", {options.runs} runs" if runs else ""
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind} ({platform.machine()}){size}\n")
    return options


def row(*cells: Any, header: bool = False) -> None:
    """Print a row of a Markdown table."""
    cells = tuple("" if cell is None else cell for cell in cells)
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


def build(name: str) -> Scenario:
    """Build a scenario, or a case of the zoo."""
    return CASES[name].scenario() if name in CASES else SCENARIOS[name]()


def particle_peer(name: str) -> Filter:
    """Choose the fastest bootstrap filter in JAX that can follow a scenario."""
    return tuned_filter if name in _EXACT_FLIGHT else particle_filter


def reference_estimate(name: str, ys: np.ndarray, seed: int) -> Estimate:
    """Filter runs with 200,000 particles, or 50,000 where they take the simulator's steps."""
    scenario = build(name)
    if name in CASES:
        return CompiledParticles(scenario)(ys, particles=_REFERENCE, steps=CASES[name].steps, seed=seed)
    peer, particles = particle_peer(name), _REFERENCE if name in _EXACT_FLIGHT else _SIMULATED_REFERENCE
    runs = zip(ys, jax.random.split(jax.random.key(seed), len(ys)), strict=True)
    return _stacked([peer(*scenario[:4], y, key=key, t0=scenario.t0, particles=particles) for y, key in runs])


@functools.cache
def problem(name: str, runs: int) -> Problem:
    """Simulate a scenario and compute its reference.

    The answers are kept in the output folder; delete them after changing a scenario.
    """
    scenario, path = build(name), OUTPUT / f"reference-{name}-{runs}.npz"
    if not path.exists():
        ys = np.asarray(scenario.simulate(runs).ys)
        np.savez(path, ys, *reference_estimate(name, ys, 1))
    ys, *reference = np.load(path).values()
    return Problem(scenario, ys, Estimate(*reference))


class Score(NamedTuple):
    """One filter on one problem."""

    distance: float
    log_likelihood_error: float
    microseconds: float
    """The warm time for one measurement: the mean over the runs, in the fastest of a few passes."""
    compile_seconds: float | None
    kilobytes: float | None
    """The peak memory of the compiled program, for all runs: its arguments, results and work space."""
    failed: int

    def as_good(self, other: "Score") -> bool:
        """Tell whether both errors are at most those of `other`."""
        return self.distance <= other.distance and self.log_likelihood_error <= other.log_likelihood_error


SCORE_HEADER = ("distance", "log-likelihood error", "us a measurement", "compile s", "memory kB", "runs not ok")
"""The headings of a `Score`'s fields."""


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


def score_compiled(peer: Callable[[np.ndarray], Estimate], case: Problem) -> Score:
    """Time a peer that is already compiled to C. Its compile time and memory are not measured."""
    seconds, estimate = metrics.fastest(peer, case.ys, seconds=_PEER_SECONDS)
    errors = metrics.distance(estimate, case.reference), metrics.log_likelihood_error(estimate, case.reference)
    return Score(*errors, 1e6 * seconds / estimate.mean[..., 0].size, None, None, int(np.sum(~estimate.ok)))
