"""How often the intervals of `fit` cover the truth, and whether it recovers from poor starts.

python -m benchmarks.intervals [--scenario camera] [--sets 200] [--recordings 2] [--starts 40]
"""

import argparse
import time
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import stats

import memjax as mj
from benchmarks.scenarios import SCENARIOS, Scenario

FREE = ("restitution", "drag", "diffusion", "noise.std")


def _free(flt: mj.MomentFilter) -> tuple[Any, ...]:
    model: Any = flt
    return model.system.restitution, model.system.drag, model.system.diffusion, model.sensor.noise.std


def _fit(scenario: Scenario, ys: np.ndarray, start: np.ndarray) -> tuple[mj.Fit, float]:
    flt = eqx.tree_at(_free, mj.MomentFilter(scenario.system, scenario.sensor), tuple(start))
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mj.FitWarning):
        fit = mj.fit(
            flt,
            scenario.prior,
            scenario.ts,
            ys,
            t0=scenario.t0,
            free=FREE,
            progress=False,
        )
    return fit, time.process_time() - began


def _cost(runs: list[tuple[mj.Fit, float]]) -> str:
    evaluations, seconds = np.median([(fit.evaluations, seconds) for fit, seconds in runs], 0)
    converged = sum(fit.converged for fit, _ in runs)
    return f"{converged} of {len(runs)} converged; median {evaluations:.0f} evaluations, {seconds:.2f} s of CPU"


def coverage(scenario: Scenario, truth: np.ndarray, data: np.ndarray) -> list[mj.Fit]:
    """Fit each data set from the truth. An undetermined parameter counts as a miss."""
    runs = [_fit(scenario, ys, truth) for ys in data]
    fits = [fit for fit, _ in runs]
    values = np.array([[fit.values[name] for name in FREE] for fit in fits])
    errors = np.array([[fit.stderr[name] for name in FREE] for fit in fits])
    covered = np.isfinite(errors) & (np.abs(values - truth) <= stats.norm.ppf(0.975) * errors)
    print("| parameter | truth | mean estimate | spread of estimates | median stderr | 95 % coverage |")
    print("|---|---|---|---|---|---|")
    for k, name in enumerate(FREE):
        print(
            f"| {name} | {truth[k]:.3g} | {values[:, k].mean():.3g} | {values[:, k].std():.2g} "
            f"| {np.median(errors[:, k]):.2g} | {100 * covered[:, k].mean():.1f} % |"
        )
    misfit = sum(any("does not fit" in text for text in fit.warnings) for fit in fits)
    print(f"\nFrom the truth: {_cost(runs)}; {misfit} warned that the model does not fit.")
    print(f"The first fit, which compiles, took {runs[0][1]:.0f} s of CPU.", flush=True)
    return fits


def recovery(scenario: Scenario, truth: np.ndarray, data: np.ndarray, references: list[mj.Fit]) -> None:
    """Start with restitution from 0.3 to 0.98, and each other parameter 5 times too large or too small."""
    rng, runs, reached = np.random.default_rng(0), [], 0
    for restitution, ys, reference in zip(np.linspace(0.3, 0.98, len(data)), data, references, strict=False):
        start = np.r_[restitution, truth[1:] * 5.0 ** rng.choice([-1, 1], len(truth) - 1)]
        runs.append(_fit(scenario, ys, start))
        # Half a standard error from the maximum, the log-likelihood is lower by 1/8.
        gap = reference.log_likelihood - runs[-1][0].log_likelihood
        reached += gap < 1 / 8
        if gap >= 1 / 8:
            print(f"From {start.round(4)} the log-likelihood ended {gap:.2f} lower.")
    print(f"From poor starts: {reached} of {len(runs)} reached the maximum found from the truth; {_cost(runs)}.")


def main() -> None:
    """Simulate the data sets and print both studies."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scenario", default="camera", choices=["paper", "sparse", "camera", "settle"])
    parser.add_argument("--sets", type=int, default=200, help="the number of data sets")
    parser.add_argument("--recordings", type=int, default=2, help="the recordings in each data set")
    parser.add_argument("--starts", type=int, default=40, help="the data sets to fit again from a poor start")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    scenario = SCENARIOS[arguments.scenario]()
    truth = np.array(_free(mj.MomentFilter(scenario.system, scenario.sensor)))
    data = np.asarray(scenario.simulate(arguments.sets * arguments.recordings).ys)
    data = data.reshape(arguments.sets, arguments.recordings, -1)
    fits = coverage(scenario, truth, data)
    if arguments.starts:
        recovery(scenario, truth, data[: arguments.starts], fits)


if __name__ == "__main__":
    main()
