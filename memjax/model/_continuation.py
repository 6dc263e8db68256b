"""A mode's functions behind its guards.

A Gaussian's points and a trial step both reach a little behind a guard, where the model has no meaning. A polynomial
or a sine goes on smoothly there. But a tank's outflow `sqrt(x)` is no number below its floor, and the exponential of a
neuron's upstroke explodes past its threshold. Such a function keeps the value that it has on the guard.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from memjax.compiling._dependence import forms_of
from memjax.model._guards import Field, Rate
from memjax.model._hybrid import Jump, Mode

_ROUNDINGS = 4  # a state is put this many of its level's rounding errors in front of the guard


def continued(mode: Mode, t: Array, x: Array, u: Any, scale: ArrayLike = 1.0) -> Mode:
    """Give a mode whose drift, diffusion and rates can be read behind its guards. `t, x, u` are any arguments of them.

    Only the states that need it are moved, along the normal in the units `scale`. That is one step of Newton's method,
    which is exact for a plane.
    """

    def held(function: Field) -> Field:
        (form,) = forms_of(lambda x: jnp.asarray(function(t, x, u)), x)
        moves = np.isin(np.arange(len(x)), [*form.fragile])

        def on_guard(t: Array, x: Array, u: Any) -> Any:
            for guard in mode.guards:
                level, normal = jax.value_and_grad(guard.level, 1)(t, x, u)
                least = _ROUNDINGS * jnp.finfo(x.dtype).eps * (jnp.sum(jnp.abs(normal * x)) + jnp.abs(level))
                normal *= scale
                square = jnp.sum(normal**2)
                way = jnp.maximum(least - level, 0) / jnp.where(square > 0, square, 1)
                x += jnp.where(moves, way * normal * scale, 0)
            return function(t, x, u)

        return on_guard if form.fragile else function

    def with_rate(jump: Jump) -> Jump:
        trigger = jump.trigger
        return dataclasses.replace(jump, trigger=Rate(held(trigger.function))) if isinstance(trigger, Rate) else jump

    if not mode.guards:
        return mode
    return Mode(held(mode.drift), mode.diffusion and held(mode.diffusion), list(map(with_rate, mode.jumps)))
