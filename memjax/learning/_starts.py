"""Trying many starts, and dropping the poor ones early."""

import numpy as np

from memjax.learning._ascent import Budget
from memjax.learning._likelihood import Likelihood, Point, best
from memjax.learning._search import ONE_ERROR, Search

# Every start gets this many steps, and one in this many is then taken to its end.
_TRIAL_STEPS, _SURVIVING = 6, 4
# A parameter with one bound starts within this factor of its given distance from it.
_SPREAD = 5.0


def from_starts(search: Search, first: Point, count: int, max_steps: int) -> tuple[Point, Budget, int]:
    """Climb from the given point and from `count - 1` others, with one round of successive halving.

    The given point is never dropped, so more starts never end lower (Jamieson and Talwalkar, AISTATS 2016).

    Returns:
        The best point, the steps of its climb, and how many starts ended as high.
    """
    budget = Budget(max_steps)
    ends = [(search.approach(first, budget), budget)]
    for vector in _scattered(search.likelihood, first.vector, count - 1):
        budget = Budget(min(_TRIAL_STEPS, max_steps))
        ends.append((search.approach(search.likelihood(vector), budget), budget))
    for k in sorted(range(1, count), key=lambda k: -ends[k][0].value)[: -(-count // _SURVIVING)]:
        point, budget = ends[k]
        if budget.spent == budget.most < max_steps:
            budget.most = max_steps
            ends[k] = best(point, search.approach(point, budget)), budget
    point, budget = max(ends, key=lambda end: end[0].value)
    budget.most = max_steps
    return point, budget, sum(end.value > point.value - ONE_ERROR for end, _ in ends)


def _scattered(likelihood: Likelihood, vector: np.ndarray, count: int) -> np.ndarray:
    """Draw a Latin hypercube (McKay, Beckman and Conover, 1979): between two bounds, or else around the given values.

    The values that groups of recordings have of one parameter move together.
    """
    lower, upper, table = likelihood.lower, likelihood.upper, likelihood.table
    strata = np.tile((np.arange(count)[:, None] + 0.5) / max(count, 1), table.shape[1])
    shares = np.zeros((count, len(vector)))
    shares[:, table] = np.random.default_rng(0).permuted(strata, axis=0)[:, None]
    closed, bounded = np.isfinite(lower) & np.isfinite(upper), np.isfinite(lower) | np.isfinite(upper)
    base = np.where(np.isfinite(lower), lower, np.where(bounded, upper, 0))
    # A value of zero has no size of its own, so the unit stands in.
    distance = np.where(vector != base, vector - base, np.where(np.isfinite(upper), -1, 1))
    around = np.where(bounded, base + distance * _SPREAD ** (2 * shares - 1), vector + distance * (4 * shares - 2))
    return np.where(closed, base + shares * np.where(closed, upper - base, 0), around)
