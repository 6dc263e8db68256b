"""Error against time for memjax and its peers, side by side on the same data. Writes output/speed.png."""

import functools
import importlib.util

from matplotlib.figure import Figure

from benchmarks.harness import BALLS, OUTPUT, Filter, Problem, Score, ours, problem, row, score, start
from benchmarks.peers.kalman import salted_filter, unscented_filter
from benchmarks.peers.tuned import tuned_filter

_MOST_PARTICLES = 128_000


def _as_good(peer: Score, target: Score) -> bool:
    return peer.distance <= target.distance and peer.log_likelihood_error <= target.log_likelihood_error


def _measure(name: str, case: Problem) -> tuple[dict[str, Score], dict[str, dict[int, Score]]]:
    """Score the filters that have one setting, and sweep the particle filters."""
    single = {"memjax": ours(), "memjax, grid": ours(method="grid")}
    single |= {"salted Kalman": salted_filter, "unscented Kalman": unscented_filter}
    if name == BALLS[0]:
        single |= {"memjax, grid of 16 nodes": ours(method="grid", nodes=16), "memjax, order 4": ours(order=4)}
    sweeps: dict[str, tuple[Filter, int]] = {"tuned particles": (tuned_filter, 2)}
    if importlib.util.find_spec("cuthbert"):
        from benchmarks.peers.library import cuthbert_filter

        sweeps["cuthbert particles"] = (cuthbert_filter, 4)

    scores = {label: score(function, case)[0] for label, function in single.items()}
    swept: dict[str, dict[int, Score]] = {}
    for label, (peer, factor) in sweeps.items():
        particles, swept[label] = 250, {}
        while particles <= _MOST_PARTICLES:
            last = swept[label][particles] = score(functools.partial(peer, particles=particles), case)[0]
            if particles >= 4000 and all(_as_good(last, scores[k]) for k in ("memjax", "memjax, grid")):
                break
            particles *= factor
    return scores, swept


def main() -> None:
    """Run the benchmark."""
    options = start(__doc__, (*BALLS, "plane"))
    figure = Figure((3.4 * len(options.scenarios), 6.4), layout="constrained")
    panels = figure.subplots(2, len(options.scenarios), sharex="col", squeeze=False).T
    header = ("distance", "log-likelihood error", "us a measurement", "compile s", "memory kB", "runs not ok")
    row("scenario", "filter", *header, header=True)
    verdicts = []
    for name, axes in zip(options.scenarios, panels, strict=True):
        scores, swept = _measure(name, problem(name, options.runs))
        rivals = {f"{label} {count:,}": s for label, sweep in swept.items() for count, s in sweep.items()}
        for label, result in (scores | rivals).items():
            row(name, label, *result)
        for label in (label for label in scores if label.startswith("memjax")):
            equal = {k: s for k, s in rivals.items() if _as_good(s, scores[label])}
            # If none is as good, the largest tuned filter gives a lower bound.
            rival = (
                min(equal, key=lambda k: equal[k].microseconds)
                if equal
                else f"tuned particles {max(swept['tuned particles']):,}"
            )
            ratio = rivals[rival].microseconds / scores[label].microseconds
            verdicts.append((name, label, rival, f"{'' if equal else 'over '}{ratio:.3g}"))
        curves = {label: list(sweep.values()) for label, sweep in swept.items()} | {k: [s] for k, s in scores.items()}
        for axis, field in zip(axes, ("distance", "log_likelihood_error"), strict=True):
            for label, points in curves.items():
                style = "*" if label.startswith("memjax") else ".-" if len(points) > 1 else "s"
                axis.loglog(
                    [s.microseconds for s in points],
                    [getattr(s, field) for s in points],
                    style,
                    label=label,
                    markersize=10 if style == "*" else 6,
                )
            axis.set_ylabel(field.replace("_", " ") if name == options.scenarios[0] else "")
            axis.tick_params(which="minor", labelleft=False)
            axis.set_ylim(top=max(axis.get_ylim()[1], 1.2), bottom=min(axis.get_ylim()[0], 0.08))
            axis.grid(alpha=0.3)
        axes[0].set_title(name)
        axes[1].set_xlabel("microseconds a measurement")
    print()
    row("scenario", "filter", "fastest particle filter as good in both errors", "speed-up", header=True)
    for verdict in verdicts:
        row(*verdict)
    figure.legend(*panels[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=8, frameon=False)
    figure.savefig(OUTPUT / "speed.png", dpi=90)


if __name__ == "__main__":
    main()
