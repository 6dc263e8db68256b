"""What the commands print."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from memjax.io._writing import printable

_LISTED = 6


def tell(line: str) -> None:
    """Print one line on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def lines(texts: Iterable[str]) -> str:
    """Join lines for standard output."""
    return "".join(printable(text) + "\n" for text in texts)


def as_flags(message: str, options: Sequence[str]) -> str:
    """Rewrite the library's `option_name` as --option-name."""
    return re.sub(f"`({'|'.join(options)})`", lambda match: "--" + match[1].replace("_", "-"), message)


def some(items: np.ndarray) -> str:
    """List the first few items."""
    return ", ".join(map(str, items[:_LISTED])) + (", ..." if len(items) > _LISTED else "")


def counted(count: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align a table: the first and the last column to the left, and the numbers between to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, middle, widths[1:]), last]).rstrip()
        for name, *middle, last in rows
    ]


def as_json(data: dict[str, Any]) -> str:
    """Format strict JSON, with `null` for a number that is not finite."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), indent=2, allow_nan=False) + "\n"
