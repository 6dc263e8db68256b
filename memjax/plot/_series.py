"""Estimates over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from memjax.filtering._result import Result
from memjax.plot._canvas import ESTIMATE, SAMPLES, TRUTH, add_legend, labels, panels, sample_paths, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def states(
    ts: Any, result: Any, *, truth: Any = None, samples: Any = None, names: Sequence[str] | None = None
) -> "Figure":
    """Draw each state's mean with a band of two deviations, and the probabilities of several modes.

    Args:
        ts: The times.
        result: What `run`, `propagate` or `smooth` returned for one recording.
        truth: The true states, with a row for each time.
        samples: Measurements to draw as dots. Column `k` goes with state `k`, and NaN is left out.
        names: A label for each state, such as `system.state_names`.
    """
    ts = _times(ts, result)
    mean, std, modes = (np.asarray(x) for x in (result.mean, result.std, result.mode_probabilities))
    size = mean.shape[1]
    truth = None if truth is None else table("truth", truth, len(ts), size)
    samples = None if samples is None else table("samples", samples, len(ts), size, fewer=True)
    figure, axes = panels(size + (modes.shape[1] > 1), 1, (8, 2.2), sharex=True)
    for k, (axis, label) in enumerate(zip(axes, labels(names, size), strict=False)):
        axis.plot(ts, mean[:, k], color=ESTIMATE, lw=1.2, label="mean")
        lower, upper = mean[:, k] - 2 * std[:, k], mean[:, k] + 2 * std[:, k]
        axis.fill_between(ts, lower, upper, color=ESTIMATE, alpha=0.25, lw=0, label="± 2 deviations")
        if truth is not None:
            axis.plot(ts, truth[:, k], "--", color=TRUTH, lw=1, label="truth")
        if samples is not None and k < samples.shape[1] and np.isfinite(samples[:, k]).any():
            axis.plot(ts, samples[:, k], ".", color=SAMPLES, ms=4, zorder=1.5, label="samples")
        axis.set_ylabel(label)
    if modes.shape[1] > 1:
        names = [f"mode {k}" for k in range(modes.shape[1])]
        axes[-1].stackplot(ts, modes.T, labels=names, colors=[f"C{k + 2}" for k in range(len(names))], lw=0)
        axes[-1].set(ylabel="probability", ylim=(0, 1))
    axes[-1].set_xlabel("time")
    add_legend(figure)
    return figure


def moments(ts: Any, result: Result, paths: Any, powers: Sequence[Sequence[int]]) -> "Figure":
    """Draw moments of a result against those of Monte Carlo paths, one panel for each.

    Args:
        ts: The times.
        result: What `propagate` or `run` returned for one recording.
        paths: States of shape `(runs, times, states)`, such as `simulate(..., runs=1000).states`.
        powers: The exponents of each moment: `[(1, 0), (1, 1)]` draws `E[x_0]` and `E[x_0 x_1]`.
    """
    ts = _times(ts, result)
    paths = sample_paths("paths", paths, *result.mean.shape)
    exponents = np.asarray(powers)
    if exponents.ndim != 2 or not len(exponents):
        raise ValueError(f"`powers` is {powers!r}; give a list of exponent tuples, such as [(1, 0), (0, 2)].")
    figure, axes = panels(len(exponents), 5 if len(exponents) > 9 else 3, (2.8, 2.1), sharex=True)
    for axis, row in zip(axes, exponents.tolist(), strict=True):
        axis.plot(ts, np.asarray(result.moment(tuple(row))), color=ESTIMATE, label="moment equations")
        monomial = np.ones(paths.shape[:2])
        for k in np.repeat(np.arange(len(row)), row):
            monomial *= paths[..., k]
        axis.plot(ts, monomial.mean(0), "--", color=TRUTH, lw=1, label=f"{len(paths):,} paths")
        factors = (f"x_{{{k}}}" + f"^{{{power}}}" * (power > 1) for k, power in enumerate(row) if power)
        axis.set_title(f"$E[{' '.join(factors) or 1}]$")
    figure.supxlabel("time", fontsize="medium")
    add_legend(figure)
    return figure


def _times(ts: Any, result: Any) -> np.ndarray:
    if not all(hasattr(result, name) for name in ("mean", "std", "mode_probabilities")):
        raise TypeError(f"`result` is a {type(result).__name__}; pass what `run` or `smooth` returned.")
    ts = np.asarray(ts, float)
    if ts.ndim != 1 or result.mean.shape[:-1] != ts.shape:
        raise ValueError(
            f"`ts` has shape {ts.shape} and `result.mean` has {result.mean.shape}; "
            "pass the times and the result of one recording."
        )
    return ts
