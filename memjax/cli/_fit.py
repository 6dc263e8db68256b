"""`memjax fit`."""

import argparse
import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from memjax.cli._estimates import estimate, figure, table
from memjax.cli._outputs import check_outputs, figure_bytes
from memjax.cli._problem import Problem, label, prepare, values
from memjax.cli._systems import NOISE, file_sign, parameters, resolve, vertical
from memjax.cli._text import as_flags, as_json, columns, counted, lines, tell
from memjax.filtering._filter import can_smooth
from memjax.io._model import model_bytes
from memjax.io._writing import write_files
from memjax.learning._fit import fit
from memjax.learning._names import labels
from memjax.learning._result import Fit, FitWarning, digits

_START = "prior.mean"
# A ball's parameters that are learned only when asked for.
_EXTRAS = ("system.quadratic_drag", "system.impact_noise")


class Row(NamedTuple):
    """One learned number, along the files' axis. The `Fit` has it as `key`, and `sign` times as large."""

    name: str
    value: float
    sign: float
    stderr: float
    key: str


def fit_command(args: argparse.Namespace) -> str:
    """Fit the recordings, write what was asked for, and return what to print."""
    check_outputs(args)
    problem = prepare(args)
    free = free_names(problem, args.fix, args.free)
    for note in problem.assumptions:
        tell(note)
    smooth = args.output is not None and can_smooth(problem.filter)
    if args.output and not smooth:
        tell(f"{args.output} will hold the filtered track, since smoothing needs order 2 and no box.")
    if not args.quiet:
        tell("Fitting. A first run compiles, which takes a while.")
    result, problem = learn(problem, free, args.max_steps, progress=False if args.quiet else None)
    files = {}
    if args.output or args.figure:
        pairs = zip(problem.tracks, problem.priors, strict=True)
        estimates = [estimate(problem, *pair, smooth=smooth) for pair in pairs]
        if args.output:
            files[args.output] = table(problem, estimates).encode()
        if args.figure:
            files[args.figure] = figure_bytes(figure(problem, estimates), args.figure)
    if args.save_model:
        files[args.save_model] = model_bytes(problem.filter, problem.priors[0], problem.saved_notes())
    write_files(files)
    report = summary(problem, result)
    if args.json:
        for doubt in report["warnings"]:
            tell(f"Warning: {doubt}")
        return as_json(report)
    return lines([*_describe(problem, result, report), *(f"Wrote {path}" for path in files)])


def free_names(problem: Problem, fixed: list[str], freed: list[str]) -> list[str]:
    """List what to learn: the system, the noise and a ball's start, less `fixed` and with `freed`."""
    model, is_ball = problem.model, vertical(problem.filter.system) is not None
    masks = {
        leaf.path: np.full(leaf.shape, leaf.path == NOISE or leaf.path.startswith("system."))
        for leaf in parameters(model)
    }
    masks |= {path: np.array(False) for path in _EXTRAS if is_ball and path in masks}
    masks[_START] = np.array(problem.names == ["height", "velocity"] and is_ball)
    for flag, texts in (("free", freed), ("fix", fixed)):
        for name in (text.partition("=")[0].strip() for text in texts):
            if flag == "fix" and name in freed:
                raise ValueError(f"{name!r} is in both --fix and --free; drop one.")
            if name == "start":
                masks[_START] = np.array(flag == "free")
            else:
                leaf, elements = resolve(name, model, flag)
                masks[leaf.path].flat[elements.ravel()] = flag == "free"
    free = []
    for path, mask in masks.items():
        free += [path] if mask.all() else np.array(labels(path, mask.shape))[mask.ravel()].tolist()
    if not free:
        raise ValueError("Every parameter is fixed. To run a model as it is, use `memjax filter`.")
    return free


def learn(problem: Problem, free: list[str], max_steps: int, *, progress: bool | None) -> tuple[Fit, Problem]:
    """Maximise the likelihood. Return the fit, and the problem with the fitted model in it."""
    if any(len(np.unique(track.ys[np.isfinite(track.ys)])) < 3 for track in problem.tracks):
        raise ValueError("A recording needs three or more different values to learn from. Check --value.")
    ts, ys = map(list, zip(*map(problem.padded, problem.tracks), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = fit(problem.filter, problem.priors, ts, ys, free=free, max_steps=max_steps, progress=progress)
    return result, dataclasses.replace(problem, filter=result.filter, priors=result.prior)


def rows(problem: Problem, result: Fit) -> list[Row]:
    """List the learned numbers in the order of `result.names`."""
    shown = _elements(problem)
    for j, (track, prior) in enumerate(zip(problem.tracks, problem.priors, strict=True)):
        suffix = f"[{j + 1}]" * (len(problem.tracks) > 1)
        for k, value in enumerate(problem.along_file(track, np.asarray(prior.mean))):
            shown[f"{_START}[{j}, {k}]"] = (
                f"start{suffix}.{problem.names[k]}",
                float(value),
                problem.signs[k],
            )
    errors = np.concatenate([np.ravel(error) for error in result.stderr.values()])
    return [Row(*shown[key], float(error), key) for key, error in zip(result.names, errors, strict=True)]


def _elements(problem: Problem) -> dict[str, tuple[str, float, float]]:
    """Give the short name, the value and the axis's sign of each number in the model, by its full name."""
    return {
        key: (label(key), float(value), file_sign(problem.model, path, problem.sign))
        for path, array in values(problem.model, problem.sign).items()
        for key, value in zip(labels(path, array.shape), array.ravel(), strict=True)
    }


def summary(problem: Problem, result: Fit) -> dict[str, Any]:
    """Gather what `--json` prints."""
    learned, recording = rows(problem, result), problem.tracks[0].recording
    signs = [row.sign for row in learned]
    doubts = [as_flags(doubt, ["max_steps"]) for doubt in result.warnings]
    for row in sorted(learned, key=lambda row: -len(row.key)):
        doubts = [doubt.replace(row.key, row.name) for doubt in doubts]
    doubts += [f"No bounce was found in {t.path}." for t in problem.tracks if t.flight and not t.flight.bounces]
    files = [
        {
            "path": str(track.path),
            "first_line": track.recording.lines[track.rows][0],
            "last_line": track.recording.lines[track.rows][-1],
            "samples": np.isfinite(track.ys).any(1).sum(),
            "outliers": np.sum(outliers),
        }
        for track, outliers in zip(problem.tracks, result.outliers, strict=True)
    ]
    return {
        "system": type(problem.filter.system).__name__,
        "parameters": {row.name: {"value": row.value, "stderr": row.stderr} for row in learned},
        "fixed": {name: value for key, (name, value, _) in _elements(problem).items() if key not in result.names},
        "correlation": result.correlation * np.outer(signs, signs),
        "log_likelihood": result.log_likelihood,
        "converged": result.converged,
        "undetermined": [row.name for row in learned if row.key in result.undetermined],
        "at_bound": [row.name for row in learned if row.key in result.at_bound],
        "axis": "up" if problem.sign > 0 else "down",
        "time_unit": recording.time_unit,
        "value_units": recording.value_units,
        "files": files,
        "assumptions": problem.assumptions,
        "warnings": doubts,
    }


def _describe(problem: Problem, result: Fit, report: dict[str, Any]) -> list[str]:
    cells = [("parameter", "value", "std. error", "")]
    for row in rows(problem, result):
        note = "undetermined" if row.key in result.undetermined else "at a bound" * (row.key in result.at_bound)
        cells.append((row.name, *digits(row.value, row.stderr), note or _unit(problem, row.name)))
    cells += [(name, f"{value:.6g}", "", "fixed") for name, value in report["fixed"].items()]
    samples = counted(sum(file["samples"] for file in report["files"]), "sample")
    verdict = "converged" if result.converged else "not converged"
    return [
        *columns(cells),
        f"{report['system']}, {samples}, log-likelihood {result.log_likelihood:.2f}, {verdict}",
        *(f"Warning: {doubt}" for doubt in report["warnings"]),
    ]


def _unit(problem: Problem, name: str) -> str:
    """Give the unit of a ball's parameter, as far as the file names its own."""
    recording = problem.tracks[0].recording
    if not problem.tracks[0].flight or len(recording.value_units) != 1:
        return ""
    length, time = recording.value_units[0] or "unit", recording.time_unit or "time"
    units = dict.fromkeys(("floor", "std", "height"), length) | {
        "gravity": f"{length}/{time}^2",
        "drag": f"1/{time}",
        "diffusion": f"{length}/{time}^1.5",
        "quadratic_drag": f"1/{length}",
        **dict.fromkeys(("velocity", "impact_noise"), f"{length}/{time}"),
    }
    return units.get(name.rpartition(".")[2], "")
