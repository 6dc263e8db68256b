"""A filter's estimate beside a particle filter's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from memjax.plot._canvas import ESTIMATE, TRUTH, add_legend, labels, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison(
    ts: np.ndarray,
    estimate: tuple[np.ndarray, np.ndarray],
    particles: tuple[np.ndarray, np.ndarray],
    gaps: np.ndarray,
    limit: float,
    names: Sequence[str],
) -> "Figure":
    """Draw a row for each state: both means with two deviations about them, and their gap beside its `limit`."""
    figure, axes = panels(2 * len(names), 2, (4.2, 1.9), sharex=True)
    for k, label in enumerate(labels(names, len(names))):
        left, right = axes[2 * k : 2 * k + 2]
        for (mean, std), color, name in ((estimate, ESTIMATE, "filter"), (particles, TRUTH, "particles")):
            left.plot(ts, mean[:, k], color=color, lw=1, label=name)
            left.fill_between(ts, mean[:, k] - 2 * std[:, k], mean[:, k] + 2 * std[:, k], color=color, alpha=0.2, lw=0)
        left.set_ylabel(label)
        right.plot(ts, gaps[:, k], color=ESTIMATE, lw=1)
        right.axhspan(-limit, limit, color=TRUTH, alpha=0.1, lw=0)
    for top, bottom, title in zip(axes[:2], axes[-2:], ("mean ± 2 deviations", "gap, in deviations"), strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("time")
    add_legend(figure)
    return figure
