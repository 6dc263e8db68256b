"""What a sample path carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from memjax.simulation._faults import Fault


class PathState(NamedTuple):
    """A path on its way across an interval."""

    x: Float[Array, " n"]
    mode: Int[Array, ""]
    jumps: Int[Array, ""]
    fault: Int[Array, ""]
    """The code of the first `Fault`."""
    step: Float[Array, ""]
    """The length that the flow's error suggests for the next step."""
    left: Float[Array, ""]
    """The time until the interval ends."""
    travel: Float[Array, " n"]
    """How far each coordinate has strayed in this interval: the scale for its errors."""
    blurred: Bool[Array, ""]
    """Whether jumps in this interval came too fast to follow one by one."""

    @classmethod
    def at(cls, x: Float[Array, " n"], mode: Int[ArrayLike, ""], fault: Int[ArrayLike, ""]) -> "PathState":
        """Start a path, with no time to go."""
        step, left = jnp.asarray(jnp.inf, x.dtype), jnp.zeros((), x.dtype)
        mode, fault = jnp.asarray(mode, jnp.int32), jnp.asarray(fault, jnp.int32)
        return cls(x, mode, jnp.int32(0), fault, step, left, jnp.zeros_like(x), jnp.asarray(False))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.fault == 0

    def requiring(self, sound: Bool[ArrayLike, ""], fault: Fault) -> "PathState":
        """Note a fault, unless things are `sound`."""
        return self._replace(fault=fault.unless(sound, self.fault))
