"""From flags to a system, and to the settings of a problem."""

import argparse
import importlib.util
import sys
from typing import Any

from memjax._arrays import floats_to_arrays
from memjax.cli._arguments import number_list, source_of
from memjax.cli._text import as_flags
from memjax.io._model import SavedModel, load_model
from memjax.model._hybrid import AbstractSystem
from memjax.systems import BUILT_IN, BouncingBall
from memjax.tracks._settings import Settings

_SETTINGS = (
    "start",
    "start_std",
    "start_mode",
    "dof",
    "free",
    "since",
    "until",
    "axis",
    "lost_frames",
    "keep_samples",
    "raw",
)
_FILTER_OPTIONS = ("method", "order", "sheets", "parts")


def load_system(args: argparse.Namespace) -> tuple[AbstractSystem, SavedModel | None]:
    """Build the system that `--system` and `--model` name."""
    system = None if args.system is None else _named(args.system)
    if args.model is not None:
        try:
            saved = load_model(args.model, system=system)
        except ValueError as error:
            message = str(error).replace("Pass `system`", "Name it again with --system file.py:Name")
            message = message.replace("Pass it again as", "Use it in Python, and pass it to `load_model` as")
            raise ValueError(as_flags(message, ["system"])) from None
        if saved.filter.sensor is None:
            raise ValueError(f"{args.model}: this model has no sensor. Save a filter that has one.")
        return saved.filter.system, saved
    system = BouncingBall if system is None else system
    try:
        return floats_to_arrays(system() if isinstance(system, type) else system), None
    except TypeError as error:
        raise ValueError(
            f"--system {args.system} cannot be built: {error}. Give it defaults, or name an instance."
        ) from None


def _named(spec: str) -> Any:
    source = source_of(spec)
    if source is None:
        for name, cls in BUILT_IN.items():
            if name.lower() == spec.lower():
                return cls
        raise ValueError(f"--system is {spec!r}; use one of {', '.join(BUILT_IN)}, or file.py:Name.")
    found = importlib.util.spec_from_file_location("memjax_user_system", source.resolve())
    if found is None or found.loader is None:
        raise ValueError(f"--system names {source}, which is not a Python file; use file.py:Name.")
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    # As for a script, the modules beside the file can be imported.
    sys.path.append(str(source.resolve().parent))
    found.loader.exec_module(module)
    systems = {
        name: value
        for name, value in vars(module).items()
        if issubclass(value if isinstance(value, type) else type(value), AbstractSystem) and value is not AbstractSystem
    }
    name = spec.rpartition(":")[2]
    if name not in systems:
        raise ValueError(f"{source} has no system {name!r}. It has: {', '.join(systems) or 'none'}.")
    return systems[name]


def read_settings(args: argparse.Namespace) -> Settings:
    """Gather the flags that settle something about the model or the tracks."""
    given = vars(args)
    fixed = given.get("fix", [])
    assignments = [("set", text) for text in args.set] + [("fix", text) for text in fixed if "=" in text]
    return Settings(
        values=dict(_assignment(*pair) for pair in assignments),
        fix=[text.partition("=")[0].strip() for text in fixed],
        measure=None if args.measure is None else [word.strip() for word in args.measure.split(",")],
        for_fit=args.command == "fit",
        options={name: given.get(name) for name in _FILTER_OPTIONS},
        **{name: given[name] for name in _SETTINGS if name in given},
    )


def _assignment(flag: str, text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.partition("=")
    try:
        return name.strip(), number_list(numbers)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--{flag} {text}: {error} Write NAME=VALUE.") from None
