"""How long a substep may be before much mass would jump twice in it."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, identity, ramp, resolution, root
from memjax._polynomials import horner
from memjax._trees import grouped, take
from memjax.filtering._approach import Approach
from memjax.filtering._arrival import NEVER, arrival, postponed, quotient
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._mass import Mass, pool
from memjax.filtering.closed_form._flow_limit import BEYOND, STRETCH, turning_limit
from memjax.filtering.closed_form._layout import Edge, Layout, by_chance
from memjax.filtering.closed_form._level import condition_of, level_of
from memjax.filtering.closed_form._slices import UNSPLIT
from memjax.model._guards import AbstractGuard, Rate

HOP = 0.7
"""The part of its next hop that mass may fly after a jump, well short of a second one."""

LIGHT = 0.01
"""A part of this weight may take steps twice as long as it asks for, and a lighter one longer."""

# Before an impact that weight is the first number times the width, since split parts are narrower and each asks for
# shorter steps. It is at most the second over the width, so that a part of average weight keeps its say.
_LIGHT_IMPACT = (0.03, 2.0)
_FAR = 6.5  # deviations from a guard beyond which a part has no flux at all
_EDGE = 3.2  # deviations from a part's mean to its edge
# Deviations of the crossing time in a substep, where mass may jump twice: at one guard, and in a mode with several.
_SLICE, _CORNER_SLICE = 1.0, 0.6
# The parts of a split sheet are narrow by design, and ask for ever shorter steps in the tail of an impact. Each
# such step moves the next, which leaves bumps in the likelihood. So it lasts this many deviations of the whole sheet.
_SHEET_SLICE = 0.7
_DIFFUSED = 0.1  # the most that noise may add to the variance of a distance, as a share, while two guards are near
_LEAVING = (1.0, 3.0)  # between these speeds away from a guard, in deviations, a part has left it
_WIDE = 8.0  # a pause of this many deviations of the crossing time is halved
_GRAZE = 0.1  # the deviations by which a path may dip behind a guard and return within a substep
_RARE = 1e-3  # the chance of a spontaneous jump in a substep below which its second jump does not matter
_SECOND_JUMP = 0.15  # the most spontaneous jumps to expect in a substep, of mass that has just landed
_IRRELEVANT = (3.0, 4.0)  # between these deviations on the wrong side of a guard or its condition, a part stops asking
_EXPECTED = 0.5  # the most spontaneous jumps to expect in a substep, of any mass
# Hops are steady between these shares of an impact's loss that noise feeds back, if that loss is between these shares
# of the energy in an interval. They are over if they die out between these numbers of times in what is left of it.
_FED, _DAMPED, _OVER = (0.15, 0.3), (0.5, 1.5), (2.0, 4.0)
_ROUNDING_HOP = 100  # a hop this many times as high as the rounding of the distance counts as fed by noise
_SLIGHT = 1e-3  # a restitution or a time that is no different from zero


def jump_limits(layout: Layout, dynamics: Dynamics, parts: Mass, split: bool) -> tuple[Array, Array]:
    """Give the step that each part's jumps allow, and for each landing the time before which it has no flux at all."""
    rows, width = layout.landings, layout.labels.width
    sources = take(parts, rows.part)
    sheets = take(jax.vmap(pool)(grouped(parts, width)), rows.part // width) if split else None
    lengths = jnp.ones_like(sources.weight)
    outlook = rows.map(_outlook, dynamics, lengths, sources, sheets)
    pauses = rows.by_target().map(_pause, dynamics, lengths, outlook.time, outlook.landed)
    deviations = _CORNER_SLICE if any(len(mode.guards) > 1 for mode in dynamics.modes) else _SLICE
    own, openings, slices = jax.vmap(functools.partial(_jump_limit, deviations))(outlook, pauses)
    opens = jax.vmap(lambda outlook: outlook.opening(_FAR, NEVER))(outlook)
    impact = min(_LIGHT_IMPACT[0] * (width if split else min(width, UNSPLIT)), _LIGHT_IMPACT[1] / width)
    light = jnp.where(rows.each(lambda edge: by_chance(edge.jump)), LIGHT, impact)
    leeway, mine = 1 + light / sources.weight, rows.part[None] == np.arange(len(parts.weight))[:, None]
    limits = jnp.where(mine, (own * leeway)[None], NEVER)
    if layout.exits.shape[1] > 1:
        if dynamics.events is not None:
            # An event can single out a guard that takes very little of the mass.
            openings = jnp.where(outlook.diffusion > 0, opens, openings)
        # Where two guards' windows overlap, which one the mass meets first is decided slice by slice.
        ends = jnp.where(mine & ~rows.each(lambda edge: edge.passes)[None], (openings + slices)[None], NEVER)
        nearest = jnp.arange(len(rows))[None] == jnp.argmin(ends, 1)[:, None]
        limits = jnp.minimum(limits, jnp.where(nearest, NEVER, ends * leeway[None]))
    return jnp.min(limits, 1), opens


class _Outlook(NamedTuple):
    """One part's next jump along one edge. The jump of the mean stands for all."""

    approach: Approach
    diffusion: Scalar
    time: Scalar
    landed: Vector
    rebound: Scalar
    """The speed away from the guard after an impact; negative if the jump is no impact."""
    floor: Scalar
    """The least distance from the guard that rounding allows."""
    rate: Scalar
    """The highest rate of spontaneous jumps across the part; negative for a guard."""
    breadth: Scalar
    """The deviation of the whole sheet's distance from the guard, before the impact of a slice; otherwise zero."""

    def opening(self, edge: float, latest: Scalar | float) -> Scalar:
        """Find when the flux begins. A part that is close but moves away has none until it is back, or the `latest`."""
        away = jnp.where(self.diffusion > 0, 0, jnp.minimum(self.approach.comeback(edge), latest))
        return jnp.maximum(self.approach.window(edge)[0], away)


def _outlook(dynamics: Dynamics, edge: Edge, mass: Mass, sheet: Mass | None) -> _Outlook:
    jump, zero = edge.jump, jnp.zeros_like(mass.weight)
    if isinstance(rate := jump.trigger, Rate):
        reach = 2 * root(diagonal(mass.cov))[:, None] * identity(mass.mean)
        probes = mass.mean[None] + jnp.concatenate([reach, -reach, jnp.zeros_like(reach[:1])])
        highest = jnp.max(jax.vmap(lambda x: dynamics.intensity(rate, zero, x))(probes))
        far = Approach(zero + NEVER, zero, zero, (zero + 1, zero, zero, zero))
        return _Outlook(far, zero, zero, dynamics.land(jump, zero, mass.mean), zero - NEVER, zero, highest, zero)
    level = level_of(dynamics, jump, 0.0, mass)
    approach, slope = level.approach(mass.cov), dynamics.jacobian(0.0, mass.mean)
    s = jnp.minimum(approach.landing(), jnp.minimum(BEYOND, STRETCH * turning_limit(slope)))
    velocity = dynamics.velocity(0.0, mass.mean)
    before = mass.mean + s * (velocity + s * dot(slope, velocity) / 2)
    near = level_of(dynamics, jump, s, Mass(zero, before, 0 * mass.cov), level.unit)
    before -= near.distance * near.normal / (dot(near.normal, near.normal) + TINY)
    after = before if edge.passes else dynamics.land(jump, s, before)
    rebound, breadth = zero - NEVER, zero
    if edge.bounces:
        rebound = level_of(dynamics, jump, s, Mass(zero, after, 0 * mass.cov), level.unit).speed
        if sheet is not None:
            breadth = root(horner(level.approach(sheet.cov).variance, approach.window(_EDGE)[0]))
    if jump.when is not None:
        # Mass that is wholly behind the guard, or that takes the other way, asks for nothing.
        wrong = ramp(
            (1 if edge.passes else -1) * condition_of(dynamics, jump, s, mass._replace(mean=before))[0], *_IRRELEVANT
        )
        gone = ramp(-level.distance / (root(approach.variance[0]) + TINY), *_IRRELEVANT)
        lift = NEVER * jnp.maximum(1.0 if edge.passes else wrong, gone)
        approach = approach._replace(
            distance=approach.distance
            + lift * (jnp.abs(level.distance) + jnp.abs(level.speed) + jnp.abs(level.acceleration))
        )
    floor = dot(jnp.abs(level.normal), resolution(mass.mean))
    return _Outlook(approach, level.diffusion, s, after, rebound, floor, zero - 1, breadth)


def _pause(dynamics: Dynamics, s: Scalar, x: Vector) -> Scalar:
    """Give the time for which a state that has just landed can be left to flow."""
    limits, point = [turning_limit(dynamics.jacobian(s, x))], Mass(s, x, 0 * identity(x))
    for jump in dynamics.jumps:
        if isinstance(jump.trigger, Rate):
            limits.append(quotient(_SECOND_JUMP, dynamics.intensity(jump.trigger, s, x)))
            continue
        level = level_of(dynamics, jump, s, point)
        limit = arrival(level.distance, level.speed, level.acceleration) * HOP
        if cast(AbstractGuard, jump.trigger).diffusive:
            limit = jnp.minimum(limit, quotient((jnp.maximum(level.distance, 0) / _EDGE) ** 2, level.diffusion))
        if jump.when is not None:
            limit += jnp.where(condition_of(dynamics, jump, s, point)[0] > 0, 0, NEVER)
        limits.append(limit)
    return functools.reduce(jnp.minimum, limits)


def _jump_limit(deviations: float, outlook: _Outlook, pause: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Give the step that one edge allows, the time at which its window opens, and its slice beside another guard."""
    approach = outlook.approach
    first, last = approach.window(_EDGE)
    _, _, v2, v3 = approach.variance
    fall = jnp.abs(approach.speed + outlook.time * approach.acceleration)
    variance = jnp.maximum(horner(approach.variance, first), 0)
    crossing = jnp.minimum(quotient(root(variance), fall), quotient(variance, outlook.diffusion))
    slice_ = deviations * jnp.minimum(crossing, jnp.maximum((last - first) / (2 * _EDGE), crossing / 4))
    # The pause is the mean's. In a part that takes long to cross, the slow mass comes back much sooner.
    leaving = postponed(ramp(approach.speed / (root(v2) + TINY), *_LEAVING))
    first = outlook.opening(_EDGE, postponed(ramp(approach.speed / (root(v2 + 3 * v3) + TINY), _EDGE, 2 * _EDGE)))
    least = jnp.maximum(slice_ / 2, _SHEET_SLICE * jnp.minimum(outlook.breadth / (fall + TINY), NEVER))
    limit = first + jnp.maximum(pause / (1 + (_WIDE * crossing / (pause + TINY**0.5)) ** 2), least)

    # A path that curves away could cross and come back unseen, so the step ends where it turns.
    turning = quotient(jnp.maximum(-approach.speed, 0) + root(v2), approach.acceleration)
    turning = jnp.maximum(turning, root(quotient(8 * _GRAZE * root(variance), approach.acceleration)))
    limit = jnp.minimum(limit, jnp.maximum(first, turning + leaving + jnp.where(outlook.diffusion > 0, crossing, 0)))

    # Hops need no steps where noise feeds each what the impact takes, or where they die out early in the interval.
    restitution = outlook.rebound / (fall + TINY)
    hop, loss = quotient(2 * fall, -approach.acceleration), jnp.clip(1 - restitution**2, 0, 1)
    gain = 3 * v3 * hop + _ROUNDING_HOP * jnp.abs(approach.acceleration) * outlook.floor
    steady = ramp(gain / (loss * fall**2 + TINY), *_FED) * ramp(loss / (hop + TINY), *_DAMPED)
    dying = quotient(jnp.maximum(restitution, 0) * hop, 1 - restitution)
    over = ramp((1 - outlook.time) / (dying + _SLIGHT), *_OVER) * (hop < NEVER).astype(hop.dtype)
    rest = jnp.where(restitution > -_SLIGHT, jnp.maximum(steady, over), 0)

    spontaneous = jnp.minimum(quotient(_EXPECTED, outlook.rate), pause + quotient(_RARE, outlook.rate))
    guarded, beside = outlook.rate < 0, jnp.minimum(slice_, quotient(_DIFFUSED * variance, outlook.diffusion))
    return jnp.where(guarded, limit + rest, spontaneous), first, jnp.where(guarded, beside + rest, NEVER)
