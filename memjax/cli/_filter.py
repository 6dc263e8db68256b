"""`memjax filter`."""

import argparse

import numpy as np

from memjax.cli._estimates import Estimate, estimate, figure, table
from memjax.cli._outputs import check_outputs, figure_bytes
from memjax.cli._problem import Problem, prepare
from memjax.cli._text import as_json, counted, lines, tell
from memjax.io._writing import write_files
from memjax.learning._diagnostics import misfits


def filter_command(args: argparse.Namespace) -> str:
    """Estimate the states of one recording, and return what to print."""
    check_outputs(args)
    problem = prepare(args)
    for note in problem.assumptions:
        tell(note)
    if not args.quiet:
        tell("Filtering. A first run compiles, which takes a while.")
    track = problem.tracks[0]
    found = estimate(problem, track, problem.priors[0], smooth=args.smooth)
    doubts = _doubts(problem, found)
    for doubt in doubts:
        tell(f"Warning: {doubt}")
    text = table(problem, [found])
    files = {args.output: text.encode()} if args.output else {}
    if args.figure:
        files[args.figure] = figure_bytes(figure(problem, [found]), args.figure)
    write_files(files)
    if args.json:
        return as_json(
            {
                "system": type(problem.filter.system).__name__,
                "log_likelihood": found.log_likelihood,
                "states": problem.names,
                "lines": track.recording.lines[track.rows],
                "times": track.ts,
                **{name: getattr(found, name) for name in ("mean", "std", "mode_probabilities", "jumps", "outliers")},
                "assumptions": problem.assumptions,
                "warnings": doubts,
            }
        )
    summary = f"{counted(len(track.ts), 'row')}, log-likelihood {found.log_likelihood:.2f}"
    return lines([summary, *(f"Wrote {path}" for path in files)]) if args.output else text


def _doubts(problem: Problem, found: Estimate) -> list[str]:
    seen = np.isfinite(found.innovations)
    chance = float(problem.model.sensor.outlier_probability)
    outliers = found.outliers & seen.any(1)
    return misfits(np.nan_to_num(found.innovations)[None], seen[None], outliers[None], chance)
