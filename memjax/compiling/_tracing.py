"""Tracing a function to a program and the values that it closes over; running and rewriting such programs."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, subjaxprs
from jax.interpreters import partial_eval

Function = TypeVar("Function", bound=Callable[..., Any])


def inlined(function: Function) -> Function:
    """Trace a function without the `jit` around each operator of `jax.numpy`. Under `vmap` that halves the time.

    JAX would then write out every turn of a scan. So inside, use this module's `scan`, and `once` for a user's code.
    """
    return cast(Function, jax.disable_jit()(function))


def once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function that runs its Python once, however often it is called, and keeps its loops in `inlined`."""
    return jax.disable_jit(False)(jax.jit(function, inline=True))


scan = jax.disable_jit(False)(jax.lax.scan)


def recomputed(function: Function) -> Function:
    """Run a function again in the reverse pass. For one of many small values, that is cheaper than storing them."""
    return cast(Function, jax.checkpoint(function, prevent_cse=False))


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


def rewritten(program: ClosedJaxpr, rule: Callable[[JaxprEqn], JaxprEqn]) -> ClosedJaxpr:
    """Apply `rule` to every equation, in inner programs too. A program that does not change stays the same object."""

    @functools.cache
    def whole(jaxpr: Jaxpr) -> Jaxpr:
        equations = [rule(_replaced(equation, inner)) for equation in jaxpr.eqns]
        return jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)

    def inner(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return whole(value)
        if isinstance(value, ClosedJaxpr):
            return value if whole(value.jaxpr) is value.jaxpr else ClosedJaxpr(whole(value.jaxpr), value.consts)
        if type(value) is tuple and not _same(branches := tuple(map(inner, value)), value):
            return branches
        return value

    return inner(program)


def _replaced(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    params = {name: change(value) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _same(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(map(operator.is_, first, second))


def uses(jaxpr: Jaxpr, primitive: Primitive) -> bool:
    """Tell whether a program, or one inside it, applies `primitive`."""
    return any(e.primitive is primitive for e in jaxpr.eqns) or any(uses(each, primitive) for each in subjaxprs(jaxpr))


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no derivatives in what it closes over, so that differentiation does not trace through it."""
    jaxpr, constants, structure = trace(function)
    return structure.unflatten(run(jaxpr, [jax.lax.stop_gradient(constant) for constant in constants]))
