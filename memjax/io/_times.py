"""Finding and reading a table's times, whether it holds them, their steps, or only its rows."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int

from memjax.io._cells import time_text
from memjax.io._columns import Columns
from memjax.io._numbers import read_numbers
from memjax.io._timestamps import DAY, read_timestamps

# A spreadsheet's day numbers for the years 2000 to 2050.
_SERIAL_DAYS = (36526, 54789)
# A clock that shows one time in this many rows is no clock.
_STALLED_ROWS = 8
_STEPS_HINT = "If the column holds the time since the previous row, give it as `time_step`."
# A column is evenly spaced, as a clock is, if its steps lie within this factor. One named T needs less proof: it may
# be rounded, so that its steps differ by this factor, and this share of them at each end may be gaps or jitter.
_EVEN, _NEARLY_EVEN, _ODD_STEPS = 1.1, 1.6, 0.1
# A ball's coordinate can rise evenly too, and so does a count of frames that misses the lost ones.
_NO_CLOCK = re.compile(r"(?:.*[\W_])?(?:[xyz]|frames?)(?:[\W_].*)?", re.IGNORECASE)


class Clock(NamedTuple):
    """Where the times are: in a column, as such or as steps, or with no column in the count of the rows."""

    column: int | None
    counts_steps: bool = False


def _numbers(columns: Columns, index: int, decimal: str | None, notes: list[str]) -> Float64[np.ndarray, " time"]:
    return read_numbers(columns.cells(index), columns.neighbours(), decimal, notes, is_time=True)


def choose_clock(columns: Columns, values: list[int], decimal: str | None, notes: list[str]) -> Clock:
    """Find the one column, other than the `values`, that holds the times or else their steps."""
    likely = columns.likely_times()
    if not likely and not columns.likely_steps() and _starts_with_clock(columns, decimal):
        likely = [0]
    likely = [k for k in likely if k not in values]
    if len(likely) == 1:
        notes.append(f"The times are in {columns.label(likely[0])}; `time` or `rate` overrides this.")
        return Clock(likely[0])
    stepped = [] if likely else [k for k in columns.likely_steps() if k not in values]
    # "dt" also stands for "date and time", whose column keeps rising.
    if len(stepped) == 1 and _look_like_steps(_numbers(columns, stepped[0], decimal, [])):
        notes.append(f"The time since the previous row is in {columns.label(stepped[0])}; `time` overrides this.")
        return Clock(stepped[0], counts_steps=True)
    raise ValueError(
        "it is not clear which column holds the times. "
        f"Set `time` to it, or `rate` to the samples a second. {columns.listing()}"
    )


def _starts_with_clock(columns: Columns, decimal: str | None) -> bool:
    """Tell whether the first column rises evenly, and is named T or is one of two."""
    name = columns.names[0]
    is_index = not name and any(columns.names)
    one_of_two = columns.numeric == [0, 1] and not is_index and not _NO_CLOCK.fullmatch(name)
    is_t = name == "T"
    # `likely_times` has taken a T whose unit is one of time.
    if not (0 in columns.numeric and not columns.units[0] if is_t else one_of_two):
        return False
    with np.errstate(over="ignore"):
        steps = np.diff(_numbers(columns, 0, decimal, []))
        if len(steps) < 2 or not ((steps > 0) & (steps < np.inf)).all():
            return False
        least, most = np.quantile(steps, [_ODD_STEPS, 1 - _ODD_STEPS] if is_t else [0, 1])
        return bool(most < (_NEARLY_EVEN if is_t else _EVEN) * least)


def _look_like_steps(numbers: Float64[np.ndarray, " time"]) -> bool:
    """Tell whether numbers are never negative, and often fail to rise from one row to the next."""
    later = numbers[1:]
    return len(later) > 2 and bool((later >= 0).all() and later.any() and np.mean(later[1:] > later[:-1]) < 2 / 3)


def read_times(
    columns: Columns, clock: Clock, rate: float | None, decimal: str | None, day_first: bool | None, notes: list[str]
) -> tuple[Float64[np.ndarray, " time"], str]:
    """Return the time of each row, which is NaN for an empty cell, and the times' unit."""
    with np.errstate(over="ignore"):  # `check_times` refuses the infinities.
        if clock.column is None:
            ts, unit = _counted_rows(columns, notes), ""
        elif clock.counts_steps:
            ts, unit = _summed_steps(columns, clock.column, decimal, notes), columns.units[clock.column]
        elif clock.column in columns.stamped:
            ts, unit = read_timestamps(columns.timestamps(clock.column), rate, day_first, notes), "s"
        else:
            ts, unit = _plain_times(columns, clock.column, rate, decimal, notes)
        return (ts, unit) if rate is None else (ts / float(rate), "s")


def _counted_rows(columns: Columns, notes: list[str]) -> Float64[np.ndarray, " time"]:
    if len(gaps := np.flatnonzero(np.diff(columns.lines) > 1)):
        line = columns.lines[gaps[0]] + 1
        notes.append(f"Rows without data, as on line {line}, take no time; `time` overrides this.")
    return np.arange(len(columns.lines), dtype=np.float64)


def _summed_steps(columns: Columns, index: int, decimal: str | None, notes: list[str]) -> Float64[np.ndarray, " time"]:
    steps = read_numbers(columns.cells(index), columns.neighbours(), decimal, notes)
    steps[0] = 0  # No row comes before the first.
    if len(wrong := np.flatnonzero(~(steps >= 0))):
        raise ValueError(
            f"line {columns.lines[wrong[0]]}: the time step in {columns.label(index)} is missing or negative, "
            "so no later time is known. Correct it."
        )
    if len(steps) > _STALLED_ROWS and (np.diff(steps) > 0).all():
        notes.append(f"The steps in {columns.label(index)} grow in every row; if they are times, use `time`.")
    return np.cumsum(steps)


def _plain_times(
    columns: Columns, index: int, rate: float | None, decimal: str | None, notes: list[str]
) -> tuple[Float64[np.ndarray, " time"], str]:
    ts = _numbers(columns, index, decimal, notes)
    known, unit = ts[~np.isnan(ts)], columns.units[index]
    if rate is None and not unit and len(known) and _SERIAL_DAYS[0] < known.min() <= known.max() < _SERIAL_DAYS[1]:
        # Seconds since midnight lie in the same range, so the column's name has to decide.
        if re.search(r"\bdat[eu]|stamp", columns.names[index], re.IGNORECASE):
            notes.append("The times are spreadsheet dates, turned into seconds; a `rate` of 1 keeps them.")
            return (ts - known[0]) * DAY, "s"
        notes.append("The times are not spreadsheet dates; if they are, a `rate` of 1.1574074e-5 gives seconds.")
    return ts, unit


def check_times(ts: Float64[np.ndarray, " time"], lines: Int[np.ndarray, " time"], *, may_be_steps: bool) -> None:
    """Refuse times that are missing, that go back, or that are all one step."""
    if len(absent := np.flatnonzero(~np.isfinite(ts))):
        hint = f" {_STEPS_HINT}" * (may_be_steps and _look_like_steps(ts))
        raise ValueError(f"line {lines[absent[0]]}: a value has no finite time. Fill it in or delete the row.{hint}")
    if len(back := np.flatnonzero(ts[1:] < ts[:-1])):
        k = back[0]
        earlier, later = time_text(float(ts[k])), time_text(float(ts[k + 1]))
        fix = "Correct it, sort the rows by time, or give each run a file of its own."
        raise ValueError(
            f"line {lines[k + 1]}: the time goes back, from {earlier} to {later}. "
            + f"{_STEPS_HINT} Or else: " * (may_be_steps and _look_like_steps(ts))
            + fix
        )
    if may_be_steps and len(ts) > _STALLED_ROWS and ts[1] == ts[-1] > 0:
        raise ValueError(f"the time stays at {time_text(ts[1])} from line {lines[1]} on. {_STEPS_HINT}")
