"""What triggers a jump: reaching a plane or a surface, chance, or the clock."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from memjax._arrays import as_float

Field = Callable[[Array, Array, Any], Any]
"""A function of the time, the state and the control input."""


class AbstractGuard(eqx.Module):
    """A boundary of a mode. The state lives where the level is positive and jumps when it falls to zero."""

    diffusive: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def level(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Float[Array, ""]:
        """Evaluate the guard function at one point."""


class Plane(AbstractGuard):
    """The flat guard `normal . x = offset`. The state lives on the side that `normal` points to.

    Args:
        normal: One number for each state.
        offset: A number, or a function `offset(t, u)` for a guard that moves.
        diffusive: Whether the diffusion has a component along `normal`, so that noise crosses the guard.
    """

    normal: Float[Array, " state"]
    offset: Float[Array, ""] | Callable[[Array, Any], Any]
    diffusive: bool = eqx.field(static=True)

    def __init__(
        self, normal: Any, offset: ArrayLike | Callable[[Array, Any], Any] = 0.0, *, diffusive: bool = False
    ) -> None:
        self.normal = as_float(normal)
        self.offset = offset if callable(offset) else as_float(offset)
        self.diffusive = diffusive

    def level(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Float[Array, ""]:
        offset = self.offset(t, u) if callable(self.offset) else self.offset
        return jnp.sum(self.normal * x) - offset


class Surface(AbstractGuard):
    """The guard `function(t, x, u) = 0`, of any shape. The state lives where `function` is positive.

    Args:
        function: A smooth scalar function whose gradient in `x` does not vanish on the guard.
        diffusive: Whether the diffusion has a component along that gradient.
    """

    function: Field
    diffusive: bool = eqx.field(static=True, default=False, kw_only=True)

    def level(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Float[Array, ""]:
        return jnp.asarray(self.function(t, x, u), x.dtype)


class Rate(eqx.Module):
    """Spontaneous jumps, `function(t, x, u)` of them per unit of time on average."""

    function: Field

    def intensity(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Float[Array, ""]:
        """Evaluate the rate at one point."""
        return jnp.asarray(self.function(t, x, u), x.dtype)


class At(eqx.Module):
    """Jumps at known times, such as doses and scheduled switches.

    Whatever is in the jump's mode at one of the times takes the jump. A jump at a sample's time comes before the
    sample, and one at the prior's time comes after the prior.

    Args:
        times: One time or a vector of them, in any order. They may be parameters, and results are differentiable
            in them. NaN is no jump; it pads a schedule.
    """

    times: Float[Array, " jump"]

    def __init__(self, times: Any) -> None:
        self.times = jnp.atleast_1d(as_float(times))
