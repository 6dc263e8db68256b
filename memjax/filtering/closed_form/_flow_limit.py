"""How long a part may flow before the drift, the guards, the rates or the conditions leave their polynomials."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, fastest_rate, identity, root, sandwich
from memjax._polynomials import derivative, horner
from memjax.compiling._dependence import depends, is_affine
from memjax.compiling._tracing import detached
from memjax.filtering._arrival import quotient
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._flow import is_linear, mean_path
from memjax.filtering.closed_form._level import Level, level_of
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import Jump

STRETCH = 3.0
"""How many times its limit a flow may be followed, roughly but without blowing up."""

BEYOND = 2.0
"""A step longer than the whole interval, so that a limit has room to say that all is well."""

_TURN = 0.6  # the most that a substep may decay or rotate the linearised flow, in e-folds or radians
_NONLINEAR = 0.75  # the share of that for a nonlinear flow, whose Jacobian can grow within the substep
_DEFECT = 0.02  # the most that the mean's path may miss the drift by, in deviations
_GUARD_DEFECT = 0.05  # the most that a guard's distance may miss its parabola by, as a share of the room that is left
# Times at which a function of `t` is looked at. No gap reaches a twentieth, and the golden ratio keeps them off any
# period. A trial is cut to no less than `_SHRINK` of itself, so `_TRIALS` of them close in on a step to 1e-4.
_PROBES = (np.arange(28) + 0.6 + 0.3 * (np.arange(28) * 0.6180339887 % 1)) / 28
_SHRINK, _TRIALS = 0.4, 10
_SETTLED = 0.99  # a trial that keeps this share of the last is taken
_PROBE = 0.8  # where nothing depends on `t`, the one place in a step at which its defect is taken, near the largest
_EXACT = 1e-5  # a state without spread may miss the drift by this share of its change
_TRAVELLED = 0.1  # this share of the way that the distance from a guard has moved counts as room too


def turning_limit(slope: Matrix) -> Scalar:
    """Bound the step by a Jacobian's eigenvalues."""
    return quotient(_TURN, fastest_rate(slope))


def flow_limit(dynamics: Dynamics, mass: Mass) -> Scalar:
    """Shorten the step until the flow, the guards, the rates and the conditions follow their polynomials."""
    x, zero = mass.mean, jnp.zeros((), mass.mean.dtype)
    slope = dynamics.jacobian(0.0, x)
    step = turning_limit(slope)
    if depends(lambda x: dynamics.loading(0.0, x), x):
        own = jnp.diagonal(jax.jacfwd(dynamics.loading, 1)(0.0, x), axis1=0, axis2=2)
        step = jnp.minimum(step, quotient(_TURN / 4, jnp.sum(own**2) * dynamics.span))
    timed = depends(lambda s: _everything(dynamics, s, x), zero)
    bent = [
        jump
        for jump in dynamics.jumps
        if isinstance(guard := jump.trigger, AbstractGuard)
        and (timed or not is_affine(lambda x, level=guard.level: level(*dynamics.arguments(0.0, x)), x))
    ]
    linear = is_linear(dynamics, x)
    step = step if linear else step * _NONLINEAR
    if linear and not (timed or bent):
        return step
    levels = [level_of(dynamics, jump, 0.0, Mass(zero, x, 0 * mass.cov)) for jump in bent]
    probes = jnp.asarray(_PROBES if timed else [_PROBE], x.dtype)

    def error(step: Scalar) -> Scalar:
        path = mean_path(dynamics, 0.0, step, x)
        variance = diagonal(sandwich(identity(x) + step * slope, mass.cov + step * dynamics.noise(0.0, x) / 3))
        allowed = _DEFECT * root(variance) + _EXACT * jnp.abs(horner(path, 1.0) - x) + TINY
        allowed += 8 * jnp.finfo(x.dtype).eps * jnp.abs(path[1])
        early, middle, late = (_slow(dynamics, s * step, horner(path, s)) for s in (0.0, 0.5, 1.0))

        def at(s: Scalar) -> Scalar:
            point, errors = horner(path, s), [zero]
            if not linear:
                defect = step * dynamics.velocity(s * step, point) - horner(derivative(path), s)
                errors.append(jnp.max(jnp.abs(defect) / allowed))
            if timed or depends(lambda x: dynamics.noise(0.0, x), x):
                # The noise is taken at the middle, so it must be near a straight line through that.
                bend = step * jnp.abs(_slow(dynamics, s * step, point) - middle - (s - 0.5) * (late - early))
                scale = jnp.concatenate([variance, jnp.ones(len(middle) - len(x), x.dtype)]) + step * middle
                errors.append(jnp.max(bend / (_DEFECT * scale + TINY**2)))
            for jump, level in zip(bent, levels, strict=True):
                errors.append(_guard_error(dynamics, jump, level, mass.cov, s * step, point))
            return functools.reduce(jnp.maximum, errors)

        return jnp.max(jax.vmap(at)(probes))

    if not timed:
        step = jnp.minimum(step, BEYOND)
        return step / root(root(jnp.maximum(error(step), 1)))

    def shorten(trial: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        factor = jnp.clip(1 / root(root(error(trial[0]) + TINY)), _SHRINK, 1)
        return trial[0] * factor, factor, trial[2] + 1

    start = jnp.minimum(step, 1.0), zero, jnp.int32(0)
    return detached(lambda: jax.lax.while_loop(lambda t: (t[1] < _SETTLED) & (t[2] < _TRIALS), shorten, start)[0])


def _everything(dynamics: Dynamics, s: Scalar, x: Vector) -> list[Array]:
    """Evaluate every function of the mode that acts between jumps."""
    at = dynamics.arguments(s, x)
    levels = [jump.trigger.level(*at) for jump in dynamics.jumps if isinstance(jump.trigger, AbstractGuard)]
    return [dynamics.velocity(s, x), _slow(dynamics, s, x), *levels]


def _slow(dynamics: Dynamics, s: Scalar | float, x: Vector) -> Array:
    """Evaluate what a substep takes to change slowly: the noise of each state, the rates, and which conditions hold."""
    values = [dynamics.intensity(jump.trigger, s, x) for jump in dynamics.jumps if isinstance(jump.trigger, Rate)]
    for when in (jump.when for jump in dynamics.jumps if jump.when is not None):
        if depends(lambda s, when=when: when(*dynamics.arguments(s, x)), jnp.zeros((), x.dtype)):
            values.append(jnp.asarray(when(*dynamics.arguments(s, x)) > 0, x.dtype))
    return jnp.concatenate([diagonal(dynamics.noise(s, x)), *(value[None] for value in values)])


def _guard_error(dynamics: Dynamics, jump: Jump, level: Level, cov: Matrix, s: Scalar, x: Vector) -> Scalar:
    """Compare a guard's distance along the path with its parabola."""
    true = cast(AbstractGuard, jump.trigger).level(*dynamics.arguments(s, x)) / level.unit
    model = level.approach(cov).mean_at(s)
    room = root(dot(level.normal, dot(cov, level.normal))) + jnp.abs(true) + _TRAVELLED * jnp.abs(true - level.distance)
    return jnp.abs(true - model) / (_GUARD_DEFECT * room + TINY)
