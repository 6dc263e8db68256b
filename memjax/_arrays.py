"""Turning what users pass into arrays, and checking values where they are known."""

from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    """Tell whether any value in `tree` is unknown while tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_float(value: Any) -> Float[Array, "..."]:
    """Convert numbers, lists, integer arrays or table columns to JAX's default floating-point type.

    Known values stay known inside `jit`, so that they can still be checked.
    """
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.asarray(value, dtype))


def floats_to_arrays(tree: Tree) -> Tree:
    """Make every floating-point leaf an array of the default type, so that new values do not recompile."""

    def convert(leaf: Any) -> Any:
        inexact = isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return as_float(leaf) if inexact or isinstance(leaf, float) else leaf

    return jax.tree.map(convert, tree)
