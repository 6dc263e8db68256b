"""Tracing a function to a program and the values that it closes over, and running that program."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval


def put(leaves: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """Give `leaves` with `values` at `places`."""
    replaced = dict(zip(places, values, strict=True))
    return [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]


def run(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Evaluate a traced program."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Jaxpr, list[Any], Any]:
    """Trace `function`, and drop what it does not use.

    Returns:
        The program, the values that it closes over, and the structure of its results.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    keep = [False] * len(closed.consts) + [True] * len(closed.jaxpr.invars)
    jaxpr, used, _ = partial_eval.dce_jaxpr_consts(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=keep)
    return jaxpr, list(itertools.compress(closed.consts, used)), jax.tree.structure(shapes)


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no derivatives in what it closes over, so that differentiation does not trace through it."""
    jaxpr, constants, structure = trace(function)
    return structure.unflatten(run(jaxpr, [jax.lax.stop_gradient(constant) for constant in constants]))
