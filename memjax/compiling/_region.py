"""A call that stays whole under `vmap` and differentiation, so that it can be laid out when it is compiled."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from memjax._arrays import is_traced
from memjax.compiling._cpu import laid_out
from memjax.compiling._loop import put
from memjax.compiling._simplify import run, uncollected

Function = TypeVar("Function", bound=Callable[..., Any])

_region_p = Primitive("memjax_region")
_region_p.multiple_results = True


@uncollected()
def region(function: Callable[[], Any]) -> Any:
    """Call `function`, whose inputs are what it closes over. On a CPU it is compiled by `laid_out`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    if closed.effects:
        return function()
    traced = [i for i, const in enumerate(closed.consts) if is_traced(const)]
    inputs = [closed.consts[i] for i in traced]
    program = jax.make_jaxpr(lambda *xs: _run(ClosedJaxpr(closed.jaxpr, put(list(closed.consts), traced, xs))))(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), _region_p.bind(*inputs, program=program))


def compiled(function: Function) -> Function:
    """Compile a function of pytrees, as one region."""

    @functools.wraps(function)
    def whole(*arguments: Any) -> Any:
        return region(lambda: function(*arguments))

    return eqx.filter_jit(whole)  # pyright: ignore[reportReturnType]


def _run(program: ClosedJaxpr, *arguments: Any) -> list[Any]:
    return run(program.jaxpr, program.consts, *arguments)


def _restricted(program: ClosedJaxpr, arguments: Sequence[Any], varied: Sequence[int]) -> Callable[..., list[Any]]:
    return lambda *some: _run(program, *put(list(arguments), varied, some))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: ClosedJaxpr) -> Any:
    varied = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero and t.dtype != jax.dtypes.float0]
    outputs, linear = region(
        lambda: jax.linearize(_restricted(program, primals, varied), *(primals[i] for i in varied))
    )
    real = [i for i, x in enumerate(outputs) if jnp.issubdtype(x.dtype, jnp.floating)]

    def push() -> list[Any]:
        moved = linear(*(tangents[i] for i in varied))
        return [moved[i] for i in real]

    return outputs, put([ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs], real, region(push))


def _transpose(cotangents: Sequence[Any], *arguments: Any, program: ClosedJaxpr) -> list[Any]:
    varied = [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)]
    given = [i for i, c in enumerate(cotangents) if type(c) is not ad.Zero]
    function = _restricted(program, arguments, varied)

    def wanted(*some: Any) -> list[Any]:
        outputs = function(*some)
        return [outputs[i] for i in given]

    transposed = jax.linear_transpose(wanted, *(arguments[i].aval for i in varied))
    return put([None] * len(arguments), varied, region(lambda: transposed([cotangents[i] for i in given])))


def _batch(arguments: Sequence[Any], axes: Sequence[Any], *, program: ClosedJaxpr) -> Any:
    outputs = region(lambda: jax.vmap(lambda *xs: _run(program, *xs), tuple(axes))(*arguments))
    return outputs, [0] * len(outputs)


def _lowering(layout: Callable[[ClosedJaxpr], Callable[..., Any]]) -> Any:
    rule = mlir.lower_fun(lambda *arguments, program: layout(program)(*arguments), multiple_results=True)
    return uncollected()(rule)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop the results that nothing uses, with the work and the arguments that only they need."""
    equation = rest[-1]  # JAX 0.12 passes one more argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    program = equation.params["program"]
    jaxpr, needed = partial_eval.dce_jaxpr(program.jaxpr, used)
    invars, outvars = (
        list(itertools.compress(equation.invars, needed)),
        list(itertools.compress(equation.outvars, used)),
    )
    return needed, equation.replace(
        invars=invars, outvars=outvars, params={"program": ClosedJaxpr(jaxpr, program.consts)}
    )


def _expand(*arguments: Any, program: ClosedJaxpr) -> Any:
    """Write out the composite operations, such as `einsum`, that JAX 0.12 keeps whole while it traces."""
    return _region_p.bind(*arguments, program=cast(Any, partial_eval).lower_jaxpr2(program))


cast(Any, _region_p).to_lojax = _expand
partial_eval.dce_rules[_region_p] = _prune
_region_p.def_impl(lambda *arguments, program: _run(program, *arguments))
_region_p.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_region_p, _lowering(lambda program: lambda *xs: _run(program, *xs)))
mlir.register_lowering(_region_p, _lowering(laid_out), platform="cpu")
ad.primitive_jvps[_region_p] = _jvp
ad.primitive_transposes[_region_p] = _transpose
batching.primitive_batchers[_region_p] = _batch
