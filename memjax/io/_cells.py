"""The pieces that a table is made of, whichever kind of file it came from."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The last three alternatives are spreadsheet errors in any language: #N/A, #NV, #DIV/0!, #NAME?.
MISSING = re.compile(
    r"|[+-]?nan(?:\(ind\))?|n[./]?a\.?|<na>|nat|null|none|nil|missing|[-\u2013\u2014\u2212]{1,3}|[.?]"
    r"|\#\w/\w|\#nv|\#[\w/\u00a1\u00bf]+[!?]",
    re.IGNORECASE,
)
EXPORT_HINT = (
    "Open it in the program that wrote it, and export the track as text or CSV (in Tracker: File, Export, Data)."
)

# A message quotes this many characters of a cell at most, and lists this many items.
_QUOTED, _LISTED = 60, 6


class Exact(str):
    """A number that a workbook stored as a number, so that no locale applies to it."""

    __slots__ = ()


class Row(NamedTuple):
    """A row that is not empty, with its line counted from 1 at the top of the file."""

    line: int
    cells: list[str]
    is_comment: bool = False


class Sheet(NamedTuple):
    """The rows of a text file or a worksheet; only the first has a `separator`."""

    rows: list[Row]
    separator: str | None = None


class Column(NamedTuple):
    """The data cells of one column, with their lines and the column's name for messages."""

    label: str
    lines: list[int]
    cells: list[str]


def is_missing(cell: str) -> bool:
    """Tell whether a cell marks a missing sample."""
    return MISSING.fullmatch(cell) is not None


def tidy(cell: str) -> str:
    """Strip white space and the invisible marks that copying leaves behind."""
    return cell.strip() if cell.isascii() else re.sub("[\u200b\u200e\u200f\ufeff]", "", cell).strip()


def time_text(time: float) -> str:
    """Show a time in a message: ten digits, or as many more as keep the microseconds of an epoch time."""
    return f"{time:.{min(max(10, len(f'{abs(time):.0f}') + 6), 16)}g}"


def some(items: Sequence[int] | np.ndarray) -> str:
    """List the first few items, such as lines, in a message."""
    return ", ".join(map(str, items[:_LISTED])) + (", ..." if len(items) > _LISTED else "")


def quote(text: str) -> str:
    """Show a file's text in a message: short, and with control characters escaped."""
    return repr(text if len(text) <= _QUOTED else text[: _QUOTED - len("...")] + "...")
