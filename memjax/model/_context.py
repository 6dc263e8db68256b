"""Calling the function of a sensor, which may also take the time, the control input and the mode."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax.model._checks import check_indices


def as_pytree(function: Any) -> Any:
    """Wrap a plain function as a pytree with no leaves, so that it can pass through `jax.jit`."""
    return jax.tree_util.Partial(function) if callable(function) and jax.tree_util.all_leaves([function]) else function


def context_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """Give those of `t`, `u` and `mode` that a function names as keyword-only arguments."""
    try:
        named = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
    given = getattr(function, "keywords", {}).keys() | getattr(getattr(function, "func", None), "keywords", {})
    wanted = (name for name in ("t", "u", "mode") if name in named and name not in given)
    return tuple(name for name in wanted if named[name].kind is inspect.Parameter.KEYWORD_ONLY)


def with_context(function: Callable[..., Any], t: Any, u: Any, mode: int) -> Callable[[Any, Any], Any]:
    """Fix what a function names of these, so that it takes its two other arguments alone."""
    values = {"t": t, "u": u, "mode": mode}
    keywords = {name: values[name] for name in context_of(function)}
    return lambda first, x: function(first, x, **keywords)


def called(function: Callable[..., Any], y: Array, x: Array) -> Array:
    """Call a function of a sample and the state. That of a single channel may be written for a row of shape (1,)."""
    try:
        return jnp.asarray(function(y, x))
    except IndexError:
        if jnp.ndim(y):
            raise
        return jnp.asarray(function(jnp.reshape(y, 1), x))


def checked_call(name: str, function: Callable[..., Any], y: Any, x: Any) -> jax.ShapeDtypeStruct:
    """Give the type of what a function returns for such a sample and state, or raise a `ValueError` that names it."""
    y, x = (jax.ShapeDtypeStruct(np.shape(value), jnp.result_type(float)) for value in (y, x))
    call = functools.partial(called, function)
    try:
        found = jax.eval_shape(call, y, x)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"The sensor's `{name}(y, x)` fails for a row of `ys` of shape {y.shape} and a state "
            f"of shape {x.shape}: {error}"
        ) from error
    check_indices(f"The sensor's `{name}`", call, {"y": y, "x": x})
    return found
