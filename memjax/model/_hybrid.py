"""The interface of a stochastic hybrid system: modes that flow, and jumps between them."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax.compiling._dependence import depends
from memjax.model._guards import AbstractGuard, At, Field, Rate
from memjax.model._parameters import check_bounds


class Jump(eqx.Module):
    """One way to leave a mode.

    Args:
        trigger: A `Plane` or a `Surface` to reach, a `Rate`, or the times `At`.
        reset: The state after the jump, `reset(t, x, u)`. By default the state stays as it is.
        to: The mode after the jump, counted from 0. By default the mode stays as it is.
        noise_size: For a random reset, the number of standard normal variables that it takes as a vector
            in a fourth argument: `reset(t, x, u, noise)`.
        when: A condition on a guard, as a level `when(t, x, u)`. The jump happens only if the level is positive
            where the state crosses the guard from its living side. Otherwise the state passes through, so it may
            live behind such a guard, and the prior is not cut there. Of several jumps on one guard, the first
            whose condition holds is taken.
    """

    trigger: AbstractGuard | Rate | At
    reset: Callable[..., Any] | None = None
    to: int | None = eqx.field(static=True, default=None, kw_only=True)
    noise_size: int = eqx.field(static=True, default=0, kw_only=True)
    when: Field | None = eqx.field(default=None, kw_only=True)

    def land(
        self, t: Float[Array, ""], x: Float[Array, " state"], u: Any, noise: Float[Array, " noise"]
    ) -> Float[Array, " state"]:
        """Apply the reset to one state."""
        if self.reset is None:
            return x
        after = self.reset(t, x, u, noise) if self.noise_size else self.reset(t, x, u)
        return jnp.asarray(after, x.dtype)

    def allowed(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Bool[Array, ""]:
        """Tell whether the condition, if there is one, holds at one point."""
        return jnp.asarray(True) if self.when is None else jnp.asarray(self.when(t, x, u), x.dtype) > 0

    def target(self, source: int) -> int:
        """Give the mode that this jump leads to from mode `source`."""
        return source if self.to is None else self.to

    def reflects(self, source: int) -> bool:
        """Tell whether this is a reflecting wall of mode `source`: noise crosses it, and the jump changes nothing."""
        diffusive = isinstance(self.trigger, AbstractGuard) and self.trigger.diffusive
        return diffusive and self.reset is None and self.target(source) == source


class Mode(eqx.Module):
    """The flow `dx = drift(t, x, u) dt + diffusion(t, x, u) dW`, in Ito's sense, and its jumps.

    Args:
        drift: Returns one number for each state.
        diffusion: Returns a matrix with a row for each state and a column for each Wiener process. A vector
            gives each state a Wiener process of its own. By default there is no noise.
        jumps: The ways to leave the mode.
    """

    drift: Field
    diffusion: Field | None = None
    jumps: Sequence[Jump] = ()

    @property
    def guards(self) -> list[AbstractGuard]:
        """The triggers that bound the mode, in the order of `jumps`. A guard with a condition does not."""
        return [j.trigger for j in self.jumps if isinstance(j.trigger, AbstractGuard) and j.when is None]

    def velocity(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Float[Array, " state"]:
        """Evaluate the drift at one point."""
        return jnp.asarray(self.drift(t, x, u), x.dtype)

    def loading(self, t: Float[Array, ""], x: Float[Array, " state"], u: Any) -> Float[Array, "state wiener"]:
        """Evaluate the diffusion at one point, always as a matrix."""
        if self.diffusion is None:
            return jnp.zeros((x.shape[0], 1), x.dtype)
        loading = jnp.asarray(self.diffusion(t, x, u), x.dtype)
        return loading[:, None] * jnp.eye(len(loading), dtype=x.dtype) if loading.ndim == 1 else loading


class AbstractSystem(eqx.Module):
    """A stochastic hybrid system. Subclass it, declare the parameters as fields, and write `modes`.

    `state_names` may name the coordinates of the state, for figures, tables and error messages.
    """

    state_names: ClassVar[tuple[str, ...] | None] = None
    # The default number of parts follows a system's form, which cannot tell that a term of the drift is slight.
    _nearly_linear: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_bounds(self, is_schedule)

    @abc.abstractmethod
    def modes(self) -> Sequence[Mode]:
        """List the modes. Their number and structure must not depend on the parameters' values."""


def is_schedule(system: AbstractSystem, name: str) -> bool:
    """Tell whether a parameter gives an `At` its times, one for one, so that NaN may pad it."""
    value = getattr(system, name)

    def times(system: AbstractSystem) -> list[Array]:
        triggers = (jump.trigger for mode in system.modes() for jump in mode.jumps)
        return [each.times for each in triggers if isinstance(each, At) and each.times.size == jnp.size(value)]

    def changed(value: Array) -> list[Array]:
        return times(eqx.tree_at(lambda system: getattr(system, name), system, value))

    return bool(times(system)) and depends(changed, value)
