"""Measurements a second for a batch under `vmap`, on JAX's default device, and the share of its work that is useful.

A CPU takes the runs one by one. On other devices a loop turns until the slowest run is done. The filter's runs wait
only at the end, so their useful share is their substeps over the slowest run's. A reverse pass waits at each sample.
"""

from typing import Any

import jax
import numpy as np

import memjax as mj
from benchmarks import metrics
from benchmarks.harness import BALLS, build, memory, row, start
from benchmarks.scenarios import Scenario
from benchmarks.zoo import CASES


def useful_shares(substeps: np.ndarray) -> tuple[float, float]:
    """Give the useful share of substeps, by run and time, if runs wait at each sample and if only at the end."""
    totals = substeps.sum(1)
    return float(totals.mean() / substeps.max(0).sum()), float(totals.mean() / totals.max())


def _measure(scenario: Scenario, runs: int) -> tuple[Any, ...]:
    def each(model: Any, ys: Any) -> Any:
        result = mj.MomentFilter(*model[:2]).run(*model[2:], ys, t0=scenario.t0)
        return result.mean, result.std, result.log_likelihood, result.substeps, result.ok

    timing = metrics.timed(jax.vmap(each, (None, 0)), scenario[:4], scenario.simulate(runs).ys)
    substeps, ok = map(np.asarray, timing.result[-2:])
    cost = substeps.size / timing.warm_seconds, timing.compile_seconds, memory(timing.compiled) / 1e6
    return *cost, float(substeps.mean()), *useful_shares(substeps), int(np.sum(~ok))


def main() -> None:
    """Run the benchmark."""
    options = start(__doc__, (*BALLS[:1], *CASES), 1024, others=BALLS[1:], pinned=False, float32="in place of float64")
    jax.config.update("jax_enable_x64", not options.float32)
    shares = ("useful, waiting at each sample", "useful, waiting at the end")
    row("case", "measurements a second", "compile s", "memory MB", "substeps", *shares, "runs not ok", header=True)
    for name in options.scenarios:
        row(name, *_measure(build(name), options.runs))


if __name__ == "__main__":
    main()
