"""From a start that may be poor to a maximum that has been checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from memjax._status import Status
from memjax.learning._ascent import Budget, climb, follow
from memjax.learning._compass import compass_search, look_further
from memjax.learning._information import Uncertainty, uncertainty
from memjax.learning._likelihood import Likelihood, Point
from memjax.learning._probes import ladder, lift

# Gains in log-likelihood at which the annealing and the final ascent stop.
_ROUGH, _FINE = 0.1, 2e-3
# A fit has converged if a Newton step promises less than this: a move of a fifth of a standard error.
_CONVERGED = 0.02
# At a kink the gradient does not vanish. There the promise may be this large, if no step realises it.
_AT_KINK = 0.5
# The curvature is measured this many times at most.
_CHECKS = 4
# An ascent has stalled if it gains less than a move of half a standard error is worth.
_STALLED = 0.125
# The gradient is doubted if an ascent gains less than this, and less than this share of what it promised.
_SMALL_GAIN, _UNKEPT = 1.0, 0.25
# After a smaller gain than this, a move of two standard errors, the curvature is not measured again.
_SAME_CURVATURE = 2.0
_FAR = 30.0  # a parameter that has grown or shrunk by this factor, and is barely determined, may be on a ridge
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
    """How to maximise a likelihood.

    Attributes:
        likelihood: The likelihood.
        relaxed: Gives a smoother one for a chance of outliers. Its vector may end in a factor on the noise.
        noise: The places of the noise's scale in that longer vector.
        optimizer: The user's optax optimiser, if any.
        budget: The steps left.
    """

    likelihood: Likelihood
    relaxed: Callable[[float], Likelihood]
    noise: np.ndarray
    optimizer: Any
    budget: Budget

    def run(self, start: Point) -> Found | None:
        """Anneal, climb and check. Return `None` if no point was found at which the filter works."""
        lifted = start
        if start.ok:
            lifted = lift(self.likelihood, start, _on_bound(self.likelihood, start.vector))
        poor = _is_lost(lifted) or _outliers(lifted).any()
        point = self._improve(_better(lifted, self._anneal(lifted.vector, _TOLERANT)) if poor else lifted)
        if _has_tails(point):
            # Noise that has grown to cover a few glitches is a maximum of its own.
            point = _better(point, self._improve(self._anneal(point.vector, _TOLERANT)))
        if _is_lost(point):
            # With no outliers at all, the samples that the filter has lost pull on the parameters too.
            point = _better(point, self._improve(self._anneal(lifted.vector, 0.0)))
        return self._leave_bump(self._leave_ridge(start, self._check(point))) if point.ok else None

    def _leave_bump(self, found: Found) -> Found:
        """Look further where the belief was coarse, since the likelihood can then have bumps with tops of their own."""
        if not (found.converged and np.any(found.point.status & Status.COARSE.value)):
            return found
        point, local, settled = look_further(self.likelihood, found.point, found.uncertainty)
        unchanged = point is found.point and np.allclose(local.covariance, found.uncertainty.covariance, atol=0)
        return found if unchanged else Found(point, local, settled, rough=True)

    def _leave_ridge(self, start: Point, found: Found) -> Found:
        """Try the loose parameters again from their starts, now that the others are known.

        While the others were wrong, they may have run far out along a ridge that only looks level there.
        """
        local, sizes = found.uncertainty, np.abs([start.vector, found.point.vector])
        astray = (sizes.max(0) > _FAR * sizes.min(0)) & (np.sqrt(np.diag(local.covariance)) > sizes[1] / 2)
        astray &= ~local.at_bound
        # A ridge takes at least two parameters.
        loose = local.undetermined | astray & (astray.sum() > 1)
        vector = np.where(loose, start.vector, found.point.vector)
        if np.allclose(vector, found.point.vector, atol=0) or not (point := self.likelihood(vector)).ok:
            return found
        point = self._improve(lift(self.likelihood, point, _on_bound(self.likelihood, vector)))
        return self._check(point) if point.value > found.point.value + _ROUGH else found

    def _improve(self, point: Point) -> Point:
        return self._ascend(self.likelihood, point, _FINE) if point.ok else point

    def _ascend(
        self, likelihood: Likelihood, point: Point, tolerance: float, information: np.ndarray | None = None
    ) -> Point:
        if self.optimizer is None:
            return climb(likelihood, point, self.budget, tolerance, information)
        return follow(self.optimizer, likelihood, point, self.budget, tolerance)

    def _anneal(self, vector: np.ndarray, outlier_probability: float) -> Point:
        """Widen the noise until it explains the misfit, and let it shrink as the other parameters improve."""
        relaxed, size = self.relaxed(outlier_probability), len(vector)
        wide = np.r_[vector, 2.0][: len(relaxed.lower)]
        for _ in range(_MOST_WIDENINGS):
            if (point := relaxed(wide)).ok:
                break
            wide[self.noise] *= _WIDENING
        else:
            return self.likelihood(vector)
        point = lift(relaxed, ladder(relaxed, point, self.noise), _on_bound(relaxed, point.vector))
        return self.likelihood(self._ascend(relaxed, point, _ROUGH).vector[:size])

    def _check(self, point: Point) -> Found:
        """Measure the curvature, and climb on for as long as that or a look past a bound shows a gain."""
        likelihood = self.likelihood
        for remaining in reversed(range(_CHECKS)):
            local = uncertainty(likelihood, point)
            lifted = lift(likelihood, point, _stuck(likelihood, point.vector, local))
            better = _better(point, local.best, lifted)
            if local.promise < _CONVERGED and better.value < point.value + _CONVERGED:
                return Found(_snap(likelihood, point, local), local, True)
            if not remaining or self.budget.spent >= self.budget.most:
                break
            better = self._ascend(likelihood, better, _FINE, None if better is lifted else local.information)
            stalled = better.value < point.value + _STALLED
            if stalled and local.promise < _AT_KINK:
                return Found(_snap(likelihood, better, local), local, self.budget.spent < self.budget.most)
            if stalled or better.value < point.value + min(_UNKEPT * local.promise, _SMALL_GAIN):
                better, settled = compass_search(likelihood, better, local, self.budget)
                near = better.value < point.value + _SAME_CURVATURE
                if settled or better.value < point.value + _STALLED:
                    local = (
                        local
                        if near and (local.from_scores or not settled)
                        else uncertainty(likelihood, better, rough=settled)
                    )
                    return Found(_snap(likelihood, better, local), local, settled, rough=settled)
            point = better
        return Found(point, local, False)  # pyright: ignore[reportPossiblyUnboundVariable]


def _on_bound(likelihood: Likelihood, vector: np.ndarray) -> np.ndarray:
    return (vector == likelihood.lower) | (vector == likelihood.upper)


def _stuck(likelihood: Likelihood, vector: np.ndarray, local: Uncertainty) -> np.ndarray:
    """Choose the parameters that may sit on a plateau or a saddle next to a bound."""
    bounded = np.isfinite(likelihood.lower) | np.isfinite(likelihood.upper)
    return bounded & (local.undetermined | local.at_bound & (local.promise >= _CONVERGED))


def _better(*points: Point) -> Point:
    return max(points, key=lambda point: point.value)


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
    return snapped if snapped.value > point.value - _FINE else point
