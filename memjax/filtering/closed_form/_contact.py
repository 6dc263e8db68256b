"""Mass that has landed, and would meet a guard again before the substep ends.

Mostly that is an error, which a shorter substep removes. Where hops die out, or noise feeds each what the impact
takes, no substep is short enough. There the energy balance of `memjax.filtering._rest` stands in for them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, divisor, dot, identity, outer, ramp, resolution, root
from memjax._trees import concatenate, stack, take
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, cut_along, move, pool, spread_along
from memjax.filtering._normal import LEAST_RATIO, cut
from memjax.filtering._rest import balanced, damping
from memjax.filtering.closed_form._flow import RELATIVE, Motion
from memjax.filtering.closed_form._layout import Layout, gathered, keys_of, members
from memjax.filtering.closed_form._level import Level, read_guards
from memjax.filtering.closed_form._model import Model

# Hops are steady between these ratios of the speed that noise sustains to their own.
_FED = (0.15, 0.3)
# Their phase is forgotten between these multiples of the time in which they would die out: steady hops, and others.
_FORGOTTEN = ((0.1, 0.3), (1.3, 2.5))


class Impact(NamedTuple):
    """What a reset did to the motion across its guard. Times are in substeps."""

    fall: Scalar
    rise: Scalar
    """With `fall`, the mean speed toward the guard before and away from it after."""
    square: Scalar
    """The mean square of the rise."""
    lift: Scalar
    """How far the reset moved the state from the guard."""
    impulse: Vector
    normal: Vector
    age: Scalar


def impact_of(times: Float[Array, " 2"], before: Mass, after: Mass, levels: Level) -> Impact:
    """Average what a reset did over the packets of one landing."""

    def one(s: Scalar, before: Mass, after: Mass, level: Level) -> Impact:
        impulse = after.mean - before.mean
        rise = level.speed + dot(level.tilt, impulse)
        square = rise**2 + dot(level.tilt, dot(after.cov, level.tilt))
        return Impact(-level.speed, rise, square, dot(level.normal, impulse), impulse, level.normal, 1 - s)

    return jax.tree.map(lambda leaf: dot(after.weight, leaf), jax.vmap(one)(times, before, after, levels))


class Settled(NamedTuple):
    """Landed mass at the end of the substep."""

    mass: Mass
    again: Float[Array, "*batch"]
    """The share that should have jumped again."""
    resting: Float[Array, "*batch"]
    astray: Float[Array, "*batch"]


def settle(
    model: Model,
    layout: Layout,
    t: Scalar,
    length: Scalar,
    left: Scalar,
    landed: Mass,
    motion: Motion,
    impacts: Impact | None,
    slid: Float[Array, " return"] | None,
) -> Settled:
    """Hold each landing of `layout` to the guards of its new mode, at the time `t` with `left` substeps still to go.

    Where mass has `slid`, the guard back is taken care of.
    """
    guards = layout.landed.guards
    ends = jax.tree.map(lambda leaf: leaf[:, None], (landed, motion))
    levels = jax.tree.map(
        lambda leaf: leaf[:, 0], read_guards(model, guards, t[None], length, *ends, tangent=True).level
    )
    own = take(landed, guards.source)
    again = jax.vmap(_again)(own, levels)
    keys, ways = keys_of(guards), layout.landings.edges
    # Mass that has just passed through a guard is behind it by right.
    again = jnp.where(np.array([ways[row].passes and ways[row].place == place for row, place in keys]), 0, again)
    astray = jnp.where(guards.each(lambda edge: edge.jump.when is None), jax.vmap(Level.astray)(levels, own), 0)
    if slid is not None:
        back = [(row // 2, place) for row, place in keys_of(layout.returns[0])]
        again *= 1 - gathered(slid, members(back, keys)).max(1)
    total, astray = (gathered(each, layout.landed.own_guards).sum(1) for each in (again, astray))
    if impacts is None:
        return Settled(landed, total, 0 * total, astray)
    rows = {key: row for row, key in enumerate(keys)}
    own = np.array([rows[row, edge.place] if edge.bounces else 0 for row, edge in enumerate(ways)])
    share = jnp.where(layout.landings.each(lambda edge: edge.bounces), take(again, own), 0)
    hop = jax.vmap(_hop_on, (0, 0, 0, 0, 0, None))
    mass, resting = hop(landed, take(levels, own), motion.slope, impacts, share, left)
    return Settled(mass, total - resting, resting, astray * (1 - resting))


def _again(mass: Mass, level: Level) -> Scalar:
    """Give the share that is behind a guard, and not on its way out."""
    deviations = jnp.stack([spread_along(mass, direction)[0] for direction in (level.normal, level.tilt)])
    behind, closing = cut(-jnp.stack([level.distance, level.speed]) / deviations).mass
    armed = 1 if level.condition is None else cut(level.armed(mass.cov)[0]).mass
    return behind * armed * jnp.where(level.diffusion > 0, 1, closing)


def _hop_on(
    mass: Mass, level: Level, slope: Matrix, impact: Impact, share: Scalar, left: Scalar
) -> tuple[Mass, Scalar]:
    """Give the `share` that fell back through its guard the distance and the speed that hopping on leaves it with.

    Also give the share for which that is all that the next sample can know.
    """
    normal, tilt, age = level.normal, level.tilt, impact.age + RELATIVE**2
    unit = root(dot(normal, normal)) / (root(dot(impact.normal, impact.normal)) + TINY)
    square = unit**2 * impact.square / 3
    # Whatever has fallen back was pulled at least this hard.
    pull = jnp.maximum(unit * impact.rise - level.speed, root(square)) / age
    # Only a rebound that stays at the guard and falls back to it can rest.
    slack = RELATIVE * (unit * jnp.abs(impact.fall) + pull * age)
    rests = (pull > TINY) & (unit * impact.rise > -slack) & (pull * unit * impact.lift <= square / 10 + slack**2)
    share, pull = jnp.where(rests, share, 0), jnp.where(rests, pull, 1)
    slowing = pull * damping(jnp.clip(impact.rise / (jnp.abs(impact.fall) + TINY), 0, 1))
    floor = 4 * pull * dot(jnp.abs(normal), resolution(mass.mean))
    after = balanced(square, age * slowing, age * level.agitation) + floor

    # The constraint acts along the impulse. These directions change the speed alone, and the distance alone.
    impulse = impact.impulse / (jax.lax.stop_gradient(jnp.max(jnp.abs(impact.impulse))) + TINY)
    faster = _dual(tilt, impulse, normal / (dot(normal, normal) + TINY), normal)
    higher = _dual(normal, dot(slope, faster), faster, tilt)
    # With next to no pull, noise can still have lifted it only so far since the impact.
    height = (after - floor) / jnp.maximum(pull, root(level.agitation / (3 * age))) + floor / pull
    spread = (height / LEAST_RATIO) ** 2 * outer(higher, higher) + after * outer(faster, faster)
    mean = mass.mean + (height - level.distance) * higher - level.speed * faster
    rested = move(mass, mean, identity(mean) - outer(higher, normal) - outer(faster, tilt), spread)

    deviation, gain = spread_along(mass, normal)
    signs = jnp.asarray([1, -1], mean.dtype)
    clearances = jnp.maximum(signs * level.distance / deviation, -2 * jnp.log(1 / TINY) ** 0.5)
    sides = jax.vmap(cut_along, (None, 0, 0))(mass._replace(weight=signs[0]), clearances, outer(signs, gain))

    speed = root(square + floor)
    steady = ramp((level.agitation / 6 + slowing * root(floor)) / divisor(slowing * speed), *_FED)
    start, end = (steady * fed + (1 - steady) * unfed for fed, unfed in zip(*_FORGOTTEN, strict=True))
    forgotten = ramp((age + left) * slowing / divisor(speed), start, end)
    # Once half has fallen back, what a Gaussian leaves in front of the guard is mostly its own tail.
    over = forgotten * ramp(share, 0, 0.5)
    pieces, weights = concatenate([sides, stack([rested])]), [sides.weight[0], jnp.maximum(sides.weight[1] - share, 0)]
    weights = (1 - over) * jnp.stack([*weights, share]) + over * jnp.asarray([0, 0, 1], over.dtype)
    return pool(pieces._replace(weight=weights))._replace(weight=mass.weight), share * forgotten


def _dual(covector: Vector, preferred: Vector, other: Vector, fixed: Vector) -> Vector:
    """Give a displacement that raises `covector . x` by one and keeps `fixed . x`, along `preferred` if that can.

    `other` raises `fixed . x` by one.
    """
    preferred, fallback = (v - dot(fixed, v) * other for v in (preferred, covector))
    effect = dot(covector, preferred)
    direction = effect * preferred + RELATIVE * dot(preferred, preferred) * fallback + TINY * fallback
    return direction / divisor(dot(covector, direction))
