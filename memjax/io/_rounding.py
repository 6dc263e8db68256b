"""Restoring a clock that was saved with so few digits that rows share a time."""

import numpy as np
from jaxtyping import Float64

# Rounding shows if this share of the rows repeats a time, and there are this many different times. Fewer repeats are
# more likely slips of the logger.
_REPEATS, _LEAST_TIMES = 0.1, 8
# Rows are copies, or were measured at once, if the values move this many times as far when the time changes.
_SIMULTANEOUS = 3.0


def unrounded(
    ts: Float64[np.ndarray, " time"], ys: Float64[np.ndarray, "time channel"], notes: list[str]
) -> Float64[np.ndarray, " time"]:
    """Give each row a time of its own, if the rows that share one follow each other as all others do.

    Where the saved time changes, the clock passed the middle of the two times between the two rows. An even clock
    does so to within half a step. If none does, the rows are spread over the interval that rounds to their time.
    """
    changes = ts[1:] > ts[:-1]
    firsts = np.flatnonzero(np.r_[True, changes])
    if len(firsts) < _LEAST_TIMES or np.mean(~changes) < _REPEATS or _are_simultaneous(changes, ys):
        return ts
    times, counts, rows = ts[firsts] - ts[0], np.diff(firsts, append=len(ts)), np.arange(len(ts))
    places, middles = firsts[1:] - 0.5, (times[1:] + times[:-1]) / 2
    step, start = np.polyfit(places, middles, 1)
    found = f"The times were rounded, so that up to {counts.max()} rows share one."
    if np.abs(start + step * places - middles).max() < step:
        notes.append(f"{found} An even clock with a step of {step:.5g} is restored; `rate` alone overrides this.")
        return ts[0] + start + step * rows
    if np.median(counts) < 2:
        return ts
    notes.append(f"{found} No even clock fits, so such rows are spread around their time; `rate` alone overrides this.")
    # The shorter of the two steps beside a time is no gap.
    steps = np.diff(times)
    widths = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
    which = np.repeat(np.arange(len(firsts)), counts)
    return ts + widths[which] * ((rows - firsts[which] + 0.5) / counts[which] - 0.5)


def _are_simultaneous(changes: np.ndarray, ys: Float64[np.ndarray, "time channel"]) -> bool:
    """Tell whether the values move mostly when the time changes, or never show a move within one time."""
    moves = np.abs(np.diff(ys[:, 0]))
    across, within = (moves[side & np.isfinite(moves)] for side in (changes, ~changes))
    return not (len(across) and len(within) and across.mean() < _SIMULTANEOUS * within.mean())
