"""A filter's errors beside the deviations that it stated, and its estimate beside a particle filter's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from memjax.plot._canvas import ESTIMATE, TRUTH, add_legend, labels, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def calibration(
    ts: np.ndarray,
    errors: np.ndarray,
    deviations: np.ndarray,
    coverages: np.ndarray,
    level: float,
    names: Sequence[str],
) -> "Figure":
    """Draw a row for each state: its RMS error and deviation, and the coverage of its intervals of `level`."""
    figure, rows = _two_columns(names, ("RMS error", "coverage"))
    for k, (left, right) in enumerate(rows):
        left.plot(ts, errors[:, k], color=TRUTH, lw=1, label="found")
        left.plot(ts, deviations[:, k], color=ESTIMATE, lw=1.2, label="stated")
        left.set_ylim(0, None)
        right.plot(ts, coverages[:, k], color=TRUTH, lw=1)
        right.axhline(level, color=ESTIMATE, lw=1.2)
        right.set_ylim(min(0.5, coverages.min()), 1.01)
    add_legend(figure)
    return figure


def comparison(
    ts: np.ndarray,
    estimate: tuple[np.ndarray, np.ndarray],
    particles: tuple[np.ndarray, np.ndarray],
    gaps: np.ndarray,
    limit: float,
    names: Sequence[str],
) -> "Figure":
    """Draw a row for each state: both means with two deviations about them, and their gap beside its `limit`."""
    figure, rows = _two_columns(names, ("mean ± 2 deviations", "gap, in deviations"))
    for k, (left, right) in enumerate(rows):
        for (mean, std), color, name in ((estimate, ESTIMATE, "filter"), (particles, TRUTH, "particles")):
            left.plot(ts, mean[:, k], color=color, lw=1, label=name)
            left.fill_between(ts, mean[:, k] - 2 * std[:, k], mean[:, k] + 2 * std[:, k], color=color, alpha=0.2, lw=0)
        right.plot(ts, gaps[:, k], color=ESTIMATE, lw=1)
        right.axhspan(-limit, limit, color=TRUTH, alpha=0.1, lw=0)
    add_legend(figure)
    return figure


def _two_columns(names: Sequence[str], titles: tuple[str, str]) -> tuple["Figure", list[tuple[Any, Any]]]:
    """Make a labelled pair of panels for each state."""
    figure, axes = panels(2 * len(names), 2, (4.2, 1.9), sharex=True)
    for left, label in zip(axes[::2], labels(names, len(names)), strict=True):
        left.set_ylabel(label)
    for top, bottom, title in zip(axes[:2], axes[-2:], titles, strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("time")
    return figure, list(zip(axes[::2], axes[1::2], strict=True))
