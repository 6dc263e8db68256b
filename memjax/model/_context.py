"""Functions of a sensor that may also take the time, the control input and the mode."""

import inspect
from collections.abc import Callable
from typing import Any

import jax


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
