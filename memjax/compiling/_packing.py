"""Loops and choices that pass a few joined arrays, in place of many small ones.

XLA's CPU runtime copies, slices and updates each array in a task of its own. Those tasks take as long as the filter's
arithmetic, and where many are ready at once, it wakes other threads for them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive

_SMALL = 2048  # a larger array takes longer to copy than its task to start, and may be updated in place

call_p = Primitive("memjax_call")
"""A program that is called without being traced again. `Program` inlines it."""
call_p.multiple_results = True
call_p.def_abstract_eval(lambda *_, program: program.out_avals)


class _Packing:
    """Joins the small arrays of each type. Any leading axes that they share beyond their `avals` are kept."""

    def __init__(self, avals: Sequence[Any]) -> None:
        groups: dict[Any, list[int]] = {}
        double = any(aval.dtype == np.float64 for aval in avals)
        for place, aval in enumerate(avals):
            small = 0 < aval.size <= _SMALL and isinstance(aval.dtype, np.dtype)
            # Counts and flags fit into a float64 exactly.
            dtype = np.dtype(float) if double and aval.dtype in (np.int32, np.bool_) else aval.dtype
            groups.setdefault((dtype, None if small else place), []).append(place)
        self._avals, self._groups = avals, groups
        self.joins = len(groups) < len(avals)

    def pack(self, arrays: Sequence[Any]) -> list[Any]:
        def flat(place: int, dtype: Any) -> Any:
            x, aval = arrays[place], self._avals[place]
            return lax.reshape(lax.convert_element_type(x, dtype), (*x.shape[: x.ndim - aval.ndim], aval.size))

        def joined(parts: list[Any]) -> Any:
            return lax.concatenate(parts, parts[0].ndim - 1)

        return [
            joined([flat(place, dtype) for place in places]) if places[1:] else arrays[places[0]]
            for (dtype, _), places in self._groups.items()
        ]

    def unpack(self, packs: Sequence[Any]) -> list[Any]:
        arrays = {}
        for places, pack in zip(self._groups.values(), packs, strict=True):
            ends = itertools.accumulate(self._avals[place].size for place in places)
            for place, end in zip(places, ends, strict=True):
                aval, arrays[place] = self._avals[place], pack
                if places[1:]:
                    part = lax.slice_in_dim(pack, end - aval.size, end, axis=pack.ndim - 1)
                    arrays[place] = lax.convert_element_type(part.reshape(*pack.shape[:-1], *aval.shape), aval.dtype)
        return [arrays[place] for place in range(len(arrays))]


def _call(program: ClosedJaxpr, *arguments: Any) -> list[Any]:
    return call_p.bind(*arguments, program=program)


def packed(equation: JaxprEqn) -> ClosedJaxpr | None:
    """Rewrite a loop or a choice, unless it has nothing to join."""
    inputs, outputs = ([var.aval for var in each] for each in (equation.invars, equation.outvars))
    rule = {"while": _while, "scan": _scan, "cond": _cond}[equation.primitive.name]
    function = rule(equation.params, inputs, outputs)
    return function and jax.make_jaxpr(function)(*inputs)


def _cond(params: dict[str, Any], _: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any] | None:
    results = _Packing(outputs)

    def choice(index: Any, *operands: Any) -> list[Any]:
        branches = [lambda body=body: results.pack(_call(body, *operands)) for body in params["branches"]]
        return results.unpack(lax.switch(index, branches))

    return choice if results.joins else None


def _while(params: dict[str, Any], _: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any] | None:
    state, tested, test = _Packing(outputs), params["cond_nconsts"], params["cond_jaxpr"]

    def loop(*operands: Any) -> list[Any]:
        constants, first = operands[: -len(outputs)], operands[-len(outputs) :]
        last = lax.while_loop(
            lambda packs: _call(test, *constants[:tested], *state.unpack(packs))[0],
            lambda packs: state.pack(_call(params["body_jaxpr"], *constants[tested:], *state.unpack(packs))),
            state.pack(first),
        )
        return state.unpack(last)

    # A loop under `vmap` has a condition for each member.
    return loop if state.joins and not test.out_avals[0].ndim else None


def _scan(params: dict[str, Any], inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any] | None:
    body = params["jaxpr"]
    carried = sum(whole.ndim == one.ndim for whole, one in zip(outputs, body.out_avals, strict=True))
    unscanned = sum(whole.ndim == one.ndim for whole, one in zip(inputs, body.in_avals, strict=True))
    state, given, found = map(_Packing, (body.out_avals[:carried], body.in_avals[unscanned:], body.out_avals[carried:]))

    def loop(*operands: Any) -> list[Any]:
        def step(packs: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = _call(body, *operands[: unscanned - carried], *state.unpack(packs), *given.unpack(row))
            return state.pack(results[:carried]), found.pack(results[carried:])

        first, rows = state.pack(operands[unscanned - carried : unscanned]), given.pack(operands[unscanned:])
        last, rows = lax.scan(step, first, rows, params["length"], params["reverse"], params["unroll"])
        return [*state.unpack(last), *found.unpack(rows)]

    return loop if state.joins or given.joins or found.joins else None
