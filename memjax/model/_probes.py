"""Finding the mistakes that depend on values, by trying a system at points near the prior.

The points need not be reachable, so a fault is reported only where they agree on it.
"""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from memjax._arrays import is_traced
from memjax.compiling._region import compiled
from memjax.model._guards import AbstractGuard, At, Plane, Rate
from memjax.model._hybrid import AbstractSystem, Jump, Mode, is_schedule
from memjax.model._outline import outline_system
from memjax.model._parameters import check_bounds, within_bounds
from memjax.model._runtime_checks import disarmed, staged

_PROBE_DEVIATIONS = 2.0
_BEHIND_DEVIATIONS = 8.0
_NEWTON_STEPS = 12
# How many units in the last place a level may lose to rounding.
_ROUNDING = 64

Verdicts = dict[str, Bool[Array, ""]]
"""Whether each fault is present, under the message that names it."""


def value_faults(
    system: AbstractSystem, t: Float[ArrayLike, ""], mean: Float[Array, " n"], cov: Float[Array, "n n"], u: Any
) -> Bool[Array, ""]:
    """Tell whether a parameter is out of bounds, or a reset, a guard's noise, a rate or a time is wrong."""
    return _any(_system_verdicts(system, t, mean, cov, u))


def check_values(
    system: AbstractSystem, t: Float[ArrayLike, ""], mean: Float[Array, " n"], cov: Float[Array, "n n"], u: Any
) -> None:
    """Raise a `ValueError` that names what `value_faults` finds. Under `jit`, only bounds are checked."""
    check_bounds(system, is_schedule)
    if not is_traced((system, t, mean, cov, u)):
        _raise_first(_system_verdicts(system, t, mean, cov, u))


def prior_behind(
    system: AbstractSystem,
    t: Float[ArrayLike, ""],
    mean: Float[Array, " n"],
    cov: Float[Array, "n n"],
    weights: Float[Array, " mode"],
    u: Any,
) -> Bool[Array, ""]:
    """Tell whether the prior is over 8 deviations behind a guard of a mode that has weight."""
    return _any(_prior_verdicts(system, t, mean, cov, weights, u))


def check_prior(
    system: AbstractSystem,
    t: Float[ArrayLike, ""],
    mean: Float[Array, " n"],
    cov: Float[Array, "n n"],
    weights: Float[Array, " mode"],
    u: Any,
) -> None:
    """Raise a `ValueError` that names what `prior_behind` finds. Under `jit` it does nothing."""
    if not is_traced((system, t, mean, cov, weights, u)):
        _raise_first(_prior_verdicts(system, t, mean, cov, weights, u))


def _any(verdicts: Verdicts) -> Bool[Array, ""]:
    return jnp.any(jnp.array([False, *verdicts.values()]))


def _raise_first(verdicts: Verdicts) -> None:
    for message, present in verdicts.items():
        if not is_traced(present) and present:
            raise ValueError(message)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def axis_points(mean: Float[Array, " n"], std: Float[Array, " n"]) -> Float[Array, "probe n"]:
    """List the mean, and the points `std` away from it along each axis."""
    size = len(mean)
    offsets = np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    return mean[None] + jnp.asarray(offsets, mean.dtype) * std[None]


def _outline(system: AbstractSystem, t: Any, mean: Array, *rest: Any) -> Any:
    return outline_system(system, jnp.asarray(t, mean.dtype), mean, rest[-1]), t, mean, rest


_compiled = functools.partial(compiled, outline=_outline, brief=True)


@_compiled
@staged()
def _prior_verdicts(system: AbstractSystem, t: Any, mean: Array, cov: Array, weights: Array, u: Any) -> Verdicts:
    system, t, mean, cov, u = _constant((system, jnp.asarray(t, mean.dtype), mean, cov, u))
    verdicts = {}
    for i, mode in enumerate(system.modes()):
        for j, jump in enumerate(disarmed(mode, t, mean, u).jumps):
            if isinstance(guard := jump.trigger, AbstractGuard) and jump.when is None:
                level, normal = jax.value_and_grad(guard.level, 1)(t, mean, u)
                rounding = _ROUNDING * float(jnp.finfo(mean.dtype).eps) * jnp.sum(jnp.abs(normal * mean))
                behind = level < -_BEHIND_DEVIATIONS * jnp.sqrt(normal @ cov @ normal) - rounding
                if not isinstance(guard, Plane):  # A curved guard can be nearer than its tangent plane.
                    star = axis_points(mean, _BEHIND_DEVIATIONS * jnp.sqrt(jnp.diagonal(cov)))
                    behind &= jnp.all(jax.vmap(guard.level, (None, 0, None))(t, star, u) < 0)
                message = (
                    f"The prior lies wholly behind the guard of jump {j} in mode {i} of "
                    f"{type(system).__name__}. The state lives where the guard's level is positive: move the "
                    "prior, start in another mode, or flip the guard's sign."
                )
                verdicts[message] = behind & (weights[i] > 0)
    return verdicts


@_compiled
@staged()
def _system_verdicts(system: AbstractSystem, t: Any, mean: Array, cov: Array, u: Any) -> Verdicts:
    system, t, mean, cov, u = _constant((system, jnp.asarray(t, mean.dtype), mean, cov, u))
    name, std = type(system).__name__, jnp.sqrt(jnp.diagonal(cov))
    modes = [disarmed(mode, t, mean, u) for mode in system.modes()]
    probe = _Probe(t, u, std)
    star = axis_points(mean, _PROBE_DEVIATIONS * std)
    verdicts = {f"A parameter of {name} is not finite or is out of its bounds.": ~within_bounds(system, is_schedule)}
    for i, mode in enumerate(modes):
        for j, jump in enumerate(mode.jumps):
            if isinstance(jump.trigger, At):
                # The state will have moved on by those times, so the prior tells nothing of where it lands.
                found = {_ENDLESS: jnp.any(jnp.isinf(jump.trigger.times))}
            elif jump.reflects(i):
                found = {}
            else:
                found = probe.jump_verdicts(mode, jump, modes[jump.target(i)], jump.target(i) == i, star)
            where = f"jump {j} in mode {i} of {name}"
            verdicts |= {text.format(where=where, to=jump.target(i)): value for text, value in found.items()}
    return verdicts


_ENDLESS = "The times of {where} are infinite; give `At` finite times, or NaN for no jump."
_NEGATIVE = "The rate of {where} is negative near the prior; a rate must be zero or more."
_CROSSED = "Noise crosses the guard of {where}; declare that guard with `diffusive=True`."
_BEHIND = (
    "The reset of {where} lands behind a guard of mode {to}; it must land where the levels of all that "
    "mode's guards are zero or more."
)
_STUCK = (
    "The reset of {where} leaves the state on its guard and still heading behind it, so it would jump "
    "without end; turn the state back, move it, or lead `to` another mode."
)


class _Probe(eqx.Module):
    """Evaluates a system at one time and input, with the prior's deviations as the scale of each state."""

    t: Float[Array, ""]
    u: Any
    std: Float[Array, " n"]

    def jump_verdicts(self, mode: Mode, jump: Jump, target: Mode, loops: bool, star: Array) -> Verdicts:
        """Try one jump from each point of `star`. It `loops` if its target is its own mode."""
        trigger, xs = jump.trigger, star
        if isinstance(trigger, Rate):
            valid = ~jax.vmap(lambda x: self.behind(mode, x, x))(xs)
            rates = jax.vmap(trigger.intensity, (None, 0, None))(self.t, xs, self.u)
            verdicts = {_NEGATIVE: 2 * jnp.sum(valid & (rates < 0)) > jnp.sum(valid)}
            valid &= rates > 0
        else:
            trigger = cast(AbstractGuard, trigger)
            xs, valid = jax.vmap(lambda x: self.project(mode, trigger, x))(star)
            verdicts = {}
            if not trigger.diffusive:
                crossed = jax.vmap(lambda x, start: self.crossed(mode, trigger, x, start))(xs, star)
                verdicts[_CROSSED] = jnp.any(valid & crossed)
                valid &= jax.vmap(lambda x: self.outgoing(mode, trigger, x))(xs)
            valid &= self.allowed(jump, xs)

        def everywhere(fault: Array) -> Array:
            return jnp.any(valid) & jnp.all(fault | ~valid)

        def land(noise: Array) -> Array:
            return jax.vmap(lambda x: jump.land(self.t, x, self.u, jnp.full(jump.noise_size, noise)))(xs)

        landed = jax.vmap(land)(jnp.array([0, -1, 1] if jump.noise_size else [0], xs.dtype))
        behind = jax.vmap(jax.vmap(lambda x, start: self.behind(target, x, start)), (0, None))(landed, star)
        verdicts[_BEHIND] = jnp.any(jax.vmap(everywhere)(behind))
        if loops and isinstance(trigger, AbstractGuard):
            stuck = jax.vmap(
                lambda x, start: (jnp.abs(self.clearance(trigger, x, start)) <= 2) & self.outgoing(mode, trigger, x)
            )(landed[0], star)
            verdicts[_STUCK] = everywhere(stuck & self.allowed(jump, landed[0]))
        return verdicts

    def allowed(self, jump: Jump, xs: Float[Array, "probe n"]) -> Bool[Array, " probe"]:
        """Tell at which points a jump's condition holds."""
        return jax.vmap(lambda x: jump.allowed(self.t, x, self.u))(xs)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.std.dtype).eps)

    def clearance(self, guard: AbstractGuard, x: Array, start: Array) -> Array:
        """Give the level at `x` in units of its rounding error, for a point computed from `start`."""
        level, normal = jax.value_and_grad(guard.level, 1)(self.t, x, self.u)
        scale = jnp.sum(jnp.abs(normal) * (jnp.abs(x) + jnp.abs(start) + self.std))
        return jnp.where(level == 0, 0, level / (_ROUNDING * self.eps * scale))

    def behind(self, mode: Mode, x: Array, start: Array) -> Array:
        """Tell whether `x` is behind any guard of `mode`, beyond rounding."""
        return jnp.any(jnp.array([False, *(self.clearance(guard, x, start) < -2 for guard in mode.guards)]))

    def project(self, mode: Mode, guard: AbstractGuard, start: Array) -> tuple[Array, Array]:
        """Move a point onto `guard` by Newton's method, and tell whether it came to the edge of `mode`."""

        def newton(_: Any, x: Array) -> Array:
            level, normal = jax.value_and_grad(guard.level, 1)(self.t, x, self.u)
            # Known states move only if the guard reads no others.
            std = jnp.where(jnp.any(normal * self.std != 0), self.std, 1)
            return x - level / jnp.sum((normal * std) ** 2) * (normal * std) * std

        x = newton(0, start) if isinstance(guard, Plane) else jax.lax.fori_loop(0, _NEWTON_STEPS, newton, start)
        return x, (jnp.abs(self.clearance(guard, x, start)) <= 1) & ~self.behind(mode, x, start)

    def outgoing(self, mode: Mode, guard: AbstractGuard, x: Array) -> Array:
        """Tell whether the flow lowers the guard's level, beyond rounding."""
        by_time, normal = jax.grad(guard.level, (0, 1))(self.t, x, self.u)
        drift, shifted = mode.velocity(self.t, x, self.u), mode.velocity(self.t, x + self.std, self.u)
        scale = jnp.abs(by_time) + jnp.sum(jnp.abs(normal) * (jnp.abs(drift) + jnp.abs(shifted)))
        return by_time + jnp.sum(normal * drift) < -(self.eps**0.5) * scale

    def crossed(self, mode: Mode, guard: AbstractGuard, x: Array, start: Array) -> Array:
        """Tell whether the noise at `x` has a component along the guard's normal."""
        normal = jax.grad(guard.level, 1)(self.t, x, self.u)
        loading = mode.loading(self.t, x, self.u)
        # Noise that fades at the guard, even like a square root, leaves only a trace of its size at `start`.
        size = jnp.abs(loading) + jnp.abs(mode.loading(self.t, start, self.u))
        return jnp.any(jnp.abs(normal @ loading) > (_ROUNDING * self.eps) ** 0.5 * (jnp.abs(normal) @ size))
