"""A fit in the recording's own terms: short names, its axis and units, and what to make of it."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from memjax.filtering.batch._names import labels
from memjax.io._writing import aligned
from memjax.learning._fit import ROUGH_WARNING, bound_warning
from memjax.learning._result import Fit, digits
from memjax.tracks._model import file_sign, label, measured_states, parameters, vertical
from memjax.tracks._problem import Problem
from memjax.tracks._track import Track, counted
from memjax.tracks.ball._bounces import Bounces, measure_bounces

START = "prior.mean"
# Effects that a good recording often does not show. To find one at zero is no reason for doubt.
_MAY_VANISH = ("diffusion", "drag", "quadratic_drag", "impact_noise", "wander", "noise.std")
# Gravity is told from zero if it is this many standard errors.
_CLEAR = 3.0


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RecordingFit:
    """What `fit_recording` returns. Printing it gives the tables of `memjax fit`.

    Attributes:
        values: Each learned number by its short name, such as `"restitution"` or `"start.height"`.
        stderr: Their standard errors; infinite where the data cannot determine them.
        fixed: The other parameters.
        correlation: The correlations of `values`, in their order.
        undetermined: The names that the data cannot determine.
        at_bound: The names that ended at a bound.
        axis: `"down"` if a ball's values grow downward, and otherwise `"up"`.
        samples: For each recording, the mended times and values that were fitted. A value that is left out is NaN.
        bounces: For each recording of a ball, its bounces.
        assumptions: A sentence for each guess, naming in backticks the argument that overrides it.
        notes: Findings that are no reason for doubt.
        warnings: Reasons for doubt.
        fit: The `Fit` behind it, with the fitted filter and a list of priors. Its heights point up.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    fixed: dict[str, float]
    correlation: np.ndarray
    undetermined: tuple[str, ...]
    at_bound: tuple[str, ...]
    axis: str
    samples: tuple[tuple[np.ndarray, np.ndarray], ...]
    bounces: tuple[Bounces, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    fit: Fit
    _units: dict[str, str]

    def __repr__(self) -> str:
        return "\n".join(describe(self))


def describe(found: RecordingFit) -> list[str]:
    """Write the tables of the parameters and the bounces, and then the notes and the warnings."""
    cells = [("parameter", "value", "std. error", "")]
    for name, value in found.values.items():
        note = "undetermined" if name in found.undetermined else "at a bound" * (name in found.at_bound)
        cells.append((name, *digits(value, found.stderr[name]), note or found._units.get(name.split(".")[-1], "")))
    cells += [(name, f"{value:.6g}", "", "fixed") for name, value in found.fixed.items()]
    fit, samples = found.fit, counted(sum(int(np.isfinite(ys).any(1).sum()) for _, ys in found.samples), "sample")
    verdict = "converged" if fit.converged else "not converged"
    lines = aligned(cells)
    lines.append(f"{type(fit.filter.system).__name__}, {samples}, log-likelihood {fit.log_likelihood:.2f}, {verdict}")
    for k, bounces in enumerate(found.bounces):
        if len(bounces.times):
            lines += ["", *[f"Recording {k + 1}:"] * (len(found.bounces) > 1), *repr(bounces).splitlines()]
    remarks = [*(f"Note: {note}" for note in found.notes), *(f"Warning: {doubt}" for doubt in found.warnings)]
    return lines + [""] * bool(remarks and found.bounces) + remarks


class Number(NamedTuple):
    """One number of the model, and how a user sees it: under a short name, and along the file's axis."""

    name: str
    value: float
    sign: float
    shift: float = 0.0

    def seen(self, value: float) -> float:
        """Express a value of it along the file's axis."""
        return float(self.sign * value + self.shift)


def numbers_of(problem: Problem) -> dict[str, Number]:
    """Give each number of the model and of the starts, by the name that it has in a `Fit`."""
    model, shown = problem.model, {}
    leaves = jax.tree.leaves(model)
    for leaf in parameters(model):
        for key, value in zip(labels(leaf.path, leaf.shape), np.ravel(leaves[leaf.position]), strict=True):
            shown[key] = Number(label(key), float(value), file_sign(model, leaf.path, problem.sign))
    for j, (track, prior) in enumerate(zip(problem.tracks, problem.priors, strict=True)):
        start = "start" + f"[{j + 1}]" * (len(problem.tracks) > 1)
        shifts = problem.along_file(track, np.zeros(len(problem.names)))
        for k, name in enumerate(problem.names):
            shown[f"{START}[{j}, {k}]"] = Number(f"{start}.{name}", float(prior.mean[k]), problem.signs[k], shifts[k])
    return shown


def report(problem: Problem, result: Fit) -> RecordingFit:
    """Word the fit of a problem that holds the fitted model."""
    shown = numbers_of(problem)
    learned = [shown[key] for key in result.names]
    values = {number.name: number.seen(number.value) for number in learned}
    stderr = dict(zip(values, np.concatenate([np.ravel(e) for e in result.stderr.values()]).tolist(), strict=True))
    held = [number for key, number in shown.items() if key not in result.names and not key.startswith(START)]
    signs = [number.sign for number in learned]
    notes, doubts = _remarks(result, shown)
    is_ball = vertical(problem.filter.system) is not None
    if is_ball and not values.get("gravity", np.inf) > _CLEAR * stderr.get("gravity", 0.0):
        doubts.append(
            "Gravity cannot be told from zero, so the track may not show a ball in free flight. Check that the "
            "values are its height; if they are, give gravity with `fix`."
        )
    pairs = zip(problem.tracks, result.outliers, strict=True)
    bounces = tuple(_bounces(problem, track, outliers) for track, outliers in pairs if track.arcs)
    return RecordingFit(
        values=values,
        stderr=stderr,
        fixed={number.name: number.seen(number.value) for number in held},
        correlation=result.correlation * np.outer(signs, signs),
        undetermined=tuple(shown[key].name for key in result.undetermined),
        at_bound=tuple(shown[key].name for key in result.at_bound),
        axis=problem.axis,
        samples=tuple((track.ts, track.ys) for track in problem.tracks),
        bounces=bounces,
        assumptions=tuple(problem.assumptions),
        notes=tuple(notes),
        warnings=(*problem.warnings, *doubts),
        fit=result,
        _units=_units(problem.tracks[0]),
    )


def _remarks(result: Fit, shown: dict[str, Number]) -> tuple[list[str], list[str]]:
    """Sort what the fit remarked into notes and warnings, with short names."""
    absent = [key for key in result.at_bound if shown[key].name in _MAY_VANISH]
    others = [key for key in result.at_bound if key not in absent]
    doubts = [doubt for doubt in result.warnings if doubt not in (bound_warning(result.at_bound), ROUGH_WARNING)]
    doubts += [bound_warning(others)] * bool(others)
    for key in sorted(result.names, key=len, reverse=True):
        doubts = [doubt.replace(key, shown[key].name) for doubt in doubts]
    listed = " and no ".join(shown[key].name for key in absent)
    note = f"The samples show no {listed} above the bound, where a standard error is only a guide."
    return [note] * bool(absent) + [ROUGH_WARNING] * (ROUGH_WARNING in result.warnings), doubts


def _bounces(problem: Problem, track: Track, outliers: np.ndarray) -> Bounces:
    system, places = problem.filter.system, vertical(problem.filter.system) or (0, 1)
    ball = {name: float(getattr(system, name, 0)) for name in ("gravity", "drag", "quadratic_drag", "restitution")}
    ys = track.ys[:, measured_states(problem.residual).index(places[0])]
    heights = np.where(outliers[: len(ys)], np.nan, problem.sign * ys - float(getattr(system, "floor", 0)))
    impacts = track.arcs.impacts if track.arcs else np.zeros(0)
    found = measure_bounces(track.ts, heights, impacts, ball)
    return dataclasses.replace(found, times=found.times + np.interp(found.times, track.ts, track.paused[track.rows]))


def _units(track: Track) -> dict[str, str]:
    """Give the units of a ball's parameters, as far as the file names its own."""
    recording = track.recording
    if not track.arcs or len(recording.value_units) != 1:
        return {}
    length, time = recording.value_units[0] or "unit", recording.time_unit or "time"
    return dict.fromkeys(("floor", "std", "height"), length) | {
        "gravity": f"{length}/{time}^2",
        "drag": f"1/{time}",
        "diffusion": f"{length}/{time}^1.5",
        "quadratic_drag": f"1/{length}",
        **dict.fromkeys(("velocity", "impact_noise"), f"{length}/{time}"),
    }
