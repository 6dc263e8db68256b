"""Fields that can be learned, and their bounds."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from memjax._arrays import as_float, is_traced

Padded = Callable[[Any, str], bool]
"""Tells whether a module's parameter of some name may hold NaN."""


def parameter(default: Any = dataclasses.MISSING, *, lower: float = -math.inf, upper: float = math.inf) -> Any:
    """Declare a field of a module as a floating-point array between `lower` and `upper`, both included.

    A known value outside the bounds is refused, a traced one gets a status, and `fit` stays inside them.
    The default may be a number, a sequence or an array.
    """
    options: dict[str, Any] = {"default": default}
    if type(default).__hash__ is None:  # A dataclass refuses such a default, in case it is changed.
        options = {"default_factory": functools.partial(copy.copy, copy.deepcopy(default))}
    return eqx.field(**options, converter=as_float, metadata={"bounds": (lower, upper)})


def declared_bounds(module: eqx.Module) -> Iterator[tuple[str, float, float]]:
    """List the name and the bounds of each field of `module` that `parameter` declared."""
    for field in dataclasses.fields(module):
        if "bounds" in field.metadata:
            yield field.name, *field.metadata["bounds"]


def check_bounds(module: eqx.Module, padded: Padded = lambda module, name: False) -> None:
    """Raise a `ValueError` for a known parameter that is not finite or is out of its bounds."""
    for name, lower, upper in declared_bounds(module):
        value = getattr(module, name)
        if not is_traced(value):
            value = np.asarray(value)
            holds = np.isfinite(value) & (value >= lower) & (value <= upper)
            if not (holds.all() or (np.all(holds | np.isnan(value)) and padded(module, name))):
                raise ValueError(
                    f"`{name}` of {type(module).__name__} is {value}; use a finite value from {lower:g} to {upper:g}."
                )


def within_bounds(module: eqx.Module, padded: Padded = lambda module, name: False) -> Bool[Array, ""]:
    """Tell whether every declared parameter is within its bounds, traced or not."""
    holds = jnp.asarray(True)
    for name, lower, upper in declared_bounds(module):
        value = getattr(module, name)
        inside = jnp.isfinite(value) & (value >= lower) & (value <= upper)
        holds &= jnp.all(inside | jnp.isnan(value) if padded(module, name) else inside)
    return holds
