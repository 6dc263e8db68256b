"""A probe's lag, from how round the turns of a temperature are.

If the level changes at time 0, a source that relaxes at `rate` moves a probe with `lag` in proportion to

    g(t) = (1 - exp(-rate t)) / rate - lag (exp(-rate t) - exp(-t / lag)) / (1 - rate lag),

which has a corner only if the lag is zero. Each turn is fitted as `a + b exp(-rate t) + c g(t - switch)`, with its own
switching time and coefficients, so thresholds that wander do no harm.
"""

import itertools
from typing import NamedTuple

import numpy as np

from memjax.tracks._swings import Swings

# The lags that are tried, in shorter legs, and the rates, in inverse periods. Their products stay below 1.
_LAGS, _RATES = np.r_[0, np.geomspace(0.03, 0.6, 9)], (0.1, 0.5, 1.5, 3.0)
# A turn's window takes this share of each leg. The switch is tried at this many times in the window.
_WINDOW, _SWITCHES = 0.6, 60
# A turn has four unknowns, so it needs more samples. More samples or turns than these only cost time.
_LEAST_SAMPLES, _MOST_SAMPLES, _MOST_TURNS = 6, 60, 40
# A lag is clear if it lowers the squared misfit of the usual turn by this factor, and gains this many nats in all.
_CLEAR_FACTOR, _CLEAR_GAIN = 1.25, 6.0


class Lag(NamedTuple):
    """The likeliest lag above zero, whether a corner is clearly worse, and how long a turn comes after its switch."""

    lag: float
    clear: bool
    trough_delay: float
    peak_delay: float


def measure_lag(swings: Swings) -> Lag:
    """Fit the turns with each lag. With too few samples to a turn, give a short lag that is not clear."""
    ts, ys, turns, durations = swings.ts, swings.ys, swings.turns, swings.durations()
    windows = []
    for before, turn, after in zip(turns, turns[1:], turns[2:], strict=False):
        start, stop = (ts[turn] + _WINDOW * (ts[end] - ts[turn]) for end in (before, after))
        # A warm-up is far longer than a leg.
        rows = np.flatnonzero((ts >= start) & (ts <= stop) & (np.abs(ts - ts[turn]) <= max(durations)))
        if len(rows) >= _LEAST_SAMPLES and rows[0] < turn < rows[-1]:
            rows = rows[:: -(-len(rows) // _MOST_SAMPLES)]
            windows.append((ts[rows] - ts[turn], ys[rows] - ys[turn], ys[turn] > ys[before]))
    lags = _LAGS * min(durations)
    if not windows:
        return Lag(float(lags[1]), False, 0.0, 0.0)
    windows = windows[:_MOST_TURNS]
    spare, peaks = np.array([len(t) - 4 for t, _, _ in windows]), np.array([peak for _, _, peak in windows])
    fits = []
    for lag, rate in itertools.product(lags, np.divide(_RATES, sum(durations))):
        squares, switches = np.transpose([_fit_turn(t, y, lag, rate) for t, y, _ in windows])
        # The noise keeps a turn that is met by chance from deciding alone.
        fits.append((float(spare @ np.log(squares + swings.noise**2)) / 2, float(lag), switches))
    corner = min(cost for cost, lag, _ in fits if lag == 0)
    cost, lag, switches = min((fit for fit in fits if fit[1] > 0), key=lambda fit: fit[0])
    clear = corner - cost > max(_CLEAR_GAIN, spare.sum() / 2 * np.log(_CLEAR_FACTOR))
    delays = [max(-float(np.median(switches[side] if side.any() else switches)), 0.0) for side in (~peaks, peaks)]
    return Lag(lag, bool(clear), *delays)


def _fit_turn(ts: np.ndarray, ys: np.ndarray, lag: float, rate: float) -> tuple[float, float]:
    """Give the least squared misfit, and the switching time that has it."""
    switches = np.linspace(ts[0], ts[-1] / 2, _SWITCHES)
    since = np.maximum(ts - switches[:, None], 0)
    responses = -np.expm1(-rate * since) / rate
    if lag:
        responses -= lag * (np.exp(-rate * since) - np.exp(-since / lag)) / (1 - rate * lag)
    basis = np.linalg.qr(np.column_stack([np.ones_like(ts), np.exp(-rate * ts)]))[0]
    ys, responses = ys - basis @ (basis.T @ ys), responses - responses @ basis @ basis.T
    sizes = np.sum(responses**2, 1)
    # With no lag, a switch at the first sample adds nothing to the basis.
    useful = sizes > np.finfo(float).eps * sizes.max()
    squares = ys @ ys - np.divide((responses @ ys) ** 2, sizes, out=np.zeros_like(sizes), where=useful)
    return max(float(squares.min()), 0.0), float(switches[squares.argmin()])
