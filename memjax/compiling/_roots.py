"""Roots whose slope at zero is zero.

`sqrt(maximum(x, 0))` and the norm of a velocity at rest are finite, but their derivative is zero times infinity.
One such point among a Gaussian's would turn the whole gradient into NaN.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, primitives
from jaxtyping import Array

from memjax.compiling._tracing import rewritten, run, trace

_ROOTS = {"sqrt": jax.lax.sqrt, "pow": jax.lax.pow}


def with_flat_roots(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call a function, in which a root or a fractional power then has no slope at zero."""
    jaxpr, constants, _ = trace(function, *arguments)
    return run(rewritten(ClosedJaxpr(jaxpr, constants), _flattened).jaxpr, constants, *jax.tree.leaves(arguments))[0]


def _flattened(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in _ROOTS:
        return equation
    call = jax.make_jaxpr(functools.partial(_flat, _ROOTS[equation.primitive.name]))(*(x.aval for x in equation.invars))
    return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": call})


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flat(root: Callable[..., Array], *operands: Array) -> Array:
    return root(*operands)


@_flat.defjvp
def _flat_jvp(root: Callable[..., Array], operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    base, *rest = operands
    tangent = jax.jvp(root, (jnp.where(base == 0, 1, base), *rest), tuple(tangents))[1]
    return _flat(root, *operands), jnp.where(base == 0, 0, tangent)
