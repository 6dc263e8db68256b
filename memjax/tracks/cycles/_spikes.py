"""The action potentials in a membrane's voltage.

A spike starts where the voltage's slope reaches a small share of the upstroke's steepest. Sekerli, Del Negro, Lee and
Butera compare such rules in "Estimating action potential thresholds from neuronal time-series", IEEE Transactions on
Biomedical Engineering 51 (2004).
"""

import numpy as np

from memjax.tracks._signal import turning_points

# A spike falls by this share of the voltage's range at least.
_PROMINENCE = 0.4
# A stroke lasts while its slope is above this share of its steepest, and its moves above this many deviations of the
# noise in a move.
_STEEP, _NOISES = 0.05, 2.5
# An upstroke covers this share of the way from the trough to the peak, in less than this share of the time. A leaky
# membrane that merely resets has none. Its fall alone is then the spike, if a filter has spread it over samples.
_HEIGHT, _BRIEF = 0.35, 0.25


def find_spikes(ts: np.ndarray, ys: np.ndarray, noise: float) -> np.ndarray:
    """List, for each spike, the last sample before it and the first one after it. The times must be distinct."""
    turns = turning_points(ys, _PROMINENCE * float(np.ptp(ys)))
    moves = np.diff(ys)
    slopes, least, spikes = moves / np.diff(ts), _NOISES * 2**0.5 * noise, []
    for k, peak in enumerate(turns[1:], 1):
        trough = turns[k - 1]
        if ys[peak] < ys[trough]:
            continue
        before = up = trough + int(np.argmax(slopes[trough:peak]))
        while before > trough and slopes[before - 1] > _STEEP * slopes[up] and moves[before - 1] > least:
            before -= 1
        after = len(ys) - 1
        if k + 1 < len(turns):
            after = peak + int(np.argmin(slopes[peak : turns[k + 1]])) + 1
            # The fall slows down long before it ends, so it is followed for as long as it is clear. In dense samples
            # one move is lost in the noise, so this looks ahead by half of the fall so far.
            while after < turns[k + 1] and ys[after] - ys[after : after + max((after - peak) // 2, 1) + 1][-1] > least:
                after += 1
        # The first trough may lie anywhere before its spike, so it says nothing of the time between two.
        brief = _BRIEF * (ts[peak] - ts[turns[k - 2] if k > 1 else 0])
        if ys[peak] - ys[before] >= _HEIGHT * (ys[peak] - ys[trough]) and ts[peak] - ts[before] <= brief:
            spikes.append((before, after))
        elif ts[after] - ts[peak] <= brief and -2 * moves[peak:after].min(initial=0) < ys[peak] - ys[after]:
            spikes.append((peak, after))
    return np.array(spikes, int).reshape(-1, 2)
