"""`memjax fit --events`."""

import argparse

from memjax.cli._model import load_system, read_settings
from memjax.cli._reading import EVENT_OPTIONS
from memjax.cli._text import as_flags, as_json, lines, tell
from memjax.io._recording import read_events
from memjax.io._writing import aligned
from memjax.learning._result import digits
from memjax.tracks._model import vertical
from memjax.tracks._track import counted
from memjax.tracks.ball._heard import fit_heard

# The flags that need a track, or a filter.
_UNUSED = (
    *("value", "time", "time_step", "axis", "lost_frames", "keep_samples", "raw", "model", "measure", "start"),
    *("start_std", "start_mode", "dof", "method", "order", "sheets", "parts", "free", "output", "figure", "save_model"),
    *("starts", "profile"),
)


def events_command(args: argparse.Namespace) -> str:
    """Fit lists of impact times, and return what to print."""
    given = [name for name in _UNUSED if getattr(args, name) not in (None, [], False)]
    if given:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a track, and --events reads only times. Drop one.")
    system = load_system(args)[0]
    if vertical(system) is None:
        raise ValueError(f"--events is for the impacts of a ball, and the system is {type(system).__name__}.")
    options, names = {name: getattr(args, name) for name in EVENT_OPTIONS}, ("events", "time", *EVENT_OPTIONS)
    try:
        recordings = [read_events(path, events=args.events, **options) for path in args.files]
    except ValueError as error:
        raise ValueError(as_flags(str(error), names)) from None
    found = fit_heard(recordings, list(map(str, args.files)), read_settings(args))
    assumptions = [as_flags(as_flags(sentence, names)) for sentence in found.assumptions]
    notes, doubts = list(map(as_flags, found.notes)), list(map(as_flags, found.warnings))
    for sentence in (*assumptions, *(f"Warning: {doubt}" for doubt in doubts if args.json)):
        tell(sentence)
    if args.json:
        return as_json(
            {
                "system": type(system).__name__,
                "parameters": {name: {"value": x, "stderr": error} for name, (x, error) in found.estimates.items()},
                "fixed": found.fixed,
                "converged": True,
                "undetermined": found.undetermined,
                "time_unit": recordings[0].time_unit,
                "files": [{"path": str(p), "impacts": n} for p, n in zip(args.files, found.impacts, strict=True)],
                "assumptions": assumptions,
                "notes": notes,
                "warnings": doubts,
            }
        )
    cells = [(name, *digits(*estimate), "") for name, estimate in found.estimates.items()]
    cells += [(name, f"{value:.6g}", "", "fixed") for name, value in found.fixed.items()]
    return lines(
        [
            *aligned([("parameter", "value", "std. error", ""), *cells]),
            f"{type(system).__name__}, {counted(sum(found.impacts), 'impact')}",
            *(f"Note: {note}" for note in notes),
            *(f"Warning: {doubt}" for doubt in doubts),
        ]
    )
