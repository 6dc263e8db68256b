"""The commands and their flags."""

import argparse
import importlib.metadata
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from memjax.io._writing import printable
from memjax.systems import BUILT_IN


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}\nSee '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read the arguments."""
    words: list[str] = []
    for word in argv:
        # argparse takes "-1,2" and "-1e3" for flags.
        if words and words[-1] in ("--start", "--from", "--until") and re.match(r"-\.?\d", word):
            words[-1] += "=" + word
        else:
            words.append(word)
    return _parser().parse_args(words)


def source_of(spec: str | None) -> Path | None:
    """Give the file in `file.py:Name`."""
    return Path(spec.rpartition(":")[0]) if spec and ":" in spec else None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="memjax", description="Filter and fit stochastic hybrid systems.")
    parser.add_argument("--version", action="version", version=f"memjax {importlib.metadata.version('memjax')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "Learn a system's parameters, with standard errors, from recordings.")
    add = _add_files(fit, "+").add_argument
    add("--events", metavar="COL", help="in place of a track, a column that lists the times of a ball's impacts")
    _add_model(fit, filters=True)
    add = fit.add_argument_group("what is learned").add_argument
    add("--fix", action="append", default=[], metavar="NAME[=VALUE]", help="hold a parameter, or 'start'")
    add("--free", action="append", default=[], metavar="NAME", help="learn a parameter, or 'start', as well")
    add("--starts", type=_some, metavar="N", help="try this many starting points, and keep the best maximum")
    add("--check", action="store_true", help="hold the fitted filter to a particle filter on each track")
    add("--profile", action="append", default=[], metavar="NAME", help="give a 95 %% interval by profile likelihood")
    add("--max-steps", type=_count, default=1000, metavar="N", help="the optimiser's limit (default: 1000)")
    add = _add_output(fit, "the smoothed track").add_argument
    add("--save-model", type=Path, metavar="FILE", help="write the fitted model as JSON")

    filter_ = command("filter", "Estimate the states behind a recording, as CSV.")
    _add_files(filter_, 1)
    _add_model(filter_, filters=True)
    add = _add_output(filter_, "the track").add_argument
    add("--smooth", action="store_true", help="let each estimate use the later samples too")

    simulate = command("simulate", "Draw a recording from a system, as CSV.")
    _add_model(simulate, filters=False)
    add = simulate.add_argument_group("the recording").add_argument
    add("--duration", type=_positive, default=3.0, metavar="T", help="its length (default: 3)")
    add("--rate", type=_positive, default=60.0, metavar="HZ", help="samples in a unit of time (default: 60)")
    add("--truth", action="store_true", help="add the true states and the mode")
    _add_output(simulate, "the recording")

    demo = command("demo", "Simulate a bouncing ball, learn its parameters back, filter it and draw it.")
    demo.add_argument("--figure", type=Path, default=Path("memjax-demo.png"), metavar="FILE")
    for random in (simulate, demo):
        random.add_argument("--seed", type=_count, default=0, metavar="N", help="the random seed (default: 0)")
    for each in (fit, filter_, simulate, demo):
        each.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        each.add_argument("--quiet", action="store_true", help="show no progress")
        each.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled programs")
        each.add_argument("--traceback", action="store_true", help="show where in the code an error arose")
    return parser


def _add_files(parser: argparse.ArgumentParser, count: int | str) -> argparse._ArgumentGroup:
    parser.add_argument("files", type=Path, nargs=count, metavar="FILE", help="a text table or .xlsx workbook")
    reading = parser.add_argument_group("reading", "A column is a name, or a number from 1.")
    add = reading.add_argument
    add("--value", action="append", metavar="COL", help="the column of values; repeat it for several")
    add("--time", metavar="COL", help="the column of times, frame numbers or timestamps")
    add("--time-step", metavar="COL", help="in place of --time, a column of the time since the previous row")
    add("--rate", type=_positive, metavar="HZ", help="rows a second; with --time, what to divide times by")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--encoding", metavar="NAME", help="the encoding of a text file")
    add("--sheet", help="the worksheet, by title or by number from 1")
    add("--from", dest="since", type=_finite, metavar="T", help="use the samples from this time on")
    add("--until", type=_finite, metavar="T", help="use the samples up to this time")
    add = parser.add_argument_group("repairs").add_argument
    add("--axis", choices=["up", "down"], help="the way in which a ball's values grow")
    add(
        "--lost-frames",
        action=argparse.BooleanOptionalAction,
        help="whether to look for frames missing from the file (default: if it has no time column)",
    )
    add("--keep-samples", action="store_true", help="keep glitches, repeated frames, spikes and dense samples")
    add("--raw", action="store_true", help="use every sample as it is, and take no parameter from a ball's arcs")
    return reading


def _add_model(parser: argparse.ArgumentParser, *, filters: bool) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--system", metavar="NAME", help=f"{', '.join(BUILT_IN)} or file.py:Name (default: the first)")
    add("--model", type=Path, metavar="FILE", help="a saved model, in place of the system's defaults")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="give a parameter, or 'noise', a value",
    )
    add("--measure", metavar="STATE,...", help="the measured states, by name or number (default: the first)")
    add("--start", type=number_list, metavar="X,...", help="the state at the first sample")
    add("--start-std", type=number_list, metavar="S,...", help="the deviation of each of its coordinates")
    add("--start-mode", type=_count, metavar="K", help="the mode at the first sample, counted from 0")
    add("--dof", type=_positive, metavar="N", help="make the sensor's noise Student's t with N degrees")
    if filters:
        add("--method", choices=["auto", "grid"], help="'grid' turns the closed form off")
        add("--order", type=int, choices=[2, 4, 6], help="the highest degree of the moments (default: 2)")
        add("--sheets", type=_count, metavar="N", help="the densities in each mode (default: 2)")
        add("--parts", type=_count, metavar="N", help="the most Gaussians in the belief; more are slower and closer")


def _add_output(parser: argparse.ArgumentParser, table: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", type=Path, metavar="FILE", help=f"write {table} as CSV")
    group.add_argument("--figure", type=Path, metavar="FILE", help="draw it, as .png, .pdf or .svg")
    return group


def _finite(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number.")
    return number


def _positive(text: str) -> float:
    if _finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above zero.")
    return float(text)


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of zero or more.")
    return int(text)


def _some(text: str) -> int:
    _positive(text)
    return _count(text)


def number_list(text: str) -> list[float]:
    """Read numbers between commas."""
    return [_finite(part) for part in text.split(",")]
