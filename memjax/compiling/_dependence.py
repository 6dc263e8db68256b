"""What a traced function depends on."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import partial_eval
from jaxtyping import Array

_LINEAR = {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type", "copy", "reshape",
    "broadcast_in_dim", "squeeze", "transpose", "rev", "slice", "split", "unstack", "concatenate", "stack", "tile",
    "pad", "gather", "scatter", "scatter-add", "scatter-sub", "dynamic_slice", "dynamic_update_slice",
}  # fmt: skip
_PRODUCTS = {"mul", "dot_general", "scatter-mul", "conv_general_dilated"}
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2"}


class Shape(enum.IntEnum):
    """The most that a function can do with its argument. Each allows all before it."""

    CONSTANT = 0
    AFFINE = 1
    CONTINUOUS = 2
    STEPPED = 3


def shape_of(function: Callable[[Array], Any], argument: Any) -> Shape:
    """Classify a function by the operations in its traced program. It errs towards the more general shape."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return max(_shapes(jaxpr, [Shape.AFFINE] * len(jaxpr.invars)), default=Shape.CONSTANT)


def _shapes(jaxpr: Jaxpr, arguments: Sequence[Shape]) -> list[Shape]:
    known: dict[Any, Shape] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Shape:
        return Shape.CONSTANT if isinstance(variable, Literal) else known.get(variable, Shape.CONSTANT)

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        if any(inputs):
            known.update(zip(equation.outvars, _results(equation, inputs), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: JaxprEqn, inputs: list[Shape]) -> list[Shape]:
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name in _CALLS and len(inner) == 1:
        return _shapes(inner[0], inputs)
    real = all(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact) for var in equation.outvars)
    linear = name in _LINEAR or (name in _PRODUCTS and sum(map(bool, inputs)) == 1) or (name == "div" and not inputs[1])
    least = Shape.STEPPED if name in _STEPS or not real else Shape.AFFINE if linear else Shape.CONTINUOUS
    within = (shape for body in inner if not linear for shape in _shapes(body, [Shape.AFFINE] * len(body.invars)))
    return [max(least, *inputs, *within)] * len(equation.outvars)


def depends(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell from the traced program whether `function` can depend on its argument. It errs towards yes."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def has_constant_slope(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell whether `function` has one slope wherever it has any, as an affine one and `sign` do."""
    return not depends(lambda x: jax.jvp(function, (x,), (argument,))[1], argument)


def has_slope(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell whether `function` can have a derivative. One such as `sign` depends on its argument, but has none."""
    return depends(lambda step: jax.jvp(function, (argument,), (step,))[1], argument)


def is_curved(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell whether `function` can have a second derivative. One such as `abs` has a slope that varies, but none."""
    return has_slope(lambda x: jax.jvp(function, (x,), (argument,))[1], argument)
