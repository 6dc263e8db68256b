"""Searches by the likelihood's values alone, for where the gradient says nothing, too little or the wrong thing."""

from typing import NamedTuple

import numpy as np

from memjax.learning._likelihood import Likelihood, Point, best

# A probe spans half a standard error each way, which averages over kinks and changes the log-likelihood by this.
FELT = 0.125
# The shortest and the longest probe in any units, and the shortest beside the value, which float32 can resolve.
_NEAREST, _FARTHEST, _RESOLVED = 1e-15, 1e15, 1e-6
# A probe's length changes by this factor at most, and this many times: enough to go from the shortest to the longest.
_LEAP, _TRIALS = 1e3, 12
# A move that gains is repeated at this many times its length, this many times at most: ten orders of magnitude.
_RUNG, _RUNGS = 4.0, 16
# A survey takes this many rounds at most, and is for this many parameters at most. It moves for a gain that no start
# near the maximum would show.
_SURVEYS, _MOST_SURVEYED, _CLEAR_GAIN = 8, 20, 10.0


class Bracket(NamedTuple):
    """A point on each side of some parameters, and for each of these its two distances and falls in log-likelihood."""

    ends: list[Point]
    distances: np.ndarray
    falls: np.ndarray


def bracket(likelihood: Likelihood, point: Point, column: np.ndarray, guess: np.ndarray, chosen: np.ndarray) -> Bracket:
    """Move the `chosen` places of one column of `table` both ways, as far as it takes to be `FELT`.

    No recording has two of them, so all move at once. The search runs from short distances to long ones, since too
    large a value can be slow to filter. `guess` is the expected distance, or zero.
    """
    x, (places, rows) = point.vector, np.unique(column, return_inverse=True)
    room, guess = np.array(likelihood.room(x))[:, places], guess[places]
    near, size = room.min(0), np.abs(x[places])
    # The scores of a deviation vanish near zero, and promise far too long a step.
    step = np.where((guess > 0) & ((guess < near) | (near == 0)), guess, np.where(np.isfinite(near), near, size))
    longest = np.where(np.isfinite(near) | (guess > 0), np.minimum(room.max(0), _FARTHEST), size) * chosen[places]
    shortest = np.where(guess > 0, 4 * np.spacing(size), _NEAREST + _RESOLVED * size)
    found = Bracket([point, point], np.zeros_like(room), np.zeros_like(room))
    step = np.minimum(np.maximum(step, shortest), longest)
    for _ in range(_TRIALS if step.any() else 0):
        moves = np.minimum(step, room) * [[-1], [1]]
        ends = [likelihood(x + np.bincount(places, move, len(x))) if move.any() else point for move in moves]
        ends = [end if end.ok else point for end in ends]
        if ends[0] is ends[1]:
            if found.distances.any():
                break
            step = longest = step / _RUNG**2
            continue
        falls = np.array([np.bincount(rows, point.values - end.values) for end in ends])
        found = Bracket(ends, np.abs([(end.vector - x)[places] for end in ends]), falls)
        # The effect grows with the distance or its square, so this does not overshoot.
        factor = np.clip(np.sqrt(FELT / np.maximum(np.abs(falls).max(0), FELT / _LEAP**2)), 1 / _LEAP, _LEAP)
        wanted = np.minimum(np.maximum(step * factor, shortest), longest)
        if np.all((step <= 2 * wanted) & (wanted <= 2 * step)):
            break
        step = wanted
    return found


def lift(likelihood: Likelihood, point: Point) -> Point:
    """Move the parameters that are on a bound to where the likelihood feels them, if it does anywhere.

    A bound is a stationary point of the optimiser's chart, and a diffusion of zero is one of the likelihood itself.
    """
    chosen = (point.vector == likelihood.lower) | (point.vector == likelihood.upper)
    for column in likelihood.table.T:
        found = bracket(likelihood, point, column, np.zeros(len(chosen)), chosen)
        if found.falls.any():
            moved = best(*(end for end in found.ends if end is not point))
            point = go_on(likelihood, point, moved) if moved.value > point.value else moved
    return point


def go_on(likelihood: Likelihood, start: Point, trial: Point) -> Point:
    """Take a move if it gains, and lengthen it for as long as that gains more."""
    point, (below, above) = start, likelihood.room(start.vector)
    for _ in range(_RUNGS):
        if not trial.value > point.value:
            break
        # Once a longer move gains little, the likelihood only creeps towards a limit.
        if point is not start and trial.value < point.value + FELT:
            return trial
        point, trial = trial, likelihood(start.vector + np.clip(_RUNG * (trial.vector - start.vector), -below, above))
    return point


def poll(likelihood: Likelihood, point: Point, axes: np.ndarray) -> tuple[Point, bool]:
    """Try both ways along each row of `axes` in turn (Kolda, Lewis and Torczon, SIAM Review 45, 2003).

    Returns:
        The best point, and whether the filter worked wherever it was tried.
    """
    enclosed = True
    for axis in axes:
        below, above = likelihood.room(point.vector)
        ends = [likelihood(point.vector + np.clip(side * axis, -below, above)) for side in (-1, 1)]
        enclosed &= all(end.ok for end in ends)
        point = go_on(likelihood, point, best(*ends))
    return point, enclosed


def survey(likelihood: Likelihood, point: Point) -> Point:
    """Double or halve each parameter, or its distance from its bound, for as long as the likelihood rises by much.

    Observed jumps have no noise to anneal. Where the model all but rules them out, only the values show the way.
    """
    origins = np.nan_to_num(np.where(np.isfinite(likelihood.lower), likelihood.lower, likelihood.upper), posinf=0)
    for _ in range(_SURVEYS if len(origins) <= _MOST_SURVEYED else 0):
        before = point
        # One step at a time, so that no parameter runs far to make up for another.
        for alone in np.eye(len(origins)):
            trial = best(*(likelihood(point.vector + share * alone * (point.vector - origins)) for share in (1, -0.5)))
            point = trial if trial.value > point.value + _CLEAR_GAIN else point
        if point is before:
            break
    return point
