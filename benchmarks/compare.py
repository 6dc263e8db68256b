"""Error against time, for memjax and the fastest peers that are as accurate, on the same data."""

import functools
import importlib.util
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import memjax as mj
from benchmarks import curves, metrics
from benchmarks.harness import (
    BALLS,
    OUTPUT,
    SCORE_HEADER,
    Filter,
    Problem,
    Score,
    ours,
    problem,
    reference_estimate,
    row,
    run_study,
    score,
    score_compiled,
    start,
)
from benchmarks.peers.imm import CompiledIMM
from benchmarks.peers.kalman import salted_filter, unscented_filter
from benchmarks.peers.tuned import guided_filter, tuned_filter
from benchmarks.rivals import COUNTS, compiled_sweeps, sweep, verdict
from benchmarks.zoo import CASES

# The search for a rival stops at one that is this much slower: in `zoo`, in `speed`, and with `--quick`.
_ZOO_SPEED_UP, _MOST_SPEED_UP, _QUICK_SPEED_UP = 300, 1000, 10
_SHOWN = ("turns", "paper", "camera", "hockey", "izhikevich")
_WIDTHS = (1, 2, 4, 8, 16)  # parts for each sheet
_IMM_SUBSTEPS = (1, 2, 4)
_REACH = 30  # a peer's curve ends where it is this much slower than memjax with the most parts


def _gradient(case: Problem, value: Score) -> tuple[float, float]:
    """Give the cost in runs of the log-likelihood with its gradient in all parameters, and its compile time."""

    def log_likelihood(system: Any, rest: Any, ys: Any) -> Any:
        return ours()(system, *rest, ys, key=None, t0=case.scenario.t0).log_likelihood

    def runs(system: Any, rest: Any, ys: Any) -> Any:
        return jax.lax.map(functools.partial(jax.value_and_grad(log_likelihood), system, rest), ys)

    timing = metrics.timed(runs, case.scenario.system, case.scenario[1:4], case.ys)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(timing.result)):
        raise RuntimeError("A gradient is not finite.")
    return 1e6 * timing.warm_seconds / np.prod(case.ys.shape[:2]) / value.microseconds, timing.compile_seconds


def _floor(name: str, case: Problem) -> tuple[float, float]:
    """Estimate the reference's own errors. Its gap from a second reference has twice their variance."""
    second = reference_estimate(name, case.ys, 3)
    gaps = metrics.distance(second, case.reference), metrics.log_likelihood_error(second, case.reference)
    return gaps[0] / 2**0.5, gaps[1] / 2**0.5


def zoo(argv: Sequence[str]) -> None:
    """The default filter on the zoo and the ball, beside the fastest compiled bootstrap filter that is as accurate."""
    options = start(
        zoo.__doc__,
        (*CASES, *BALLS),
        argv=argv,
        gradient="also time the gradient",
        floor="also measure the reference's own errors",
    )
    header = ["distance", "log-likelihood error", "runs not ok", "compile s", "us a measurement"]
    header += ["rival", "its us", "speed-up"]
    header += ["gradient, in runs", "its compile s"] * options.gradient
    header += ["reference's distance", "its log-likelihood error"] * options.floor
    row("case", *header, header=True)
    for name in options.scenarios:
        case = problem(name, options.runs)
        found = score(ours(), case)[0]
        limit = (_QUICK_SPEED_UP if options.quick else _ZOO_SPEED_UP) * found.microseconds
        cells = [*found[:2], found.failed, found.compile_seconds, found.microseconds]
        cells += verdict(compiled_sweeps(name, case, found, limit), found)
        cells += _gradient(case, found) if options.gradient else ()
        row(name, *cells, *(_floor(name, case) if options.floor else ()))


def _sweeps(name: str, case: Problem, target: Score, limit: float) -> dict[str, dict[int, Score]]:
    """Sweep the particle filters. Those in JAX compile for each size, so they take fewer sizes."""
    peers: dict[str, tuple[Filter, int]] = {"tuned particles": (tuned_filter, 2)}
    if name in BALLS:
        peers["Kalman proposal"] = guided_filter, 2
    if importlib.util.find_spec("cuthbert"):
        from benchmarks.peers.library import cuthbert_filter

        peers["cuthbert particles"] = cuthbert_filter, 4

    def measure(peer: Filter, count: int) -> Score:
        return score(functools.partial(peer, particles=count), case)[0]

    sweeps = {
        label: sweep(functools.partial(measure, peer), COUNTS[COUNTS.index(250) :: stride], target, limit)
        for label, (peer, stride) in peers.items()
    }
    sweeps |= compiled_sweeps(name, case, target, limit)
    return sweeps | (compiled_sweeps(name, case, target, limit, guided=True) if name in BALLS else {})


def speed(argv: Sequence[str]) -> None:
    """The ball, beside particle filters and Kalman filters of several kinds. Writes output/speed.png."""
    options = start(speed.__doc__, (*BALLS, "plane"), argv=argv, grid="also run the grid, at orders 2 and 4")
    row("scenario", "filter", *SCORE_HEADER, header=True)
    verdicts, figure = [], {}
    for name in options.scenarios:
        case = problem(name, options.runs)
        single = {"memjax": ours(), "salted Kalman": salted_filter, "unscented Kalman": unscented_filter}
        if options.grid and name in BALLS:
            single |= {"memjax's grid, order 2": ours(method="grid"), "memjax's grid, order 4": ours(order=4)}
        scores = {label: score(function, case)[0] for label, function in single.items()}
        target = scores["memjax"]
        sweeps = _sweeps(
            name, case, target, (_QUICK_SPEED_UP if options.quick else _MOST_SPEED_UP) * target.microseconds
        )
        for label, result in scores.items():
            row(name, label, *result)
        for label, results in sweeps.items():
            row(name, f"{label}, {max(results):,}", *results[max(results)])
        for family in dict.fromkeys(label.partition(",")[0] for label in sweeps):
            verdicts.append((name, *verdict({k: s for k, s in sweeps.items() if k.startswith(family)}, target)))
        figure[name] = {k: [s] for k, s in scores.items()} | {k: list(s.values()) for k, s in sweeps.items()}
    print()
    row("scenario", "fastest of its kind that is as good in both errors", "its us", "speed-up", header=True)
    for cells in verdicts:
        row(*cells)
    curves.draw(figure, OUTPUT / "speed.png")


def _memjax(case: Problem, widths: tuple[int, ...]) -> dict[int, Score]:
    system, sensor, prior, *_ = case.scenario
    sheets = len(mj.MomentFilter(system, sensor)._reachable(prior).flat)
    return {sheets * width: score(ours(parts=sheets * width), case)[0] for width in widths}


def _peers(name: str, case: Problem, target: Score, limit: float) -> dict[str, dict[int, Score]]:
    peers = compiled_sweeps(name, case, target, limit)
    if name in BALLS:
        peers |= compiled_sweeps(name, case, target, limit, guided=True)
        peers["Kalman proposal"] = sweep(
            lambda count: score(functools.partial(guided_filter, particles=count), case)[0], COUNTS[::4], target, limit
        )
    if name == "turns":
        for label, cubature in (("IMM, cubature", True), ("IMM, extended", False)):
            filters = {k: CompiledIMM(case.scenario, substeps=k, cubature=cubature) for k in _IMM_SUBSTEPS}
            peers[label] = {k: score_compiled(peer, case) for k, peer in filters.items()}
    return peers


def parts(argv: Sequence[str]) -> None:
    """Error against time as `parts` grows, beside the strongest peers for each case. Writes output/parts.png."""
    options = start(parts.__doc__, _SHOWN, argv=argv, others=[name for name in (*CASES, *BALLS) if name not in _SHOWN])
    row("case", "filter", "parts, particles or substeps", *SCORE_HEADER, header=True)
    figure = {}
    for name in options.scenarios:
        case = problem(name, options.runs)
        own = _memjax(case, _WIDTHS[:2] if options.quick else _WIDTHS)
        best = min(own.values(), key=lambda each: each.distance)
        sweeps = {"memjax": own} | _peers(name, case, best, _REACH * own[max(own)].microseconds)
        for label, scores in sweeps.items():
            for setting in list(scores)[-1:] if label.startswith("compiled") else scores:
                row(name, label, setting, *scores[setting])
        figure[name] = {label: list(scores.values()) for label, scores in sweeps.items()}
    curves.draw(figure, OUTPUT / "parts.png")


if __name__ == "__main__":
    run_study(__doc__, zoo, speed, parts)
