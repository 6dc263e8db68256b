"""Where a model bends across a sheet, which is where its parts are split (Kulik and LeGrand, arXiv 2412.00343)."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, dot, principal, ramp, resolution, root, sandwich
from memjax.compiling._dependence import is_curved
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, normalise
from memjax.filtering.closed_form._flow_limit import STRETCH, turning_limit
from memjax.model._guards import AbstractGuard
from memjax.model._hybrid import Jump

Map = Callable[[Vector], Array]

# A split has to come before the jump. So the guard is looked for this many intervals ahead, at these shares of that
# time, of which the later half counts ever less. Its bend counts once the sheet has this chance to meet it.
_AHEAD, _TIMES, _LIKELY = 3.0, np.linspace(0, 1, 9), 0.4
_FORESEEN = 0.25  # the weight of a jump's bend beside the drift's, since several substeps see the same jump coming
_LOGIT = 1.7  # the logistic function of this many times a clearance is its normal probability, to 0.01
_GRAZING = 2.0  # under this many deviations of the speed toward a guard, a shift of the jump's time counts ever less


def _is_bent(dynamics: Dynamics, jump: Jump, x: Vector) -> bool:
    """Tell whether a jump has a guard, and that or its reset is not affine."""
    guard = jump.trigger
    return isinstance(guard, AbstractGuard) and (
        is_curved(lambda x: guard.level(*dynamics.arguments(1.0, x)), x)
        or is_curved(functools.partial(dynamics.land, jump, 1.0), x)
    )


def bends_anywhere(dynamics: Dynamics, x: Vector) -> bool:
    """Tell whether any drift, guard or reset of the system is curved."""
    return any(
        is_curved(functools.partial(mode.velocity, 0.0), x) or any(_is_bent(mode, jump, x) for jump in mode.jumps)
        for mode in map(dynamics.within, range(len(dynamics.modes)))
    )


def curvature(function: Map, sheet: Mass, deviations: Array) -> Matrix:
    """Sum `H P H` over the Hessians `H` of a function's outputs, each in units of its `deviations`."""
    hessians = jax.jacfwd(jax.jacfwd(function))(sheet.mean) / deviations[:, None, None]
    return jax.vmap(lambda hessian: sandwich(hessian, sheet.cov))(hessians).sum(0)


def bend_of(dynamics: Dynamics, interval: Scalar, sheet: Mass) -> Matrix:
    """Add up the curvatures of a mode's drift and coming jumps, each in units of the deviation of its own output.

    The unit of time is the substep that has just ended, and `interval` the time between samples in the user's units.
    """
    x, cov = sheet.mean, sheet.cov

    total, drift = jnp.zeros_like(cov), functools.partial(dynamics.velocity, 1.0)
    if is_curved(drift, x):
        total += curvature(drift, sheet, root(diagonal(cov + dynamics.noise(1.0, x))) + resolution(x))
    for jump in dynamics.jumps:
        if _is_bent(dynamics, jump, x):
            chance, outcome = _next_jump(dynamics.next(interval * _AHEAD), jump, sheet)
            slope = jax.jacfwd(outcome)(x)
            # A state that the guard pins down has no spread left, so the spread that it had counts too.
            variances = diagonal(sandwich(slope, cov)) + jnp.append(diagonal(cov), 0)
            deviations = root(variances) + dot(jnp.abs(slope), resolution(x)) + TINY
            total += _FORESEEN * ramp(chance, 0, _LIKELY) * curvature(outcome, sheet, deviations)
    return total


def _next_jump(dynamics: Dynamics, jump: Jump, sheet: Mass) -> tuple[Scalar, Map]:
    """Give the chance that a sheet soon meets a guard, and a map from the state now to the level and the reset then.

    The reset is taken where each state reaches the guard, by the discontinuity mapping (di Bernardo et al., 2008). So a
    spread that only shifts the time of the jump counts too: the height of a spinning body sets its angle at impact.
    """
    (_, x, cov, _), guard = sheet, cast(AbstractGuard, jump.trigger)
    drift, slope = dynamics.velocity(0.0, x), dynamics.jacobian(0.0, x)

    def flow(s: Scalar, y: Vector) -> Vector:
        velocity = drift + dot(slope, y - x)
        return y + s * (velocity + s * dot(slope, velocity) / 2)

    def level(s: Scalar, y: Vector) -> Scalar:
        return guard.level(*dynamics.arguments(s, flow(s, y)))

    def behind(s: Scalar) -> Scalar:
        value, normal = jax.value_and_grad(level, 1)(s, x)
        return jax.nn.sigmoid(-_LOGIT * value / (root(dot(normal, dot(cov, normal))) + TINY))

    times, reach = jnp.asarray(_TIMES, x.dtype), jnp.minimum(1.0, STRETCH * turning_limit(slope))
    middles = (times[1:] + times[:-1]) / 2
    chance, shares = normalise(jnp.maximum(jnp.diff(jax.vmap(behind)(reach * times)), 0) * ramp(middles, 1, 0.5))
    s = reach * dot(shares, middles)
    speed, tilt = jax.value_and_grad(lambda y: jax.grad(level)(s, y))(x)
    delay = -jax.grad(level, 1)(s, x) * speed / (speed**2 + _GRAZING**2 * dot(tilt, dot(cov, tilt)) + TINY**2)
    return chance, lambda y: jnp.append(dynamics.land(jump, s, flow(s + dot(delay, y - x), y)), level(s, y))


def direction_of(bend: Matrix, cov: Matrix) -> Float[Array, " state"]:
    """Give the direction that bends most, scaled so that a variance along it is the error of linearising across it."""
    direction = principal(dot(bend, cov))
    direction = dot(bend, dot(cov, direction)) / (root(dot(direction, dot(cov, direction))) + TINY)
    size = root(dot(direction, dot(cov, direction)))
    return direction / (size + TINY) * root(root(size / 2))
