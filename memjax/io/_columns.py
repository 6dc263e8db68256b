"""Naming a table's columns, and finding those that the user means."""

import re
import unicodedata
from collections import Counter

from memjax.io._cells import Column, quote
from memjax.io._kinds import NUMBER, TIMESTAMP
from memjax.io._table import Table
from memjax.io._timestamps import match_timestamp

_BRACKETED = re.compile(r"(.*?) ?[(\[]([^()\[\]]*)[)\]]")
_UNIT = re.compile(
    r"(?:[kcmn\u00b5\u03bcu]?(?:m|s|g|N|V|A|W|J|Hz|Pa)|hPa|sec|seconds|min|h|px|pixels?|frames?|in|ft|rad|deg"
    r"|%|K|(?:\u00b0|deg ?)[CF]?|C)(?:/\w+\^?\d?)?"
)
_TIME_NAME = re.compile(
    r"t|(?:elapsed |date ?)?time(?: ?stamp)?|seconds|zeit|temps|tiempo|tempo|tijd|tid|czas", re.IGNORECASE
)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_LISTED = 30


def _clean(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).translate(_WIDE_BRACKETS).split())[:200]


def _split_unit(heading: str) -> tuple[str, str]:
    """Split "y (m)", "y [m]" or "y / m" into a name and a unit."""
    if (match := _BRACKETED.fullmatch(heading)) and match[1]:
        return match[1], match[2]
    name, slash, unit = (part.strip() for part in heading.partition("/"))
    return (name, unit) if slash and name and _UNIT.fullmatch(unit) else (heading, "")


def _holds_units(cells: list[str]) -> bool:
    units = [bool(re.fullmatch(r"[(\[].*[)\]]", cell) or _UNIT.fullmatch(cell)) for cell in cells if cell]
    return 2 * sum(units) > len(units) or (units[:1] == [True] and 2 * sum(units) == len(units))


def _spellings(heading: str) -> set[str]:
    """Give the names that a heading answers to; Logger Pro writes "Latest: Time (s)"."""
    name = _split_unit(heading)[0]
    return {heading, name, name.rpartition(": ")[2]} - {""}


def has_name(cells: list[str], name: str) -> bool:
    """Tell whether any of the cells answers to a column name."""
    wanted = _clean(name).casefold()
    return any(wanted in _spellings(_clean(cell).casefold()) for cell in cells)


def as_number(key: str | int) -> int | None:
    """Give the column number that an integer or a string of digits stands for."""
    if isinstance(key, str):
        return int(key) if re.fullmatch(r"\d{1,9}", key.strip()) else None
    return key


class Columns:
    """The columns of a table, indexed from 0, with their names and units."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.lines = [row.line for row in table.rows]
        padding = [""] * table.width
        headers = [[_clean(cell) for cell in (cells + padding)[: table.width]] for cells in table.headers]
        units = padding
        if len(headers) > 1 and _holds_units(headers[-1]):
            units = [cell.strip("()[]") for cell in headers[-1]]
            headers = [*headers[-2::-1], headers[-1]]
        else:
            headers.reverse()
        # Rows of headings, nearest the data first. The first gives the names; the others give aliases.
        self.headers = headers or [padding]
        headings = [_split_unit(heading) for heading in self.headers[0]]
        self.names = [name for name, _ in headings]
        self.units = [unit or below for (_, unit), below in zip(headings, units, strict=True)]
        counts: Counter[tuple[int, str]] = Counter()
        for kinds, count in Counter(table.kinds).items():
            counts.update(dict.fromkeys(enumerate(kinds), count))
        self.stamped = [k for k in range(table.width) if counts[k, TIMESTAMP] > counts[k, NUMBER]]
        self.numeric = [k for k in range(table.width) if counts[k, NUMBER] and k not in self.stamped]

    def label(self, index: int) -> str:
        """Name a column for a message."""
        return f"column {index + 1}" + (f" ({quote(self.names[index])})" if self.names[index] else "")

    def listing(self) -> str:
        """List the columns for a message."""
        if not any(self.names):
            return f"No header matches the columns; give them by number, from 1 to {self.table.width}."
        listed = [f"{k} {quote(heading)}" for k, heading in enumerate(self.headers[0][:_LISTED], 1)]
        return f"The columns are {', '.join(listed)}{' and more' if self.table.width > _LISTED else ''}."

    def cells(self, index: int) -> Column:
        """Take one column's data."""
        cells = [row.cells[index] if index < len(row.cells) else "" for row in self.table.rows]
        return Column(self.label(index), self.lines, cells)

    def timestamps(self, index: int) -> Column:
        """Take a column of timestamps, joining dates to the clock times in the next column."""
        column = self.cells(index)
        for left in (index, index - 1):
            if self._is_date_and_clock(left):
                pairs = zip(self.cells(left).cells, self.cells(left + 1).cells, strict=True)
                joined = [f"{date.removesuffix(' 00:00:00')} {clock}".strip() for date, clock in pairs]
                return column._replace(cells=joined)
        return column

    def _is_date_and_clock(self, left: int) -> bool:
        if left not in self.stamped or left + 1 not in self.stamped:
            return False
        dates, clocks = (filter(None, map(match_timestamp, self.cells(k).cells)) for k in (left, left + 1))
        # A workbook's dates come with the time of midnight.
        return not next(clocks)["date"] and all(date["date"] and date["clock"] in (None, "00:00:00") for date in dates)

    def find(self, key: str | int, option: str) -> int:
        """Find the one column that a name or a number from 1 stands for."""
        number = as_number(key)
        named = self._named(key) if isinstance(key, str) else []
        if number is not None and 1 <= number <= self.table.width:
            named = sorted({number - 1, *named})
        if len(named) == 1:
            return named[0]
        if not named:
            raise ValueError(f"there is no column {key!r} for `{option}`. {self.listing()}")
        fix = f"Give `{option}` as a number" if number is None else "Rename the columns that have numbers"
        raise ValueError(f"{key!r} may be {' or '.join(map(self.label, named[:_LISTED]))}. {fix}.")

    def _named(self, name: str) -> list[int]:
        for headings in self.headers:
            # Letter case decides only between columns such as t and T.
            exact = [k for k, heading in enumerate(headings) if _clean(name) in _spellings(heading)]
            if found := exact or [k for k, heading in enumerate(headings) if has_name([heading], name)]:
                return found
        return []

    def likely_times(self) -> list[int]:
        """List the columns that hold timestamps or are named as times."""
        stamped = [k for k in self.stamped if not self._is_date_and_clock(k)]
        named = [k for k in self.numeric if any(map(_TIME_NAME.fullmatch, _spellings(self.headers[0][k])))]
        # T is the temperature, unless its unit says otherwise.
        return stamped + [k for k in named if self.names[k] != "T" or self.units[k] in ("s", "ms")]

    def likely_values(self, time: int | None) -> list[int]:
        """List the columns of numbers, other than times and the unnamed index that pandas writes."""
        times = {time, *self.likely_times()}
        others = [k for k in self.numeric if k not in times]
        return [k for k in others if k != 0 or self.names[0] or not any(self.names)]
