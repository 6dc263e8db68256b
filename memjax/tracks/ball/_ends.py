"""How a flight ends, if not in an instant bounce on the one floor: at a second wall, past an edge, dead or soft."""

import dataclasses

import numpy as np

from memjax.tracks._signal import (
    LEAST_NOISE,
    despiked,
    distinct,
    noise_level,
    running_median,
    turning_points,
    usual_step,
)
from memjax.tracks._track import Track
from memjax.tracks.ball._scale import Scale
from memjax.tracks.ball._summary import Arcs

# A turn counts if the ball moves by this share of the extent, and this many deviations of the noise, on each side.
_SWING_SHARE, _SWING_NOISES = 0.3, 12.0
# In the third of a leg that is nearest a turn, a ball under gravity has 1/3 of the leg's mean speed at a top and
# 5/3 at an impact. A turn with more than this on both sides is an impact.
_SHARP = 0.75
# Impacts on one wall lie within this share of the extent, besides the way of one frame.
ONE_LEVEL = 0.05
# A ball is at rest while it stays within this many deviations of the noise, and this share of the extent.
_REST_NOISES, _REST_SHARE = 4.0, 0.005
# Rest shows in this many rows at least. It is followed for this share of a fall's time, or for twice as many rows.
_LEAST_REST, _REST_TIME = 4, 0.5
# A restitution from which a fit can reach zero, and still feels it.
_NEARLY_DEAD = 0.02
# The fall needs this many rows, and its release is tried at this many times. A parabola must follow it to within
# this many deviations of the noise and this share of the extent.
_LEAST_FALL, _RELEASES, _FALL_NOISES, _FALL_SHARE = 4, 200, 1.5, 0.01
# A spring turns a ball `1 - 2 / pi` of the way from the arcs' tip up to the floor. This is about the inverse.
_DEPTH = 3.0
# Arcs are fitted to this share of two legs of this many rows or more. The rest is room for a contact.
_OUTER, _LEAST_LEG = 0.8, 8
# Contacts are soft if they show by this many deviations, and last more steps than a camera's blur explains.
_CLEAR, _BLURRED = 3.0, 2.0


def walls(ts: np.ndarray, ys: np.ndarray, scale: Scale) -> tuple[float, float] | None:
    """Give the lower and the upper level, if the track turns sharply at both."""
    rows = distinct(ts, ys)
    ts, ys = ts[rows], despiked(ys[rows], scale.noise)
    turns = turning_points(ys, max(_SWING_SHARE * scale.extent, _SWING_NOISES * scale.noise))
    levels: dict[bool, list[float]] = {False: [], True: []}
    for before, turn, after in zip(turns, turns[1:], turns[2:], strict=False):
        shares = [
            (np.interp(ts[turn] + (ts[end] - ts[turn]) / 3, ts, ys) - ys[turn]) / (ys[end] - ys[turn])
            for end in (before, after)
        ]
        # A leg of fewer than three frames has no shape.
        if min(turn - before, after - turn) >= 3:
            levels[bool(ys[turn] > ys[before])].append(float(ys[turn]) if 3 * min(shares) > _SHARP else np.nan)
    found = []
    for upper, each in levels.items():
        sharp = np.array(each)[np.isfinite(each)]
        end = (np.max if upper else np.min)(ys[turns]) if len(turns) else np.nan
        at_end = np.abs(sharp - end) < ONE_LEVEL * scale.extent + running_median(np.abs(np.gradient(ys)), 9).max()
        # One sharp top among round ones is more likely frames that were lost.
        if at_end.sum() >= min(2, max(len(each), 1)):
            found.append(float(end))
    return (found[0], found[1]) if len(found) == 2 else None


def edge(ts: np.ndarray, ys: np.ndarray, scale: Scale, sign: int) -> int | None:
    """Give the row from which a ball stays below its last turn at the bottom, if it falls far below."""
    rows = distinct(ts, ys)
    heights, margin = running_median(sign * ys[rows], 5), ONE_LEVEL * scale.extent + _SWING_NOISES * scale.noise
    turns = turning_points(heights, margin / 2)
    ceiling = np.maximum.accumulate(heights[::-1])[::-1]
    lows = turns[:-2][(heights[turns[2:]] < heights[turns[:-2]] - margin) & (ceiling[turns[2:]] < heights[turns[:-2]])]
    lows = [low for low in lows if low > turns[0] and ceiling[low] > heights[low]]
    return int(rows[np.argmax(ceiling < heights[lows[-1]] + margin / 2)]) if lows else None


def with_dead_landing(arcs: Arcs, ys: np.ndarray, scale: Scale) -> Arcs:
    """Take in the first rows of rest, if the ball stays where its first fall ends. They show the restitution."""
    rows = distinct(arcs.ts, np.where(arcs.glitches, np.nan, ys))
    rows = rows[rows >= arcs.rows.start]
    ts, heights = arcs.ts[rows], arcs.sign * ys[rows]
    tolerance = _REST_NOISES * arcs.noise + _REST_SHARE * scale.extent
    landing = int(np.argmax(heights < scale.bottom(arcs.sign) + tolerance))
    last = max(np.searchsorted(ts, ts[landing] + _REST_TIME * arcs.fall_time), landing + 2 * _LEAST_REST)
    rest = heights[landing + 1 : last]
    if landing < _LEAST_FALL or len(rest) < _LEAST_REST or np.any(arcs.impacts < ts[landing - 2]):
        return arcs
    floor = float(np.median(rest))
    if np.abs(rest - floor).max() > tolerance or arcs.rows.stop < rows[landing] - 2:
        return arcs
    release, start, gravity, misfit = _one_fall(ts[:landing], heights[:landing])
    if not gravity > 0 or misfit > _FALL_NOISES * scale.noise + _FALL_SHARE * scale.extent:
        return arcs
    noise, fall = max(misfit, scale.noise / 2), (2 * scale.extent / gravity) ** 0.5
    values = {"gravity": gravity, "restitution": _NEARLY_DEAD, "drag": 0.0, "diffusion": noise / fall**1.5}
    return dataclasses.replace(
        arcs,
        rows=slice(int(rows[release]), int(rows[landing + len(rest)]) + 1),
        # A ball at rest gives the same pixel again and again.
        repeated=arcs.repeated & (np.arange(len(ys)) < rows[landing]),
        impacts=ts[landing : landing + 1],
        values=values | {"floor": floor},
        floor_error=noise / len(rest) ** 0.5,
        noise=noise,
        start=start,
        fall_time=fall,
    )


def _one_fall(ts: np.ndarray, heights: np.ndarray) -> tuple[int, np.ndarray, float, float]:
    """Fit a parabola, or a ball that is held and then let go, whichever is closer.

    Returns:
        The first row in flight, the height and the velocity there, gravity, and the deviation of the misfit.
    """
    ts, fits = ts - ts[0], []
    for release in np.linspace(0, ts[-_LEAST_FALL], _RELEASES):
        since = np.maximum(ts - release, 0)
        design = np.column_stack([np.ones_like(ts), since * (release == 0), -(since**2) / 2])
        height, velocity, gravity = solution = np.linalg.lstsq(design, heights)[0]
        row = int(np.searchsorted(ts, release))
        start = np.array([height - gravity * since[row] ** 2 / 2, velocity - gravity * since[row]])
        fits.append((row, start, float(gravity), float(np.std(heights - design @ solution, ddof=3))))
    return min(fits, key=lambda fit: fit[-1])


def without_contacts(track: Track, channel: int) -> Track:
    """Leave out the samples of soft contacts, and stop the model's clock while the arcs are below the floor.

    The arcs on the two sides of a contact would meet at a tip below the floor, the deeper the faster the ball is.
    """
    _, ts, ys = track.samples(channel)
    if len(ts) <= 2 * _LEAST_LEG:
        return track
    noise = max(noise_level(ts, ys), LEAST_NOISE * np.ptp(ys))
    ys = despiked(ys, noise)
    turns = turning_points(ys, _SWING_NOISES * noise)
    legs = zip(turns[1:-1], np.minimum(np.diff(turns)[:-1], np.diff(turns)[1:]), strict=True)
    windows = [slice(turn - leg, turn + leg + 1) for turn, leg in legs if leg >= _LEAST_LEG]
    sides = [[corner for rows in windows if (corner := _corner(ts[rows], up * ys[rows], noise))] for up in (1, -1)]
    times, tips, falls, rises, heights, scores = np.reshape(max(sides, key=len), (-1, 6)).T
    paces, clear = np.c_[-1 / falls, 1 / rises], len(times) and np.median(scores) * len(times) ** 0.5 > _CLEAR
    if not clear or np.median(_DEPTH * heights * np.diff(paces).ravel()) < _BLURRED * usual_step(ts):
        return track
    # A ball without speed would turn at the floor. Samples that were only smoothed have all their tips there.
    floor = np.polyfit(falls + rises, tips, min(len(tips) - 1, 1))[-1]
    # Sparse samples miss the tip, and show as little as half of its depth.
    depths = np.clip(floor - tips, 0, 2 * _DEPTH * heights)
    pauses, spans = (times[:, None] + each[:, None] * paces for each in (depths, np.maximum(depths, _DEPTH * heights)))
    track = track.without(np.searchsorted(spans.ravel(), track.ts) % 2 == 1, "The samples of soft contacts")
    return track.pausing(pauses).assuming(f"The model's clock stops for {np.median(np.diff(pauses)):.2g} in a contact.")


def _corner(ts: np.ndarray, ys: np.ndarray, noise: float) -> tuple[float, ...] | None:
    """Fit arcs to the outer parts of a trough, or return `None` if they meet at no tip near the samples.

    Returns:
        The tip's time and level, the speeds before and after, how far the samples beside it lie above the arcs, and
        that in deviations for the nearer of them.
    """
    middle, count = ts[len(ts) // 2], int(_OUTER * len(ts) / 2)
    unit, inner = ts[-1] - ts[0], slice(count - 1, 1 - count)
    xs = (ts - middle) / unit
    fits = [np.polyfit(xs[part], ys[part], 2, cov=True) for part in (slice(count), slice(-count, None))]
    fall, rise = (np.poly1d(coefficients) for coefficients, _ in fits)
    x = float(np.interp(0, (rise - fall)(xs[inner]), xs[inner]))
    down, up, row = -fall.deriv()(x), rise.deriv()(x), np.searchsorted(xs, x)
    low, high = np.sort(np.maximum(ys - np.maximum(fall(xs), rise(xs)), 0)[row - 1 : row + 1])
    # At a round top the speeds have other signs, and a contact does not reach the arcs' own samples.
    if not _DEPTH * high < min(down * (x - xs[count - 1]), up * (xs[-count] - x)):
        return None
    deviation = np.sqrt(noise**2 + max(cov[-1, -1] for _, cov in fits))
    return middle + unit * x, fall(x), down / unit, up / unit, high, low / deviation
