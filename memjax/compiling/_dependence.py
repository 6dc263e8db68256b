"""What a traced function depends on."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import partial_eval
from jaxtyping import Array

EXTENDED = "extended_"
"""A call whose name begins so stands for the primitive that the rest of its name gives."""

_LINEAR = {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type", "copy", "reshape",
    "broadcast_in_dim", "squeeze", "transpose", "rev", "slice", "split", "unstack", "concatenate", "stack", "tile",
    "pad", "gather", "scatter", "scatter-add", "scatter-sub", "dynamic_slice", "dynamic_update_slice",
}  # fmt: skip
_PRODUCTS = {"mul", "dot_general", "scatter-mul", "conv_general_dilated"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"}
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
_SMOOTH = {"hypot", "softplus", "log_sigmoid", "sinc"}  # functions of JAX that compare only to keep their precision
# What is finite everywhere, and grows no faster than a power.
_TAME = {*_LINEAR, *_PRODUCTS, *_KINKS, *_STEPS, "smooth", "square", "sin", "cos", "tanh", "atan", "erf", "logistic"}
_SINGULAR = {"sqrt": 0, "rsqrt": 0, "pow": 0, "integer_pow": 0, "log": 0, "div": 1}  # where this operand passes zero
_POSITIVE = {"abs", "square", "sqrt", "exp", "logistic", "hypot", "softplus"}
_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2"}


class Shape(enum.IntEnum):
    """The most that a function can do with its argument. Each allows all before it."""

    CONSTANT = 0
    AFFINE = 1
    SMOOTH = 2
    CONTINUOUS = 3
    STEPPED = 4


class Form(NamedTuple):
    """What a value does with a vector argument. It errs towards the more general."""

    shape: Shape = Shape.CONSTANT
    reads: tuple[frozenset[int], ...] = (frozenset(),)
    """The entries of the argument that each entry depends on, or one set for all of them."""
    bends: frozenset[int] = frozenset()
    """The entries in which it is not affine with a constant slope."""
    fragile: frozenset[int] = frozenset()
    """The entries that may leave it undefined or make it explode, as in a root, a divisor or an exponential."""
    signed: bool = False
    """Whether it may be negative. A parameter is taken not to be."""

    @property
    def read(self) -> frozenset[int]:
        """The entries that it depends on at all."""
        return frozenset().union(*self.reads)

    def entries(self, count: int) -> tuple[frozenset[int], ...]:
        """Give `reads` for each of `count` entries."""
        return self.reads if len(self.reads) == count else (self.read,) * count


def forms_of(function: Callable[[Array], Any], argument: Any) -> list[Form]:
    """Classify each result of a function by the operations in its traced program."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    sizes = (getattr(variable.aval, "size", 1) for variable in jaxpr.invars)
    return _forms(jaxpr, [Form(Shape.AFFINE, tuple(frozenset([k]) for k in range(n)), signed=True) for n in sizes])


def shape_of(function: Callable[[Array], Any], argument: Any) -> Shape:
    """Tell the most that any result of a function does with its argument."""
    return max((form.shape for form in forms_of(function, argument)), default=Shape.CONSTANT)


def _forms(jaxpr: Jaxpr, arguments: Sequence[Form]) -> list[Form]:
    known: dict[Any, Form] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Form:
        if isinstance(variable, Literal):
            return Form(signed=bool(np.any(np.real(variable.val) < 0)))
        return known.get(variable, Form())

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        # A constant is often given the shape of the state as `c + 0 * x`.
        vanishes = equation.primitive.name == "mul" and any(getattr(var, "val", 1) == 0 for var in equation.invars)
        if max((form.shape for form in inputs), default=0) > (Shape.AFFINE if vanishes else Shape.CONSTANT):
            known.update(zip(equation.outvars, _results(equation, inputs), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: JaxprEqn, inputs: list[Form]) -> list[Form]:
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if equation.params.get("name") in _SMOOTH:
        name, inner = "smooth", []
    if (called := str(equation.params.get("name"))).startswith(EXTENDED):
        name, inner = called.removeprefix(EXTENDED), []
    if name in _CALLS and len(inner) == 1:
        return _forms(inner[0], inputs)
    shapes, read = [form.shape for form in inputs], frozenset().union(*(form.read for form in inputs))
    real = all(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact) for var in equation.outvars)
    linear = name in _LINEAR or (name in _PRODUCTS and sum(map(bool, shapes)) == 1) or (name == "div" and not shapes[1])
    least = Shape.AFFINE if linear else Shape.CONTINUOUS if name in _KINKS else Shape.SMOOTH
    least = Shape.STEPPED if name in _STEPS or not real else least
    whole = Form(Shape.AFFINE, (read,), signed=True)
    within = [form for body in inner if not linear for form in _forms(body, [whole] * len(body.invars))]
    bends = frozenset().union(*(form.bends for form in inputs), read if least > Shape.AFFINE else ())
    own = () if linear or within or not real or name in _TAME else _fragile(name, equation, inputs)
    fragile = frozenset().union(own, *(form.fragile for form in (*inputs, *within)))
    form = Form(
        max(least, *shapes, *(form.shape for form in within)), (read,), bends, fragile, _signed(name, equation, inputs)
    )

    # Entries are told apart only where a vector is taken apart or put together.
    avals: list[Any] = [variable.aval for variable in equation.invars]
    if name in ("slice", "unstack", "concatenate", "stack", "convert_element_type") and avals[0].ndim <= 1:
        reads = tuple(entry for each, aval in zip(inputs, avals, strict=True) for entry in each.entries(aval.size))
        if name == "unstack":
            return [form._replace(reads=(entry,)) for entry in reads]
        if name == "slice" and avals[0].ndim:
            reads = reads[equation.params["start_indices"][0] : equation.params["limit_indices"][0]]
        return [form._replace(reads=reads) if name != "stack" or not avals[0].ndim else form]
    return [form] * len(equation.outvars)


def _fragile(name: str, equation: JaxprEqn, inputs: list[Form]) -> frozenset[int]:
    place = _SINGULAR.get(name)
    if place is None or (name == "pow" and inputs[1].shape):
        return frozenset().union(*(form.read for form in inputs))
    return inputs[place].read if inputs[place].signed and equation.params.get("y", -1) < 0 else frozenset()


def _signed(name: str, equation: JaxprEqn, inputs: list[Form]) -> bool:
    signs = [form.signed for form in inputs]
    squared = equation.params.get("y", 1) % 2 == 0 or (name == "mul" and equation.invars[0] is equation.invars[1])
    if squared or _POSITIVE & {name, equation.params.get("name")}:
        return False
    keeps = name in {*_LINEAR, *_PRODUCTS, *_SINGULAR} - {"sub", "neg", "scatter-sub", "log"}
    return all(signs) if name == "max" else any(signs) or not keeps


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
