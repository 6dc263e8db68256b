"""How long a substep on the grid may be.

Every limit is continuous in the parameters, and so is the likelihood. The limits that decide where a sheet is
closed anew are differentiated; those that only keep an integration error small are not. Times are fractions
of what is left until the next measurement.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, fastest_rate, ramp, resolution, root, sandwich
from memjax.compiling._dependence import depends
from memjax.filtering._approach import NEVER, Approach, arrival, quotient
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.filtering.grid._sheet_ode import controlled_step
from memjax.filtering.grid._time_features import feature_limit, varies
from memjax.filtering.grid._window import MeanPath, approach_of, next_window
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import Jump

_TURN = 0.4  # the most that a substep may decay or rotate the linearised flow, in e-folds or radians
_DEFECT = 0.005  # the most that the mean's path may miss the drift by, in deviations
_SECOND_JUMP = 0.1  # the most spontaneous jumps to expect in a substep
_LIGHT = 1e-3  # a sheet of this weight may take steps twice as long as it asks for, and a lighter one longer
_EMPTY = 1e-12  # the weight of a sheet that is dropped
_LEAST_STEP = 1e-4  # the least step of a sheet of weight `_LIGHT`; it frees a lighter one that asks for no step at all
_STRETCH = 4  # a light sheet's flow may be integrated over this many of its smooth steps
_BEYOND = 2.0  # above the whole interval, so that a limit still has room to say that all is well
_ROUNDS = 3  # of shortening; a step of many periods of a forcing says little about how much shorter it has to be
_RELATIVE, _ROUNDING = 1e-5, 8  # the path may also miss by this share of its length, and by this many last places
_LATE, _MIDWAY = 0.8, 0.41  # where a step is probed: away from Runge-Kutta's stages and from simple fractions
_GUARD_MISS, _TRAVEL = 0.2, 0.1  # a guard may miss its parabola by this share of its room, which has this of the travel
_CLEAR = 4  # deviations of its noise that a state that has landed stays from a diffusive guard
_PASSAGE = 4  # a sheet passes a guard in the time that it takes to move this many deviations
_LEAST_SHARE, _OPENING = 1 / 16, 1 / 4  # of a passage: the least step within it, and what passes before a window counts
_LEAVING = (1, 3)  # the speed away from a guard, in its deviations, over which a sheet comes to count as leaving
_RESTING = (0.15, 0.3)  # the noise's gain in a hop, over the impact's loss, over which a sheet comes to be at rest
_SETTLING = (0.5, 1.5)  # the same for the e-folds of energy that the impacts of one interval take
_FLOOR = 100  # a hop lower than this many resolutions is rest, even with no noise
_DEAD = -1e-3  # a rebound above this is an impact, even if rounding makes it negative; one below passes through


def least(values: Sequence[Array | float]) -> Scalar:
    """Take the minimum of a few scalars."""
    return jnp.asarray(functools.reduce(jnp.minimum, values))


class StepRequest(NamedTuple):
    """What one sheet asks of the substep."""

    step: Scalar
    longest: Scalar
    """The most that the flow can be integrated over, however light the sheet is."""
    approaches: tuple[Approach | None, ...]
    """One for each jump, or `None` for a spontaneous one."""


def request_step(dynamics: Dynamics, mass: Mass) -> StepRequest:
    """Choose the longest substep in which no part of a sheet is likely to jump twice."""
    approaches, limits, openings = [], [], []
    for jump in dynamics.jumps:
        if isinstance(jump.trigger, Rate):
            approaches.append(None)
            limits.append(_rate_limit(dynamics, jump, jump.trigger, mass))
        else:
            guard = cast(AbstractGuard, jump.trigger)
            approaches.append(approach_of(dynamics, guard, mass))
            limit, opening = _guard_limit(dynamics, jump, guard, mass, approaches[-1])
            limits.append(limit)
            openings.append(opening)
    if len(openings) > 1:
        # Mass may cross only one guard in a substep, so two windows that overlap are taken in short steps.
        limits.append(least([jnp.maximum(*pair) for pair in itertools.combinations(openings, 2)]))
    smooth = stop_gradient(_smooth_limit(dynamics, *stop_gradient((mass, approaches))))
    longest = controlled_step(dynamics, mass, jnp.minimum(_STRETCH * smooth, 1))
    allowance = 1 + _LIGHT / (mass.weight + _EMPTY)
    step = jnp.minimum(least([*limits, smooth, longest]) * allowance + (allowance - 1) ** 2 * _LEAST_STEP, 1)
    if varies(dynamics):
        # An empty sheet has its say too, since mass may arrive in it during the step.
        step = jnp.minimum(step, stop_gradient(feature_limit(dynamics, mass)))
    return StepRequest(step, longest, tuple(approaches))


def _turning_limit(dynamics: Dynamics, s: Scalar | float, x: Vector) -> Scalar:
    """Bound the step by the Jacobian's eigenvalues, and by noise that grows with the state."""
    rate = fastest_rate(dynamics.jacobian(s, x))
    if depends(lambda x: dynamics.loading(s, x), x):
        own = jnp.diagonal(jax.jacfwd(dynamics.loading, 1)(s, x), axis1=0, axis2=2)
        rate += 2 * jnp.sum(own**2) * dynamics.span
    return quotient(_TURN, rate)


def _smooth_limit(dynamics: Dynamics, mass: Mass, approaches: Sequence[Approach | None]) -> Scalar:
    """Shorten the step until the flow and the guards follow their polynomials."""
    x, zero = mass.mean, jnp.zeros((), mass.mean.dtype)
    pairs = [(j.trigger, a) for j, a in zip(dynamics.jumps, approaches, strict=True) if a is not None]
    moving = [
        (guard, approach)
        for guard, approach in pairs
        if isinstance(guard, AbstractGuard) and not dynamics.is_fixed_plane(guard)
    ]
    noise_varies = depends(lambda s: dynamics.noise(s, x + s), zero)
    forced = depends(lambda s: dynamics.velocity(s, x), zero)
    step = jnp.minimum(_turning_limit(dynamics, 0.0, x), _BEYOND)
    for _ in range(_ROUNDS if forced or moving or noise_varies else 1):
        path = MeanPath.of(dynamics, 0.0, step, x)
        carried = jnp.eye(len(x), dtype=x.dtype) + step * dynamics.jacobian(0.0, x)
        variance = diagonal(sandwich(carried, mass.cov + step * dynamics.noise(0.0, x) / 3))
        allowed = _DEFECT * root(variance) + _RELATIVE * jnp.abs(path.at(1.0) - x) + TINY
        allowed += _ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(path.coefficients[1])
        defect = step * dynamics.velocity(_LATE * step, path.at(_LATE)) - path.slope(_LATE)
        errors = [jnp.max(jnp.abs(defect) / allowed)]
        if noise_varies:
            early, middle, late = (diagonal(dynamics.noise(s * step, path.at(s))) for s in (0.0, _MIDWAY, 1.0))
            bend = step * jnp.abs((1 - _MIDWAY) * early + _MIDWAY * late - middle)
            errors.append(jnp.max(bend / (_DEFECT * (variance + step * middle) + TINY**2)))
        for guard, approach in moving:
            for s in (_MIDWAY, 1.0):
                true, model = dynamics.distance(guard, s * step, path.at(s)), approach.mean_at(s * step)
                room = root(approach.variance[0]) + jnp.abs(true) + _TRAVEL * jnp.abs(true - approach.distance)
                errors.append(jnp.abs(true - model) / (_GUARD_MISS * room + TINY))
        step = step / root(root(functools.reduce(jnp.maximum, errors, jnp.ones_like(step))))
    return step


def _next_jump(dynamics: Dynamics, s: Scalar, x: Vector) -> Scalar:
    """Give the time for which a state that has just landed can be left to flow."""
    limits = [stop_gradient(_turning_limit(dynamics, s, x))]
    for jump in dynamics.jumps:
        if isinstance(jump.trigger, Rate):
            limits.append(quotient(_SECOND_JUMP, dynamics.intensity(jump.trigger, s, x)))
            continue
        guard = cast(AbstractGuard, jump.trigger)
        distance = dynamics.distance(guard, s, x)
        limits.append(arrival(distance, dynamics.speed(guard, s, x), dynamics.acceleration(guard, s, x)) / 2)
        if guard.diffusive:
            normal = dynamics.normal(guard, s, x)
            limits.append(quotient(distance**2, _CLEAR**2 * dot(normal, dot(dynamics.noise(s, x), normal))))
    return least(limits)


def _rate_limit(dynamics: Dynamics, jump: Jump, rate: Rate, mass: Mass) -> Scalar:
    reach = 2 * jnp.diag(root(diagonal(mass.cov)))
    probes = mass.mean[None] + jnp.concatenate([reach, -reach, jnp.zeros_like(reach[:1])])
    zero = jnp.zeros((), mass.mean.dtype)
    highest = jnp.max(jax.vmap(lambda x: dynamics.intensity(rate, zero, x))(probes))
    pause = _next_jump(dynamics.after(jump), zero, dynamics.land(jump, zero, mass.mean))
    return jnp.minimum(quotient(1.0, highest), pause + quotient(_LIGHT, highest))


def _guard_limit(
    dynamics: Dynamics, jump: Jump, guard: AbstractGuard, mass: Mass, approach: Approach
) -> tuple[Scalar, Scalar]:
    """Give the step that one guard allows, and the time a little after its window opens.

    The step is `first + max(pause, passage / 16)`. The sheet's edge reaches the guard at `first`, what lands can be
    left to flow for `pause`, and `passage` is how long the sheet takes to land.
    """
    first, last = next_window(approach)
    v0, _, v2, v3 = approach.variance
    # The impact of the mean stands for all.
    s = jnp.minimum(approach.landing(), _BEYOND)
    velocity = dynamics.velocity(0.0, mass.mean)
    before = mass.mean + s * (velocity + s * dot(dynamics.jacobian(0.0, mass.mean), velocity) / 2)
    after = dynamics.land(jump, s, dynamics.project(guard, s, before))
    fall = jnp.abs(approach.speed + s * approach.acceleration)
    passage = stop_gradient(jnp.minimum(last - first, _PASSAGE * quotient(root(v0), fall)))
    limit = first + jnp.maximum(_next_jump(dynamics.after(jump), s, after), _LEAST_SHARE * passage)
    opening = first + _OPENING * passage
    if guard.diffusive:
        # The noise of one substep must not outgrow the sheet, or its quadrature turns into a staircase.
        normal = dynamics.normal(guard, 0.0, mass.mean)
        doubling = quotient(v0, dot(normal, dot(dynamics.noise(0.0, mass.mean), normal)))
        return jnp.minimum(limit, first + doubling), jnp.minimum(opening, first + _OPENING * doubling)

    # A path that curves away could cross and come back unseen, so the step ends where it turns.
    turning = quotient(jnp.maximum(-approach.speed, 0) + root(v2), approach.acceleration)
    leaving = NEVER * ramp(approach.speed / (root(v2) + TINY), *_LEAVING)
    limit = jnp.minimum(limit, jnp.maximum(first, stop_gradient(turning + leaving)))
    if jump.target(dynamics.index) != dynamics.index:
        return limit, opening
    # At rest the noise feeds each hop what the impact takes. That state is steady, and needs no short steps.
    rebound = dynamics.speed(guard, s, after) / (fall + TINY)
    hop = quotient(2 * fall, -approach.acceleration)
    loss = jnp.clip(1 - rebound**2, 0, 1)
    floor = dot(jnp.abs(dynamics.normal(guard, s, after)), resolution(mass.mean))
    gain = 3 * v3 * hop + _FLOOR * jnp.abs(approach.acceleration) * floor
    rest = ramp(gain / (loss * fall**2 + TINY), *_RESTING) * ramp(loss / (hop + TINY), *_SETTLING)
    rest = stop_gradient(jnp.where(rebound > _DEAD, rest, 0))
    return limit + rest, opening + rest
