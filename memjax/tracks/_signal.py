"""What any sampled signal shows: its step, its noise and its turning points."""

from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The quantile of the differences' sizes that measures the noise. Up to half of them may span a jump.
_QUIET_SHARE = 0.35
# With too few samples for differences, the noise is taken to be this share of their range.
_BLIND_NOISE = 0.1
# No track is taken to be more exact than this share of its extent.
LEAST_NOISE = 1e-4
# A sample is a glitch if it is this many deviations, and this many usual moves, from its neighbours' median.
_GLITCH_NOISES, _GLITCH_MOVES = 4, 3


def usual_step(ts: np.ndarray) -> float:
    """Give the median time between samples that are not simultaneous."""
    steps = np.diff(ts)
    return float(np.median(steps[steps > 0]))


def noise_level(ts: np.ndarray, ys: np.ndarray) -> float:
    """Estimate white noise from third divided differences, which vanish on a parabola.

    A low quantile keeps out jumps and glitches. Rounded values have at least the rounding's noise.
    """
    keep = np.isfinite(ys) & (np.diff(ts, prepend=-np.inf) > 0)
    ts, ys = ts[keep], ys[keep]
    levels = np.unique(ys)
    if len(ys) < 5 or len(levels) < 2:
        return _BLIND_NOISE * float(np.ptp(ys)) if len(ys) else 0.0
    times = sliding_window_view(ts, 4)
    weights = 1 / np.prod((times[:, :, None] - times[:, None]) / usual_step(ts) + np.eye(4), -1)
    sizes = np.abs(np.sum(weights * sliding_window_view(ys, 4), 1)) / np.linalg.norm(weights, axis=1)
    rounding = np.diff(levels).min() / 12**0.5
    return float(max(np.quantile(sizes, _QUIET_SHARE) / NormalDist().inv_cdf(0.5 + _QUIET_SHARE / 2), rounding))


def distinct(ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """List the rows that have a sample, and of simultaneous ones the first."""
    rows = np.flatnonzero(np.isfinite(ys))
    return rows[np.diff(ts[rows], prepend=-np.inf) > 0]


def running_median(ys: np.ndarray, width: int) -> np.ndarray:
    """Take the median of an odd number of neighbours, mirrored at the ends."""
    return np.median(sliding_window_view(np.pad(ys, width // 2, "reflect"), width), 1)


def despiked(ys: np.ndarray, noise: float) -> np.ndarray:
    """Replace one or two wild samples in a row by a median. The median alone would take the tip off a corner."""
    middle = running_median(ys, 5)
    allowed = _GLITCH_NOISES * noise + _GLITCH_MOVES * running_median(np.abs(np.gradient(middle)), 9)
    return np.where(np.abs(ys - middle) > allowed, middle, ys)


def turning_points(ys: np.ndarray, prominence: float) -> np.ndarray:
    """List the rows of the peaks and troughs, by turns, that lie more than `prominence` from their neighbours.

    The first and the last are where the signal's first swing begins and its last one ends.
    """
    values, turns, low, high, direction = ys.tolist(), [], 0, 0, 0
    for k, y in enumerate(values):
        low, high = k if y < values[low] else low, k if y > values[high] else high
        if direction <= 0 and y > values[low] + prominence:
            turns.append(low)
            direction, high = 1, k
        elif direction >= 0 and y < values[high] - prominence:
            turns.append(high)
            direction, low = -1, k
    return np.array(turns + [high if direction > 0 else low] * bool(turns), int)
