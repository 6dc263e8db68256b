"""Reading a recording from a text table or a workbook."""

import contextlib
import dataclasses
import math
import numbers
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float64, Int

from memjax.io import _limits
from memjax.io._cells import Sheet, quote
from memjax.io._columns import Columns, as_number
from memjax.io._headings import has_name
from memjax.io._kinds import NUMBER, kind
from memjax.io._numbers import read_numbers
from memjax.io._rounding import unrounded
from memjax.io._table import find_table
from memjax.io._text import read_text
from memjax.io._times import Clock, check_times, choose_clock, read_times
from memjax.io._widths import check_widths
from memjax.io._workbook import read_workbook

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SEARCHED_ROWS = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """Samples read from a file. A name or a unit that the file does not give is an empty string.

    Attributes:
        ts: Times, which never decrease: seconds for timestamps and with a rate, else the file's numbers.
        ys: Values, with NaN for a missing sample, and a second axis if `value` was a list.
        lines: The line of the file that each sample came from, counted from 1.
        time_name: The name of the time column.
        time_unit: The unit of `ts`.
        value_names: The name of each value column.
        value_units: The unit of each value column.
        assumptions: A sentence for each guess, naming in backticks the option that overrides it.
        counted: Whether the times come from counting the rows, and not from a column.
    """

    ts: Float64[np.ndarray, " time"]
    ys: Float64[np.ndarray, " time *channel"]
    lines: Int[np.ndarray, " time"]
    time_name: str
    time_unit: str
    value_names: tuple[str, ...]
    value_units: tuple[str, ...]
    assumptions: tuple[str, ...]
    counted: bool = False


def read_recording(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    value: str | int | Sequence[str | int] | None = None,
    rate: float | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    time_step: str | int | None = None,
) -> Recording:
    """Read times and values from a text table or an .xlsx workbook.

    A column is given by its number from 1, or by its name in any letter case and without its unit. Under a
    header of several rows, the name is their labels between spaces, as in `"ball Z"`.
    Each option that is left out is worked out from the file, where the file leaves no doubt.

    Args:
        path: The file. Its content decides the format, not its extension.
        time: The column of times, frame numbers or timestamps.
        value: The column of values, or a list of columns.
        rate: Samples a second. Alone, it numbers the rows from 0; with `time`, it divides that column.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file.
        sheet: The worksheet, by title or by number from 1.
        time_step: In place of `time`, a column of the time since the previous row. The first row is at 0.

    Raises:
        ValueError: If the file is broken, ambiguous or too large, with the cause, the line and the fix.
        TypeError: If an option has the wrong type.
        OSError: If the file cannot be opened.
    """
    several = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    values: list[Any] = list(value) if several else [] if value is None else [value]  # pyright: ignore[reportArgumentType]
    keys = [*values, *(key for key in (time, time_step) if key is not None)]
    _check_options(keys, rate, decimal, day_first, encoding, sheet)
    if several and not values:
        raise ValueError("`value` is an empty list; give at least one column.")
    if time is not None and time_step is not None:
        raise ValueError("`time` and `time_step` are both given; keep the one that the file has.")

    with _opened(path, keys, decimal, encoding, sheet) as (columns, notes):
        try:
            chosen = [columns.find(key, "value") for key in values]
            if time_step is not None:
                clock = Clock(columns.find(time_step, "time_step"), counts_steps=True)
            elif time is not None or rate is not None:
                clock = Clock(None if time is None else columns.find(time, "time"))
            else:
                clock = choose_clock(columns, chosen, decimal, notes)
            chosen = chosen or [_choose_value(columns, clock.column, notes)]
        except ValueError:
            # Cells that slipped make up columns of their own, and are then the real cause.
            check_widths(columns.table, columns.table.width, [])
            raise
        check_widths(columns.table, max(*chosen, clock.column or 0), notes)
        ys = np.stack([_read_values(columns, k, decimal, notes) for k in chosen], axis=1)
        ts, time_unit = read_times(columns, clock, rate, decimal, day_first, notes)
        kept = ~(np.isnan(ts) & np.isnan(ys).all(axis=1))
        ts, ys, lines = ts[kept], ys[kept], np.array(columns.lines)[kept]
        check_times(ts, lines, may_be_steps=clock.column in columns.numeric and not clock.counts_steps)
        ts = unrounded(ts, ys, notes)
    return Recording(
        ts=ts,
        ys=ys if several else ys[:, 0],
        lines=lines,
        time_name="" if clock.column is None else columns.names[clock.column],
        time_unit=time_unit,
        value_names=tuple(columns.names[k] for k in chosen),
        value_units=tuple(columns.units[k] for k in chosen),
        assumptions=tuple(notes),
        counted=clock.column is None,
    )


def read_events(
    path: str | os.PathLike[str],
    *,
    events: str | int | None = None,
    rate: float | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Recording:
    """Read the column `events`, or a table's only column, as a list of times. The result has no values.

    Empty cells are passed over. The other arguments and the errors are those of `read_recording`.
    """
    keys = [] if events is None else [events]
    _check_options(keys, rate, decimal, day_first, encoding, sheet)
    with _opened(path, keys, decimal, encoding, sheet) as (columns, notes):
        filled = columns.numeric + columns.stamped
        if events is None and len(filled) != 1:
            raise ValueError(f"it is not clear which column holds the times. Set `events`. {columns.listing()}")
        column = filled[0] if events is None else columns.find(events, "events")
        check_widths(columns.table, column, notes)
        ts, time_unit = read_times(columns, Clock(column), rate, decimal, day_first, notes)
        ts, lines = ts[~np.isnan(ts)], np.array(columns.lines)[~np.isnan(ts)]
        if not len(ts):
            raise ValueError(f"{columns.label(column)} holds no times. Set `events` to another. {columns.listing()}")
        check_times(ts, lines, may_be_steps=False)
    return Recording(ts, np.zeros((len(ts), 0)), lines, columns.names[column], time_unit, (), (), tuple(notes))


@contextlib.contextmanager
def _opened(
    path: str | os.PathLike[str],
    keys: list[str | int],
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Iterator[tuple[Columns, list[str]]]:
    """Give a file's columns and a list for assumptions, and put the file's name before any refusal."""
    notes: list[str] = []
    with open(os.fspath(path), "rb") as file:
        data = file.read(_limits.FILE_BYTES + 1)
    try:
        yield Columns(find_table(_load(data, keys, decimal, encoding, sheet, notes))), notes
    except ValueError as error:
        # A wrong guess, such as the encoding or the sheet, may be the real cause.
        assumed = f" Assumed so far: {' '.join(notes)}" if notes else ""
        raise ValueError(f"{os.fspath(path)}: {error}{assumed}") from None


def _check_options(keys: list[Any], rate: Any, decimal: Any, day_first: Any, encoding: Any, sheet: Any) -> None:
    for key in keys if sheet is None else [*keys, sheet]:
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise TypeError(f"`time`, `time_step`, `value` and `sheet` take a name or a number from 1, not {key!r}.")
    if rate is not None and (isinstance(rate, bool) or not isinstance(rate, numbers.Real)):
        raise TypeError(f"`rate` is {rate!r}; give the samples a second as a number.")
    if rate is not None and not 0 < float(rate) < math.inf:
        raise ValueError(f"`rate` is {rate}; give a positive, finite number of samples a second.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` is {decimal!r}; use '.' or ','.")
    if day_first not in (None, True, False):
        raise TypeError(f"`day_first` is {day_first!r}; use True or False.")
    if not isinstance(encoding, str | None):
        raise TypeError(f"`encoding` is {encoding!r}; use a name such as 'utf-8' or 'cp1252'.")


def _load(
    data: bytes,
    keys: list[str | int],
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    notes: list[str],
) -> Sheet:
    _limits.check_limit(len(data), _limits.FILE_BYTES, "bytes")
    if data.startswith(_OLD_OFFICE):
        raise ValueError("this is an old .xls workbook or one with a password. Save it as .xlsx or CSV.")
    if data.startswith(_ZIP):
        return _choose_sheet(read_workbook(data, sheet), keys, notes)
    if sheet is not None:
        raise ValueError("this is a text file, which has no sheets. Leave out `sheet`.")
    several_columns = len(keys) > 1 or any((as_number(key) or 0) > 1 for key in keys)
    return read_text(data, encoding, decimal, several_columns, notes)


def _choose_sheet(sheets: dict[str, Sheet], keys: list[str | int], notes: list[str]) -> Sheet:
    """Pick the only sheet with rows of numbers, or the only one of those with the named columns."""
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    names = [key for key in keys if isinstance(key, str) and as_number(key) is None]
    tops = {title: [row.cells for row in sheet.rows[:_SEARCHED_ROWS]] for title, sheet in sheets.items()}
    filled = [title for title, top in tops.items() if sum(NUMBER in map(kind, row) for row in top) > 1]
    named = [t for t in filled if all(any(has_name(row, name) for row in tops[t]) for name in names)]
    if len(fitting := named or filled) != 1:
        titles = ", ".join(map(quote, fitting or sheets))
        raise ValueError(f"it is not clear which sheet holds the data. Set `sheet` to one of {titles}.")
    notes.append(f"The data are on the sheet {quote(fitting[0])}; `sheet` overrides this.")
    return sheets[fitting[0]]


def _choose_value(columns: Columns, time: int | None, notes: list[str]) -> int:
    likely = columns.likely_values(time)
    if len(likely) != 1:
        raise ValueError(f"it is not clear which column holds the values. Set `value`. {columns.listing()}")
    notes.append(f"The values are in {columns.label(likely[0])}; `value` overrides this.")
    return likely[0]


def _read_values(columns: Columns, index: int, decimal: str | None, notes: list[str]) -> Float64[np.ndarray, " time"]:
    ys = read_numbers(columns.cells(index), columns.neighbours(), decimal, notes)
    if np.isnan(ys).all():
        raise ValueError(
            f"{columns.label(index)} holds no numbers. Set `value` to another; if it holds formulas, "
            f"save the file from a spreadsheet program first. {columns.listing()}"
        )
    return ys
