"""A traced program as a flat list of operations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Primitive

from memjax.compiling._packing import call_p, packed

CONTROL = {"scan", "while", "cond"}
_COMPARED = 4096  # constants of up to this many elements are compared by value
# Calls whose bodies are inlined, with the parameter that holds the body.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",  # the name of `closed_call` from JAX 0.11.1 on
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "memjax_region": "program",
    call_p.name: "program",
}
_IDENTITIES = {"stop_gradient", "copy", "nonbatchable"}


class Operation(NamedTuple):
    """One primitive, applied to numbered values."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def bind(self, operands: Sequence[Any]) -> Sequence[Any]:
        """Apply the primitive, and give a list of its results."""
        results = self.primitive.bind(*operands, **self.params)
        return results if self.primitive.multiple_results else [results]

    def with_bodies(self, change: Callable[[ClosedJaxpr], ClosedJaxpr]) -> "Operation":
        """Change the programs inside a loop or a choice."""

        def changed(value: Any) -> Any:
            if isinstance(value, ClosedJaxpr):
                return change(value)
            return tuple(map(changed, value)) if type(value) is tuple else value

        if self.primitive.name not in CONTROL:
            return self
        return self._replace(params={name: changed(value) for name, value in self.params.items()})


Rule = Callable[[Operation, Sequence[Any]], Sequence[Any]]


def evaluate(operations: Sequence[Operation], values: dict[int, Any], rule: Rule = Operation.bind) -> dict[int, Any]:
    """Add the results of some operations to `values`."""
    for operation in operations:
        values.update(zip(operation.outputs, rule(operation, [values[i] for i in operation.inputs]), strict=True))
    return values


class Program:
    """A jaxpr with its calls inlined, nothing computed twice and nothing unused.

    It is not to be differentiated.
    """

    def __init__(self, closed: ClosedJaxpr, *, on_cpu: bool = True) -> None:
        self._on_cpu = on_cpu
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Any, tuple[int, ...]] = {}
        self.inputs = [self._new(var.aval) for var in closed.jaxpr.invars]
        self.outputs = self._inline(closed, self.inputs)
        needed, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]

    def run(self, arguments: Sequence[Any], rule: Rule) -> list[Any]:
        """Evaluate the program, with `rule` applying each operation."""
        values = evaluate(self.operations, self.constants | dict(zip(self.inputs, arguments, strict=True)), rule)
        return [values[i] for i in self.outputs]

    def _new(self, aval: Any) -> int:
        self.avals.append(aval)
        if aval.size == 0:
            self.constants[len(self.avals) - 1] = np.zeros(aval.shape, aval.dtype)
        return len(self.avals) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        by_value = not isinstance(value, jax.Array) and aval.size <= _COMPARED
        key = aval, np.asarray(value).tobytes() if by_value else id(value)
        if key not in self._seen:
            self._seen[key] = (self._new(aval),)
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _inline(self, body: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr, consts = (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, ())
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        names |= {var: self._constant(c, var.aval) for var, c in zip(jaxpr.constvars, consts, strict=True)}

        def read(var: Any) -> int:
            return self._constant(var.val, var.aval) if isinstance(var, Literal) else names[var]

        for equation in jaxpr.eqns:
            primitive, params, inputs = equation.primitive, equation.params, tuple(map(read, equation.invars))
            if primitive.name in _IDENTITIES:
                outputs = inputs
            elif primitive.name == "platform_index" and self._on_cpu:
                place = next(k for k, names in enumerate(params["platforms"]) if names is None or "cpu" in names)
                outputs = [self._constant(np.int32(place), equation.outvars[0].aval)]
            elif primitive.name == "cond" and inputs[0] in self.constants:
                outputs = self._inline(params["branches"][int(self.constants[inputs[0]])], inputs[1:])
            elif primitive.name in _CALLS and 0 not in params.get("axes", ()):
                outputs = self._inline(params[_CALLS[primitive.name]], inputs)
            elif primitive.name == "loop_tangent":
                traced = jax.make_jaxpr(functools.partial(primitive.impl, **params))
                outputs = self._inline(traced(*(var.aval for var in equation.invars)), inputs)
            elif primitive.name in CONTROL and self._on_cpu and (joined := packed(equation)):
                outputs = self._inline(joined, inputs)
            else:
                key = (primitive, inputs, *params.items())
                if key not in self._seen:
                    self._seen[key] = tuple(self._new(var.aval) for var in equation.outvars)
                    self.operations.append(Operation(primitive, params, inputs, self._seen[key]))
                outputs = self._seen[key]
            names.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]
