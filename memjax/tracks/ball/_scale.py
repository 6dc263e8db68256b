"""The scales of a track: its frame interval, its extent, its noise and its likely gravities."""

from typing import NamedTuple

import numpy as np

from memjax.tracks._signal import LEAST_NOISE, despiked, noise_level, running_median, usual_step

# Curvatures within this factor of each other count as one.
_CLUSTER = 1.4
# A median of this many samples removes three glitches in a row. A track shorter than `_SHORT` can spare only one.
_MEDIAN, _SHORT = 7, 60
# A ball is still while it stays within this many deviations of the noise, and this share of the extent.
_STILL_NOISES, _STILL_SHARE = 3, 0.01
# Rows that are searched beside the moving ones, with a quarter of those: the first of a fall hardly move.
_MARGIN = 10
# Second differences are taken at this many lags, and count if they are this many of their deviations from zero.
_LAGS, _CLEAR = 16, 2.5
# Resampling a track with long gaps may multiply its rows by this at most.
_MOST_FILLED = 20


class Scale(NamedTuple):
    """The usual time between samples, the range of the values without glitches, and their noise."""

    step: float
    lowest: float
    highest: float
    noise: float

    @property
    def extent(self) -> float:
        """The size of the range."""
        return self.highest - self.lowest

    def bottom(self, sign: int) -> float:
        """Give the least height, if the file's axis has this sign."""
        return min(sign * self.lowest, sign * self.highest)


def moving(ts: np.ndarray, ys: np.ndarray) -> slice:
    """Find the rows between a still start and a still end, with a wide margin."""
    rows = np.flatnonzero(np.isfinite(ys))
    smooth = running_median(ys[rows], _MEDIAN)
    tolerance = _STILL_NOISES * noise_level(ts, ys) + _STILL_SHARE * np.ptp(smooth)
    left, arrives = (np.flatnonzero(np.abs(smooth - smooth[end]) > tolerance) for end in (0, -1))
    if not len(left) or not len(arrives):
        return slice(0, len(ys))
    margin = _MARGIN + abs(arrives[-1] - left[0]) // 4
    first, last = sorted((left[0], arrives[-1]))
    return slice(rows[max(first - margin, 0)], rows[min(last + margin, len(rows) - 1)] + 1)


def measure(ts: np.ndarray, ys: np.ndarray) -> Scale:
    """Measure a track whose values are not all the same."""
    seen = ys[np.isfinite(ys)]
    smooth = running_median(seen, 3 if len(seen) < _SHORT else _MEDIAN)
    smooth = smooth if np.ptp(smooth) else seen
    # Still or repeated frames say nothing of the noise in flight.
    changed = np.where(np.diff(ys, prepend=np.nan) == 0, np.nan, ys)
    noise = max(noise_level(ts, changed), LEAST_NOISE * np.ptp(smooth))
    return Scale(usual_step(ts), float(smooth.min()), float(smooth.max()), float(noise))


def accelerations(ts: np.ndarray, ys: np.ndarray, scale: Scale) -> list[float]:
    """Propose signed accelerations of free flight, the likeliest first.

    In flight, second differences at any lag agree, while those across an impact or a glitch scatter. So
    each lag proposes the values on which most of its differences agree.
    """
    seen = np.isfinite(ys)
    ts, ys = ts[seen], ys[seen]
    count = min(round((ts[-1] - ts[0]) / scale.step), _MOST_FILLED * len(ts)) + 1
    even = despiked(np.interp(ts[0] + scale.step * np.arange(count), ts, ys), scale.noise)
    votes = []
    for lag in np.unique(np.geomspace(1, max(count // 4, 1), _LAGS).round().astype(int)):
        width = max(lag // 2, 1)
        smooth = np.convolve(even, np.ones(width) / width, "valid")
        bends = smooth[2 * lag :] - 2 * smooth[lag:-lag] + smooth[: -2 * lag]
        for sign in (-1, 1):
            logs = np.sort(np.log(sign * bends[sign * bends > _CLEAR * scale.noise * (6 / width) ** 0.5]))
            if len(logs):
                ends = np.searchsorted(logs, logs + np.log(_CLUSTER))
                k = np.argmax(ends - np.arange(len(logs)))
                value = sign * np.exp(np.median(logs[k : ends[k]])) / (lag * scale.step) ** 2
                # Neighbouring differences at a long lag agree by themselves.
                votes.append(((ends[k] - k) / lag**0.5, float(value)))
    distinct: list[float] = []
    for _, value in sorted(votes, reverse=True):
        if not any(1 / _CLUSTER < value / other < _CLUSTER for other in distinct):
            distinct.append(value)
    return distinct
