"""From the bytes of a text file to rows of cells."""

import codecs
import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator

from memjax.io import _limits
from memjax.io._cells import EXPORT_HINT, Row, Sheet, is_missing, quote, some, tidy
from memjax.io._kinds import VALUES, kind
from memjax.io._numbers import spell

# UTF-32 comes first because its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMMENT = re.compile(r" *(?:#+|%|//) *")
# Between spaces, a cell is quoted text, or a word with the unit in brackets that follows it.
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+(?: [(\[][^()\[\]]{0,20}[)\]])?)')
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|!--|html|[\w:]+ [\w:]+=|[\w:]+>\s*<[\w:]+[ >/])", re.IGNORECASE)
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 200, 1000
# UTF-16 without a mark shows in this many first bytes: every other one of them is zero.
_SNIFFED_BYTES = 200
# Text has no control characters but tabs and line ends.
_CONTROL = re.compile("[\x01-\x08\x0e-\x1f]")
# A power cut leaves one run of zeros. If more than this share of the lines has several, they belong to the format.
_RIDDLED = 0.1


def _decode_line(line: bytes) -> str:
    """Decode one line, since a file edited in two programs can mix encodings."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or marked
    if encoding is None:
        even, odd = data[0:_SNIFFED_BYTES:2].count(0), data[1:_SNIFFED_BYTES:2].count(0)
        if abs(even - odd) > len(data[:_SNIFFED_BYTES]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        else:
            with contextlib.suppress(UnicodeDecodeError):
                return data.decode("utf-8")
            # Code pages agree on digits and separators, so a wrong guess garbles only the names.
            notes.append("Text that is not UTF-8 is read as Windows-1252; `encoding` overrides this.")
            _limits.check_limit(data.count(b"\n"), _limits.ROWS, "rows")
            return "\n".join(map(_decode_line, data.split(b"\n")))
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"`encoding` is {encoding!r}; use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(f"line {line}: the text is not {encoding}. Set `encoding` to the file's.") from None


def _skip_zeros(lines: list[str], notes: list[str]) -> None:
    """Take out the NUL bytes that a logger leaves when it loses power, and the rows that they cut."""
    damaged = [k for k, line in enumerate(lines) if "\0" in line]
    parts = {k: re.split("\0+", lines[k].strip("\0")) for k in damaged}
    riddled = sum(len(each) > 2 for each in parts.values()) > _RIDDLED * len(lines)
    if riddled or any(_CONTROL.search(line) for line in lines if "\0" not in line):
        raise ValueError(f"line {damaged[0] + 1}: this is not text. Save the table as CSV or .xlsx, or set `encoding`.")

    def is_like(part: str, k: int) -> bool:
        return 0 <= k < len(lines) and re.sub(r"\d", "0", part) == re.sub(r"\d", "0", lines[k])

    cut = []
    for k, (*before, last) in parts.items():
        # One zero at an end is a string's terminator. A longer run may stand for digits, which a neighbour shows.
        if not before and (len(lines[k]) <= len(last) + 1 or not last or (k == 0 and not re.search(r"\d", last))):
            lines[k] = last
        elif not lines[k].endswith("\0") and is_like(last, k + 1 if any(lines[k + 1 : k + 2]) else k - 1):
            lines[k] = last
            cut += [k + 1] * bool(before)
        else:
            lines[k] = ""
            cut.append(k + 1)
    note = f"NUL bytes, as a logger leaves when it loses power, are skipped on line {some([k + 1 for k in damaged])}."
    notes.append(note + (f" A row that they may have cut is left out on line {some(cut)}." if cut else ""))


def _split_at_spaces(line: str) -> list[str]:
    return [quoted or plain for quoted, plain in _SPACED_CELL.findall(line)]


def _vote(line: str) -> str | None:
    """Give the separator that leaves most of a line's digits in well-formed values, if any does."""

    def score(cells: list[str]) -> int:
        # A unit after a number says nothing against the split, but a comma does.
        bare = (re.sub(r"(?<=\d) [^\W\d]{1,5}$", "", tidy(cell)) for cell in cells if not cell.endswith(","))
        return sum(sum(map(str.isdigit, cell)) for cell in bare if kind(cell) in VALUES)

    splits = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for mark in "\t;|,"}
    scores = {mark: score(cells) for mark, cells in splits.items() if len(cells) > 1}
    if not any(scores.get(mark) for mark in "\t;|"):
        scores[" "] = score(_split_at_spaces(line))
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else None


def _find_separator(lines: list[str], decimal: str | None, several_columns: bool, notes: list[str]) -> str:
    filled = [(k, line) for k, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
    sample = filled[:: len(filled) // _SAMPLED_LINES + 1]
    votes = {k: vote for k, line in sample if (vote := _vote(line[:_SAMPLED_CHARACTERS]))}
    # Titles and notes with a number in them vote for spaces, and can outnumber a short table.
    tally = Counter(vote for k, vote in votes.items() if vote != " " or not re.match(r"[^\W\d]{2}", lines[k]))
    separator = tally.most_common(1)[0][0] if tally else " "
    if separator != ",":
        return separator

    # Lines like 1,25 are two columns, or one column of numbers with commas in them.
    voters = [k for k, vote in votes.items() if vote == ","]
    if not any(all(spell(tidy(lines[k]), mark) for k in voters) for mark in decimal or ".,"):
        return ","
    header = next((line for line in reversed(lines[: voters[0]]) if re.search(r"[^\W\d]", line)), None)
    example = quote(lines[voters[0]])
    if decimal is None and header is None and not several_columns:
        raise ValueError(
            f"line {voters[0] + 1}: {example} may be one number or two. "
            "Set `decimal` to ',' for one, or to '.' for two."
        )
    is_split = decimal != "," and (several_columns or header is None or "," in header)
    # A header like "t,y" settles it; "Height, m" may be one name with its unit.
    if decimal is None and not re.search(r",\S", header or ""):
        notes.append(f"{example} is {'two numbers' if is_split else 'one number'}; `decimal` overrides this.")
    return "," if is_split else "\t"


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's first line number and its cells."""
    if separator == " ":
        yield from enumerate(map(_split_at_spaces, lines), 1)
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quoted cell may span lines, but one that holds values has swallowed rows of data.
            later = (part for cell in cells for part in cell.split("\n")[1:]) if reader.line_num > line else ()
            if any(kind(tidy(cell)) in VALUES for part in later for cell in part.split(separator)):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"line {line}: a quotation mark is not closed, or a cell is far too long. Correct that cell."
        ) from None


def read_text(data: bytes, encoding: str | None, decimal: str | None, several_columns: bool, notes: list[str]) -> Sheet:
    """Decode a text table and split it into cells.

    Args:
        data: The file's content.
        encoding: The encoding, if the user gave it.
        decimal: The decimal mark, if the user gave it.
        several_columns: Whether the user asked for columns that a table of one column cannot have.
        notes: Receives each assumption.
    """
    text = _decode(data, encoding, notes).lstrip("\ufeff")
    # Loggers pad their files with zero bytes, and DOS ends them with Ctrl-Z. Zeros within a row may have cut it.
    unpadded = text.rstrip("\0\x1a")
    text = unpadded + "\0\0" * (text.startswith("\0\0", len(unpadded)) and not unpadded.endswith(("\n", "\r")))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if _MARKUP.match(text):
        raise ValueError(f"this is XML or HTML, such as a tracker's project, and not a table. {EXPORT_HINT}")
    _limits.check_limit(text.count("\n"), _limits.ROWS, "rows")
    lines = text.split("\n")
    if "\0" in text:
        _skip_zeros(lines, notes)
    declared = re.fullmatch(r'"?sep=([\t;|, :])"?', lines[0], re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(lines, decimal, several_columns, notes)
    count = sum(len(line.split()) for line in lines) if separator == " " else text.count(separator)
    _limits.check_limit(count, _limits.CELLS, "cells")

    comments = set()
    for k, line in enumerate(lines):
        if marker := _COMMENT.match(line):
            first = line.split(separator)[0].strip()
            # #N/A is a missing sample, and #### a number that was too wide for a spreadsheet's column.
            if not is_missing(first) and not (re.fullmatch("###+", first) and separator in line.strip()):
                comments.add(k + 1)
                lines[k] = line[marker.end() :].replace('"', "")
    if declared:
        lines[0] = ""
    rows = []
    for line, cells in _records(lines, separator):
        cells = [tidy(cell) for cell in cells]
        # A lone "" is how a table of one column marks a missing sample.
        if any(cells) or lines[line - 1] == '""':
            rows.append(Row(line, cells, line in comments))
    return Sheet(rows, separator)
