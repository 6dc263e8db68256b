"""The cycles of a signal that swings between two levels, and the repairs that any track may need."""

import dataclasses
from typing import NamedTuple

import numpy as np

from memjax.tracks._settings import Settings
from memjax.tracks._signal import noise_level, running_median, turning_points, usual_step
from memjax.tracks._track import Track, counted

# With fewer samples than this, there is no shape to read.
_LEAST_SAMPLES = 5
# Noise alone seldom swings by this many deviations.
_NOISE_SWING = 6.0
# Cycles have a size of their own, and a random walk has none. So the turns are cycles if this share of them, and this
# many, remain when the least swing that counts grows by this factor. A random walk keeps its inverse square.
_LASTING, _LEAST_TURNS, _GROWTH = 0.75, 4, 2.25
# The least swing is tried in steps of this factor, from no less than this share of the range.
_RUNG, _LEAST_SHARE = 1.5, 0.002
# A glitch is this many deviations of the noise, and this many usual moves, from the median of its neighbours.
_GLITCH_NOISES, _GLITCH_MOVES = 6.0, 5.0
# A fit of this many rows takes about as long as its compile. A longer track is thinned, down to this many in a leg.
_MANY_ROWS, _LEG_ROWS = 1024, 10
_DENSE = "The samples are dense, so one row in"


class Swings(NamedTuple):
    """Samples at distinct times, and their peaks and troughs.

    Attributes:
        rows: The track's row of each sample.
        turns: The places of the peaks and troughs, by turns. The first and the last are only the ends of a swing.
    """

    rows: np.ndarray
    ts: np.ndarray
    ys: np.ndarray
    noise: float
    turns: np.ndarray

    @property
    def inner(self) -> np.ndarray:
        """The turns that have a swing on both sides, or all turns if those make no whole cycle."""
        return self.turns[1:-1] if len(self.turns) >= _LEAST_TURNS else self.turns

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the values of the troughs and of the peaks."""
        first, second = self.ys[self.inner[::2]], self.ys[self.inner[1::2]]
        return (first, second) if first[0] < second[0] else (second, first)

    def levels(self) -> tuple[float, float]:
        """Give the usual trough and the usual peak."""
        troughs, peaks = self.extremes()
        return float(np.median(troughs)), float(np.median(peaks))

    def durations(self) -> tuple[float, float]:
        """Give the usual time of a rise and of a fall. One that the track lacks is taken to be as the other."""
        spans, rising = np.diff(self.ts[self.inner]), np.diff(self.ys[self.inner]) > 0
        rise, fall = (float(np.median(spans[side] if side.any() else spans)) for side in (rising, ~rising))
        return rise, fall


def find_swings(track: Track, channel: int) -> Swings | None:
    """Find the cycles, however small they are beside a warm-up. Without any swing, return `None`."""
    rows, ts, ys = track.samples(channel)
    if len(rows) < _LEAST_SAMPLES or np.ptp(ys) == 0:
        return None
    noise, extent = noise_level(ts, ys), float(np.ptp(ys))
    size, best, turns = max(_NOISE_SWING * noise, _LEAST_SHARE * extent), (0.0, extent / 2), ys
    while best[0] < _LASTING and len(turns := turns[turning_points(turns, size)]):
        if (remaining := len(turning_points(turns, _GROWTH * size))) < _LEAST_TURNS:
            break
        best, size = max(best, (remaining / len(turns), _GROWTH**0.5 * size)), size * _RUNG
    swings = Swings(rows, ts, ys, noise, turning_points(ys, best[1]))
    return swings if swings.levels()[0] < swings.levels()[1] else None


def without_glitches(track: Track, channel: int) -> Track:
    """Leave out one or two samples in a row that lie far from their neighbours, such as a logger's error codes."""
    rows, ts, ys = track.samples(channel)
    if len(rows) <= 2 * _LEAST_SAMPLES:
        return track
    middle, spans = running_median(ys, 5), np.diff(ts)
    speed = np.quantile(np.abs(np.diff(middle)) / spans, 0.75)
    reach = np.maximum(np.r_[spans, 0], np.r_[0, spans])
    moves = np.maximum(running_median(np.abs(np.gradient(middle)), 9), speed * reach)
    far = rows[np.abs(ys - middle) > _GLITCH_NOISES * noise_level(ts, ys) + _GLITCH_MOVES * moves]
    return track.without(np.isin(np.arange(len(track.rows)), far), "Glitches far from the path")


def between(track: Track, first: int, last: int, settings: Settings, reasons: tuple[str, str]) -> Track:
    """Keep the rows from `first` up to `last`, as far as the user has not chosen the ends, and say why."""
    count = len(track.rows)
    first, last = first if settings.since is None else 0, last if settings.until is None else count
    for side, edge, rows, reason, option in (
        ("before", first, slice(first), reasons[0], "since"),
        ("after", last - 1, slice(last, count), reasons[1], "until"),
    ):
        if np.isfinite(track.ys[rows]).any():
            place, amount = track.place(edge), counted(int(np.ptp(track.rows[rows])) + 1, "row")
            track = track.assuming(f"Left out {side} {place}, {reason}: {amount}; `{option}` overrides this.")
    return track.narrowed(first, last)


def shortened(track: Track, channel: int, settings: Settings, *, leg: float = 0.0, most: int = _MANY_ROWS) -> Track:
    """Bring a long track down to `most` rows: thin it as far as its shorter `leg` allows, and then take a stretch."""
    if not settings.for_fit or settings.keep_samples or settings.raw or len(track.rows) <= most:
        return track
    swings, seen = find_swings(track, channel), np.isfinite(track.ys).any(1)
    stride = -(-seen.sum() // most)
    if swings is not None:
        # With bursts of samples, the mean step tells what thinning leaves between them.
        step = max(usual_step(swings.ts), float(np.ptp(swings.ts)) / seen.sum())
        stride = int(np.clip((leg or min(swings.durations())) / step / _LEG_ROWS, 1, stride))
    track = dataclasses.replace(track, rows=track.rows[seen][::stride])
    if stride > 1:
        earlier = tuple(each for each in track.assumptions if not each.startswith(_DENSE))
        note = f"{_DENSE} {np.median(np.diff(track.rows)):.0f} is used; `keep_samples` overrides this."
        track = dataclasses.replace(track, assumptions=(*earlier, note))
    if swings is None or len(track.rows) <= most:
        return track
    first = 0 if settings.since is not None else len(track.rows) - most
    if settings.since is None and settings.until is None:
        first = _steadiest(swings, track.ts, most)
    reason = f"to keep a long track to {most} rows"
    return between(track, first, first + most, settings, (reason, reason))


def _steadiest(swings: Swings, ts: np.ndarray, count: int) -> int:
    """Find where `count` of the times hold the most of cycles that last as usual, and end at their first level."""
    times, levels = swings.ts[swings.turns], swings.ys[swings.turns]
    if len(times) < _LEAST_TURNS:
        return 0
    periods, drifts = times[2:] - times[:-2], np.abs(levels[2:] - levels[:-2]) / np.ptp(swings.levels())
    # A cycle is worth its time, less as it is unusual. A slow one is worth no more than a usual one.
    ratios = periods / np.median(periods)
    total = np.interp(ts, times[1:-1], np.cumsum(np.minimum(ratios**2, 1 / ratios) * np.exp(-drifts)))
    return int(np.argmax(total[count - 1 :] - total[: 1 - count]))
