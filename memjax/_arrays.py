"""Turning what users pass into arrays, and checking values where they are known."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float

Tree = TypeVar("Tree")

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def is_outermost() -> bool:
    """Tell whether the caller is outside all of JAX's transforms."""
    return get_opaque_trace_state() == _OUTERMOST


def is_traced(tree: Any) -> bool:
    """Tell whether any value in `tree` is unknown while tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def eagerly() -> contextlib.AbstractContextManager[Any]:
    """Compute on known values at once, even in `jit`. Not in `shard_map`, which takes no constant of its own mesh."""
    if is_outermost() or jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    return jax.ensure_compile_time_eval()


def computed(function: Callable[..., Any], *arrays: Any) -> Any:
    """Give `function(xp, *arrays)`. For known arrays on one CPU `xp` is NumPy, since JAX would compile each step."""
    known = is_outermost() and not is_traced(arrays) and jax.default_backend() == "cpu"
    if not known or any(isinstance(x, jax.Array) and len(x.devices()) > 1 for x in arrays):
        return function(jnp, *arrays)
    with np.errstate(all="ignore"):
        return as_constant(function(np, *map(np.asarray, arrays)))


def unmasked(value: Any) -> Any:
    """Put NaN where NumPy masks an entry or pandas has `NA`, also inside lists. Anything else is returned as it is."""
    # Whoever holds a value of pandas has imported it.
    pandas = sys.modules.get("pandas")
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else unmasked(item) for item in value]
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, np.nan, value.data) if np.any(value.mask) else value.data
    if pandas is None:
        return value
    if value is pandas.NA:
        return np.nan
    if isinstance(value, np.ndarray | pandas.DataFrame | pandas.Series | pandas.api.extensions.ExtensionArray):
        array = np.asarray(value)
        if array.dtype == object and np.any(missing := pandas.isna(array)):
            return np.where(missing, np.nan, array).astype(float)
    return value


def as_numpy(value: Any, dtype: Any = float) -> np.ndarray:
    """Convert known values to a NumPy array of floats, with NaN for those that are marked as missing."""
    return np.asarray(unmasked(value), dtype)


def as_float(value: Any) -> Float[Array, "..."]:
    """Convert numbers, lists, integer arrays or table columns to JAX's default floating-point type.

    Masked entries and pandas' `NA` become NaN. Known values stay known inside `jit`, so that they can still be checked.
    """
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    return as_constant(as_numpy(value, dtype))


def as_constant(value: Any) -> Array:
    """Copy a known value to JAX, even in `jit`. Outside a mesh this compiles nothing, unlike `jnp.asarray`."""
    if jax.sharding.get_abstract_mesh().empty:
        with jax.core.eval_context():
            return jax.device_put(np.array(value))
    # NaN marks a missing sample, and is no fault for `debug_nans` to report.
    with eagerly(), jax.debug_nans(False):
        return jnp.asarray(value)


def as_argument(value: Any) -> Any:
    """Convert as `as_float` does, for a compiled function. It takes known values sooner from NumPy than from JAX."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(value, float):
        return dtype.type(value)
    return as_float(value) if is_traced(value) else as_numpy(value, dtype)


def floats_to_arrays(tree: Tree) -> Tree:
    """Make every floating-point leaf an array of the default type, so that new values do not recompile."""

    def convert(leaf: Any) -> Any:
        inexact = isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return as_float(leaf) if inexact or isinstance(leaf, float) else leaf

    return jax.tree.map(convert, tree)
