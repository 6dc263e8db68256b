"""A model with each of the user's functions replaced by a call of it. A stored program is known by this.

It has to show all that a compiled program reads of a system or a sensor.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from memjax.model._context import called
from memjax.model._hybrid import AbstractSystem, Jump, Mode, is_schedule
from memjax.model._parameters import within_bounds


def replaced(module: eqx.Module, **fields: Any) -> Any:
    """Give a module's type and its fields, with some of them replaced."""
    return type(module), list((vars(module) | fields).items())


def outline_system(system: AbstractSystem, t: Any, x: Array, u: Any) -> Any:
    """Call every function of a system at one point."""

    def call(function: Any, *point: Any) -> Any:
        return [jnp.asarray(function(*point))] if callable(function) else function

    def outline_jump(jump: Jump) -> Any:
        own, noise = vars(jump.trigger), [jnp.full(jump.noise_size, x[0])] * bool(jump.noise_size)
        calls = {"function": call(own.get("function"), t, x, u), "offset": call(own.get("offset"), t, u)}
        reset, when = call(jump.reset, t, x, u, *noise), call(jump.when, t, x, u)
        return replaced(jump, trigger=replaced(jump.trigger, **calls), reset=reset, when=when)

    def outline_mode(mode: Mode) -> Any:
        drift, diffusion = call(mode.drift, t, x, u), call(mode.diffusion, t, x, u)
        return replaced(mode, drift=drift, diffusion=diffusion, jumps=list(map(outline_jump, mode.jumps)))

    own = type(system).__name__, system.state_names, system._nearly_linear, within_bounds(system, is_schedule)
    return own, list(map(outline_mode, system.modes()))


def outline_sensor(sensor: Any, modes: int, t: Any, x: Array, u: Any, y: Array | None) -> Any:
    """Call a sensor's function in every mode. A residual is also read with no sample, to tell whether it bends."""
    if sensor is None:
        return None
    name = "residual" if hasattr(sensor, "residual") else "log_density"
    rows = ([] if y is None else [y]) + ([sensor.noise.std] if name == "residual" else [])
    each = [sensor.given(t, u, mode) for mode in range(modes if "mode" in sensor.context else 1)]
    bounded = [within_bounds(own) for own in (sensor, getattr(sensor, name)) if isinstance(own, eqx.Module)]
    calls = [called(getattr(given, name), row, x) for given in each for row in rows]
    return replaced(sensor, draw=None, **{name: calls}), sensor.context, bounded
