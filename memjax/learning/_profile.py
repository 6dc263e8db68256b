"""The profile likelihood of one number."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from memjax.learning._ascent import Budget, climb
from memjax.learning._likelihood import Likelihood, Point, best
from memjax.learning._probes import lift
from memjax.learning._search import FINE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The 95 % interval ends where `sqrt(2 fall)` is this: the normal law's quantile (Wilks, 1938).
_LEVEL = 1.959964
# The walk aims at steps of this size in that root (Bates and Watts, "Nonlinear regression analysis", 1988, ch. 6), and
# places an end once it has a point this close to it.
_STRIDE, _CLOSE = 0.6, 0.05
# A step grows by this factor at most. A side has this many points at most, so it is open beyond a million errors.
_GROWTH, _MOST_POINTS = 3.0, 16
# The steps of the climb at each point.
_MOST_STEPS = 100


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The highest log-likelihood at each value of one number, over all the others that were free.

    Attributes:
        name: The number.
        values: The values that were tried, in rising order.
        log_likelihoods: The highest log-likelihood at each.
        interval: The 95 % interval, in which that is within 1.92 of the fit's.
        open: For each side, whether the likelihood never fell so far where the filter works. That end is then the
            bound, or infinite.
    """

    name: str
    values: np.ndarray
    log_likelihoods: np.ndarray
    interval: tuple[float, float]
    open: tuple[bool, bool]

    def figure(self) -> "Figure":
        """Draw the fall of the log-likelihood, with the level and the ends of the interval."""
        from matplotlib.figure import Figure

        figure = Figure((5, 3.2), layout="constrained")
        axis = figure.subplots()
        axis.plot(self.values, self.log_likelihoods - self.log_likelihoods.max(), ".-")
        axis.axhline(-(_LEVEL**2) / 2, color="black", lw=0.8)
        for end, is_open in zip(self.interval, self.open, strict=True):
            if not is_open:
                axis.axvline(end, color="black", lw=0.8, ls=":")
        axis.set(xlabel=self.name.replace("$", r"\$"), ylabel="log-likelihood, less its maximum")
        return figure

    def __repr__(self) -> str:
        sides = " and ".join(side for side, is_open in zip(("below", "above"), self.open, strict=True) if is_open)
        text = f"{self.name}: 95 % interval from {self.interval[0]:.6g} to {self.interval[1]:.6g}"
        return text + f", open {sides}" * bool(sides)


def profile(likelihood: Likelihood, top: Point, name: str, place: int, error: float) -> Profile:
    """Walk out from a maximum on both sides of one place of its vector, whose standard error may be infinite."""
    first = _STRIDE * (error if 0 < error < math.inf else abs(top.vector[place]) or 1.0)
    (below, low), (above, high) = (_walk(likelihood, top, place, side * first) for side in (-1, 1))
    points = sorted([*below, top, *above], key=lambda point: point.vector[place])
    values, heights = np.transpose([(point.vector[place], point.value) for point in points])
    ends = likelihood.lower[place] if low is None else low, likelihood.upper[place] if high is None else high
    return Profile(name, values, heights, (float(ends[0]), float(ends[1])), (low is None, high is None))


def _walk(likelihood: Likelihood, top: Point, place: int, step: float) -> tuple[list[Point], float | None]:
    """Give the points on one side, and the end of the interval if there is one."""

    def root(point: Point) -> float:
        return math.sqrt(2 * max(top.value - point.value, 0))

    points, before, inner, outer, end = [], top, top, None, None
    for _ in range(_MOST_POINTS):
        here, (below, above) = inner.vector[place], likelihood.room(inner.vector)
        value = here + np.clip(step, -below[place], above[place]) if end is None else end
        if value == here:
            break
        point = _held(likelihood, place, value, inner, outer or before)
        if not point.ok:
            step, end = (value - here) / _GROWTH, None if end is None else (here + end) / 2
            continue
        points.append(point)
        if root(point) < _LEVEL:
            step = (value - here) * _STRIDE / max(root(point) - root(inner), _STRIDE / _GROWTH)
            before, inner = inner, point
        else:
            outer = point
        if outer is not None:
            end = float(np.interp(_LEVEL, [root(inner), root(outer)], [inner.vector[place], outer.vector[place]]))
            if abs(root(point) - _LEVEL) < _CLOSE:
                break
    return points, end


def _held(likelihood: Likelihood, place: int, value: float, near: Point, other: Point) -> Point:
    """Climb with one place held at `value`, from the nearest point or from the line through it and another."""
    held = np.arange(len(near.vector)) == place
    pinned = dataclasses.replace(
        likelihood, lower=np.where(held, value, likelihood.lower), upper=np.where(held, value, likelihood.upper)
    )
    point = pinned(near.vector)
    if len(held) == 1:
        return point
    if apart := other.vector[place] - near.vector[place]:
        below, above = likelihood.room(near.vector)
        move = (other.vector - near.vector) * (value - near.vector[place]) / apart
        point = best(point, pinned(near.vector + np.clip(move, -below, above)))
    point = pinned.scored(lift(pinned, point)) if point.ok else point
    return climb(pinned, point, Budget(_MOST_STEPS), FINE) if point.ok else point
