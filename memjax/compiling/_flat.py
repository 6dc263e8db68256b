"""A batch of scans with an inner loop, as one flat loop in which each member keeps its own place.

Under `vmap` the inner loop turns until the slowest member is done, in every step of the scan. The members of a batch
jump at different times, so one of them nearly always needs many substeps. In a flat loop they wait only at the end.
The price is that the rest of the scan's body runs in every turn.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from memjax._trees import select, take
from memjax.compiling._program import Operation, Program, evaluate


def flattened(closed: ClosedJaxpr) -> Callable[..., list[Any]]:
    """Give a function that computes what `closed` does, for use under `vmap`. It is not to be differentiated."""
    program = Program(closed, on_cpu=False)

    def apply(operation: Operation, operands: Sequence[Any]) -> Sequence[Any]:
        if (body := _nested_body(operation)) is None:
            return operation.bind(operands)
        return _flat_scan(body, [*operands], [program.avals[i] for i in operation.outputs], operation.params["length"])

    return lambda *arguments: program.run(arguments, apply)


def _nested_body(operation: Operation) -> Program | None:
    """Give the body of a forward scan with just one inner loop, unless a batch must take that loop's turns together."""
    params = operation.params
    if operation.primitive.name != "scan" or params["reverse"] or params["length"] in (0, 1):
        return None
    body = Program(params["jaxpr"], on_cpu=False)
    loops = [inner for inner in body.operations if inner.primitive.name == "while"]
    if len(loops) != 1:
        return None
    around = body.operations + Program(loops[0].params["cond_jaxpr"], on_cpu=False).operations
    return None if any(inner.primitive.name.startswith("unvmap") for inner in around) else body


def _flat_scan(body: Program, operands: list[Any], results: list[Any], length: int) -> list[Any]:
    """Run a scan with this body, whose results have the types `results`."""
    place = next(k for k, operation in enumerate(body.operations) if operation.primitive.name == "while")
    before, loop, after = body.operations[:place], body.operations[place], body.operations[place + 1 :]
    # What is scanned over, in or out, has one more axis than the body sees.
    carried = sum(whole.ndim == body.avals[i].ndim for whole, i in zip(results, body.outputs, strict=True))
    unscanned = sum(jnp.ndim(x) == body.avals[i].ndim for x, i in zip(operands, body.inputs, strict=True))
    constants, first = operands[: unscanned - carried], operands[unscanned - carried : unscanned]
    series = [jnp.asarray(x) for x in operands[unscanned:]]
    tested, closed_over = loop.params["cond_nconsts"], loop.params["cond_nconsts"] + loop.params["body_nconsts"]

    def turn(state: tuple) -> tuple:
        index, fresh, inner, carry, rows = state
        inputs = [*constants, *carry, *take(series, jnp.minimum(index, length - 1))]
        values = evaluate(before, body.constants | dict(zip(body.inputs, inputs, strict=True)))
        given = [values[i] for i in loop.inputs]

        def going(inner: list[Any]) -> Any:
            return jaxpr_as_fun(loop.params["cond_jaxpr"])(*given[:tested], *inner)[0]

        inner = select(fresh, given[closed_over:], inner)
        inner = select(going(inner), jaxpr_as_fun(loop.params["body_jaxpr"])(*given[tested:closed_over], *inner), inner)
        values = evaluate(after, values | dict(zip(loop.outputs, inner, strict=True)))
        outputs, done = [values[i] for i in body.outputs], ~going(inner) & (index < length)
        # A row is overwritten until its step is done. What a member writes after its last step is dropped.
        rows = [whole.at[index].set(row, mode="drop") for whole, row in zip(rows, outputs[carried:], strict=True)]
        index += done.astype(index.dtype)
        return index, done & (index < length), inner, select(done, outputs[:carried], carry), rows

    inner = [jnp.zeros(body.avals[i].shape, body.avals[i].dtype) for i in loop.outputs]
    rows = [jnp.zeros(aval.shape, aval.dtype) for aval in results[carried:]]
    # One condition for the whole batch spares `vmap` a choice between old and new rows in every turn.
    start = jnp.int32(0), jnp.asarray(True), inner, first, rows
    *_, carry, rows = lax.while_loop(lambda state: eqxi.unvmap_any(state[0] < length), turn, start)
    return [*carry, *rows]
