"""Keeping a user's `eqx.error_if` from firing while a system is only being tried.

The checks of a system evaluate its functions at points that no path need reach, so an error there would say nothing.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import config
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from memjax.model._guards import Rate, Surface
from memjax.model._hybrid import Jump, Mode

# The name of the `jit` in which Equinox wraps a check. Under another name, checks stay armed.
_CHECK = "branched_error_if_impl"


@contextlib.contextmanager
def staged() -> Iterator[None]:
    """Undo `jax.ensure_compile_time_eval`, under which merely tracing a check runs the branch that raises."""
    with config.eager_constant_folding(False):
        yield


def disarmed(mode: Mode, t: Any, x: Any, u: Any) -> Mode:
    """Give a mode whose functions compute the same values, and never raise."""

    def quiet(function: Any, *noise: Any) -> Any:
        if function is None:
            return None
        program = jax.make_jaxpr(lambda *point: jnp.asarray(function(*point)))(t, x, u, *noise)
        return _as_function(_never_raising(program) if _has_check(program) else program)

    def quiet_jump(jump: Jump) -> Jump:
        trigger, noise = jump.trigger, [jnp.zeros(jump.noise_size, x.dtype)] if jump.noise_size else []
        if isinstance(trigger, Surface | Rate):
            trigger = dataclasses.replace(trigger, function=quiet(trigger.function))
        return dataclasses.replace(jump, trigger=trigger, reset=quiet(jump.reset, *noise), when=quiet(jump.when))

    return Mode(quiet(mode.drift), quiet(mode.diffusion), [quiet_jump(jump) for jump in mode.jumps])


def _as_function(program: ClosedJaxpr) -> Callable[..., Any]:
    return lambda *point: jaxpr_as_fun(program)(*jax.tree.leaves(point))[0]


def _inner(equation: Any) -> ClosedJaxpr | None:
    """Give the program of a `jit` or a `scan`."""
    program = equation.params.get("jaxpr")
    return program if isinstance(program, ClosedJaxpr) else None


def _has_check(program: ClosedJaxpr) -> bool:
    calls = ((equation.params.get("name"), _inner(equation)) for equation in program.jaxpr.eqns)
    return any(inner is not None and (name == _CHECK or _has_check(inner)) for name, inner in calls)


def _never_raising(program: ClosedJaxpr, *, checking: bool = False) -> ClosedJaxpr:
    """Put false in place of the predicate of each check. `checking` says that `program` is one."""

    def is_predicate(variable: Any) -> bool:
        return variable.aval.shape == () and variable.aval.dtype == bool

    def rewrite(equation: Any) -> Any:
        if checking and equation.primitive.name == "custom_jvp_call":
            return equation.replace(
                invars=[Literal(np.False_, v.aval) if is_predicate(v) else v for v in equation.invars]
            )
        if (inner := _inner(equation)) is None:
            return equation
        inner = _never_raising(inner, checking=equation.params.get("name") == _CHECK)
        return equation.replace(params=equation.params | {"jaxpr": inner})

    return ClosedJaxpr(program.jaxpr.replace(eqns=[rewrite(e) for e in program.jaxpr.eqns]), program.consts)
