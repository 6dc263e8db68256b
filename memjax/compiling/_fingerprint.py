"""Describing options and traced programs so fully that equal descriptions compute the same, in any process."""

import dataclasses
import enum
import functools
import hashlib
import sys
from typing import Any, cast

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "jaxopt", "numpy", "scipy")
"""Their versions stand for their code."""
_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)
_PLACES = (AbstractMesh, Mesh, NamedSharding, PartitionSpec)
# The rule for a derivative may call functions with rules of their own. No program takes more derivatives than this.
_ORDERS = 6


def described(value: Any, orders: int = _ORDERS) -> Any:
    """Give nested lists of strings. A traced array is only marked, and a known one is read.

    Raises:
        TypeError: For anything that may hold code from outside memjax and `LIBRARIES`.
    """
    kind, each = type(value), functools.partial(described, orders=orders)
    if isinstance(value, jax.core.Tracer):
        return "traced"
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        return [str(value.dtype), str(value.shape), hashlib.sha256(np.asarray(value).tobytes()).hexdigest()]
    if isinstance(value, _PLAIN + _PLACES) or kind.__name__ == "UnspecifiedValue":
        return repr(value)
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        return [_program(jaxpr, orders), each(getattr(value, "consts", ()))]
    if isinstance(value, tuple | list):
        return [kind.__qualname__, *getattr(value, "_fields", ()), *map(each, value)]
    if type(value) is dict:
        return ["dict", *map(each, value.items())]
    if dataclasses.is_dataclass(kind):
        return [_name(kind), *(each(getattr(value, field.name)) for field in dataclasses.fields(kind))]
    if hasattr(kind, "expand"):  # A composite operation of JAX 0.12, such as `einsum`.
        return [_name(kind), each(cast(Any, value).params)]
    return _name(value)


def _name(code: Any) -> str:
    """Name a class or a function that stands at the top of a known module."""
    module, name = getattr(code, "__module__", ""), getattr(code, "__qualname__", "")
    if module.split(".")[0] not in ("memjax", *LIBRARIES) or getattr(sys.modules[module], name, None) is not code:
        raise TypeError(f"{code!r} cannot be described.")
    return f"{module}.{name}"


def _program(jaxpr: Jaxpr, orders: int) -> list[Any]:
    numbers: dict[Any, int] = {}

    def read(*variables: Any) -> list[Any]:
        return [
            [repr(v.aval), described(np.asarray(v.val)) if type(v) is Literal else numbers.setdefault(v, len(numbers))]
            for v in variables
        ]

    lines = [read(*jaxpr.constvars), read(*jaxpr.invars)]
    lines += [[read(*e.invars), _operation(e, orders), read(*e.outvars)] for e in jaxpr.eqns]
    return [*lines, read(*jaxpr.outvars)]


def _operation(equation: JaxprEqn, orders: int) -> list[Any]:
    params = dict(sorted(equation.params.items()))
    if equation.effects or equation.primitive not in _own_primitives() or params.get("symbolic_zeros"):
        raise TypeError(f"{equation.primitive} cannot be described.")
    rule = params.pop("jvp_jaxpr_fun", None)
    zeros = [False] * (len(equation.invars) - params.get("num_consts", 0))
    derivative = described(rule.call_wrapped(*zeros), orders - 1) if rule is not None and orders else None
    return [equation.primitive.name, described(params, orders), derivative]


@functools.cache
def _own_primitives() -> set[Primitive]:
    """List JAX's primitives. The name of any other does not tell what it computes."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    return {value for module in modules for value in vars(module).values() if issubclass(type(value), Primitive)}
