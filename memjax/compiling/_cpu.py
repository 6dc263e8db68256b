"""Laying a traced program out for XLA's CPU backend. Results change by rounding at most.

A step of the filter is thousands of operations on tiny arrays, which that backend handles badly. It copies
every cheap operation into each loop that needs its result, which multiplies the program several times over.
It also compiles and schedules each loop by itself, which takes longer than the loop does. So this module
chooses the values to store, and groups their loops into kernels of a size that LLVM still optimises quickly.
"""

import functools
import os
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from memjax.compiling._operations import MOST_COST, ROUNDING, apply, cost, is_plain
from memjax.compiling._program import CONTROL, Program

# A value that is used twice is stored if computing it again would take this many operations.
_WORTH_STORING = 4
_STORED_IN_A_KERNEL = 100
# Loops over arrays of this size are better left to XLA, which spreads them over threads.
_WIDE = 2**16
# Kernels rest on XLA's internals, so users can go without.
_KERNELS = not os.environ.get("MEMJAX_NO_KERNELS")


def laid_out(closed: ClosedJaxpr) -> Callable[..., Sequence[Any]]:
    """Give a function that computes what `closed` does, in fewer and smaller loops."""
    return lambda *arguments: _Layout(closed).run(*_opaque(arguments))


class _Layout:
    """The values of a program to store, and the kernels that compute them.

    XLA's emitter aborts on an argument that a kernel does not use, and XLA makes such an argument of every
    constant, by copying it in. So no constant may reach a kernel from outside: constants are repeated in each
    kernel, and what goes into any other operation comes out of a kernel, or out of `_opaque`.
    """

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.program = program = Program(closed)
        self.source = {i: k for k, operation in enumerate(program.operations) for i in operation.outputs}
        self.plain = [is_plain(op, [program.avals[i] for i in op.inputs]) for op in program.operations]
        self.exported = {*program.outputs}
        for operation, plain in zip(program.operations, self.plain, strict=True):
            self.exported.update(() if plain else operation.inputs)
        self.stored, self.forced = self._choose()
        # For each value, the place of the last stored value that is computed from it directly.
        self.last: dict[int, int] = {}
        for k, operation in reversed(list(enumerate(program.operations))):
            readers = [k if i in self.stored or i in self.exported else self.last.get(i, 0) for i in operation.outputs]
            self.last |= {i: max(self.last.get(i, 0), *readers) for i in operation.inputs}

    def _choose(self) -> tuple[set[int], set[int]]:
        """Choose the values to store. Also give those of them that XLA has to be made to store."""
        program, stored, forced = self.program, set(), set()
        uses = Counter(self.exported)
        for operation in program.operations:
            # A product reads each factor several times.
            uses.update(operation.inputs * 2 if operation.primitive.name == "dot_general" else set(operation.inputs))
        # The derivative of a maximum looks for the argument that equals it. A value that is computed twice may be
        # rounded in two ways, as with and without a fused multiply-add, and the derivative would then be zero.
        compared = {i for operation in program.operations if operation.primitive.name == "eq" for i in operation.inputs}
        rounded: set[int] = set()
        known = set(program.constants)
        # For each value, the operations since the last stored values, as the bits of an integer.
        behind: dict[int, int] = {}
        for k, operation in enumerate(program.operations):
            if not self.plain[k]:
                continue
            if known.issuperset(operation.inputs):
                known.update(operation.outputs)
                continue
            price = cost(operation, [program.avals[i] for i in operation.inputs])
            rounds = operation.primitive.name in ROUNDING or (
                price is not None and rounded.intersection(operation.inputs)
            )
            cone = functools.reduce(
                lambda bits, i: bits | behind.get(i, 0),
                operation.inputs,
                (2 ** min(price or 0, MOST_COST) - 1) << MOST_COST * k,
            )
            for i in operation.outputs:
                real = jnp.issubdtype(program.avals[i].dtype, jnp.floating)
                worthwhile = price and cone.bit_count() >= _WORTH_STORING
                if uses[i] > 1 and real and (worthwhile or (rounds and i in compared)):
                    forced.add(i)
                elif rounds:
                    rounded.add(i)
                if i in forced or i in self.exported or (price is None and uses[i] > 1):
                    stored.add(i)
                else:
                    behind[i] = cone
        return stored, forced

    def run(self, *arguments: Any) -> Sequence[Any]:
        """Evaluate the program."""
        program = self.program
        values = {i: x for i, x in zip(program.inputs, arguments, strict=True) if i not in program.constants}
        widest = max((program.avals[i].size for i in self.stored - self.exported), default=0)
        anchor = next(iter(values)) if values and _KERNELS and widest < _WIDE else None
        pending: list[int] = []

        def flush(needed: Sequence[int], place: int) -> None:
            wanted = [i for i in pending if i in self.exported or self.last.get(i, 0) > place]
            wanted = [*dict.fromkeys([*wanted, *(i for i in needed if i not in values)])]
            values.update(zip(wanted, self._kernel(wanted, values, anchor), strict=True))
            pending.clear()

        for k, operation in enumerate(program.operations):
            if self.plain[k]:
                pending += [i for i in operation.outputs if i in self.stored]
                if len(pending) >= _STORED_IN_A_KERNEL:
                    flush((), k)
                continue
            if any(i not in values for i in operation.inputs):
                flush(operation.inputs, k)
            operands = [values[i] for i in operation.inputs]
            if anchor is None and operation.primitive.name in CONTROL:
                operands = _opaque(operands)
            results = apply(operation.with_bodies(_body), operands)
            values |= dict(zip(operation.outputs, results, strict=True))
        flush(program.outputs, len(program.operations))
        outputs = [values[i] for i in program.outputs]
        return outputs if anchor is not None else _opaque(outputs)

    def _kernel(self, wanted: Sequence[int], values: dict[int, Any], anchor: int | None) -> Sequence[Any]:
        """Compute `wanted` from `values`. With an `anchor`, a value that is never constant, do it in one kernel."""
        program, places, given, stack = self.program, set(), {}, list(wanted)
        while stack:
            i = stack.pop()
            if i in program.constants:
                continue
            if i in values:
                given[i] = values[i]
            elif self.source[i] not in places:
                places.add(self.source[i])
                stack += program.operations[self.source[i]].inputs

        def compute(given: dict[int, Any]) -> list[Any]:
            local = program.constants | given
            for operation in (program.operations[k] for k in sorted(places)):
                results = apply(operation, [local[i] for i in operation.inputs])
                local |= {
                    i: _store(x) if i in self.forced else x for i, x in zip(operation.outputs, results, strict=True)
                }
            return [local[i] for i in wanted]

        if anchor is None or not wanted:
            return compute(given)

        @jax.jit
        def kernel(given: dict[int, Any]) -> tuple[Any, list[Any]]:
            # Simplification must not leave an argument unused either, so one result reads them all.
            firsts = (lax.reshape(lax.slice(x, [0] * x.ndim, [1] * x.ndim), ()) for x in given.values())
            witness = functools.reduce(lax.add, (lax.convert_element_type(x, jnp.float32) for x in firsts))
            return lax.optimization_barrier((witness, compute(given)))

        results = kernel(given | {anchor: values[anchor]})[1]
        return [set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false"), *results[1:]]


def _body(closed: ClosedJaxpr) -> ClosedJaxpr:
    return jax.make_jaxpr(_Layout(closed).run)(*closed.in_avals)


def _store(x: Any) -> Any:
    """Divide by a 1 that XLA does not see through, so that it computes `x` once. LLVM removes the division."""
    return lax.div(x, lax.select(lax.lt(x, x), lax.full_like(x, 2), lax.full_like(x, 1)))


def _opaque(arguments: Sequence[Any]) -> Sequence[Any]:
    """Hide any constants from XLA, by passing them through a loop that it cannot tell runs only once."""

    def once(carry: Any) -> Any:
        again, values = jax.jit(lambda values: lax.optimization_barrier((jnp.asarray(False), values)))(carry[1])
        return set_xla_metadata(again, inlineable="false"), values

    if not (_KERNELS and arguments):
        return arguments
    return lax.while_loop(lambda carry: carry[0], once, (jnp.asarray(True), list(arguments)))[1]
