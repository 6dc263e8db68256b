"""What a traced function depends on."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import partial_eval
from jaxtyping import Array


def depends(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell from the traced program whether `function` can depend on its argument. It errs towards yes."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def is_affine(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell whether the slope of `function` is the same everywhere. It errs towards no."""
    return not depends(lambda x: jax.jvp(function, (x,), (argument,))[1], argument)


def has_slope(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell whether `function` can have a derivative. One such as `sign` depends on its argument, but has none."""
    return depends(lambda step: jax.jvp(function, (argument,), (step,))[1], argument)


def is_curved(function: Callable[[Array], Any], argument: Array) -> bool:
    """Tell whether `function` can have a second derivative. One such as `abs` has a slope that varies, but none."""
    return has_slope(lambda x: jax.jvp(function, (x,), (argument,))[1], argument)
