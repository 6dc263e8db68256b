"""A while loop that can be differentiated forwards and backwards.

`lax.while_loop` has no reverse mode, a `custom_vjp` has no forward mode, and a masked `scan` pays for its
longest run at every call. The number of substeps between two measurements is usually one and sometimes
hundreds, so the loop's tangent map is a linear primitive here, with its transpose written out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, primitives
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from memjax.compiling._tracing import put, rewritten, run, trace

State = TypeVar("State")
Leaves = list[Any]
Test = Callable[[Any], Bool[Array, ""]]

# The reverse pass stores this many states. Longer loops recompute from the nearest one.
_CHECKPOINTS = 16


def while_loop(active: Test, body: Callable[[State], State], state: State, *, idle: Test | None = None) -> State:
    """Apply `body` while `active` holds. `body` may close over traced values; `active` may not.

    In a batch, `body` also runs on finished members and its result is dropped, so it must stay finite there.

    `idle` tells from its result that a turn threw its work away. That need not be finite: where it is not, the reverse
    pass skips the turn.
    """
    leaves, structure = jax.tree.flatten(state)
    jaxpr, closed_over, _ = trace(lambda flat: body(structure.unflatten(flat)), leaves)

    def step(constants: Leaves, flat: Leaves) -> Leaves:
        return run(jaxpr, constants, *flat)

    def going(flat: Leaves) -> Array:
        return active(structure.unflatten(flat))

    def skipped(flat: Leaves) -> Array | bool:
        return idle is not None and idle(structure.unflatten(flat))

    return structure.unflatten(_differentiable(going, step, skipped, closed_over, leaves))


def forward_only(program: ClosedJaxpr) -> ClosedJaxpr:
    """Make a program's loops plain ones, which carry tangents along in the same turns and have no reverse mode."""

    def plain(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive is not primitives.custom_jvp_call_p:
            return equation
        body = equation.params["call_jaxpr"]
        if body.jaxpr.debug_info.func_name != _differentiable.fun.__name__:
            return equation
        return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": body})

    return rewritten(program, plain)


def _iterate(going: Callable, step: Callable, constants: Leaves, start: Leaves) -> tuple[Leaves, Array]:
    return lax.while_loop(
        lambda carry: going(carry[0]),
        lambda carry: (step(constants, carry[0]), carry[1] + 1),
        (start, jnp.int32(0)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _differentiable(going: Callable, step: Callable, _: Callable, constants: Leaves, start: Leaves) -> Leaves:
    return _iterate(going, step, constants, start)[0]


def _is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def _loop_jvp(
    going: Callable, step: Callable, skipped: Callable, primals: tuple, tangents: tuple
) -> tuple[Leaves, Leaves]:
    constants, start = primals
    split = len(constants)
    varied = [i for i, t in enumerate(tangents[0]) if _is_real(constants[i]) and type(t) is not SymbolicZero]
    real = [i for i, leaf in enumerate(start) if _is_real(leaf)]

    def linearisable(apply: Callable, constants: Leaves, state: Leaves) -> tuple[Callable, tuple]:
        def function(some: Leaves, floats: Leaves) -> tuple[Leaves, Leaves]:
            after = apply(put(constants, varied, some), put(state, real, floats))
            return [after[i] for i in real], after

        return function, ([constants[i] for i in varied], [state[i] for i in real])

    def forward(known: Leaves, linear: Leaves) -> Leaves:
        function, point = linearisable(lambda c, s: _iterate(going, step, c, s)[0], known[:split], known[split:-1])
        return jax.jvp(function, point, (linear[: len(varied)], linear[len(varied) :]), has_aux=True)[1]

    def backward(known: Leaves, cotangents: Leaves) -> Leaves:
        constants = known[:split]

        def masked(constants: Leaves, state: Leaves) -> Leaves:
            go = going(state)
            return [jnp.where(go, new, old) for new, old in zip(step(constants, state), state, strict=True)]

        def pull(state: Leaves, adjoint: tuple[Leaves, Leaves]) -> tuple[Leaves, tuple[Leaves, Leaves]]:
            function, point = linearisable(masked, constants, state)
            _, transposed, after = jax.vjp(function, *point, has_aux=True)
            of_constants, of_state = transposed(adjoint[1])
            earlier = [a + b for a, b in zip(adjoint[0], of_constants, strict=True)], of_state
            skip = skipped(after) & ~jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(earlier)]).all()
            return after, jax.tree.map(functools.partial(jnp.where, skip), adjoint, earlier)

        adjoint = ([jnp.zeros_like(constants[i]) for i in varied], cotangents)
        # One count for the whole batch keeps the checkpoints' indices unbatched.
        count = eqxi.unvmap_max(known[-1])
        adjoint = _reverse(pull, known[split:-1], count, adjoint)
        return adjoint[0] + adjoint[1]

    end, count = _iterate(going, step, constants, start)
    known = [*constants, *start, count]
    linear = [tangents[0][i] for i in varied]
    linear += [jnp.zeros_like(start[i]) if type(tangents[1][i]) is SymbolicZero else tangents[1][i] for i in real]
    moved = _tangent_p.bind(*known, *linear, forward=forward, backward=backward, split=len(known), outputs=len(real))
    return end, put([np.zeros(jnp.shape(leaf), jax.dtypes.float0) for leaf in end], real, moved)


_differentiable.defjvp(_loop_jvp, symbolic_zeros=True)


def _reverse(pull: Callable, start: Leaves, count: Array, adjoint: Any) -> Any:
    """Pull an adjoint back through a loop of `count` steps.

    `pull(state, adjoint)` gives the next state and the earlier adjoint. It also serves to recompute states,
    which wastes its second half but compiles the loop's body once and not twice.
    """
    stride = jnp.maximum(lax.div(count + _CHECKPOINTS - 1, jnp.int32(_CHECKPOINTS)), 1)

    def visit(carry: tuple) -> tuple:
        index, goal, row, stored, adjoint = carry
        after, earlier = pull([lax.dynamic_index_in_dim(s, row, keepdims=False) for s in stored], adjoint)
        arrived = index == goal
        adjoint = jax.tree.map(lambda new, old: jnp.where(arrived, new, old), earlier, adjoint)
        # The row past the last checkpoint holds the states between them.
        row = jnp.where(~arrived & (lax.rem(index + 1, stride) == 0), lax.div(index + 1, stride), _CHECKPOINTS)
        here = row == np.arange(_CHECKPOINTS + 1, dtype=np.int32)
        stored = [jnp.where(here.reshape(-1, *[1] * x.ndim), x[None], s) for s, x in zip(stored, after, strict=True)]
        back = lax.div(goal - 1, stride)
        index, goal, row = (
            jnp.where(arrived, *pair) for pair in ((back * stride, index + 1), (goal - 1, goal), (back, row))
        )
        return index, goal, row, stored, adjoint

    stored = [jnp.broadcast_to(leaf, (_CHECKPOINTS + 1, *jnp.shape(leaf))) for leaf in start]
    zero = jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] >= 0, visit, (zero, count - 1, zero, stored, adjoint))[-1]


# The arguments of the primitive are `split` known values and then the linear ones, of which the last
# `outputs` have the shapes of the results.
_tangent_p = Primitive("loop_tangent")
_tangent_p.multiple_results = True


def _apply(*args: Any, forward: Callable, split: int, **_: Any) -> Leaves:
    return forward(list(args[:split]), list(args[split:]))


def _transpose(cotangents: Leaves, *args: Any, backward: Callable, split: int, **_: Any) -> Leaves:
    pulled = backward(list(args[:split]), [ad.instantiate_zeros(c) for c in cotangents])
    pairs = zip(args[split:], pulled, strict=True)
    return [None] * split + [c if ad.is_undefined_primal(arg) else None for arg, c in pairs]


def _batch(args: Leaves, axes: Leaves, *, forward: Callable, backward: Callable, split: int, outputs: int) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    linear = [batching.bdim_at_front(a, axis, size) for a, axis in zip(args[split:], axes[split:], strict=True)]
    forward, backward = (jax.vmap(f, (list(axes[:split]), 0)) for f in (forward, backward))
    moved = _tangent_p.bind(*args[:split], *linear, forward=forward, backward=backward, split=split, outputs=outputs)
    return moved, [0] * outputs


def _second_order(primals: Leaves, tangents: Leaves, **options: Any) -> Any:
    tangents = [ad.instantiate_zeros(t) for t in tangents]
    return jax.jvp(functools.partial(_apply, **options), tuple(primals), tuple(tangents))


_tangent_p.def_impl(_apply)
_tangent_p.def_abstract_eval(lambda *avals, outputs, **_: list(avals[-outputs:]))
mlir.register_lowering(_tangent_p, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_tangent_p] = _transpose
ad.primitive_jvps[_tangent_p] = _second_order
batching.primitive_batchers[_tangent_p] = _batch
