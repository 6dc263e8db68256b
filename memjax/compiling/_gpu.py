"""Laying a batch's program out for a GPU, which pays for every kernel that it launches."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from memjax.compiling._batches import Axes, mapped
from memjax.compiling._flat import flattened
from memjax.compiling._operations import ELEMENTWISE, elementwise
from memjax.compiling._program import Operation, Program
from memjax.compiling._skipping import is_map

_WRITTEN_OUT = 32  # sums of up to this many terms
_SLICED = 256  # larger factors gain nothing from being sliced, and their many slices break up the kernels

# Primitives that treat all axes alike, and their parameters that name axes or have an entry for each axis.
_MIRRORED = {
    "broadcast_in_dim", "concatenate", "iota", "pad", "rev", "slice", "split", "squeeze", "transpose", "unstack",
    "argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum", "cond",
    *ELEMENTWISE,
}  # fmt: skip
_NAMING = {"axis", "axes", "dimension", "dimensions", "broadcast_dimensions", "permutation"}
_LISTING = {"shape", "start_indices", "limit_indices", "strides", "padding_config"}


def on_gpu(*arguments: Any, program: ClosedJaxpr, axes: Axes) -> Sequence[Any]:
    """Run a program on each member of a batch. It is not to be differentiated."""
    batch = jax.make_jaxpr(mapped(flattened(_written_out(program)), axes))(*arguments)
    return [_flipped(x) for x in jaxpr_as_fun(_mirrored(batch))(*map(_flipped, arguments))]


def _written_out(closed: ClosedJaxpr, *, looped: bool = False) -> ClosedJaxpr:
    """Make a program's small products and sums elementwise, in place of a kernel or a library call for each.

    A map inside a while loop is a substep's blocks, traced for a CPU. They go side by side again.

    XLA's CPU backend must not fuse the result: it would copy the terms into each other without end.
    """

    def apply(operation: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
        if operation.primitive.name == "stack":
            # Under `vmap`, a stack would not keep the members along its first axis.
            axis = operation.params["axis"]
            return [lax.concatenate([lax.expand_dims(x, [axis]) for x in inputs], axis)]
        if operation.primitive.name == "dot_general" and (terms := _terms(operation, inputs)):
            return [functools.reduce(lax.add, (elementwise(operation, factors, 1)[0] for factors in terms))]
        if looped and is_map(operation.primitive, operation.params, [program.avals[i] for i in operation.outputs]):
            body = operation.params["jaxpr"]
            axes = tuple(0 if jnp.ndim(x) > one.ndim else None for x, one in zip(inputs, body.in_avals, strict=True))
            return jax.vmap(jaxpr_as_fun(_written_out(body)), axes, axis_size=operation.params["length"])(*inputs)
        inner = functools.partial(_written_out, looped=looped or operation.primitive.name == "while")
        return elementwise(operation.with_bodies(inner), inputs, _WRITTEN_OUT)

    program = Program(closed, on_cpu=False)
    return jax.make_jaxpr(lambda *arguments: program.run(arguments, apply))(*closed.in_avals)


def _terms(product: Operation, factors: Sequence[Any]) -> list[list[Any]]:
    """Slice the factors of a short product for each term. XLA would store all terms before it summed them."""
    (left, right), _ = product.params["dimension_numbers"]
    if len(left) != 1 or max(x.size for x in factors) > _SLICED or (count := factors[0].shape[left[0]]) > _WRITTEN_OUT:
        return []
    pairs = (factors[0], left[0]), (factors[1], right[0])
    return [[lax.slice_in_dim(x, k, k + 1, axis=axis) for x, axis in pairs] for k in range(count)]


def _mirrored(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Reverse the axes of every array in a program, its arguments and results too.

    With the members along the first axis, neighbouring threads read far apart, and XLA launches a kernel of its own
    for each transposed little matrix. With that axis last, neither happens.
    """

    def apply(operation: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
        name, params = operation.primitive.name, operation.params
        last = max(program.avals[i].ndim for i in (*operation.inputs, *operation.outputs)) - 1

        def mirror(key: str, value: Any) -> Any:
            if key in _NAMING:
                return last - value if isinstance(value, int) else tuple(last - k for k in value[::-1])
            return value[::-1] if key in _LISTING and value is not None else value

        # A loop with a condition for each member looks for them along the first axis.
        if name in _MIRRORED or (name == "while" and not params["cond_jaxpr"].out_avals[0].ndim):
            params = {key: mirror(key, value) for key, value in params.items()}
            return operation._replace(params=params).with_bodies(_mirrored).bind(inputs)
        if name == "reshape" and not params["dimensions"] and params["new_sizes"][:1] == inputs[0].shape[-1:] != ():
            return [_flipped(_flipped(inputs[0], 1).reshape(*params["new_sizes"][1:], inputs[0].shape[-1]), 1)]
        return [_flipped(x) for x in operation.bind([_flipped(x) for x in inputs])]

    def run(*arguments: Any) -> list[Any]:
        program.constants = {i: _flipped(x) for i, x in program.constants.items()}
        return program.run(arguments, apply)

    program = Program(closed, on_cpu=False)
    return jax.make_jaxpr(run)(*(aval.update(shape=aval.shape[::-1]) for aval in closed.in_avals))


def _flipped(x: Any, kept: int = 0) -> Any:
    """Reverse the order of an array's axes, but for the last `kept`."""
    moved = getattr(x, "ndim", 0) - kept
    return x.transpose(*range(moved)[::-1], *range(moved, x.ndim)) if moved > 1 else x
