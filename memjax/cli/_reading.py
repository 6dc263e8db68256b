"""From the files that a command names to a problem."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from memjax.cli._model import load_system, read_settings
from memjax.cli._text import READER_OPTIONS, as_flags
from memjax.io._recording import Recording, read_events, read_recording
from memjax.tracks._model import vertical
from memjax.tracks._problem import Problem, prepare, saved_notes
from memjax.tracks._track import as_track

# The options that say where the times are. A saved model keeps them, and the column of values.
_CLOCK = ("time", "time_step", "rate")
EVENT_OPTIONS = ("rate", "decimal", "day_first", "encoding", "sheet")
# A list of impacts is short. A file of more bytes than this is not read again to see whether it is one.
_LIST_BYTES = 1_000_000


def read_problem(args: argparse.Namespace) -> tuple[Problem, dict[str, Any]]:
    """Read the files and the model. Also return the reader's options that a saved model keeps."""
    (system, saved), settings = load_system(args), read_settings(args)
    options = _options(args, saved_notes(saved).get("reading", {}))
    inherited = [
        f"--{name.replace('_', '-')} {item}"
        for name, value in options.items()
        if value is not None and getattr(args, name) is None
        for item in (value if isinstance(value, list) else [value])
    ]
    note = f"The file is read as the model's was, with {' '.join(inherited)}; flags override this."
    tracks = []
    for path in args.files:
        try:
            recording = _read(path, options, filmed=vertical(system) is not None)
        except ValueError as error:
            raise ValueError(as_flags(str(error), READER_OPTIONS) + _events_hint(path, options)) from None
        notes = [as_flags(each, READER_OPTIONS) for each in recording.assumptions] + [note] * bool(inherited)
        tracks.append(as_track(dataclasses.replace(recording, assumptions=tuple(notes)), str(path), settings))
    return prepare(tracks, system, settings, saved), {name: options[name] for name in (*_CLOCK, "value")}


def _options(args: argparse.Namespace, saved: dict[str, Any]) -> dict[str, Any]:
    """Take the reader's options from the flags. The columns and the rate default to the `saved` ones."""
    options = {name: getattr(args, name) for name in READER_OPTIONS}
    if all(options[name] is None for name in _CLOCK):
        options |= {name: saved.get(name) for name in _CLOCK}
    return options | {"value": args.value or saved.get("value")}


def _read(path: Path, options: dict[str, Any], *, filmed: bool) -> Recording:
    """Read a file. A film's rows are frames, which can stand in for times."""
    try:
        return read_recording(path, **options)
    except ValueError as error:
        if not filmed or options["value"] is None or "which column holds the times" not in str(error):
            raise
    counting: dict[str, Any] = options | {"rate": 1}
    recording = read_recording(path, **counting)
    note = "No column is clearly the time, so each row counts as one frame; `time` or `rate` overrides this."
    return dataclasses.replace(recording, time_unit="frame", assumptions=(note, *recording.assumptions))


def _events_hint(path: Path, options: dict[str, Any]) -> str:
    """Point to `--events` if the file is one column of rising times."""
    if path.stat().st_size > _LIST_BYTES:
        return ""
    try:
        name = read_events(path, **{name: options[name] for name in EVENT_OPTIONS}).time_name
    except ValueError:
        return ""
    return f" If it lists the times of a ball's impacts, use `memjax fit` with --events {name!r}.".replace("''", "1")
