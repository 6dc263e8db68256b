"""How a filter's errors compare with the uncertainty that it stated.

If a belief is the true posterior, the error of its mean averages to zero and the squared error to the stated variance,
whatever its shape. These are the tests of consistency in Bar-Shalom, Li and Kirubarajan, Estimation with Applications
to Tracking and Navigation (2001). Errors within a run are correlated, so sampling errors are taken across runs.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

LEVEL = 0.9
"""The share of a Gaussian belief in the interval whose coverage is counted."""
REACH = NormalDist().inv_cdf((1 + LEVEL) / 2)
"""The half width of that interval, in deviations."""
ROUNDINGS = 16
"""A state that is known exactly, such as one that a reset has just set, is still wrong by a few roundings."""


class Score(NamedTuple):
    """An average over runs and times, and its standard error."""

    value: Float[np.ndarray, "*state"]
    stderr: Float[np.ndarray, "*state"]

    @staticmethod
    def of(values: Float[np.ndarray, "run time *state"]) -> "Score":
        """Average values that are independent from run to run."""
        runs = values.mean(1)
        return Score(runs.mean(0), runs.std(0, ddof=1) / np.sqrt(len(runs)))


class Scores(NamedTuple):
    """A filter's errors on many runs."""

    errors: Float[np.ndarray, "time state"]
    """The RMS error over the runs."""
    deviations: Float[np.ndarray, "time state"]
    """The RMS of the stated deviations."""
    coverages: Float[np.ndarray, "time state"]
    log_ratio: Score
    """The logarithm of the RMS error over the RMS deviation."""
    bias: Score
    """The mean error over the RMS deviation."""
    coverage: Score
    mode_stated: float
    """The mean probability of the likeliest mode."""
    mode_excess: Score
    """That, less the share of the steps at which the likeliest mode was the true one."""


def score(
    states: Float[np.ndarray, "run time state"],
    modes: Int[np.ndarray, "run time"],
    mean: Float[np.ndarray, "run time state"],
    std: Float[np.ndarray, "run time state"],
    mode_probabilities: Float[np.ndarray, "run time mode"],
) -> Scores:
    """Compare beliefs with the true states and modes."""
    precision = np.finfo(mean.dtype)
    states, mean, std = (value.astype(np.float64) for value in (states, mean, std))
    rounding = np.square(ROUNDINGS * float(precision.eps) * states) + float(precision.tiny)
    squares, variances = np.square(mean - states) + rounding, np.square(std) + rounding
    square, variance = squares.mean((0, 1)), variances.mean((0, 1))
    # To first order, the logarithm of the ratio varies as the difference of the two relative sums.
    stderr = Score.of(squares / square - variances / variance).stderr / 2
    covered = (squares <= REACH**2 * variances).astype(float)
    stated = mode_probabilities.max(-1).astype(np.float64)
    return Scores(
        np.sqrt(squares.mean(0)),
        np.sqrt(variances.mean(0)),
        covered.mean(0),
        Score((np.log(square) - np.log(variance)) / 2, stderr),
        Score.of((mean - states) / np.sqrt(variance)),
        Score.of(covered),
        float(stated.mean()),
        Score.of(stated - (mode_probabilities.argmax(-1) == modes)),
    )
