"""Running a function of one member on a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from memjax.compiling._tracing import put

Axes = tuple[int | None, ...]
"""For each argument, 0 if its first axis counts the members of a batch, and `None` if they share it."""


def mapped(function: Callable[..., Any], axes: Axes) -> Callable[..., Any]:
    """Apply `vmap`, if any argument is batched."""
    return jax.vmap(function, axes) if 0 in axes else function


def one_by_one(function: Callable[..., Sequence[Any]], axes: Axes, arguments: Sequence[Any]) -> Sequence[Any]:
    """Compute what `mapped` does, in a loop over the members.

    Under `vmap` every member takes both sides of each choice, and waits for the slowest. A GPU makes up for that with
    its width; a CPU does not.
    """
    places = [i for i, axis in enumerate(axes) if axis is not None]
    if not places:
        return function(*arguments)
    return jax.lax.map(lambda member: function(*put(arguments, places, member)), [arguments[i] for i in places])
