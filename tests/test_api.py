"""The public interface is what docs/api.md lists, and it stays as tests/api.txt has it.

After adding to the interface, document it and run `python tests/test_api.py > tests/api.txt`. A line that
this changes or removes may break somebody's code.
"""

import argparse
import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import memjax as mj
from memjax.cli._arguments import _parser

ROOT = Path(__file__).parents[1]


def documented():
    """List the entries in the first column of the reference's tables, each member under its class's name."""
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    entries, owner = [], ""
    for cell in re.findall(r"^\| (`.*?) \|", page, re.MULTILINE):
        for entry in re.findall(r"`(.+?)`", cell):
            if entry.startswith("."):
                entry = owner + entry
            else:
                owner = name_of(entry)
            entries.append(entry)
    return entries


def name_of(entry):
    """Take the arguments off the end of an entry."""
    return entry.partition("(")[0] if entry.endswith(")") else entry


def look_up(name):
    """Follow a dotted name from `mj`. `function()` is the type that it returns; a field gives `None`."""
    found = mj
    for part in name.split("."):
        if part.endswith("()"):
            found = inspect.signature(getattr(found, part.removesuffix("()"))).return_annotation
        elif dataclasses.is_dataclass(found) and part in [field.name for field in dataclasses.fields(found)]:
            found = None
        else:
            found = getattr(found, part)
    return found


def signature(function):
    """Write the names, kinds and defaults of the parameters."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return text.replace(repr(dataclasses.MISSING), "MISSING")


def as_in_code(entry):
    """Write an entry from the code. A class's constructor is public only if the entry shows one."""
    name = name_of(entry)
    found = look_up(name)
    has_arguments = inspect.isroutine(found) or entry != name
    return name + signature(found) if has_arguments else name


def flags(parser, command="memjax"):
    """List every argument of a command and of its subcommands."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from flags(subparser, f"{command} {name}")
        elif not isinstance(action, argparse._HelpAction):
            words = [command, ", ".join(action.option_strings) or action.dest]
            if action.nargs != 0:
                words.append("{" + " ".join(map(str, action.choices)) + "}" if action.choices else "VALUE")
            if action.nargs == "+" or isinstance(action, argparse._AppendAction):
                words.append("...")
            if action.nargs != 0 and action.default not in (None, []):
                words.append(f"= {action.default}")
            yield " ".join(words)


def interface():
    lines = [as_in_code(entry) for entry in documented() if not entry.startswith("Status.")]
    lines += [f"Status.{name} = {member.value}" for name, member in mj.Status.__members__.items()]
    lines += [f"SavedModel[{k}] = {name}" for k, name in enumerate(mj.SavedModel._fields)]
    return sorted([*lines, *flags(_parser())])


def test_the_interface_is_the_pinned_one():
    assert interface() == (ROOT / "tests" / "api.txt").read_text(encoding="utf-8").splitlines()


def test_the_reference_lists_exactly_the_exported_names():
    names = {name_of(entry) for entry in documented()}
    assert {name for name in names if "." not in name} == set(mj.__all__)
    for owner, members in {"plot.": mj.plot.__all__, "Status.": mj.Status.__members__}.items():
        assert {name.removeprefix(owner) for name in names if name.startswith(owner)} == set(members)


def test_the_reference_shows_the_signatures_of_the_code():
    assert documented() == [as_in_code(entry) for entry in documented()]


def test_importing_prints_nothing_and_changes_no_jax_setting():
    code = """
import jax
before = dict(jax.config.values)
import memjax
changed = [name for name, value in before.items() if jax.config.values[name] != value]
assert not changed, changed
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


if __name__ == "__main__":
    print(*interface(), sep="\n")
