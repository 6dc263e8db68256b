"""`memjax fit`."""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from memjax.checking._check import Check, check
from memjax.cli._estimates import estimate, figure, table
from memjax.cli._events import events_command
from memjax.cli._model import read_settings
from memjax.cli._outputs import check_outputs, figure_bytes
from memjax.cli._reading import read_problem
from memjax.cli._text import as_flags, as_json, lines, tell
from memjax.filtering._filter import can_smooth
from memjax.io._model import model_bytes
from memjax.io._writing import write_files
from memjax.learning._profile import Profile
from memjax.learning._result import Fit
from memjax.tracks._learn import free_names, learn
from memjax.tracks._problem import Problem
from memjax.tracks._report import RecordingFit, describe, numbers_of


def fit_command(args: argparse.Namespace) -> str:
    """Fit the recordings, write what was asked for, and return what to print."""
    if args.events is not None:
        return events_command(args)
    check_outputs(args)
    problem, reading = read_problem(args)
    free = free_names(problem, read_settings(args))
    keys = _profiled(problem, free, args.profile)
    # A doubt about the track may be a reason to stop the fit, so it does not wait for the result.
    for sentence in (*problem.assumptions, *(f"Warning: {doubt}" for doubt in problem.warnings)):
        tell(as_flags(sentence))
    smooth = args.output is not None and can_smooth(problem.filter)
    if args.output and not smooth:
        tell(f"{args.output} will hold the filtered track, since smoothing needs order 2 and no box.")
    if not args.quiet:
        tell("Fitting. A first run compiles, which takes a while.")
    starts = args.starts or 1
    found, problem = learn(problem, free, args.max_steps, progress=not args.quiet, starts=starts)
    reached = found.fit.reached
    profiles = [_profile(problem, found.fit, key) for key in keys]
    checks = _checks(problem) if args.check else []
    files = {}
    if args.output or args.figure:
        pairs = zip(problem.tracks, problem.priors, strict=True)
        estimates = [estimate(problem, *pair, smooth=smooth) for pair in pairs]
        if args.output:
            files[args.output] = table(problem, estimates).encode()
        if args.figure:
            files[args.figure] = figure_bytes(figure(problem, estimates), args.figure)
    if args.save_model:
        files[args.save_model] = model_bytes(problem.filter, problem.priors[0], problem.saved_notes(reading))
    write_files(files)
    if args.json:
        for doubt in found.warnings[len(problem.warnings) :]:
            tell(f"Warning: {as_flags(doubt)}")
        intervals = {each.name: {"interval": each.interval, "open": each.open} for each in profiles}
        verdicts = [{name: getattr(each, name) for name in ("ok", "distance", "log_likelihood_gap")} for each in checks]
        added = {"starts": starts, "reached": reached, "profiles": intervals, "checks": verdicts}
        return as_json(_summary(problem, found) | added)
    more = [f"{reached} of {starts} starts reached this maximum."] * (starts > 1) + list(map(str, [*profiles, *checks]))
    return lines([*map(as_flags, describe(found)), *more, *(f"Wrote {path}" for path in files)])


def _checks(problem: Problem) -> list[Check]:
    """Hold the fitted filter to a particle filter on each track."""
    padded = zip(map(problem.padded, problem.tracks), problem.priors, strict=True)
    return [check(problem.filter, prior, ts, ys=ys, key=jax.random.key(0)) for (ts, ys), prior in padded]


def parameters(found: RecordingFit) -> dict[str, dict[str, float]]:
    """Pair each learned number with its error."""
    return {name: {"value": value, "stderr": found.stderr[name]} for name, value in found.values.items()}


def _summary(problem: Problem, found: RecordingFit) -> dict[str, Any]:
    """Gather what `--json` prints."""
    recording = problem.tracks[0].recording
    files = [
        {
            "path": track.name,
            "first_line": track.lines[0],
            "last_line": track.lines[-1],
            "samples": np.isfinite(track.ys).any(1).sum(),
            "outliers": np.sum(outliers),
        }
        for track, outliers in zip(problem.tracks, found.fit.outliers, strict=True)
    ]
    return {
        "system": type(problem.filter.system).__name__,
        "parameters": parameters(found),
        "fixed": found.fixed,
        "correlation": found.correlation,
        "log_likelihood": found.fit.log_likelihood,
        "aic": found.fit.aic,
        "bic": found.fit.bic,
        "converged": found.fit.converged,
        "undetermined": found.undetermined,
        "at_bound": found.at_bound,
        "axis": found.axis,
        "time_unit": recording.time_unit,
        "value_units": recording.value_units,
        "files": files,
        "bounces": [vars(bounces) for bounces in found.bounces],
        **{name: list(map(as_flags, getattr(found, name))) for name in ("assumptions", "notes", "warnings")},
    }


def _profiled(problem: Problem, free: list[str], names: Sequence[str]) -> list[str]:
    """Give the name in a `Fit` of each name of `--profile`."""
    shown = numbers_of(problem).items()
    keys = {number.name: key for key, number in shown if any(f"{key}[".startswith(f"{path}[") for path in free)}
    names = ["noise.std" if name == "noise" else name for name in names]
    for name in names:
        if name not in keys:
            raise ValueError(f"--profile {name} is not learned. The choices are {', '.join(keys)}.")
    return [keys[name] for name in dict.fromkeys(names)]


def _profile(problem: Problem, found: Fit, key: str) -> Profile:
    """Compute a profile, under its short name and along the file's axis."""
    number, profile = numbers_of(problem)[key], found.profile(key)
    order = slice(None, None, int(number.sign))
    low, high = map(number.seen, profile.interval[order])
    values, heights = number.sign * profile.values[order] + number.shift, profile.log_likelihoods[order]
    below, above = profile.open[order]
    return Profile(number.name, values, heights, (low, high), (below, above))
