"""Running a command: JAX's settings, the two streams, and mistakes as messages."""

import contextlib
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from memjax.cli._arguments import parse, source_of
from memjax.cli._compiling import configure
from memjax.cli._interrupts import insisting
from memjax.cli._text import as_flags, tell
from memjax.compiling._cache import repairing

# The function of each command, in the module of its name. Only the one that runs is imported.
_COMMANDS = {"fit": "fit_command", "filter": "filter_command", "simulate": "simulate_command", "demo": "demo"}
# What a shell reports for SIGINT and SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Return 0, or 1 if the run failed, or 2 if the arguments could not be parsed."""
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    source = source_of(getattr(args, "system", None))
    try:
        # A user's system may print, and standard output is for the result alone.
        with insisting(), contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            configure(cache=not args.no_cache)
            with repairing():
                module = importlib.import_module(f"memjax.cli._{args.command}")
                text = getattr(module, _COMMANDS[args.command])(args)
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        tell(f"memjax: interrupted. {stop}" if str(stop) else "memjax: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        message = _explain(error, source)
        if message is None or args.traceback:
            raise
        tell(f"memjax: error: {message}")
        return 1
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    tell(f"Warning: {message}")


def _explain(error: BaseException, source: Path | None) -> str | None:
    """Word an error that the user can put right. Any other is a fault of memjax, and gives `None`."""
    text = str(error).strip().split("\n")[0]
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if source and Path(frame.filename) == source.resolve()]
    if lines or (source and isinstance(error, SyntaxError)):
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        return f"{source}, line {line}: {type(error).__name__}: {text}"
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer samples."
    return as_flags(text) if isinstance(error, ValueError | TypeError | OSError) else None
