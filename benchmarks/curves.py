"""Figures of error against time."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.harness import Score

Curves = dict[str, Sequence[Score]]
"""Each filter's scores on one problem, from its cheapest setting on."""

_COLUMNS = 5
_SPAN = 300  # errors more than this many times the least are off the panel
_FIELDS = {"distance": "distance", "log_likelihood_error": "log-likelihood error"}
_COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple", "tab:brown", "tab:pink", "tab:olive", "k")


def _frontier(scores: Sequence[Score], field: str) -> list[Score]:
    """Keep the settings that are more accurate than every faster one."""
    kept: list[Score] = []
    for score in sorted(scores, key=lambda score: score.microseconds):
        if not kept or getattr(score, field) < getattr(kept[-1], field):
            kept.append(score)
    return kept


def draw(problems: dict[str, Curves], path: Path) -> None:
    """Save a pair of panels for each problem. Filters whose labels agree up to a comma make one curve.

    A peer's curve has its best settings, and memjax's has all.
    """
    columns = min(_COLUMNS, len(problems))
    rows = -(-len(problems) // columns)
    figure = Figure((max(3 * columns, 7), 5.2 * rows + 0.6), layout="constrained")
    grid, legend = figure.add_gridspec(2 * rows, columns), {}
    families = list(dict.fromkeys(label.partition(",")[0] for curves in problems.values() for label in curves))
    for place, (name, curves) in enumerate(problems.items()):
        top = figure.add_subplot(grid[2 * (place // columns), place % columns], title=name)
        bottom = figure.add_subplot(grid[2 * (place // columns) + 1, place % columns], sharex=top)
        bottom.set_xlabel("microseconds a measurement")
        for axis, (field, words) in zip((top, bottom), _FIELDS.items(), strict=True):
            for family in dict.fromkeys(label.partition(",")[0] for label in curves):
                scores = [s for label in curves if label.partition(",")[0] == family for s in curves[label]]
                own = family.startswith("memjax")
                scores = scores if own else _frontier(scores, field)
                style = "*-" if own else ".-" if len(scores) > 1 else "s"
                points = [s.microseconds for s in scores], [getattr(s, field) for s in scores]
                colour = _COLOURS[families.index(family) % len(_COLOURS)]
                (line,) = axis.loglog(*points, style, color=colour, lw=1, ms=10 if own else 5, zorder=2 + own)
                legend.setdefault(family, line)
            least = min(getattr(s, field) for scores in curves.values() for s in scores)
            axis.set_ylim(least / 2, min(axis.get_ylim()[1], _SPAN * least))
            axis.set_ylabel("" if place % columns else words)
            axis.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            for scale in (axis.xaxis, axis.yaxis):
                scale.set_major_formatter("{x:g}")
                scale.set_minor_formatter(NullFormatter())
            axis.grid(alpha=0.3)
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=max(3, columns + 1), frameon=False)
    figure.savefig(path, dpi=90)
