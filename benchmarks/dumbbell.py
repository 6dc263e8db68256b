"""Twelve states and two guards, beside 1,000 particles. No reference is affordable, so both meet the true states."""

import functools
import time

import jax
import numpy as np

from benchmarks.harness import ours, row, start
from benchmarks.peers.generic import particle_filter
from benchmarks.scenarios import SCENARIOS


def main() -> None:
    """Run the benchmark."""
    runs, case = start(__doc__, runs=5).runs, SCENARIOS["dumbbell"]()
    data, keys = case.simulate(runs), jax.random.split(jax.random.key(2), runs)
    header = ("RMSE of positions", "of velocities", "90 % coverage", "us a measurement", "compile s", "runs not ok")
    row("filter", *header, header=True)
    for label, function in {
        "memjax": ours(),
        "1,000 particles": functools.partial(particle_filter, particles=1000),
    }.items():
        began = time.perf_counter()
        lowered = jax.jit(lambda model, ys, key, f=function: f(*model, ys, key=key, t0=0.0)).lower(
            case[:4], data.ys[0], keys[0]
        )
        compiled, warm = lowered.compile(), time.perf_counter()
        found = jax.block_until_ready([compiled(case[:4], *run) for run in zip(data.ys, keys, strict=True)])
        microseconds = 1e6 * (time.perf_counter() - warm) / (runs * len(case.ts))
        errors = np.stack([each.mean for each in found]) - np.asarray(data.states)
        stds = np.sqrt([np.diagonal(each.cov, axis1=1, axis2=2) for each in found])
        rmse = (float(np.sqrt(np.mean(part**2))) for part in np.split(errors, 2, -1))
        covered = 100 * np.mean(np.abs(errors) < 1.645 * stds)
        row(label, *rmse, covered, microseconds, warm - began, sum(not each.ok for each in found))


if __name__ == "__main__":
    main()
