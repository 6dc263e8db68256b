"""Compiling only as hard as the job needs.

Without LLVM's optimiser a filter compiles about three times as soon, and runs two to seven times as long. So a program
starts out quickly compiled, and is optimised once it has had enough work. Work is counted and never timed, so that a
script gives the same numbers each time.
"""

import contextlib
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import Jaxpr, jaxprs_in_params

from memjax.compiling._cache import repairing
from memjax.compiling._skipping import is_map

QUICKLY: Any = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
# A program with no layout is many tiny loops. XLA's older emitters, where it has them, compile those sooner.
_OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
BRIEFLY: Any = QUICKLY | _OLDER | {"xla_cpu_parallel_codegen_split_count": 1}
# The optimiser pays once the steps, times the square of the mean size of an operation in a step, reach this. Its own
# time grows only with the number of operations. What it saves grows with their size, and with how well they vectorise.
_LONG = 5e7
# That size for a small filter, which stands in where a program has no loop.
_USUAL_WIDTH = 20
# A job that is run this many times is taken to be run many more.
_REPEATED = 4
# What `counted` gave for the stored programs, which it cannot see into.
STORED_COUNTS: weakref.WeakKeyDictionary[Any, tuple[int, int]] = weakref.WeakKeyDictionary()


class Effort:
    """The work that one program has had."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        operations, numbers = counted(jaxpr)
        self._width, self._work = numbers / operations if operations else _USUAL_WIDTH, 0.0
        self._last: bool | None = None

    def is_short(self, steps: int, *, whole: bool = True) -> bool:
        """Count `steps` more, which are a `whole` job or a part of one. Tell whether a quick compile still serves."""
        self._work += max(steps * self._width**2, whole * _LONG / _REPEATED)
        return self._work < _LONG and not jax.config.read("jax_disable_most_optimizations")

    def has_run(self, quickly: bool) -> bool:
        """Tell whether the last run was compiled as this one is to be."""
        last, self._last = self._last, quickly
        return last == quickly


def counted(jaxpr: Jaxpr, looped: bool = False, seen: dict[Any, tuple[int, int]] | None = None) -> tuple[int, int]:
    """Count the operations inside a program's loops, and the numbers in the largest array of each."""
    seen = {} if seen is None else seen
    if (jaxpr, looped) not in seen:
        counts = [(0, 0)]
        for equation in jaxpr.eqns:
            inside = looped or equation.primitive.name in ("scan", "while")
            inner = [counted(each, inside, seen) for each in jaxprs_in_params(equation.params)]
            if equation.primitive.name == "call_exported":
                inner = [STORED_COUNTS.get(equation.params["exported"], (0, 0))]
            if looped and is_map(equation.primitive, equation.params, [var.aval for var in equation.outvars]):
                inner = [(operations, numbers * equation.params["length"]) for operations, numbers in inner]
            sizes = (getattr(var.aval, "size", 0) for var in (*equation.invars, *equation.outvars))
            counts += inner or [(1, max(sizes, default=0))] * looped
        seen[jaxpr, looped] = sum(count[0] for count in counts), sum(count[1] for count in counts)
    return seen[jaxpr, looped]


class Program:
    """A function, lowered for arguments of one type, that any thread may run."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], *, on_cpu: bool) -> None:
        with lean_tracing():
            traced = jax.jit(function).trace(*arguments)
            self._lowered = traced.lower()
        self._effort, self._on_cpu = Effort(traced.jaxpr.jaxpr), on_cpu
        self._compiled: dict[bool, Callable[..., Any]] = {}

    def compiled(self, steps: int, *, whole: bool) -> Callable[..., Any]:
        """Give the executable for the next work, as `Effort` counts it."""
        quickly = self._on_cpu and self._effort.is_short(steps, whole=whole)
        if quickly not in self._compiled:
            with repairing():
                self._compiled = {quickly: self._lowered.compile(QUICKLY if quickly else None)}
        return self._compiled[quickly]


@contextlib.contextmanager
def lean_tracing() -> Iterator[None]:
    """Pause Python's collector, which would walk the growing program again and again, and share one traceback."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if collecting:
            gc.enable()
