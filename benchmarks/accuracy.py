"""How accurate the filter is, and whether its intervals and those of `fit` hold the truth."""

import functools
import time
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from scipy import stats

import memjax as mj
from benchmarks import metrics
from benchmarks.harness import BALLS, SCORE_HEADER, ours, particle_peer, problem, row, run_study, score, start
from benchmarks.peers.generic import particle_filter
from benchmarks.scenarios import SCENARIOS, Scenario

_SETTINGS = [(2, 1), (2, 2), (2, 3), (4, 1), (4, 2), (6, 2)]
_SECONDS, _FASTEST = 3.0, 100
_FREE = ("restitution", "drag", "diffusion", "noise.std")


def general(argv: Sequence[str]) -> None:
    """The default filter on each built-in system and on a ball in space, beside 1,000 particles."""
    options = start(general.__doc__, ("rough", "thermostat", "neuron", "pendulum", "plane", "space"), 10, argv=argv)
    errors = SCORE_HEADER[:3]
    row("scenario", "states", *errors, "runs not ok", *(f"particles: {label}" for label in errors), header=True)
    for name in options.scenarios:
        case, peer = problem(name, options.runs), functools.partial(particle_peer(name), particles=1000)
        result, rival = score(ours(), case)[0], score(peer, case)[0]
        row(name, len(case.scenario.prior.mean), *result[:3], result.failed, *rival[:3])


def dumbbell(argv: Sequence[str]) -> None:
    """Twelve states and two guards, beside 1,000 particles. No reference is affordable, so both meet the truth."""
    runs, case = start(dumbbell.__doc__, runs=5, argv=argv).runs, SCENARIOS["dumbbell"]()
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


def orders(argv: Sequence[str]) -> None:
    """Error and cost by order and number of sheets, and the distance of float32 from float64."""
    options = start(orders.__doc__, BALLS, argv=argv)
    row("scenario", "order", "sheets", *SCORE_HEADER[:3], "runs not ok", header=True)
    drifts = {}
    for name in options.scenarios:
        case = problem(name, options.runs)
        settings = [each for each in _SETTINGS if name == BALLS[0] or each[1] == 2]
        for order, sheets in settings[:2] if options.quick else settings:
            result, double = score(ours(order=order, sheets=sheets), case)
            row(name, order, sheets, *result[:3], result.failed)
            if (order, sheets) == (2, 2):
                with jax.enable_x64(False):
                    single = score(ours(), case._replace(scenario=SCENARIOS[name]()))[1]
                drifts[name] = metrics.distance(single, double)
    print()
    row("scenario", "distance of float32 from float64", header=True)
    for name, drift in drifts.items():
        row(name, drift)


def _random_ball(restitution: Array, std: Array, rate: Array, key: Array) -> tuple[Any, ...]:
    """Give each step's standardised error, whether it is a sample and not padding, and how the run went."""
    steps = np.arange(1, int(_SECONDS * _FASTEST) + 1)
    real = steps / rate <= _SECONDS
    ts = jax.numpy.minimum(steps, real.sum()) / rate
    ball = mj.BouncingBall(restitution=restitution, drag=0.1, diffusion=0.3)
    sensor = mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(std))
    prior = mj.Gaussian([1.5, 0], np.diag([0.1**2, 0.2**2]))
    data: Any = mj.simulate(ball, sensor, prior, ts, key=key, t0=0.0)
    result = mj.MomentFilter(ball, sensor).run(prior, ts, jax.numpy.where(real, data.ys, np.nan), t0=0.0)
    errors = (data.states - result.mean)[:, 0] / result.std[:, 0]
    return errors, real, (result.status & mj.Status.AT_REST.value) > 0, result.ok & data.ok


def coverage(argv: Sequence[str]) -> None:
    """Whether the filter's intervals hold the true height, over random balls, sensors and sampling rates."""
    runs, rng = start(coverage.__doc__, runs=1000, argv=argv).runs, np.random.default_rng(0)
    draws = (
        rng.uniform(0.3, 0.98, runs),
        np.exp(rng.uniform(np.log(1.5e-3), np.log(0.3), runs)),
        np.exp(rng.uniform(np.log(3), np.log(_FASTEST), runs)),
        jax.random.split(jax.random.key(0), runs),
    )
    errors, real, resting, ok = map(
        np.asarray, jax.jit(lambda draws: jax.lax.map(lambda d: _random_ball(*d), draws))(draws)
    )
    covered = np.abs(errors) <= 1.645
    row("what", "value", header=True)
    row("runs with a NaN", int(np.sum(~np.isfinite(errors).all(1))))
    row("runs not ok", int(np.sum(~ok)))
    row("90 % intervals that hold the truth, of all samples (%)", 100 * covered[real].mean())
    row("the same, as a mean over runs (%)", 100 * np.mean(np.sum(covered & real, 1) / real.sum(1)))
    row("the same, of the samples at rest (%)", 100 * covered[real & resting].mean())
    row(
        "runs with the truth over 6 deviations out in flight",
        int(np.any((np.abs(errors) > 6) & real & ~resting, 1).sum()),
    )
    row(
        "runs with the truth over 6 deviations out at rest",
        int(np.any((np.abs(errors) > 6) & real & resting, 1).sum()),
    )


def _free(flt: mj.MomentFilter) -> tuple[Any, ...]:
    model: Any = flt
    return model.system.restitution, model.system.drag, model.system.diffusion, model.sensor.noise.std


def _fit(scenario: Scenario, ys: np.ndarray, first: np.ndarray) -> tuple[mj.Fit, float]:
    flt = eqx.tree_at(_free, mj.MomentFilter(scenario.system, scenario.sensor), tuple(first))
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mj.FitWarning):
        fit = mj.fit(flt, scenario.prior, scenario.ts, ys, t0=scenario.t0, free=_FREE, progress=False)
    return fit, time.process_time() - began


def _cost(runs: list[tuple[mj.Fit, float]]) -> str:
    evaluations, seconds = np.median([(fit.evaluations, seconds) for fit, seconds in runs], 0)
    converged = sum(fit.converged for fit, _ in runs)
    return f"{converged} of {len(runs)} converged; median {evaluations:.0f} evaluations, {seconds:.2f} s of CPU"


def _cover(scenario: Scenario, truth: np.ndarray, data: np.ndarray) -> list[mj.Fit]:
    """Fit each data set from the truth. An undetermined parameter counts as a miss."""
    runs = [_fit(scenario, ys, truth) for ys in data]
    fits = [fit for fit, _ in runs]
    values = np.array([[fit.values[name] for name in _FREE] for fit in fits])
    errors = np.array([[fit.stderr[name] for name in _FREE] for fit in fits])
    covered = np.isfinite(errors) & (np.abs(values - truth) <= stats.norm.ppf(0.975) * errors)
    row("parameter", "truth", "mean estimate", "spread of estimates", "median stderr", "95 % coverage (%)", header=True)
    for cells in zip(
        _FREE, truth, values.mean(0), values.std(0), np.median(errors, 0), 100 * covered.mean(0), strict=True
    ):
        row(*cells)
    misfit = sum(any("does not fit" in text for text in fit.warnings) for fit in fits)
    print(f"\nFrom the truth: {_cost(runs)}; {misfit} warned that the model does not fit.")
    print(f"The first fit, which compiles, took {runs[0][1]:.0f} s of CPU.", flush=True)
    return fits


def _recover(scenario: Scenario, truth: np.ndarray, data: np.ndarray, references: list[mj.Fit]) -> None:
    """Start with restitution from 0.3 to 0.98, and each other parameter 5 times too large or too small."""
    rng, runs, reached = np.random.default_rng(0), [], 0
    for restitution, ys, reference in zip(np.linspace(0.3, 0.98, len(data)), data, references, strict=False):
        first = np.r_[restitution, truth[1:] * 5.0 ** rng.choice([-1, 1], len(truth) - 1)]
        runs.append(_fit(scenario, ys, first))
        # Half a standard error from the maximum, the log-likelihood is lower by 1/8.
        gap = reference.log_likelihood - runs[-1][0].log_likelihood
        reached += gap < 1 / 8
        if gap >= 1 / 8:
            print(f"From {first.round(4)} the log-likelihood ended {gap:.2f} lower.")
    print(f"From poor starts: {reached} of {len(runs)} reached the maximum found from the truth; {_cost(runs)}.")


def intervals(argv: Sequence[str]) -> None:
    """Whether the intervals of `fit` cover the truth, and it recovers from poor starts. A run is a data set."""
    options = start(
        intervals.__doc__,
        ["camera"],
        200,
        argv=argv,
        others=[name for name in BALLS if name != "camera"],
        recordings={"type": int, "default": 2, "help": "the recordings in each data set"},
        starts={"type": int, "default": 40, "help": "the data sets to fit again from a poor start"},
    )
    for name in options.scenarios:
        scenario = SCENARIOS[name]()
        truth = np.array(_free(mj.MomentFilter(scenario.system, scenario.sensor)))
        data = np.asarray(scenario.simulate(options.runs * options.recordings).ys)
        data = data.reshape(options.runs, options.recordings, -1)
        fits = _cover(scenario, truth, data)
        if options.starts:
            _recover(scenario, truth, data[: options.starts], fits)


if __name__ == "__main__":
    run_study(__doc__, general, dumbbell, orders, coverage, intervals)
