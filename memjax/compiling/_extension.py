"""Roots and logarithms that go on past zero.

The Gaussian of a positive state, such as a population, has a few points below zero, and one NaN among them would spoil
the whole run. So a root is zero there (Lord, Koekkoek and van Dijk, Quantitative Finance 10, 2010), and a logarithm is
that of the size. At zero neither has a slope, which keeps the gradient of `sqrt(maximum(x, 0))` or of a norm finite.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, primitives
from jaxtyping import Array, Bool

from memjax.compiling._dependence import EXTENDED
from memjax.compiling._tracing import rewritten, run, trace, uses

_PARTIAL = lax.sqrt_p, lax.pow_p, lax.log_p, lax.log1p_p


def extended(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call a function with its roots, fractional powers and logarithms extended."""
    jaxpr, constants, _ = trace(function, *arguments)
    return run(rewritten(ClosedJaxpr(jaxpr, constants), _replaced).jaxpr, constants, *jax.tree.leaves(arguments))[0]


def undefined(function: Callable[..., Array], *arguments: Any) -> Bool[Array, ""] | bool:
    """Tell whether a function that `extended` would change is not a number without that."""
    jaxpr, constants, _ = trace(function, *arguments)
    if not any(uses(jaxpr, primitive) for primitive in _PARTIAL):
        return False
    return jnp.isnan(run(jaxpr, *lax.stop_gradient((constants, *jax.tree.leaves(arguments))))[0]).any()


def _replaced(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive not in _PARTIAL or jnp.iscomplexobj(equation.outvars[0].aval):
        return equation
    operation = functools.partial(equation.primitive.bind, **equation.params)

    def total(x: Array, *exponent: Array) -> Array:
        if equation.primitive is lax.log1p_p:
            return operation(jnp.where(x == -1, jnp.finfo(x.dtype).eps - 1, jnp.where(x < -1, -2 - x, x)))
        if equation.primitive is lax.log_p:
            return operation(jnp.where(x == 0, jnp.finfo(x.dtype).tiny, jnp.abs(x)))
        # A whole power of a negative number keeps its sign.
        factor = operation(*lax.stop_gradient((jnp.sign(x), *exponent)))
        return operation(jnp.where(x == 0, 1, jnp.abs(x)), *exponent) * jnp.where(jnp.isnan(factor), 0, factor)

    total.__name__ = EXTENDED + equation.primitive.name
    call = jax.make_jaxpr(jax.jit(total))(*(x.aval for x in equation.invars))
    return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": call})
