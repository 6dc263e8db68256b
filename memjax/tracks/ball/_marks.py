"""Tracks that were clicked only at the tops of the hops, or at the tops and the impacts.

They show no curvature, so the search cannot read them. But a fall from a top of height `h` takes `sqrt(2 h / g)`,
and that time shrinks by the restitution at each bounce.
"""

import dataclasses

import numpy as np
from numpy.polynomial import Polynomial

from memjax.tracks._signal import distinct
from memjax.tracks.ball._summary import Arcs

# Fewer rows than this fit a ball by chance.
_LEAST_ZIGZAG, _LEAST_TOPS = 6, 5
# A leg between a top and an impact belongs to the ball if it shows gravity to within this factor.
_AGREEMENT = 1.5
# The clicks must explain this share of the track's whole way up and down.
_EXPLAINED = 0.7
# The first hop is at least this many times as high as the last; noise and uniform frames do not shrink so.
_LEAST_DECAY = 1.5
# A floor has drifted if it spans this many deviations of the clicks.
_DRIFT_NOISES = 4.0
# Tops alone are a ball's if the law leaves less than this share of their spread, and of their intervals.
_TOPS_MISFIT, _INTERVALS_MISFIT = 0.1, 0.15
# No click is taken to be more exact than this share of the highest hop.
_LEAST_NOISE = 0.002


def read_marks(ts: np.ndarray, ys: np.ndarray, sign: int | None) -> Arcs | None:
    """Read a track of turning points, or return `None` if it is not one."""
    rows = distinct(ts, ys)
    return _tops_and_impacts(ts, ys, rows, sign) or _tops(ts, ys, rows, sign)


def _longest_run(holds: np.ndarray) -> slice:
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.argmax(np.diff(edges))]) if len(edges) else slice(0, 0)


def _tops_and_impacts(ts: np.ndarray, ys: np.ndarray, rows: np.ndarray, sign: int | None) -> Arcs | None:
    legs, spans = np.diff(ys[rows]), np.diff(ts[rows])
    run = _longest_run(legs[1:] * legs[:-1] < 0)
    zigzag = slice(run.start, run.stop + 1)
    if run.stop - run.start + 2 < _LEAST_ZIGZAG:
        return None
    gravities = 2 * np.abs(legs) / spans**2
    # The long legs are the exact ones.
    gravity = float(np.median(gravities[zigzag][np.abs(legs[zigzag]) >= np.median(np.abs(legs[zigzag]))]))
    agrees = np.zeros(len(legs), bool)
    agrees[zigzag] = (gravities[zigzag] < _AGREEMENT * gravity) & (gravity < _AGREEMENT * gravities[zigzag])
    kept = _longest_run(agrees)
    sizes = np.abs(legs[kept])
    if len(sizes) + 1 < _LEAST_ZIGZAG or sizes.sum() < _EXPLAINED * np.abs(legs).sum():
        return None
    if sizes[:2].mean() < _LEAST_DECAY * sizes[-2:].mean():
        return None
    rows, legs, spans = rows[kept.start : kept.stop + 1], legs[kept], spans[kept]

    # A rise and the fall after it match; a fall and the rise after it differ by the bounce.
    losses = np.log(sizes[:-1] * spans[:-1] ** 2 / (sizes[1:] * spans[1:] ** 2))
    after_lows, after_highs = (
        np.average(losses[side], weights=sizes[1:][side]) for side in (legs[:-1] < 0, legs[:-1] > 0)
    )
    sign = sign or (1 if after_lows > after_highs else -1)
    on_floor = np.r_[sign * legs > 0, sign * legs[-1] < 0]
    times, heights = ts[rows] - ts[rows[0]], sign * ys[rows]
    floor = Polynomial.fit(times[on_floor], heights[on_floor], min(2, (on_floor.sum() - 1) // 3))
    hops = (heights - floor(times))[~on_floor]
    if hops.min() <= 0:
        return None
    restitution = np.exp(np.polyfit(np.arange(len(hops)), np.log(hops), 1, w=hops)[0] / 2)
    scatter = np.std(heights[on_floor] - floor(times[on_floor]), ddof=floor.degree() + 1)
    # An impact lies between two frames, which shows as an error in the legs' lengths.
    noise = max(scatter, np.std(sizes - gravity * spans**2 / 2) / 2, _LEAST_NOISE * hops.max())
    drifts = np.ptp(floor(times)) > _DRIFT_NOISES * scatter
    level = float(floor(0.0) if drifts else np.mean(heights[on_floor]))
    drift = sign * (floor(np.clip(ts - ts[rows[0]], 0, times[-1])) - level) if drifts else None
    # The fit begins at a top, where the velocity is known.
    first = int(on_floor[0])
    height = heights[first] - (0 if drift is None else sign * drift[rows[first]])
    impacts = ts[rows[first:]][on_floor[first:]]
    arcs = _summary(ts, rows[first:], sign, impacts, gravity, restitution, level, height, noise)
    return dataclasses.replace(arcs, marks="tops and impacts", drift=drift)


def _tops(ts: np.ndarray, ys: np.ndarray, rows: np.ndarray, sign: int | None) -> Arcs | None:
    if len(rows) < _LEAST_TOPS:
        return None
    sign = sign or (1 if ys[rows[0]] > ys[rows[-1]] else -1)
    heights, spans, count = sign * ys[rows], np.diff(ts[rows]), np.arange(len(rows))
    slope, offset = np.polyfit(count[:-1], np.log(spans), 1, w=spans)
    restitution = float(np.exp(slope))
    uneven = np.std(spans - np.exp(offset + slope * count[:-1])) > _INTERVALS_MISFIT * spans.mean()
    if uneven or -2 * slope * count[-1] < np.log(_LEAST_DECAY):
        return None
    falls = np.exp(offset + slope * count) / (1 + restitution)
    gravity, floor = np.polyfit(falls**2 / 2, heights, 1)
    noise = np.std(heights - floor - gravity * falls**2 / 2, ddof=2)
    if gravity <= 0 or noise > _TOPS_MISFIT * np.std(heights):
        return None
    noise = max(noise, _LEAST_NOISE * (heights[0] - floor))
    impacts = ts[rows[:-1]] + spans / (1 + restitution)
    return _summary(ts, rows, sign, impacts, gravity, restitution, floor, heights[0], noise)


def _summary(ts: np.ndarray, rows: np.ndarray, sign: int, impacts: np.ndarray, *numbers: float | np.floating) -> Arcs:
    gravity, restitution, floor, height, noise = map(float, numbers)
    fall = (2 * (height - floor) / gravity) ** 0.5
    # With this diffusion, a fall ends about as far from its course as a click errs.
    diffusion = noise / fall**1.5
    return Arcs(
        sign=sign,
        ts=ts,
        rows=slice(int(rows[0]), int(rows[-1]) + 1),
        glitches=np.zeros(len(ts), bool),
        repeated=np.zeros(len(ts), bool),
        frames=np.ones(len(ts), int),
        impacts=impacts,
        values={"gravity": gravity, "restitution": restitution, "drag": 0.0, "diffusion": diffusion, "floor": floor},
        floor_error=noise,
        noise=noise,
        start=np.array([height, 0.0]),
        fall_time=fall,
        marks="tops",
    )
