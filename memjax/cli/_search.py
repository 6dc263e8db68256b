"""`memjax fit --starts` and `--profile`."""

import dataclasses
import warnings
from collections.abc import Sequence

from memjax.learning._fit import fit
from memjax.learning._profile import Profile
from memjax.learning._progress import Interrupted
from memjax.learning._result import Fit, FitWarning
from memjax.tracks._problem import Problem
from memjax.tracks._report import numbers_of


def best_start(problem: Problem, free: list[str], starts: int, max_steps: int, progress: bool) -> tuple[Problem, int]:
    """Move a problem to the best maximum that its starts find. Also tell how many of them reached it."""
    ts, ys = map(list, zip(*map(problem.padded, problem.tracks), strict=True))
    bounds = {
        f"system.{name}": limits
        for name, limits in problem.bounds.items()
        if f"system.{name}" in free and getattr(problem.filter.system, name) > limits[0]
    }
    options = {"free": free, "bounds": bounds, "starts": starts, "max_steps": max_steps, "progress": progress}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            found = fit(problem.filter, problem.priors, ts, ys, **options)
    except Interrupted as stop:
        shown = numbers_of(problem)
        best = {shown[key].name: shown[key].seen(value) for key, value in stop.values.items()}
        raise Interrupted(best, stop.log_likelihood) from None
    return dataclasses.replace(problem, filter=found.filter, priors=found.prior), found.reached


def profiled(problem: Problem, free: list[str], names: Sequence[str]) -> list[str]:
    """Give the name in a `Fit` of each name of `--profile`."""
    shown = numbers_of(problem).items()
    keys = {number.name: key for key, number in shown if any(f"{key}[".startswith(f"{path}[") for path in free)}
    names = ["noise.std" if name == "noise" else name for name in names]
    for name in names:
        if name not in keys:
            raise ValueError(f"--profile {name} is not learned. The choices are {', '.join(keys)}.")
    return [keys[name] for name in dict.fromkeys(names)]


def along_file(problem: Problem, found: Fit, key: str) -> Profile:
    """Compute a profile, under its short name and along the file's axis."""
    number, profile = numbers_of(problem)[key], found.profile(key)
    order = slice(None, None, int(number.sign))
    low, high = map(number.seen, profile.interval[order])
    values, heights = number.sign * profile.values[order] + number.shift, profile.log_likelihoods[order]
    below, above = profile.open[order]
    return Profile(number.name, values, heights, (low, high), (below, above))
