"""Laying a traced program out for XLA's CPU backend. Results change by rounding at most.

A step of the filter is thousands of operations on tiny arrays, which that backend handles badly in three ways.
It calls a library for a 2 x 2 product. It copies every cheap operation into each kernel that needs its result,
which multiplies the program several times over. And it schedules each kernel by itself, which takes longer than
the kernel does.
"""

import functools
import itertools
import math
import os
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from memjax.filtering._program import Operation, Program

# A value that is used twice is stored if computing it again would take this many operations.
_WORTH_STORING = int(os.environ.get("WORTH", 20))
# Sums of up to this many terms are written out.
_WRITTEN_OUT = 4
# XLA may hand a sum over this many elements to a library, which a single kernel cannot call.
_LARGE = 4096
# Single kernels rest on XLA's internals, so releases after those that were tested go without.
_SINGLE_KERNELS = jax.__version_info__ < (0, 13)

_CONTROL = {"scan", "while", "cond"}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "argmax", "argmin"}
# XLA never copies these into several kernels.
_STORED = {"div", "sqrt", "rsqrt", "exp", "exp2", "log", "log1p", "expm1", "pow", "gather", *_REDUCTIONS, *_CONTROL}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "unstack", "convert_element_type"}
# What the emitter of single kernels is known to take. Library calls, sorting and scattering it does not.
_PLAIN = {
    *_STORED, *_MOVES, "add", "add_any", "sub", "mul", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil",
    "round", "rem", "integer_pow", "square", "sin", "cos", "tan", "tanh", "atan2", "logistic", "erf", "is_finite",
    "and", "or", "not", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n", "iota", "concatenate", "stack", "tile",
    "pad", "rev", "cumsum", "dynamic_slice", "dynamic_update_slice", "empty2", "platform_index", "unvmap_any", "unvmap_max",
}  # fmt: skip


def laid_out(closed: ClosedJaxpr) -> Callable[..., list[Any]]:
    """Give a function that computes what `closed` does, in fewer and smaller kernels, or in one."""

    def function(*arguments: Any) -> list[Any]:
        obstacles: set[str] = set()
        rewritten = jax.make_jaxpr(functools.partial(_evaluate, closed, obstacles))(*arguments)
        if os.environ.get("SHOW"):
            print("FOREIGN", obstacles)
        if obstacles or not _SINGLE_KERNELS or not arguments:
            return jaxpr_as_fun(rewritten)(*arguments)
        return _in_one_kernel(jaxpr_as_fun(rewritten), arguments, rewritten.out_avals)

    return function


def _evaluate(closed: ClosedJaxpr, obstacles: set[str], *arguments: Any) -> list[Any]:
    """Run a jaxpr, storing the values that are worth it. `obstacles` collects what rules out a single kernel."""
    program = Program(closed)
    values = program.constants | dict(zip(program.inputs, arguments, strict=True))
    uses = Counter(program.outputs)
    for operation in program.operations:
        # A product reads each factor several times.
        uses.update(operation.inputs * 2 if operation.primitive.name == "dot_general" else set(operation.inputs))
    # For each value, the operations since the last stored values, as the bits of an integer.
    behind: dict[int, int] = {}
    for k, operation in enumerate(program.operations):
        results, cost = _apply(operation, obstacles, [values[i] for i in operation.inputs])
        own = 0 if cost is None else (2 ** min(cost, 8) - 1) << 8 * k
        cone = functools.reduce(lambda bits, i: bits | behind.get(i, 0), operation.inputs, own)
        for i, result in zip(operation.outputs, results, strict=True):
            worth = bool(cost) and cone.bit_count() >= _WORTH_STORING and jnp.issubdtype(result.dtype, jnp.floating)
            values[i] = _store(result) if worth and uses[i] > 1 else result
            if uses[i] <= 1 or not (worth or cost is None):
                behind[i] = cone
    return [values[i] for i in program.outputs]


def _apply(operation: Operation, obstacles: set[str], inputs: list[Any]) -> tuple[Sequence[Any], int | None]:
    """Give the results of an operation and its cost, which is `None` if XLA stores them anyway."""
    primitive, params = operation.primitive, operation.params
    if primitive.name == "dot_general" and inputs[0].dtype == inputs[1].dtype:
        terms = math.prod(inputs[0].shape[k] for k in params["dimension_numbers"][0][0])
        if terms <= _WRITTEN_OUT or inputs[0].size * inputs[1].size < _LARGE**2:
            left, right, axes = _aligned(*inputs, params["dimension_numbers"])
            if terms <= _WRITTEN_OUT or left.size < _LARGE:
                return _summed([left, right], axes, obstacles)
    if primitive.name == "reduce_sum":
        return _summed(inputs, params["axes"], obstacles)
    if primitive.name not in _PLAIN or (primitive.name in _REDUCTIONS and inputs[0].size >= _LARGE):
        obstacles.add(primitive.name)

    def rewritten(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return jax.make_jaxpr(functools.partial(_evaluate, value, obstacles))(*value.in_avals)
        return tuple(map(rewritten, value)) if type(value) is tuple else value

    if primitive.name in _CONTROL:
        params = {name: rewritten(value) for name, value in params.items()}
    results = primitive.bind(*inputs, **params)
    cost = None if primitive.name in _STORED or primitive.name not in _PLAIN else int(primitive.name not in _MOVES)
    return results if primitive.multiple_results else [results], cost


def _aligned(left: Any, right: Any, numbers: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Broadcast the factors of a `dot_general` to its result's axes, after the contracted ones."""
    orders = [[*contracted, *batch] for contracted, batch in zip(*numbers, strict=True)]
    shared = len(orders[0])
    for order, factor in zip(orders, (left, right), strict=True):
        order += [k for k in range(factor.ndim) if k not in order]
    shape = [*(left.shape[k] for k in orders[0]), *(right.shape[k] for k in orders[1][shared:])]
    left = lax.broadcast_in_dim(lax.transpose(left, orders[0]), shape, range(left.ndim))
    right = lax.broadcast_in_dim(lax.transpose(right, orders[1]), shape, [*range(shared), *range(len(orders[0]), len(shape))])
    return left, right, tuple(range(len(numbers[0][0])))


def _summed(factors: Sequence[Any], axes: Sequence[int], obstacles: set[str]) -> tuple[Sequence[Any], int | None]:
    """Sum a product over `axes`."""
    product = functools.reduce(lax.mul, factors)
    lengths = [product.shape[k] for k in axes]
    if not 0 < math.prod(lengths) <= _WRITTEN_OUT:
        if product.size >= _LARGE:
            obstacles.add("reduce_sum")
        return [lax.reduce_sum(product, axes)], None
    terms = []
    for index in itertools.product(*map(range, lengths)):
        at = dict(zip(axes, index, strict=True))
        ends = [at[k] + 1 if k in at else length for k, length in enumerate(product.shape)]
        terms.append(lax.slice(product, [at.get(k, 0) for k in range(product.ndim)], ends) if math.prod(lengths) > 1 else product)
    return [lax.squeeze(functools.reduce(lax.add, terms), axes)], len(factors) * len(terms) - 1


def _store(x: Any) -> Any:
    """Divide by a 1 that XLA does not see through, so that it computes `x` once. LLVM removes the division."""
    return lax.div(x, lax.select(lax.lt(x, x), lax.full_like(x, 2), lax.full_like(x, 1)))


def _in_one_kernel(run: Callable[..., list[Any]], arguments: Sequence[Any], shapes: Sequence[Any]) -> list[Any]:
    """Mark a call as XLA marks the small loops that it compiles whole.

    The emitter aborts on an argument that the call does not use, and XLA makes one of each constant by copying
    it in. So the call hands every argument back, to a loop that XLA cannot tell runs only once.
    """

    @jax.jit
    def call(*arguments: Any) -> Any:
        return lax.optimization_barrier((jnp.asarray(False), arguments)), run(*arguments)

    def once(carry: Any) -> Any:
        (again, arguments), results = call(*carry[0][1])
        return (set_xla_metadata(again, xla_cpu_small_call="true", inlineable="false"), arguments), results

    blank = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    return lax.while_loop(lambda carry: carry[0][0], once, ((jnp.asarray(True), tuple(arguments)), blank))[1]
