"""What each primitive costs on XLA's CPU backend, and small sums and products written out for it."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from memjax._polynomials import horner
from memjax.compiling._program import Operation

MOST_COST = 8  # dearer operations need not be told apart
ROUNDING = {"add", "add_any", "sub", "mul", "div", "dot_general", "reduce_sum", "integer_pow", "square"}

# XLA may hand a sum over this many elements to a library, which a kernel cannot call.
_LARGE = 4096
# Sums of up to this many terms are written out, if they are small and if they are large. The library takes seven times
# as long for a stack of 6 by 6 matrices.
_WRITTEN_OUT = (4, 8)

# So many sines at once take the C library longer than a series, which ends where its terms round away at pi / 2.
_WAVES, _POWERS = 16, {"f": 14, "d": 22}

_SUMS = {"dot_general", "reduce_sum"}
_REDUCTIONS = {*_SUMS, "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "argmax", "argmin"}
_FUNCTIONS = {"div", "sqrt", "rsqrt", "exp", "exp2", "log", "log1p", "expm1", "pow", "tanh", "atan2", "logistic", "erf"}
# XLA never copies these into several loops.
_EXPENSIVE = {*_FUNCTIONS, *_REDUCTIONS, "gather", "dynamic_update_slice"}
# XLA does copy these, though each is a call to the C library.
_SLOW = {"sin", "cos", "tan"}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "unstack", "convert_element_type"}
_ARITHMETIC = {
    "add", "add_any", "sub", "mul", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil", "round", "rem",
    "integer_pow", "square", "is_finite", "and", "or", "not", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n",
}  # fmt: skip
_CHEAP = {*_ARITHMETIC, "iota", "concatenate", "stack", "tile", "pad", "rev", "dynamic_slice"}
_CHEAP |= {"unvmap_any", "unvmap_max"}
ELEMENTWISE = {*_ARITHMETIC, *_FUNCTIONS, *_SLOW, "convert_element_type"}


def _terms(operation: Operation, inputs: Sequence[Any]) -> tuple[int, int]:
    """Count the terms of one sum of a reduction, and of all its sums."""
    if operation.primitive.name != "dot_general":
        return math.prod(inputs[0].shape[k] for k in operation.params["axes"]), inputs[0].size
    (contracted, _), (batch, _) = operation.params["dimension_numbers"]
    terms, batches = (math.prod(inputs[0].shape[k] for k in axes) for axes in (contracted, batch))
    return terms, inputs[0].size * inputs[1].size // max(terms * batches, 1)


def _is_written_out(terms: int, total: int) -> bool:
    return terms <= _WRITTEN_OUT[total >= _LARGE]


def is_plain(operation: Operation, inputs: Sequence[Any]) -> bool:
    """Tell whether the emitter of kernels is known to take an operation. It has no library calls or scatter."""
    name = operation.primitive.name
    if name not in _REDUCTIONS:
        # An operation on nothing, such as the filler of a branch's residuals, is a constant in disguise.
        return not inputs or any(name in kind for kind in (_EXPENSIVE, _SLOW, _MOVES, _CHEAP))
    terms, total = _terms(operation, inputs)
    alike = all(x.dtype == operation.params.get("preferred_element_type", x.dtype) for x in inputs)
    return alike and (total < _LARGE or (name in _SUMS and _is_written_out(terms, total)))


def cost(operation: Operation, inputs: Sequence[Any]) -> int | None:
    """Count the arithmetic for one element of a plain operation, or give `None` if XLA would not repeat it."""
    name = operation.primitive.name
    if name in _SUMS and _is_written_out(*(counts := _terms(operation, inputs))):
        return max(len(inputs) * counts[0] - 1, 0)
    return None if name in _EXPENSIVE else MOST_COST if name in _SLOW else int(name in _CHEAP)


def apply(operation: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply an operation. Small products become elementwise, which XLA can fuse, in place of library calls."""
    if operation.primitive.name in _SUMS and is_plain(operation, inputs := [jnp.asarray(x) for x in inputs]):
        return elementwise(operation, inputs, _WRITTEN_OUT[_terms(operation, inputs)[1] >= _LARGE])
    if operation.primitive.name in ("sin", "cos") and inputs[0].size >= _WAVES and inputs[0].dtype.char in "fd":
        return [_wave(jnp.asarray(inputs[0]), odd=operation.primitive.name == "sin")]
    return operation.bind(inputs)


def _wave(x: Any, *, odd: bool) -> Any:
    """Compute a sine or a cosine by a series that LLVM vectorises, to within the rounding of `x`.

    Half turns are taken off in two parts (Cody and Waite, Software Manual for the Elementary Functions, 1980).
    """
    turns, coarse = lax.round(x / math.pi, lax.RoundingMethod.TO_NEAREST_EVEN), round(math.pi * 256) / 256
    # The sine of the nearest float to pi is what that float lacks.
    x = x - turns * coarse - turns * (math.pi - coarse + math.sin(math.pi))
    powers = range(odd, _POWERS[x.dtype.char], 2)
    series = horner([(-1) ** (k // 2) / math.factorial(k) for k in powers], x * x)
    return jnp.clip(series * x if odd else series, -1, 1) * (1 - 2 * turns + 4 * lax.floor(turns / 2))


def elementwise(operation: Operation, inputs: Sequence[Any], most: int) -> Sequence[Any]:
    """Apply an operation, with no matrix product, and with its sums of up to `most` terms written out."""
    name, params = operation.primitive.name, operation.params
    if name == "reduce_sum":
        return [_sum(inputs[0], params["axes"], most)]
    if name == "dot_general" and inputs[0].dtype == inputs[1].dtype == (
        params["preferred_element_type"] or inputs[0].dtype
    ):
        return [_sum(*_products(inputs[0], inputs[1], params["dimension_numbers"]), most)]
    return operation.bind(inputs)


def _products(left: Any, right: Any, numbers: Any) -> tuple[Any, tuple[int, ...]]:
    """Multiply the factors of a `dot_general`. The contracted axes come first, then those of its result."""
    orders = [[*contracted, *batch] for contracted, batch in zip(*numbers, strict=True)]
    shared = len(orders[0])
    for order, factor in zip(orders, (left, right), strict=True):
        order += [k for k in range(factor.ndim) if k not in order]
    shape = [*(left.shape[k] for k in orders[0]), *(right.shape[k] for k in orders[1][shared:])]
    places = [*range(shared), *range(left.ndim, len(shape))]
    left = lax.broadcast_in_dim(lax.transpose(left, orders[0]), shape, range(left.ndim))
    right = lax.broadcast_in_dim(lax.transpose(right, orders[1]), shape, places)
    return lax.mul(left, right), tuple(range(len(numbers[0][0])))


def _sum(x: Any, axes: Sequence[int], most: int) -> Any:
    lengths = [x.shape[k] for k in axes]
    if not (x.size and math.prod(lengths) <= most):
        return lax.reduce_sum(x, axes)
    terms = []
    for index in itertools.product(*map(range, lengths)):
        at = dict(zip(axes, index, strict=True))
        ends = [at[k] + 1 if k in at else length for k, length in enumerate(x.shape)]
        terms.append(x if math.prod(lengths) == 1 else lax.slice(x, [at.get(k, 0) for k in range(x.ndim)], ends))
    return lax.squeeze(functools.reduce(lax.add, terms), axes)
