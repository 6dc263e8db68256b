"""Numbers as each locale writes them."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float64

from memjax.io._cells import Column, Exact, is_missing, quote

# Dashes and minus signs, no-break and thin spaces, and full-width punctuation.
_TO_ASCII = str.maketrans("\u2010\u2011\u2012\u2013\u2212\u00a0\u2009\u202f\uff0d\uff0e\uff0c", "-----   -.,")


def _grammar(point: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last group are the Indian style.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '\u2019])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = str.maketrans(",dD", ".ee")


def spell(cell: str, decimal: str) -> str | None:
    """Respell a number written with the given decimal mark as Python does, or return None."""
    if isinstance(cell, Exact):
        return cell
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    match = _GRAMMARS[decimal].fullmatch(cell)
    if match is None:
        return None
    return (cell.replace(match["mark"], "") if match["mark"] else cell).translate(_TO_PYTHON)


def _marks_shown(cells: Iterable[str]) -> dict[str, str]:
    """Map each decimal mark to the first cell that can be read with it alone."""
    shown: dict[str, str] = {}
    for cell in cells:
        for mark, other in (".,", ",."):
            if mark in cell and mark not in shown and spell(cell, mark) and not spell(cell, other):
                shown[mark] = cell
    return shown


def _has_two_readings(cell: str) -> bool:
    with_comma = spell(cell, ",")
    return with_comma is not None and spell(cell, ".") not in (None, with_comma)


def _choose_mark(column: Column, neighbours: Iterable[str], notes: list[str]) -> str:
    """Find the decimal mark from the column, or else from the rest of the table."""
    own = _marks_shown(column.cells)
    # Only a lone mark before three digits, as in 1,234, has two readings. Keep the first of each mark.
    doubts: dict[str, tuple[int, str]] = {}
    for line, cell in zip(column.lines, column.cells, strict=True):
        for mark in ".,":
            if mark in cell and mark not in doubts and _has_two_readings(cell):
                doubts[mark] = line, cell
    if not doubts or len(own) == 2:
        return next(iter(own), ".")

    shown = own or _marks_shown(neighbours)
    mark = next(iter(shown)) if len(shown) == 1 else None
    thousands = next((written for written in doubts if written != mark), None)
    if mark and not thousands:
        return mark
    line, cell = doubts[thousands or "."]
    # Among numbers with decimals, 1,234 is as likely a slip of the finger as a thousand.
    if mark and not own and len(doubts) == 1:
        notes.append(f"{quote(cell)} on line {line} has a thousands mark; `decimal` overrides this.")
        return mark
    hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in column.cells)
    if not shown and "," not in doubts and not hundreds:
        notes.append(f"{quote(cell)} on line {line} has a decimal point; `decimal` overrides this.")
        return "."
    raise ValueError(
        f"line {line}: the mark in {quote(cell)} may set off decimals or thousands. Set `decimal` to '.' or ','."
    )


def read_numbers(
    column: Column, neighbours: Iterable[str], decimal: str | None, notes: list[str], *, is_time: bool = False
) -> Float64[np.ndarray, " time"]:
    """Convert a column to numbers, with NaN for missing cells.

    Args:
        column: The cells to convert.
        neighbours: The rest of the table, which may show the decimal mark where the column does not.
        decimal: The decimal mark, if the user gave it.
        notes: Receives each assumption.
        is_time: Count integers too long for float64, such as epoch nanoseconds, from the first.
    """
    mark = decimal or _choose_mark(column, neighbours, notes)
    spelled = [spell(cell, mark) for cell in column.cells]
    values = np.array([float(text) if text else math.nan for text in spelled])
    for k in np.flatnonzero(~np.isfinite(values)):
        cell = column.cells[k]
        if is_missing(cell):
            continue
        fix = "Correct it, or leave the cell empty for a missing sample."
        if not spelled[k] and spell(cell, "," if mark == "." else "."):
            fix = f"The decimal mark is {mark!r}; write the whole column with one, or set `decimal`."
        raise ValueError(f"line {column.lines[k]}: {quote(cell)} in {column.label} is not a finite number. {fix}")
    if is_time and (np.abs(values) > 2**53).any() and all(text.isdecimal() for text in spelled if text):
        return _from_first(spelled)
    return values


def _from_first(integers: Sequence[str | None]) -> Float64[np.ndarray, " time"]:
    first = int(next(filter(None, integers)))
    return np.array([float(int(text) - first) if text else math.nan for text in integers])
