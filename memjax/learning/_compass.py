"""Finishing a fit by the likelihood's values alone, where its gradient misleads.

The filter decides when to split and merge its Gaussians, so its likelihood can be rough on a scale far below a
standard error, and the gradient then follows the roughness. A compass search along the axes of the covariance does
not (Kolda, Lewis and Torczon, "Optimization by direct search", SIAM Review 45, 2003).
"""

import numpy as np

from memjax.learning._ascent import Budget
from memjax.learning._information import Uncertainty
from memjax.learning._likelihood import Likelihood, Point

# The search has settled once a sweep gains less than this, which a move of one standard error is worth.
_SETTLED = 0.5
_MOST_SWEEPS = 6
# A step starts at one standard error. It is halved while the log-likelihood falls by more than this on average, as
# across a curved ridge, and doubled while it gains; either this many times at most.
_STEEP, _MOST_CHANGES = 2.0, 4
# The likelihood is rough if its gradients, integrated by Simpson's rule, miss a difference of its values by this.
_ROUGH = 0.1
# A maximum is checked this many errors out, or halfway to a bound, this many times at most. An error is widened if the
# values there ask for more than the first factor, by the second at most.
_FURTHER, _MOST_LOOKS, _WIDENING = 8.0, 10, (1.5, 3.0)


def compass_search(likelihood: Likelihood, point: Point, local: Uncertainty, budget: Budget) -> tuple[Point, bool]:
    """Step along each axis in turn. Return the best point, and whether it is a maximum that roughness had hidden."""
    axes = _axes(local)
    rough = False
    for _ in range(_MOST_SWEEPS):
        if not budget.take():
            break
        before, enclosed = point, True
        for axis in axes:
            ends = _bracket(likelihood, point, axis)
            enclosed &= all(end.ok for end in ends)
            rough |= _disagreement(point, *ends) > _ROUGH
            point = _go_on(likelihood, point, max(ends, key=lambda end: end.value))
        if not rough or point.value < before.value + _SETTLED:
            return point, rough and enclosed
    return point, False


def look_further(likelihood: Likelihood, point: Point, local: Uncertainty) -> tuple[Point, Uncertainty, bool]:
    """Check a maximum several errors out, since the top of a bump passes every test close by.

    Returns:
        The best point; its uncertainty, widened where the values fall too slowly; and whether they have settled.
    """
    first = _axes(local)
    axes, settled = first.copy(), False
    for _ in range(_MOST_LOOKS):
        before, widened = point, False
        for axis in axes:
            errors = _FURTHER * _room(likelihood, point, 2 * _FURTHER * axis)
            if errors < 1:
                continue
            ends, expected = [likelihood(point.vector + side * errors * axis) for side in (-1, 1)], errors**2 / 2
            fall = point.value - (ends[0].value + ends[1].value) / 2
            factor = np.sqrt(expected / max(fall, expected / _WIDENING[1] ** 2))
            if factor > _WIDENING[0]:
                axis *= factor
                widened = True
            elif np.isfinite(fall) and (slope := abs(ends[1].value - ends[0].value) / 2) ** 2 > _SETTLED * fall:
                # The parabola through the three values has its top well to one side.
                toward = max(ends, key=lambda end: end.value).vector - point.vector
                ends.append(likelihood(point.vector + toward * min(slope / (2 * fall), 1)))
            best = _go_on(likelihood, point, max(ends, key=lambda end: end.value))
            point = best if best.value > point.value + _ROUGH else point
        if settled := not widened and point.value < before.value + _SETTLED:
            break
    return point, local._replace(covariance=local.covariance + axes.T @ axes - first.T @ first), settled


def _axes(local: Uncertainty) -> np.ndarray:
    """Give as rows the principal axes of the parameters that are determined, each one standard error long."""
    inner = ~(local.undetermined | local.at_bound) & (np.diag(local.covariance) > 0)
    errors = np.sqrt(np.diag(local.covariance)[inner])
    variances, vectors = np.linalg.eigh(local.covariance[np.ix_(inner, inner)] / np.outer(errors, errors))
    axes = np.zeros((len(errors), len(inner)))
    axes[:, inner] = (errors[:, None] * vectors * np.sqrt(np.maximum(variances, 0))).T
    return axes


def _room(likelihood: Likelihood, point: Point, step: np.ndarray) -> float:
    """Give the share of a step, up to 1, that stays within the bounds on both sides."""
    room = np.minimum(point.vector - likelihood.lower, likelihood.upper - point.vector)
    return float(np.min(np.divide(room, np.abs(step), out=np.ones(len(step)), where=np.abs(step) > room)))


def _bracket(likelihood: Likelihood, point: Point, step: np.ndarray) -> tuple[Point, Point]:
    """Evaluate both sides at one distance, which stays within the bounds."""
    step, changes = step * _room(likelihood, point, step), 0
    while True:
        back, forth = likelihood(point.vector - step), likelihood(point.vector + step)
        if changes == _MOST_CHANGES or point.value - (back.value + forth.value) / 2 < _STEEP:
            return back, forth
        step, changes = step / 2, changes + 1


def _disagreement(middle: Point, back: Point, forth: Point) -> float:
    if not (back.ok and forth.ok):
        return 0.0
    slope = (back.gradient + 4 * middle.gradient + forth.gradient) / 6
    return float(abs(slope @ (forth.vector - back.vector) - (forth.value - back.value)))


def _go_on(likelihood: Likelihood, start: Point, trial: Point) -> Point:
    """Take a step if it gains, and double it for as long as that gains much."""
    best = start
    for _ in range(_MOST_CHANGES):
        if not trial.value > best.value + _SETTLED:
            break
        best, trial = trial, likelihood(2 * trial.vector - start.vector)
    return max(best, trial, key=lambda point: point.value)
