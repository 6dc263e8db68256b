"""From starts that may be poor to a maximum that has been checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from memjax._status import Status
from memjax.learning._ascent import Budget, climb, follow
from memjax.learning._information import Uncertainty, uncertainty
from memjax.learning._likelihood import Likelihood, Point, best
from memjax.learning._probes import FELT, go_on, lift, poll

# Gains in log-likelihood at which the annealing and the final ascent stop.
_ROUGH, FINE = 0.1, 2e-3
# What moves of a fifth of a standard error and of a whole one are worth.
_CONVERGED, ONE_ERROR = 0.02, 0.5
# The curvature is measured this many times at most, and the values are tried along this many of its weakest axes.
_CHECKS, _MOST_AXES = 4, 10
# A coarse belief gives the likelihood bumps, whose tops pass every test close by. So it is tried this many errors out.
_FURTHER = (1, 4, 16)
# A parameter that has grown or shrunk by this factor, and is barely determined, may be on a ridge.
_FAR = 30.0
# The chance of an outlier while annealing. It sets aside what is more than about 3.5 deviations out.
_TOLERANT = 0.05
# Where the filter fails, the noise is widened by this factor, this many times at most.
_WIDENING, _MOST_WIDENINGS = 10, 8
# The track is lost if the squared innovations exceed this many times their number, and this margin for short tracks.
_LOST_RATIO, _LOST_MARGIN = 1.5, 10
# Innovations have tails above this kurtosis. A Gaussian's is 3.
_KURTOSIS = 5


class Found(NamedTuple):
    """The end of a search."""

    point: Point
    uncertainty: Uncertainty
    converged: bool
    rough: bool = False
    """Whether the likelihood's values alone had to show the maximum."""


class Search(NamedTuple):
    """How to maximise a likelihood: `approach` is the descent, and `settle` the stopping rule.

    Attributes:
        likelihood: The likelihood.
        relaxed: Gives a smoother one for a chance of outliers. Its vector may end in a factor on the noise.
        noise: The places of the noise's scale in that longer vector.
        optimizer: The user's optax optimiser, if any.
    """

    likelihood: Likelihood
    relaxed: Callable[[float], Likelihood]
    noise: np.ndarray
    optimizer: Any

    def approach(self, start: Point, budget: Budget) -> Point:
        """Climb, and anneal if the filter does not follow the samples. The result is scored, if it is `ok`."""
        start = lift(self.likelihood, start) if start.ok else start

        def annealed(point: Point, chance: float) -> Point:
            return self._anneal(point.vector, chance, budget)

        poor = _is_lost(start) or _outliers(start).any()
        point = self._ascend(self.likelihood, best(start, annealed(start, _TOLERANT)) if poor else start, budget)
        if _has_tails(point):
            # Noise that has grown to cover a few glitches is a maximum of its own.
            point = best(point, self._ascend(self.likelihood, annealed(point, _TOLERANT), budget))
        if _is_lost(point):
            # With no outliers at all, the samples that the filter has lost pull on the parameters too.
            point = best(point, self._ascend(self.likelihood, annealed(start, 0.0), budget))
        return point

    def settle(self, start: np.ndarray, point: Point, budget: Budget) -> Found:
        """Check a maximum, and try what is loose there again from its `start`, now that the rest is known.

        While the rest was wrong, it may have run far out along a ridge that only looks level there.
        """
        found = self._check(point, budget)
        local, sizes = found.uncertainty, np.abs([start, found.point.vector])
        loose = local.undetermined | (np.sqrt(np.diag(local.covariance)) > sizes[1] / 2) & ~local.at_bound
        # A ridge takes at least two parameters.
        if loose.sum() < 2 or not np.any(loose & (sizes.max(0) > _FAR * sizes.min(0))):
            return found
        again = self.approach(self.likelihood(np.where(loose, start, found.point.vector)), budget)
        return self._check(again, budget) if again.value > found.point.value + FELT else found

    def _check(self, point: Point, budget: Budget) -> Found:
        """Measure the curvature, try the values along its axes, and climb on for as long as that gains."""
        likelihood, bumpy = self.likelihood, False
        for _ in range(_CHECKS):
            local, coarse = uncertainty(likelihood, point), bool(np.any(point.status & Status.COARSE.value))
            axes = np.vstack([errors * _axes(local) for errors in (_FURTHER if coarse else (1,))])
            axes = np.vstack([local.step, axes]) if local.promise > FINE else axes
            top, enclosed = poll(likelihood, go_on(likelihood, point, local.best), axes)
            bumpy |= coarse and top.value > point.value + local.promise + ONE_ERROR
            rough = local.rough or bumpy
            if max(top.value - point.value, local.promise) < _CONVERGED:
                return Found(_snap(likelihood, best(point, top), local), local, True, rough)
            if not budget.take():
                break
            top = best(point, self._ascend(likelihood, top, budget))
            # A promise that no step keeps is a kink or a ripple, provided that the filter works all around.
            rough |= local.promise > ONE_ERROR
            if top.value < point.value + (ONE_ERROR if rough else FELT):
                converged = (enclosed or local.promise < ONE_ERROR) and budget.spent < budget.most
                return Found(_snap(likelihood, top, local), local, converged, bool(rough and converged))
            point = top
        return Found(point, local, False)  # pyright: ignore[reportPossiblyUnboundVariable]

    def _ascend(self, likelihood: Likelihood, point: Point, budget: Budget, tolerance: float = FINE) -> Point:
        if not (point := likelihood.scored(point)).ok:
            return point
        if self.optimizer is None:
            return climb(likelihood, point, budget, tolerance)
        return follow(self.optimizer, likelihood, point, budget, tolerance)

    def _anneal(self, vector: np.ndarray, outlier_probability: float, budget: Budget) -> Point:
        """Widen the noise until it explains the misfit, and let it shrink as the other parameters improve."""
        relaxed, size = self.relaxed(outlier_probability), len(vector)
        wide = np.r_[vector, 2.0][: len(relaxed.lower)]
        for _ in range(_MOST_WIDENINGS):
            if (point := relaxed(wide)).ok:
                break
            wide[self.noise] *= _WIDENING
        else:
            return self.likelihood(vector)
        wide = wide.copy()
        wide[self.noise] *= 2
        point = lift(relaxed, go_on(relaxed, point, relaxed(wide)))
        return self.likelihood(self._ascend(relaxed, point, budget, _ROUGH).vector[:size])


def _axes(local: Uncertainty) -> np.ndarray:
    """Give as rows the longest principal axes of the parameters that are determined, each one standard error long."""
    inner = ~(local.undetermined | local.at_bound) & (np.diag(local.covariance) > 0)
    errors = np.sqrt(np.diag(local.covariance)[inner])
    variances, vectors = np.linalg.eigh(local.covariance[np.ix_(inner, inner)] / np.outer(errors, errors))
    axes = np.zeros((len(errors), len(inner)))
    axes[:, inner] = (errors[:, None] * vectors * np.sqrt(np.maximum(variances, 0))).T
    return axes[-_MOST_AXES:]


def _outliers(point: Point) -> np.ndarray:
    return point.status & Status.OUTLIER.value != 0


def _squared_errors(point: Point) -> np.ndarray:
    """Give the squared innovations of the samples that the filter accepted."""
    accepted = point.innovations[~_outliers(point)].astype(np.float64)
    return accepted[accepted != 0] ** 2


def _is_lost(point: Point) -> bool:
    """Tell whether the filter fails, rejects samples in a row, or errs by much more than it expects."""
    if not point.ok:
        return True
    rejected, squares = _outliers(point), _squared_errors(point)
    return bool((rejected[:, 1:] & rejected[:, :-1]).any() or squares.sum() > _LOST_RATIO * squares.size + _LOST_MARGIN)


def _has_tails(point: Point) -> bool:
    """Tell whether a few samples that the filter accepts account for much of its error."""
    squares = _squared_errors(point) if point.ok else np.zeros(0)
    return bool(squares.size * (squares**2).sum() > _KURTOSIS * squares.sum() ** 2)


def _snap(likelihood: Likelihood, point: Point, local: Uncertainty) -> Point:
    """Put the parameters that are at a bound exactly on it, if the filter works as well there."""
    x, lower, upper = point.vector, likelihood.lower, likelihood.upper
    if not local.at_bound.any():
        return point
    snapped = likelihood(np.where(local.at_bound, np.where(x - lower < upper - x, lower, upper), x))
    return snapped if snapped.value > point.value - FINE else point
