"""`memjax fit --profile`."""

from collections.abc import Sequence

from memjax.learning._profile import Profile
from memjax.learning._result import Fit
from memjax.tracks._problem import Problem
from memjax.tracks._report import numbers_of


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
