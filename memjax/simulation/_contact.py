"""Guards that a path does not simply hit and leave: shared ones, walls that reflect, and switches that chatter."""

from collections.abc import Sequence
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax.model._guards import AbstractGuard
from memjax.model._hybrid import Jump, Mode
from memjax.simulation._crossings import ROUNDING, GuardDerivatives, guard_derivatives, project
from memjax.simulation._step_size import PathStepControl


def same_guard(one: GuardDerivatives, other: GuardDerivatives) -> Bool[Array, ""]:
    """Tell whether two levels have the same value and slope at a point, up to a positive factor."""

    def scaled(near: GuardDerivatives) -> tuple[Array, Array]:
        values = jnp.append(near.normal, near.level)
        errors = (ROUNDING * float(jnp.finfo(values.dtype).eps) * jnp.abs(values)).at[-1].add(near.rounding)
        size = jnp.sum(jnp.abs(values))
        return values / size, errors / size

    (first, first_error), (second, second_error) = scaled(one), scaled(other)
    # An error in the level is also one in the size.
    slack = first_error + second_error + jnp.abs(first) * (first_error[-1] + second_error[-1])
    return jnp.all(jnp.abs(first - second) <= slack)


def reflect(
    mode: Mode, wall: AbstractGuard, t: Array, x: Array, u: Any, start: GuardDerivatives, h: Array, uniform: Array
) -> Float[Array, " n"]:
    """Move the end `x` of a free flight of length `h` to where a reflected one would end.

    By Skorokhod's equation, the wall adds to the level as much as the free flight fell below zero at its lowest. That
    is drawn as the minimum of a Brownian bridge, as in Lepingle, "Euler scheme for reflected stochastic differential
    equations" (1995). The push is along the noise, so that no probability flows through the wall.
    """
    end = guard_derivatives(mode, wall, t, x, u)
    variance = h * jnp.sqrt(start.level_noise) * jnp.sqrt(end.level_noise)
    lowest = (
        start.level + end.level - jnp.hypot(end.level - start.level, jnp.sqrt(-2 * variance * jnp.log(uniform)))
    ) / 2
    return jnp.where(lowest < 0, project(mode, wall, t, x, u, end.level - lowest), x)


def ways_back(modes: Sequence[Mode], source: int, target: int) -> list[Jump]:
    """List the jumps at guards that lead from the mode `target` back to another, `source`."""
    jumps = modes[target].jumps if target != source else ()
    return [jump for jump in jumps if isinstance(jump.trigger, AbstractGuard) and jump.target(target) == source]


def chatter_step(
    modes: Sequence[Mode], source: int, jump: Jump, t: Array, x: Array, u: Any, control: PathStepControl
) -> Float[Array, ""]:
    """Give the length of the steps across a jump's guard if it chatters near `x`, and otherwise infinity.

    A jump chatters if another would undo it at once, and it would then come again at once. Such switches are not solved
    for. Each short step runs in one mode, and the side on which it ends picks the next. That is Euler's method for a
    drift with a discontinuity. It tends to the diffusion if noise crosses the guard (Gyongy and Krylov, "Existence of
    strong solutions for Ito's stochastic equations via approximations", 1996), and else to Filippov's sliding motion.
    """

    def through(mode: Mode, jump: Jump, x: Array) -> tuple[Array, Array]:
        x = project(mode, cast(AbstractGuard, jump.trigger), t, x, u)
        return jump.land(t, x, u, jnp.zeros(jump.noise_size, x.dtype)), jump.allowed(t, x, u)

    here, there, length = modes[source], modes[jump.target(source)], jnp.asarray(jnp.inf, x.dtype)
    for back in ways_back(modes, source, jump.target(source)):
        away, leaves = through(here, jump, x)
        home, returns = through(there, back, away)
        undo = guard_derivatives(there, cast(AbstractGuard, back.trigger), t, away, u)
        redo = guard_derivatives(here, cast(AbstractGuard, jump.trigger), t, home, u)
        chatters = leaves & returns & control.imminent(undo) & control.imminent(redo)
        length = jnp.where(chatters, control.switch_step(undo, redo), length)
    return length
