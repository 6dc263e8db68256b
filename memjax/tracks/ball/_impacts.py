"""The restitution from the times of the impacts alone.

Without drag, each flight lasts `restitution` times as long as the one before (Bernstein, "Listening to the
coefficient of restitution", American Journal of Physics 45, 1977). So impact `n` comes at

    t_n = t_0 + T (1 + e + ... + e^(n - 1)).

Each time is heard with an error, and each bounce's restitution scatters about `e`, which moves all later times.
A beam search over Kalman filters numbers the impacts, past missed and spurious ones. Generalised least squares then
gives `e`, averaged over the ratio of the two noises with the weights of the restricted likelihood (Harville,
"Bayesian inference for variance components using only error contrasts", Biometrika 61, 1974).
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

LEAST_IMPACTS, MOST_IMPACTS = 3, 500
_BEAM, _MOST_MISSED = 40, 3
# Costs in nats: about one impact in twenty is missed, and one sound in twenty is no impact.
_MISSED, _SPURIOUS = 3.0, 3.0
# A story begins with two of the first this many times, and a restitution of this mean and deviation.
_OPENINGS, _PRIOR = 5, (0.75, 0.2)
# The search tries these timing errors, in median intervals, and these scatters of the restitution.
_TIMING_ERRORS, _SCATTERS = (0.002, 0.01, 0.04, 0.12), (0.003, 0.015, 0.04)
# The ratios of the scatter to the timing error, in first flights, over which the fit averages.
_RATIOS = np.geomspace(0.03, 100, 15)
# The restitutions that the least squares may reach.
_RESTITUTIONS = (0.01, 1.5)
# Two standard errors either way cover this share, however few the impacts are.
_COVERAGE = 0.9545


@dataclasses.dataclass(frozen=True, eq=False)
class ImpactFit:
    """What a list of impact times shows. An error that the times cannot give is infinite.

    Attributes:
        numbers: The number of each time's impact, from 0, or -1 for a time that is no impact.
        restitution: The mean ratio of one flight to the one before, and its standard error.
        first_flight: The time from impact 0 to impact 1, and its standard error.
        timing_error: The deviation of the times.
        trend: By how many standard errors the restitution grows from bounce to bounce.
    """

    numbers: np.ndarray
    restitution: tuple[float, float]
    first_flight: tuple[float, float]
    timing_error: float
    trend: float


def fit_impacts(ts: np.ndarray) -> ImpactFit:
    """Fit times that never decrease.

    Raises:
        ValueError: If there are too few or too many, or they are not those of a bouncing ball.
    """
    count = len(np.unique(ts))
    if not LEAST_IMPACTS <= count <= MOST_IMPACTS:
        raise ValueError(f"a fit needs from {LEAST_IMPACTS} to {MOST_IMPACTS} different times, and there are {count}.")
    unit = float(np.median(np.diff(np.unique(ts))))
    times = (ts - ts[0]) / unit
    stories = [_number(times, *noises) for noises in itertools.product(_TIMING_ERRORS, _SCATTERS)]
    # So few times leave nothing to check a repair against.
    too_few = len(ts) == count <= LEAST_IMPACTS + 1
    numbers = np.arange(count) if too_few else max(stories, key=lambda story: story[0])[1]
    if np.sum(numbers >= 0) < LEAST_IMPACTS:
        raise ValueError("its intervals do not shrink as a bouncing ball's do.")
    fitted = _estimate(times[numbers >= 0], numbers[numbers >= 0], _resolution(ts) / unit)
    flight = (unit * fitted.first_flight[0], unit * fitted.first_flight[1])
    return dataclasses.replace(fitted, numbers=numbers, first_flight=flight, timing_error=unit * fitted.timing_error)


def _resolution(ts: np.ndarray) -> float:
    """Give the deviation that rounding to the times' last decimal place causes."""
    steps = 10.0 ** -np.arange(10)
    rounded = [step for step in steps if np.abs(ts / step - np.round(ts / step)).max() < 1e-3]
    return float(max(rounded, default=steps[-1])) / 12**0.5


class _Numbering(NamedTuple):
    """A hypothesis: a Gaussian over the last impact's time, the flight after it and `e`, and the numbers so far."""

    score: float
    mean: np.ndarray
    cov: np.ndarray
    numbers: tuple[int, ...]


def _number(ts: np.ndarray, error: float, scatter: float) -> tuple[float, np.ndarray]:
    """Find the best numbering for given noises. Its score is against times that are spread evenly."""
    beam: list[_Numbering] = []
    spread = np.log(ts[-1] / len(ts))
    for row, time in enumerate(ts):
        options = [h._replace(score=h.score - _SPURIOUS, numbers=(*h.numbers, -1)) for h in beam]
        for hypothesis in beam:
            mean, cov, last = hypothesis.mean, hypothesis.cov, max(hypothesis.numbers)
            for missed in range(_MOST_MISSED + 1):
                mean, cov = _bounce(mean, cov, scatter)
                variance, surprise = cov[0, 0] + error**2, time - mean[0]
                gain = cov[0] / variance
                score = spread - _MISSED * missed - (surprise**2 / variance + np.log(2 * np.pi * variance)) / 2
                after = mean + gain * surprise
                if after[1] > 0 and _RESTITUTIONS[0] < after[2] < _RESTITUTIONS[1] and time > ts[row - 1]:
                    numbers = (*hypothesis.numbers, last + missed + 1)
                    options.append(_Numbering(hypothesis.score + score, after, cov - np.outer(gain, cov[0]), numbers))
        for first, flights in itertools.product(range(row if row < _OPENINGS else 0), (1, 2)):
            if time > ts[first]:
                options.append(_opening(ts, first, row, flights, error, scatter))
        beam = sorted(options, key=lambda h: -h.score)[:_BEAM]
    return (beam[0].score, np.array(beam[0].numbers)) if beam else (-np.inf, np.full(len(ts), -1))


def _bounce(mean: np.ndarray, cov: np.ndarray, scatter: float) -> tuple[np.ndarray, np.ndarray]:
    time, flight, e = mean
    jacobian = np.array([[1, 1, 0], [0, e, flight], [0, 0, 1]])
    cov = jacobian @ cov @ jacobian.T
    cov[1, 1] += (scatter * flight) ** 2
    return np.array([time + flight, e * flight, e]), cov


def _opening(ts: np.ndarray, first: int, second: int, flights: int, error: float, scatter: float) -> _Numbering:
    """Begin with two times that are one or two flights apart, and take the others so far as spurious."""
    (e, e_std), span = _PRIOR, ts[second] - ts[first]
    share, slope = (e, 1) if flights == 1 else (e**2 / (1 + e), 1 - (1 + e) ** -2)
    sources = np.array(
        [[0, error, 0, 0], [-share * error, share * error, span * slope * e_std, scatter * span], [0, 0, e_std, 0]]
    )
    numbers = tuple(0 if k == first else flights if k == second else -1 for k in range(second + 1))
    score = -_SPURIOUS * (second - 1) - _MISSED * (flights - 1)
    return _Numbering(score, np.array([ts[second], share * span, e]), sources @ sources.T, numbers)


def _estimate(ts: np.ndarray, numbers: np.ndarray, least_error: float) -> ImpactFit:
    from scipy import special

    flights = np.diff(ts) / np.diff(numbers)
    slope, offset = np.polyfit((numbers[1:] + numbers[:-1] - 1) / 2, np.log(flights), 1, w=flights)
    rough = np.array([ts[0], np.exp(offset), np.clip(np.exp(slope), *_RESTITUTIONS)])
    spare = len(ts) - len(rough)
    fits = [_least_squares(ts, numbers, rough, ratio) for ratio in _RATIOS]
    evidence, estimates, covs, squares, trends = map(np.array, zip(*fits, strict=True))
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    mean = weights @ estimates
    variances = np.maximum(squares / max(spare, 1), least_error**2)
    spread = np.sqrt(weights @ (variances[:, None] * np.diagonal(covs, axis1=1, axis2=2) + (estimates - mean) ** 2))
    # With the noise known only from the misfit, the estimate follows Student's t.
    errors = spread * special.stdtrit(spare, (1 + _COVERAGE) / 2) / 2 if spare else np.full(3, np.inf)
    deviations = np.sqrt(variances) if spare else np.full(len(variances), np.nan)
    return ImpactFit(
        numbers=numbers,
        restitution=(float(mean[2]), float(errors[2])),
        first_flight=(float(mean[1]), float(errors[1])),
        timing_error=float(weights @ deviations),
        trend=float(np.nan_to_num(weights @ (trends / deviations))),
    )


def _least_squares(
    ts: np.ndarray, numbers: np.ndarray, rough: np.ndarray, ratio: float
) -> tuple[float, np.ndarray, np.ndarray, float, float]:
    """Fit `(t_0, T, e)` for one ratio of the noises, with a timing error of 1.

    Returns:
        The restricted log-likelihood, the estimate, its covariance, the squared misfit, and the misfit's part along
        a restitution that grows from bounce to bounce.
    """
    from scipy import linalg, optimize

    def course(x: np.ndarray) -> np.ndarray:
        return x[0] + x[1] * np.r_[0, np.cumsum(x[2] ** np.arange(numbers[-1]))]

    # A change of one bounce's restitution stretches all the time after it.
    every = course(rough)
    stretches = np.maximum(every[numbers, None] - every[1:], 0) / rough[2]
    root = np.linalg.cholesky(np.eye(len(ts)) + (ratio / rough[1]) ** 2 * stretches @ stretches.T)

    def misfit(x: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(root, course(x)[numbers] - ts, lower=True)

    found = optimize.least_squares(misfit, rough, method="lm")
    square, (basis, triangle) = max(2 * found.cost, np.finfo(float).tiny), np.linalg.qr(found.jac)
    evidence = (
        -np.log(np.diag(root)).sum() - np.log(np.abs(np.diag(triangle))).sum() - (len(ts) - 3) * np.log(square) / 2
    )
    growth = linalg.solve_triangular(root, stretches @ np.arange(numbers[-1]), lower=True)
    growth -= basis @ (basis.T @ growth)
    trend = -found.fun @ growth / max(np.linalg.norm(growth), np.finfo(float).tiny)
    return evidence, found.x, np.linalg.inv(triangle.T @ triangle), square, trend
