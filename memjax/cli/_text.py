"""What the commands print."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from memjax.io._writing import printable

READER_OPTIONS = ("time", "time_step", "value", "rate", "decimal", "day_first", "encoding", "sheet")
_OPTIONS = (
    *("values", "value", "fix", "free", "measure", "start", "start_std", "start_mode", "since", "until", "axis"),
    *("lost_frames", "lost_frames=False", "keep_samples", "raw", "max_steps", "parts", "sheets", "starts"),
)
_RENAMED = {"values": "set", "since": "from", "lost_frames=False": "no-lost-frames"}


def tell(line: str) -> None:
    """Print one line on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def lines(texts: Iterable[str]) -> str:
    """Join lines for standard output."""
    return "".join(printable(text) + "\n" for text in texts)


def as_flags(message: str, options: Sequence[str] = _OPTIONS) -> str:
    """Rewrite the library's `option_name` as the flag that stands for it."""
    pattern = f"`({'|'.join(options)})`"
    return re.sub(pattern, lambda match: "--" + _RENAMED.get(match[1], match[1]).replace("_", "-"), message)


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
