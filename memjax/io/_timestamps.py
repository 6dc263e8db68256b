"""Dates and clock times, as seconds from the first.

A column is read in one day and month order throughout. General date parsers choose the order cell
by cell, which turns a run across the 12th and the 13th into a jump of months.
"""

import datetime
import functools
import re

import numpy as np
from jaxtyping import Float64

from memjax.io._cells import Column, is_missing, quote

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}\.?[- ](?:\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}}"
)
_TIMESTAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?P<date>{_DATE})(?:$|[T_]|,? +)|(?P<days>\d{{1,6}}) days?,? )?"
    r"(?:(?P<clock>\d{1,6}:\d\d?(?::\d\d?)?)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
    r"\s?(?P<zone>[a-z]{1,5})?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_HOUR, DAY = 3600, 86400
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# A year of two digits from this on lies in the 1900s, as in POSIX.
_PIVOT_YEAR = 69
# A clock that goes back by this share of its period has started again. A smaller step back is a mistake.
_RESTART = 0.75


def match_timestamp(cell: str) -> re.Match[str] | None:
    """Match a date, a clock time or both, by shape alone."""
    match = _TIMESTAMP.fullmatch(cell)
    return match if match and (match["date"] or match["clock"]) else None


@functools.lru_cache(maxsize=1024)
def _day_number(date: str, order: str) -> int:
    fields = re.findall(r"\d+|[a-z]+", date.lower())
    if len(fields[0]) == 4 and fields[0].isdecimal():
        order = "ymd"
    elif not "".join(fields).isdecimal():
        order = "dmy" if fields[0].isdecimal() else "mdy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    month = int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT_YEAR else 2000
    return datetime.date(century + int(year), month, int(day)).toordinal()


def _lacks_hours(stamp: re.Match[str]) -> bool:
    """Tell whether a stamp is minutes and seconds, as in 01:02.5."""
    return not stamp["date"] and bool(stamp["fraction"]) and stamp["clock"].count(":") == 1


def _whole_seconds(stamp: re.Match[str], order: str) -> int:
    """Count a stamp's seconds from a fixed origin, or raise ValueError if there is no such moment."""
    fields = [int(field) for field in (stamp["clock"] or "0:0").split(":")]
    hours, minutes, seconds = [0, *fields] if _lacks_hours(stamp) else [*fields, 0][:3]
    if seconds > 60 or (minutes > 59 and not _lacks_hours(stamp)):
        raise ValueError
    if (stamp["half"] and hours > 12) or (stamp["date"] and hours > 24):
        raise ValueError
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"] in "pP" else 0)
    if offset := stamp["offset"]:
        minutes -= int(offset[0] + "1") * (60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0))
    days = _day_number(stamp["date"], order) if stamp["date"] else int(stamp["days"] or 0)
    return days * DAY + hours * _HOUR + minutes * 60 + seconds


def _style(stamp: re.Match[str]) -> tuple[bool, str]:
    """Give what stamps must share to be subtracted: having a date, and a zone of known offset."""
    zone = (stamp["zone"] or "").upper()
    return bool(stamp["date"]), "UTC" if stamp["offset"] or zone in ("Z", "GMT") else zone


def _read_in_order(stamps: dict[int, re.Match[str]], order: str) -> Float64[np.ndarray, " time"] | int:
    """Return the seconds from the first stamp, or the first line that is impossible in this order."""
    whole = []
    for line, stamp in stamps.items():
        try:
            whole.append(_whole_seconds(stamp, order))
        except ValueError:
            return line
    # Whole seconds and fractions are subtracted apart, which keeps nanoseconds.
    fractions = np.array([float("0." + (stamp["fraction"] or "0")) for stamp in stamps.values()])
    return (np.array(whole) - whole[0]) + (fractions - fractions[0])


def _read_dates(
    stamps: dict[int, re.Match[str]], day_first: bool | None, notes: list[str]
) -> Float64[np.ndarray, " time"]:
    """Read the stamps in each possible order of day and month, and keep the one that fits."""
    line, first = next(iter(stamps.items()))
    date = first["date"] or ""
    if day_first is not None:
        orders = ["dmy" if day_first else "mdy"]
    elif re.fullmatch(r"\d\d?\W\d\d?\W\d+", date):
        orders = ["dmy", "mdy"] if date[-4:].isdecimal() else ["dmy", "mdy", "ymd"]
    else:
        orders = ["dmy"]
    results = {order: _read_in_order(stamps, order) for order in orders}
    readings = {order: ts for order, ts in results.items() if not isinstance(ts, int)}
    if not readings:
        line = max(result for result in results.values() if isinstance(result, int))
        hint = "" if day_first is None else ", or change `day_first`"
        raise ValueError(f"line {line}: {quote(stamps[line][0])} is not a possible time. Correct it{hint}.")
    ts, *others = readings.values()
    if all(np.array_equal(ts, other) for other in others):
        return ts
    # A logger that runs through midnight leaves no gap of a day; the wrong order leaves a month.
    unbroken = [order for order, ts in readings.items() if np.abs(np.diff(ts)).max() < DAY]
    fitting = unbroken or [order for order in readings if order == "dmy" and "." in date]
    if not fitting:
        raise ValueError(
            f"line {line}: {quote(date)} may have the day or the month first. "
            "Set `day_first`, or write the dates as YYYY-MM-DD."
        )
    notes.append(f"Dates such as {quote(date)} are {_ORDERS[fitting[0]]}; `day_first` overrides this.")
    return readings[fitting[0]]


def read_timestamps(
    column: Column, rate: float | None, day_first: bool | None, notes: list[str]
) -> Float64[np.ndarray, " time"]:
    """Convert a column of timestamps to seconds from the first, with NaN for missing cells."""
    stamps: dict[int, re.Match[str]] = {}
    for line, cell in zip(column.lines, column.cells, strict=True):
        if stamp := match_timestamp(cell):
            stamps[line] = stamp
        elif not is_missing(cell):
            raise ValueError(
                f"line {line}: {quote(cell)} in {column.label} is not a date or a clock time. Write it like the others."
            )
    first = next(iter(stamps.values()))
    style = _style(first)
    for line, stamp in stamps.items():
        if _style(stamp) != style:
            raise ValueError(
                f"line {line}: {quote(stamp[0])} cannot be compared with {quote(first[0])}. "
                "Give all times a date or none, and all a numeric zone such as +01:00 or none."
            )

    short = [stamp for stamp in stamps.values() if not stamp["date"] and stamp["clock"].count(":") == 1]
    two_readings = len(short) == len(stamps) and not any(s["fraction"] or s["half"] for s in short)
    if rate is not None and not two_readings:
        raise ValueError(f"{column.label} holds timestamps, not frame numbers. Leave out `rate`.")
    if two_readings and rate is None:
        notes.append(f"{quote(first[0])} is hours and minutes; a `rate` of 60 makes it minutes and seconds.")
    if any(stamp["fraction"] for stamp in short):
        # 01:02 among times like 01:02.5 is minutes and seconds too.
        stamps = {
            line: match_timestamp(stamp[0] + ".0") or stamp if stamp[0].count(":") == 1 else stamp
            for line, stamp in stamps.items()
        }

    ts = _read_dates(stamps, day_first, notes)
    if not first["date"]:
        # A clock without a date starts again each day, and one without hours each hour.
        period = _HOUR if all(map(_lacks_hours, stamps.values())) else DAY
        steps = np.diff(ts, prepend=0.0) / period
        restarts = (steps > -1) & (steps < -_RESTART)
        ts = ts + period * np.cumsum(restarts)
        if restarts.any():
            line = list(stamps)[restarts.argmax()]
            notes.append(f"The clock rolls over on line {line} and time runs on; `time` overrides this.")
    result = np.full(len(column.lines), np.nan)
    result[np.isin(column.lines, list(stamps))] = ts
    return result
