"""From the bytes of an .xlsx workbook to rows of cells."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from memjax.io import _limits
from memjax.io._cells import Exact, Row, Sheet, quote, tidy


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


def _to_cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {datetime.timedelta(0, value.seconds, value.microseconds)}"
    return "" if value is None else tidy(str(value))


def _read_sheet(worksheet: Any) -> Sheet:
    rows, line, count = [], 0, 0
    with _parsing():
        worksheet.reset_dimensions()  # Some programs store a wrong size, which would cut the table short.
        for line, values in enumerate(worksheet.iter_rows(values_only=True), 1):
            count += len(values)
            if line > _limits.ROWS or count > _limits.CELLS:
                break
            if any(cells := [_to_cell(value) for value in values]):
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
    _limits.check_limit(unpacked, _limits.UNPACKED_BYTES, "bytes once unpacked")
    with _parsing():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    with contextlib.closing(book):
        sheets = book.worksheets
        if sheet is None:
            return {each.title: _read_sheet(each) for each in sheets if each.sheet_state == "visible"}
        named = [each for each in sheets if isinstance(sheet, str) and each.title.lower() == sheet.lower()]
        for each in named or [each for k, each in enumerate(sheets, 1) if str(k) == str(sheet)]:
            return {each.title: _read_sheet(each)}
        titles = ", ".join(quote(each.title) for each in sheets)
        raise ValueError(f"there is no sheet {sheet!r}. Set `sheet` to one of {titles}.")
