"""From the bytes of an .xlsx workbook to rows of cells."""

import contextlib
import datetime
import functools
import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from memjax.io import _limits
from memjax.io._cells import EXPORT_HINT, Exact, Row, Sheet, quote, tidy
from memjax.io._timestamps import DAY

_NANOSECONDS = 10**9
# Every spreadsheet program stores at least this many digits, and no date after the year 9999.
_SERIAL_DIGITS, _LAST_DAY = 15, 2_957_000


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    """Turn the many errors that a damaged archive raises into one, and mute warnings about styles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            f"the file is not a readable .xlsx workbook ({quote(str(error))}). Save it again as .xlsx or CSV."
        ) from error


def _to_cell(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        shown = _shown_as(cell.number_format)
        return Exact(value) if shown == "number" else _from_serial(value, epoch, is_duration=shown == "duration")
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {datetime.timedelta(0, value.seconds, value.microseconds)}"
    return "" if value is None else tidy(str(value))


@functools.lru_cache(maxsize=256)
def _shown_as(number_format: str) -> str:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    return "duration" if is_timedelta_format(number_format) else "date" if is_date_format(number_format) else "number"


def _from_serial(days: float, epoch: datetime.datetime, *, is_duration: bool) -> str:
    """Write a count of days as a timestamp, with all the precision that it has, down to a nanosecond."""
    if not abs(days) < _LAST_DAY:
        return "#VALUE!"
    exact = Fraction(days) * DAY * _NANOSECONDS
    # A time that is a whole millisecond but for the serial number's own rounding is taken to be one.
    resolution = 10.0 ** (math.floor(math.log10(abs(days) or 1)) + 1 - _SERIAL_DIGITS) * DAY * _NANOSECONDS
    rounded = round(exact, -6) if abs(exact - round(exact, -6)) <= resolution else exact
    seconds, nanoseconds = divmod(round(rounded), _NANOSECONDS)
    whole, seconds = divmod(seconds, DAY)
    fraction = f".{nanoseconds:09}".rstrip("0").rstrip(".")
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"
    if is_duration or whole < 0:
        return f"{whole} days {clock}"
    if days < 1 and not whole:
        return clock
    # Spreadsheets count a 29 February 1900, which never was.
    whole += epoch.year == 1899 and whole < 60
    return f"{(epoch + datetime.timedelta(whole)).date()} {clock}"


def _read_sheet(worksheet: Any) -> Sheet:
    rows, line, count = [], 0, 0
    with _parsing():
        worksheet.reset_dimensions()  # Some programs store a wrong size, which would cut the table short.
        for line, stored in enumerate(worksheet.iter_rows(), 1):
            count += len(stored)
            if line > _limits.ROWS or count > _limits.CELLS:
                break
            if any(cells := [_to_cell(cell, worksheet.parent.epoch) for cell in stored]):
                rows.append(Row(line, cells))
    _limits.check_limit(line, _limits.ROWS, "rows")
    _limits.check_limit(count, _limits.CELLS, "cells")
    return Sheet(rows)


def read_workbook(data: bytes, sheet: str | int | None) -> dict[str, Sheet]:
    """Read the given worksheet, or else all visible ones, by title. Formulas give their saved results."""
    import openpyxl

    with _parsing(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        # `zipfile` unpacks no more than the size that each member declares.
        unpacked = sum(member.file_size for member in archive.infolist())
        is_project = any(name.lower().endswith(".trk") for name in archive.namelist())
    if is_project:
        raise ValueError(f"this is a tracker's project, not a table. {EXPORT_HINT}")
    _limits.check_limit(unpacked, _limits.UNPACKED_BYTES, "bytes once unpacked")
    with _parsing():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    # openpyxl rounds the times that it converts to milliseconds. With no format known as a date, it converts none.
    book._date_formats = set()  # pyright: ignore[reportAttributeAccessIssue]
    with contextlib.closing(book):
        sheets = book.worksheets
        if sheet is None:
            return {each.title: _read_sheet(each) for each in sheets if each.sheet_state == "visible"}
        named = [each for each in sheets if isinstance(sheet, str) and each.title.lower() == sheet.lower()]
        for each in named or [each for k, each in enumerate(sheets, 1) if str(k) == str(sheet)]:
            return {each.title: _read_sheet(each)}
        titles = ", ".join(quote(each.title) for each in sheets)
        raise ValueError(f"there is no sheet {sheet!r}. Set `sheet` to one of {titles}.")
