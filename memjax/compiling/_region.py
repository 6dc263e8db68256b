"""A call that stays whole under `vmap` and differentiation, so that it can be laid out when it is compiled."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, primitives
from jax.interpreters import ad, batching, mlir, partial_eval

from memjax._arrays import is_outermost, is_traced
from memjax.compiling._batches import Axes, mapped, one_by_one
from memjax.compiling._cache import cache_folder, repairing
from memjax.compiling._cpu import laid_out
from memjax.compiling._effort import BRIEFLY, QUICKLY, Effort, lean_tracing
from memjax.compiling._flat import flattened
from memjax.compiling._gpu import on_gpu
from memjax.compiling._loop import forward_only
from memjax.compiling._meshes import lowered_plainly, plain, sharded_alike, varying_like, without_mesh
from memjax.compiling._store import kept
from memjax.compiling._tracing import Function, put, rewritten, run, trace, uses

# A region leans on the internals of JAX and XLA. From this release of JAX on, it is a plain call.
_UNTESTED = (0, 13)
# Derivatives in up to this many numbers are taken forwards. Each costs one to three runs, the reverse pass eight.
_FEW = 4

# `program` is for one member of a batch, and `axes` says which arguments have a leading axis of members.
_region_p = Primitive("memjax_region")
_region_p.multiple_results = True


def region(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of pytrees of arrays, which may close over others. On a CPU it is compiled by `laid_out`."""
    if jax.__version_info__ >= _UNTESTED:
        _warn_of_no_layout()
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def plainly(flat: Callable[..., Any], inputs: Sequence[Any]) -> tuple[ClosedJaxpr, Any]:
        with without_mesh(), lean_tracing():
            return jax.make_jaxpr(flat, return_shape=True)(*(plain(jax.typeof(x)) for x in inputs))

    closed, shapes = plainly(lambda *xs: function(*structure.unflatten(xs)), leaves)
    if closed.effects:
        return function(*arguments)
    # Readings and records give more than most of their callers use, and every later pass would walk through it.
    used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
    closed = ClosedJaxpr(used, closed.consts)
    program, traced = closed, [i for i, const in enumerate(closed.consts) if is_traced(const)]
    inputs = [*_at(closed.consts, traced), *leaves]
    if traced:
        program = plainly(
            lambda *xs: run(closed.jaxpr, put(closed.consts, traced, xs[: len(traced)]), *xs[len(traced) :]), inputs
        )[0]
    if not jax.sharding.get_abstract_mesh().empty:
        types = [jax.typeof(x) for x in inputs]
        inputs = [varying_like(x, types) for x in inputs]
    outputs = _region_p.bind(*inputs, program=program, axes=(None,) * len(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@functools.cache
def _warn_of_no_layout() -> None:
    if jax.default_backend() == "cpu":
        warnings.warn(
            f"memjax's speed-up for CPUs is untested with JAX {jax.__version__} and is off, so filters run several "
            f"times slower. Upgrade memjax, or install 'jax<{_UNTESTED[0]}.{_UNTESTED[1]}'.",
            RuntimeWarning,
            stacklevel=1,
        )


def compiled(function: Function, outline: Callable[..., Any] | None = None, *, brief: bool = False) -> Function:
    """Compile a function of pytrees as one region, and only as hard as its work needs. It returns arrays alone.

    With an `outline`, as `_store.py` describes it, the traced program is kept in JAX's cache folder. A `brief` function
    has too little work ever to repay a layout or the optimiser.
    """

    def call(static: Any, arrays: list[Any]) -> Any:
        structure, others, keeping = static

        def merged(function: Callable[..., Any], arrays: list[Any]) -> Any:
            return function(*structure.unflatten([b if a is None else a for a, b in zip(arrays, others, strict=True)]))

        program = functools.partial(merged, function)
        program = program if brief else functools.partial(region, program)
        if keeping and outline:
            program = kept(program, functools.partial(merged, outline), function.__name__, arrays)
        return program(arrays)

    call.__name__ = call.__qualname__ = function.__name__
    options = None, BRIEFLY if brief else QUICKLY
    optimised, quick = (jax.jit(call, static_argnums=0, compiler_options=each) for each in options)
    efforts: dict[Any, Effort] = {}

    @functools.wraps(function)
    def whole(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple([leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)])
        # Only outside all transforms can a call choose how it is compiled, and do without derivatives.
        if not is_outermost():
            return optimised((structure, others, False), arrays)
        on_cpu = jax.default_backend() == "cpu"
        static = structure, others, bool(outline and cache_folder() and (on_cpu or _on_default_device(arrays)))
        if not on_cpu:
            return optimised(static, arrays)
        shapes = tuple([array.shape for array in arrays if array is not None])
        if (effort := efforts.get(key := (static, shapes))) is None:
            effort = efforts[key] = Effort(quick.trace(static, arrays).jaxpr.jaxpr)
        # The longest axis is that of time, in any job that is long.
        short = brief or effort.is_short(max(itertools.chain([1], *shapes)))
        with contextlib.nullcontext() if effort.has_run(short) else repairing():
            return (quick if short else optimised)(static, arrays)

    return cast(Function, whole)


def _on_default_device(arrays: list[Any]) -> bool:
    places = {device for array in arrays if isinstance(array, jax.Array) for device in array.devices()}
    return places <= {jax.local_devices()[0]} and cast(Any, jax.config).jax_default_device is None


class NoForwardMode(TypeError):
    """A function has a `custom_vjp`, and so only a reverse mode."""


def along(function: Callable[[Any], Any], point: Any, direction: Any) -> tuple[Any, Any]:
    """Compute what `jax.jvp` does, as one region whose loops carry the tangent along. It has no reverse mode."""

    def opened(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive is not _region_p or 0 in equation.params["axes"]:
            return equation
        return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": equation.params["program"]})

    def pushed(point: Any, direction: Any) -> Any:
        jaxpr, constants, structure = trace(function, point)
        if uses(jaxpr, primitives.custom_vjp_call_p):
            raise NoForwardMode
        program = forward_only(rewritten(ClosedJaxpr(jaxpr, constants), opened))
        pair = jax.jvp(functools.partial(_run, program), jax.tree.leaves(point), jax.tree.leaves(direction))
        # The tangent of an integer is no array that a program can return.
        real = [x if x.dtype != jax.dtypes.float0 else None for x in pair[1]]
        return structure.unflatten(pair[0]), structure.unflatten(real)

    return region(pushed, point, direction)


def _run(program: ClosedJaxpr, *arguments: Any) -> list[Any]:
    return run(program.jaxpr, program.consts, *arguments)


def _restricted(program: ClosedJaxpr, arguments: Sequence[Any], varied: Sequence[int]) -> Callable[..., list[Any]]:
    return lambda *some: _run(program, *put(arguments, varied, some))


def _whole(*arguments: Any, program: ClosedJaxpr, axes: Axes) -> list[Any]:
    return mapped(functools.partial(_run, program), axes)(*arguments)


def _on_cpu(*arguments: Any, program: ClosedJaxpr, axes: Axes) -> Sequence[Any]:
    return one_by_one(laid_out(program), axes, arguments)


def _side_by_side(*arguments: Any, program: ClosedJaxpr, axes: Axes) -> Sequence[Any]:
    return mapped(flattened(program), axes)(*arguments) if 0 in axes else _run(program, *arguments)


def _shapes(*avals: Any, program: ClosedJaxpr, axes: Axes) -> Sequence[Any]:
    if 0 not in axes and jax.sharding.get_abstract_mesh().empty:
        return program.out_avals

    def blank(*_: Any) -> list[Any]:
        types = (ShapedArray(aval.shape, aval.dtype, aval.weak_type) for aval in program.out_avals)
        return [varying_like(ad.zeros_like_aval(aval), avals) for aval in types]

    return jax.make_jaxpr(mapped(blank, axes))(*avals).out_avals


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: ClosedJaxpr, axes: Axes) -> Any:
    varied = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero and t.dtype != jax.dtypes.float0]
    real = [i for i, x in enumerate(program.out_avals) if jnp.issubdtype(x.dtype, jnp.floating)]

    few = 0 < sum(program.in_avals[i].size for i in varied) <= _FEW
    push = _by_columns if few and not uses(program.jaxpr, primitives.custom_vjp_call_p) else _linearised

    def member(*values: Any) -> Any:
        return push(program, values[: len(axes)], varied, values[len(axes) :], real)

    outputs, moved = mapped(member, (*axes, *_at(axes, varied)))(*primals, *_at(tangents, varied))
    return outputs, put([ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs], real, moved)


def _linearised(
    program: ClosedJaxpr, point: Sequence[Any], varied: list[int], directions: Sequence[Any], real: list[int]
) -> tuple[list[Any], list[Any]]:
    """Give a program's results, and the tangents of the `real` ones from a second region, which can be transposed."""
    outputs, linear = region(
        lambda point: jax.linearize(_restricted(program, point, varied), *_at(point, varied)), point
    )
    return outputs, region(lambda linear, directions: _at(linear(*directions), real), linear, directions)


def _by_columns(
    program: ClosedJaxpr, point: Sequence[Any], varied: list[int], directions: Sequence[Any], real: list[int]
) -> tuple[list[Any], list[Any]]:
    """Give the same from the whole Jacobian, found in one forward pass. Only the product with it is transposed."""
    ends = np.cumsum([program.in_avals[i].size for i in varied])
    blocks = zip(np.split(np.eye(ends[-1]), ends[:-1], 1), _at(program.in_avals, varied), strict=True)
    basis = [block.reshape(ends[-1], *aval.shape).astype(aval.dtype) for block, aval in blocks]

    def column(point: Sequence[Any], direction: list[Any]) -> Any:
        outputs, tangents = jax.jvp(_restricted(forward_only(program), point, varied), _at(point, varied), direction)
        return outputs, _at(tangents, real)

    outputs, columns = region(lambda point: jax.vmap(column, (None, 0), (None, 0))(point, basis), point)

    def combined(columns: Any) -> Any:
        weights = jnp.concatenate([jnp.ravel(each).astype(columns.dtype) for each in directions])
        return jnp.tensordot(weights, columns, 1, precision="highest")

    return outputs, [combined(each) for each in columns]


def _transpose(cotangents: Sequence[Any], *arguments: Any, program: ClosedJaxpr, axes: Axes) -> list[Any]:
    varied = [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)]
    given = [i for i, c in enumerate(cotangents) if type(c) is not ad.Zero]
    nothing = [None] * len(arguments)

    def pull(pulls: list[Any], *known: Any) -> Any:
        function = _restricted(program, known, varied)
        transposed = jax.linear_transpose(lambda *some: _at(function(*some), given), *_at(program.in_avals, varied))
        try:
            return transposed(pulls)
        except ValueError as error:
            if "Reverse-mode differentiation" not in str(error):
                raise
            raise NotImplementedError(
                f"In more than {_FEW} numbers, the filter's loops take reverse mode once. For second derivatives use "
                "`jax.hessian`, or `jax.jvp` of `jax.grad`."
            ) from error

    if not given:
        return nothing
    known = put(arguments, varied, _at(nothing, varied))
    pulled = mapped(functools.partial(region, pull), (0 if 0 in axes else None, *axes))(_at(cotangents, given), *known)
    shared = [0 in axes and axes[i] is None for i in varied]
    return put(nothing, varied, [x.sum(0) if total else x for x, total in zip(pulled, shared, strict=True)])


def _at(values: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [values[i] for i in places]


def _batch(arguments: Sequence[Any], places: Sequence[Any], *, program: ClosedJaxpr, axes: Axes) -> Any:
    pairs = list(zip(arguments, places, strict=True))
    arguments = [x if place is None else jnp.moveaxis(x, place, 0) for x, place in pairs]
    arguments = sharded_alike(arguments, [place is not None for place in places])
    outer = tuple(None if place is None else 0 for place in places)

    def trace_member(*member: Any) -> None:
        nonlocal program
        with without_mesh():
            whole = functools.partial(_whole, program=program, axes=axes)
            program = jax.make_jaxpr(whole)(*(plain(jax.typeof(x)) for x in member))

    if 0 in axes:
        # Only the outermost batch is kept apart; an inner one becomes part of the program.
        jax.eval_shape(jax.vmap(trace_member, outer), *arguments)
    outputs = _region_p.bind(*arguments, program=program, axes=outer)
    return outputs, [0] * len(outputs)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop the results that nothing uses, with the work and the arguments that only they need."""
    equation = rest[-1]  # JAX 0.12 passes one more argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    program, axes = equation.params["program"], equation.params["axes"]
    # One batched argument stays, to tell the size of the batch.
    keep = [0 in axes and i == axes.index(0) for i in range(len(axes))]
    jaxpr, needed = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=keep)
    return needed, equation.replace(
        invars=list(itertools.compress(equation.invars, needed)),
        outvars=list(itertools.compress(equation.outvars, used)),
        params={"program": ClosedJaxpr(jaxpr, program.consts), "axes": tuple(itertools.compress(axes, needed))},
    )


def _expand(*arguments: Any, program: ClosedJaxpr, axes: Axes) -> Any:
    """Write out the composite operations, such as `einsum`, that JAX 0.12 keeps whole while it traces."""
    return _region_p.bind(*arguments, program=cast(Any, partial_eval).lower_jaxpr2(program), axes=axes)


def _lower(context: Any, *arguments: Any, on_cpu: bool, **params: Any) -> Any:
    """Lay a program out for the CPU only if its shapes are known, and no batch is spread over devices."""
    avals = context.avals_in
    known = not any(jax.export.is_symbolic_dim(length) for aval in avals for length in aval.shape)
    spread = any(axis is not None for aval in avals for axis in aval.sharding.spec)
    function = _on_cpu if on_cpu and known and not spread else _side_by_side
    function = on_gpu if known and not on_cpu and 0 in params["axes"] else function
    with lean_tracing():
        return lowered_plainly(mlir.lower_fun(function, multiple_results=True))(context, *arguments, **params)


cast(Any, _region_p).to_lojax = _expand
partial_eval.dce_rules[_region_p] = _prune
_region_p.def_impl(_whole)
_region_p.def_abstract_eval(_shapes)
mlir.register_lowering(_region_p, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_region_p, functools.partial(_lower, on_cpu=True), platform="cpu")
ad.primitive_jvps[_region_p] = _jvp
ad.primitive_transposes[_region_p] = _transpose
batching.primitive_batchers[_region_p] = _batch
