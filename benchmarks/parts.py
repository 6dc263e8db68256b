"""Error against time as `parts` grows, beside the strongest peers for each case. Writes output/parts.png."""

import functools

import memjax as mj
from benchmarks import curves
from benchmarks.harness import BALLS, OUTPUT, Problem, Score, ours, problem, row, score, score_compiled, start
from benchmarks.peers.imm import CompiledIMM
from benchmarks.peers.tuned import guided_filter
from benchmarks.rivals import COUNTS, compiled_sweeps, sweep
from benchmarks.zoo import CASES

_SHOWN = ("turns", "paper", "camera", "hockey", "izhikevich")
_WIDTHS = (1, 2, 4, 8, 16)  # parts for each sheet
_IMM_SUBSTEPS = (1, 2, 4)
_REACH = 30  # a peer's curve ends where it is this much slower than memjax with the most parts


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


def main() -> None:
    """Run the benchmark."""
    options = start(__doc__, _SHOWN, others=[name for name in (*CASES, *BALLS) if name not in _SHOWN])
    header = ("distance", "log-likelihood error", "us a measurement", "compile s", "memory kB", "runs not ok")
    row("case", "filter", "parts, particles or substeps", *header, header=True)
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
    main()
