"""Steps that are short enough for whatever depends on the time. A system that does not pays nothing."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, root
from memjax.compiling._dependence import depends
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.model._guards import AbstractGuard, Rate

# A feature is found if it lasts 1/20 of an interval, because probes are a little closer than that.
_PROBES = 24
# What a step may get wrong by ignoring the part that is no parabola: in deviations of the mean, in the relative
# variance, and in the expected number of spontaneous jumps.
_TOLERANCE = 2e-3
# The same for a guard's place, in deviations. That only decides when the flux is looked for.
_GUARD_TOLERANCE = 0.05
# A guard this many deviations beyond the probes, which are one out, takes no mass.
_REACH = 4.0
# The shortest part that is probed is 2^-15 of the interval: a switch within it has next to no effect.
_HALVINGS = 16
# Units in the last place that a user's function may lose.
_ROUNDING = 16
# A guard out of reach may miss its parabola by this share of the room that is left, and still be out of reach.
_ROOM = 0.25
# A sheet of this weight shows in no result.
_SWEPT = 1e-6


def varies(dynamics: Dynamics) -> bool:
    """Tell whether the drift, the diffusion, a guard or a rate of a mode can depend on the time."""

    def everything(s: Scalar, x: Vector = dynamics.scale) -> list[Array]:
        triggers = [jump.trigger for jump in dynamics.jumps]
        levels = [dynamics.level(guard, s, x) for guard in triggers if isinstance(guard, AbstractGuard)]
        rates = [dynamics.intensity(rate, s, x) for rate in triggers if isinstance(rate, Rate)]
        return [dynamics.velocity(s, x), dynamics.noise(s, x), *levels, *rates]

    return depends(everything, jnp.zeros_like(dynamics.span))


def longest_step(dynamics: Dynamics) -> Scalar:
    """Give a step, in the user's time, that respects `max_step` and has an end within every feature."""
    modes = map(dynamics.within, range(len(dynamics.modes)))
    longest = dynamics.span / (_PROBES if any(map(varies, modes)) else 1)
    return jax.lax.stop_gradient(longest if dynamics.max_step is None else jnp.minimum(longest, dynamics.max_step))


def feature_limit(dynamics: Dynamics, mass: Mass) -> Scalar:
    """Give the longest part of the interval over which whatever depends on the time is close to a parabola in it.

    Parts of half the length of each other are probed at points across the sheet. The limit is continuous in the
    parameters, and closes in on a switch, such as the edge of a pulse, in a few steps.
    """
    dtype, std = mass.mean.dtype, root(diagonal(mass.cov))
    offsets = jnp.diag(std)
    points = mass.mean[None] + jnp.concatenate([offsets, -offsets, 0 * offsets[:1]])
    times = np.linspace(0, 1, _PROBES + 1)
    basis = np.vander(times, 3)
    unexplained = jnp.asarray(np.eye(len(times)) - basis @ np.linalg.pinv(basis), dtype)

    def limit(length: Scalar) -> Scalar:
        def probe(function: Callable[[Scalar, Vector], Array]) -> tuple[Array, Array]:
            """Give the values at each time and point, and the most that they miss a parabola by."""
            values = jax.vmap(jax.vmap(function, (None, 0)), (0, None))(length * times.astype(dtype), points)
            rounding = _ROUNDING * jnp.finfo(dtype).eps * jnp.max(jnp.abs(values), 0)
            misses = jnp.max(jnp.abs(dot(unexplained, values - values[:1])), 0) - rounding
            return values, jnp.max(jnp.where(misses > 0, misses, 0), 0)

        noises, noise_miss = probe(lambda s, x: diagonal(dynamics.noise(s, x)))
        variance = std**2 + length * jnp.mean(noises, (0, 1))
        errors = [
            jnp.max(length * probe(dynamics.velocity)[1] / (_TOLERANCE * root(variance) + TINY)),
            jnp.max(length * noise_miss / (_TOLERANCE * variance + TINY**2)),
        ]
        for trigger in (jump.trigger for jump in dynamics.jumps):
            if isinstance(trigger, Rate):
                errors.append(length * probe(functools.partial(dynamics.intensity, trigger))[1] / _TOLERANCE)
            elif isinstance(trigger, AbstractGuard):
                distances, miss = probe(functools.partial(dynamics.distance, trigger))
                normal = jnp.abs(dynamics.normal(trigger, 0.0, mass.mean))
                width, travel = (
                    dot(normal, root(variance)),
                    length * dot(normal, jnp.abs(dynamics.velocity(0.0, mass.mean))),
                )
                # A guard that stays out of reach may move as it likes.
                room = jnp.maximum(jnp.min(distances) - _REACH * width - 2 * travel, 0)
                # A sheet that a guard has swept away is left with no width, and needs only the outline of its motion.
                width += jnp.ptp(distances[:, -1]) * _SWEPT / (_SWEPT + mass.weight)
                errors.append(miss / (_GUARD_TOLERANCE * width + _ROOM * room + TINY))
        worst = jnp.max(jnp.stack(errors))
        return jnp.where(worst > TINY, length * jnp.maximum(1 / (root(worst) + TINY), 0.5), 1)

    return jnp.minimum(jnp.min(jax.vmap(limit)(jnp.asarray(0.5 ** np.arange(_HALVINGS), dtype))), 1)
