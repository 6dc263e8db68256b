"""One call that judges a filter: on simulated runs of its own model, or against particles on a recording."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from memjax._arrays import is_traced
from memjax._status import Status
from memjax._trees import take
from memjax.checking._distance import MOST_DISTANCE, measure, rms
from memjax.checking._particles import Model
from memjax.checking._scores import LEVEL, score
from memjax.checking._verdict import failures, judge, judge_gap
from memjax.filtering._engine import Inputs
from memjax.filtering._filter import MomentFilter, run_series
from memjax.filtering._result import Result
from memjax.model._prior import Prior
from memjax.plot._checks import calibration, comparison
from memjax.simulation._draws import typed_key
from memjax.simulation._simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer runs, the standard errors that the verdict rests on are themselves uncertain by over a sixth.
_FEWEST_RUNS = 20
_LINE = 100  # characters in a line of the printed verdict


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Check:
    """How a filter's errors compare with the uncertainty that it states. Print it for a table and the verdict.

    Attributes:
        ok: Whether the filter passed. No run failed; for each state the error is within a factor of 1.2 of the
            deviation, the bias is under 0.25 and the coverage at least 70 %; and the likeliest mode is the true one as
            often as stated, to within 0.125. With `ys`: the filter did not fail, its `distance` is at most 0.2, and
            the particles were good enough to tell.
        verdict: What was found, in words.
        remedy: What to try next; empty if `ok`.
        error: The RMS error of each state's mean, over all runs and times. With `ys`, the particles stand for the
            true states, here and in `bias` and `coverage`.
        deviation: The RMS of each state's stated deviation.
        bias: The mean error, in units of `deviation`.
        coverage: The share of the true states within 1.645 deviations of the mean, which is 90 % for a Gaussian belief.
        distance: With `ys`, the RMS gap between the filter's mean and the particles', over the RMS of their deviation,
            for the worst state. Their own noise is taken out. Otherwise `None`.
        log_likelihood_gap: With `ys`, the filter's log-likelihood less the particles'. Otherwise `None`.
    """

    ok: bool
    verdict: str
    remedy: str
    error: Float[np.ndarray, " state"]
    deviation: Float[np.ndarray, " state"]
    bias: Float[np.ndarray, " state"]
    coverage: Float[np.ndarray, " state"]
    distance: float | None
    log_likelihood_gap: float | None
    _table: list[str]
    _draw: Callable[[], "Figure"]

    def figure(self) -> "Figure":
        """Draw where a filter goes wrong: each state's error, deviation and coverage, or with `ys` both estimates."""
        return self._draw()

    def __repr__(self) -> str:
        return "\n".join([*self._table, *textwrap.wrap(self.verdict, _LINE), *textwrap.wrap(self.remedy, _LINE)])


def check(
    flt: MomentFilter,
    prior: Prior,
    ts: Any,
    *,
    key: PRNGKeyArray,
    t0: Any = None,
    us: Any = None,
    runs: int = 200,
    ys: Any = None,
) -> Check:
    """Measure a filter's accuracy, on simulated runs of its own model or on a recording.

    Without `ys`, it filters simulated runs and compares the errors with the stated deviations. With `ys`, it holds the
    filter to a particle filter on that recording, with as many particles as make their own noise small.

    This tests the filter's approximations, not whether the model fits your data. A filter with no sensor is checked on
    its prediction. It runs from Python and cannot be traced.

    Args:
        flt: The filter.
        prior: The law of the state at `t0`.
        ts: The times of the samples, as in your recordings.
        key: A random key, such as `jax.random.key(0)`.
        t0: The time of the prior; by default `ts[0]`.
        us: Control inputs, as for `run`.
        runs: The number of simulated runs, at least 20. It is not used with `ys`.
        ys: The samples of a recording, as for `run`.

    Raises:
        RuntimeError: If so many runs or particles fail that nothing can be measured.
    """
    if not isinstance(flt, MomentFilter):
        raise TypeError(f"`flt` is a {type(flt).__name__}; pass a `MomentFilter`.")
    if not isinstance(runs, int | np.integer) or runs < _FEWEST_RUNS:
        raise ValueError(f"`runs` is {runs!r}; use an integer of {_FEWEST_RUNS} or more.")
    if is_traced((flt, prior, ts, key, t0, us, ys)):
        raise TypeError("`check` gives its verdict in words, so it cannot be traced; call it outside `jit` and `vmap`.")
    if ys is not None:
        return _check_recording(flt, prior, ts, ys, typed_key(key), t0, us)
    return _check_runs(flt, prior, ts, int(runs), key, t0, us)


def _check_recording(flt: MomentFilter, prior: Prior, ts: Any, ys: Any, key: PRNGKeyArray, t0: Any, us: Any) -> Check:
    series = flt._series(prior, ts, ys, t0, us, None)
    inputs, result = _unpadded(series.inputs, run_series(flt, prior, series))
    mean, std, status = np.asarray(result.mean, float), np.asarray(result.std, float), np.asarray(result.status)
    if flt.sensor is None or not all(np.isfinite(value).all() for value in (mean, std, result.log_likelihoods)):
        raise RuntimeError(f"The filter has no estimate to check. {flt.explain(prior, ts, ys, t0=t0, us=us)}")
    gap = measure(Model(flt.system, flt.sensor, prior, flt.max_step), inputs, result, key)
    names, ts, particles = _names(flt, prior), np.asarray(ts, float)[: len(mean)], gap.particles
    error, deviation = rms(np.hypot(mean - particles.mean, particles.std)), rms(std)
    bias = np.mean(mean - particles.mean, 0) / np.where(deviation > 0, deviation, gap.scale)
    columns = {
        "distance": [f"{value:.2f}" for value in gap.distances],
        "noise": [f"{value:.2f}" for value in gap.noise],
        "deviation": [f"{value:.3g}" for value in deviation],
        "particles'": [f"{value:.3g}" for value in rms(particles.std)],
    }
    return Check(
        *judge_gap(gap, std, names, ts, status, _parts(result)),
        *(error, deviation, bias, particles.covered.mean(0)),
        float(gap.distances.max()),
        gap.log_likelihood,
        _table(names, columns),
        functools.partial(comparison, ts, (mean, std), (particles.mean, particles.std), gap.gaps, MOST_DISTANCE, names),
    )


def _unpadded(inputs: Inputs, result: Result) -> tuple[Inputs, Result]:
    """Leave out the last rows if they take no time and have no sample. They would repeat one time's gap."""
    inputs, result = jax.device_get((inputs, result))
    used = (inputs.span > 0) | np.isfinite(np.asarray(inputs.y)).reshape(len(inputs.span), -1).any(1)
    rows = slice(1 + np.flatnonzero(used).max(initial=0))
    return take(inputs._replace(start=None), rows)._replace(start=inputs.start), take(result, rows)


def _check_runs(flt: MomentFilter, prior: Prior, ts: Any, runs: int, key: PRNGKeyArray, t0: Any, us: Any) -> Check:
    paths = simulate(flt.system, flt.sensor, prior, ts, key=key, t0=t0, us=us, runs=runs, max_step=flt.max_step)
    drawn = np.flatnonzero(paths.ok)
    ys = [None] * runs if paths.ys is None else list(np.asarray(paths.ys))
    beliefs, status, parts = _filter_runs(flt, prior, ts, ys, t0, us)
    finite = np.all([np.isfinite(value).all((1, 2)) for value in beliefs], 0)
    status = np.where(finite[:, None], status, status | Status.NOT_FINITE.value)[drawn]
    kept, lost = drawn[finite[drawn]], runs - len(drawn)
    if len(kept) < _FEWEST_RUNS / 2:
        findings, remedies = failures(status, lost)
        raise RuntimeError(
            " ".join(["Too few runs are left to check.", *findings, *([paths.explain()] if lost else remedies)])
        )
    scores = score(*(np.asarray(value)[kept] for value in (paths.states, paths.modes, *beliefs)))
    names, error, deviation = _names(flt, prior), rms(scores.errors), rms(scores.deviations)
    ratios = zip(error / deviation, scores.log_ratio.stderr, strict=True)
    columns = {
        "error": [f"{value:.3g}" for value in error],
        "deviation": [f"{value:.3g}" for value in deviation],
        "ratio": [f"{ratio:.2f} +- {ratio * stderr:.2f}" for ratio, stderr in ratios],
        "bias": [f"{value:+.2f}" for value in scores.bias.value],
        "coverage": [f"{value:.1%}" for value in scores.coverage.value],
    }
    curves = scores.errors, scores.deviations, scores.coverages
    return Check(
        *judge(scores, names, status, lost, parts),
        *(error, deviation, scores.bias.value, scores.coverage.value),
        None,
        None,
        _table(names, columns),
        functools.partial(calibration, np.asarray(ts, float), *curves, LEVEL, names),
    )


def _names(flt: MomentFilter, prior: Prior) -> Sequence[str]:
    return flt.system.state_names or tuple(f"x[{k}]" for k in range(len(prior.mean)))


def _parts(result: Result) -> int | None:
    """Count the closed form's parts. A grid has none."""
    return len(result.belief._labels.flat) if result.method == "closed_form" else None


def _table(names: Sequence[str], columns: dict[str, list[str]]) -> list[str]:
    """Lay out a row for each state."""
    first, *rest = [["state", *names], *([heading, *cells] for heading, cells in columns.items())]
    padded = [[cell.ljust(max(map(len, first))) for cell in first]]
    padded += [[cell.rjust(max(map(len, column))) for cell in column] for column in rest]
    return ["   ".join(row) for row in zip(*padded, strict=True)]


def _filter_runs(
    flt: MomentFilter, prior: Prior, ts: Any, ys: list[Any], t0: Any, us: Any
) -> tuple[list[np.ndarray], np.ndarray, int | None]:
    """Give each run's means, deviations and modes' probabilities; their flags; and the closed form's parts.

    The model is probed once, and the runs share the program that `flt.run` compiles.
    """
    series, rows, result = flt._series(prior, ts, ys[0], t0, us, None), [], None
    for y in ys:
        if result is None or y is not None:
            result = run_series(flt, prior, series._replace(inputs=series.inputs._replace(y=jax.device_put(y))))
        rows.append((result.mean, result.std, result.mode_probabilities, result.status))
    *beliefs, status = (np.stack(column) for column in zip(*rows, strict=True))
    return beliefs, status, None if result is None else _parts(result)
