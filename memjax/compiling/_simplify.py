"""Tracing a function to a short program, so that each later transformation has less to go through."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.interpreters import partial_eval

_COMPARED = 4096  # constants of up to this many elements are compared by value


def constant_key(value: Any, aval: Any) -> Hashable:
    """Give a key that is equal for constants that are known to be equal."""
    by_value = not isinstance(value, jax.Array) and aval.size <= _COMPARED
    return aval, np.asarray(value).tobytes() if by_value else id(value)


def put(leaves: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """Give `leaves` with `values` at `places`."""
    replaced = dict(zip(places, values, strict=True))
    return [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]


def run(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Evaluate a traced program."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Jaxpr, list[Any], Any]:
    """Trace `function`, and drop what it computes twice or does not use.

    Returns:
        The program, the values that it closes over, and the structure of its results.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, constants = _pruned(closed.jaxpr, closed.consts)
    first: dict[Hashable, Any] = {}
    same = {
        var: first.setdefault(constant_key(value, var.aval), var)
        for var, value in zip(jaxpr.constvars, constants, strict=True)
    }

    def read(var: Any) -> Any:
        return var if isinstance(var, Literal) else same.get(var, var)

    equations = []
    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        keys = (constant_key(var.val, var.aval) if isinstance(var, Literal) else var for var in inputs)
        unused = (type(var) for var in equation.outvars)
        earlier = first.setdefault((equation.primitive, *keys, *unused, *equation.params.items()), equation)
        if earlier is equation or equation.effects:
            equations.append(equation.replace(invars=inputs))
        else:
            same.update(zip(equation.outvars, earlier.outvars, strict=True))
    shorter = jaxpr.replace(eqns=equations, outvars=[read(var) for var in jaxpr.outvars])
    return *_pruned(shorter, constants), jax.tree.structure(shapes)


def simplified(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function of pytrees of arrays that computes what `function` does, through `trace`."""

    def shorter(*arguments: Any) -> Any:
        jaxpr, constants, structure = trace(function, *arguments)
        return structure.unflatten(run(jaxpr, constants, *jax.tree.leaves(arguments)))

    return shorter


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no derivatives in what it closes over, so that differentiation does not trace through it."""
    jaxpr, constants, structure = trace(function)
    return structure.unflatten(run(jaxpr, [jax.lax.stop_gradient(constant) for constant in constants]))


def _pruned(jaxpr: Jaxpr, constants: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    keep = [False] * len(constants) + [True] * len(jaxpr.invars)
    jaxpr, used, _ = partial_eval.dce_jaxpr_consts(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep)
    return jaxpr, list(itertools.compress(constants, used))
