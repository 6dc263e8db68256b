"""The flight of mass from the time of its jump to the end of the substep."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from memjax._linalg import TINY, dot, identity, outer, ramp, resolution, root, sandwich
from memjax._trees import take
from memjax.filtering._approach import arrival
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, move, pool
from memjax.filtering._normal import LEAST_RATIO
from memjax.filtering._rest import balanced, damping
from memjax.filtering.grid._sheet_ode import Times, Transition, carry_packets
from memjax.model._guards import AbstractGuard
from memjax.model._hybrid import Jump

# The part of its next hop that a packet may fly, well short of a second impact.
_HOP = 0.7
# A unit impulse that changes the speed by less than float32's rounding does not act across the guard.
_LEAST_EFFECT = 1e-7
# Mass has lost its phase between these numbers of hops that were not followed.
_MIXING = (0.1, 0.8)


class Inflow(NamedTuple):
    """The mass that took one jump, at the end of the substep. Its weight is set by what the sheet lost."""

    mass: Mass
    age: Scalar
    """The mean time since the jump."""
    held: Scalar
    """The mean time for which it was held at the guard, because it would have hit it again."""


def fly(source: Dynamics, jump: Jump, packets: Mass, times: Times, impact: Vector) -> Inflow:
    """Carry packets that have just been reset to the end of the substep, and merge them.

    A packet that would hit its guard again stops short of that, while its coordinates along the guard slide
    on. If that leaves out whole hops, `_come_to_rest` accounts for them.

    Args:
        source: The mode that the packets left.
        jump: The jump that they took.
        packets: One for each time, with weights that sum to 1.
        times: When each jumped.
        impact: Their mean state before the reset.
    """
    dynamics, guard = source.after(jump), jump.trigger
    ages = 1 - times

    def merged(flights: Transition) -> Mass:
        return pool(jax.vmap(lambda packet, flight: move(packet, *flight))(packets, flights))

    age = dot(packets.weight, ages)
    if not isinstance(guard, AbstractGuard) or guard.diffusive or dynamics.index != source.index:
        return Inflow(merged(carry_packets(dynamics, packets, times, ages)), age, 0 * age)
    durations = jnp.minimum(ages, _HOP * jax.vmap(functools.partial(_hop, dynamics, guard))(times, packets.mean))
    landed = merged(_held_flights(dynamics, jump, guard, packets, times, durations, impact))
    held = dot(packets.weight, ages - durations)
    return Inflow(_come_to_rest(dynamics, jump, guard, landed, impact, held) if len(impact) > 1 else landed, age, held)


def _hop(dynamics: Dynamics, guard: AbstractGuard, s: Scalar, x: Vector) -> Scalar:
    return arrival(*(f(guard, s, x) for f in (dynamics.distance, dynamics.speed, dynamics.acceleration)))


def _held_flights(
    dynamics: Dynamics, jump: Jump, guard: AbstractGuard, packets: Mass, times: Times, durations: Times, impact: Vector
) -> Transition:
    # With two states, the distance and the speed leave nothing to slide.
    if len(impact) <= 2:
        short = flights = carry_packets(dynamics, packets, times, durations)
    else:
        both = jax.vmap(lambda span: carry_packets(dynamics, packets, times, span))(jnp.stack([durations, 1 - times]))
        short, slide = take(both, 0), _sliding(dynamics, jump, guard, dot(packets.weight, times), impact)
        flights = jax.vmap(functools.partial(_slide, slide))(short, take(both, 1))
    if dynamics.is_fixed_plane(guard):
        return flights

    def follow(s: Scalar, stopped: Vector, x: Vector) -> Vector:
        """Keep up with a guard that moves or bends."""
        x = x + (dynamics.distance(guard, s, stopped) - dynamics.distance(guard, 1.0, x)) * dynamics.normal(
            guard, 1.0, x
        )
        normal, tilt = dynamics.normal(guard, 1.0, x), dynamics.tilt(guard, 1.0, x)
        tilt = tilt - dot(tilt, normal) * normal
        lag = dynamics.speed(guard, s, stopped) - dynamics.speed(guard, 1.0, x)
        return x + tilt * lag / (dot(tilt, tilt) + TINY)

    return flights._replace(mean=jax.vmap(follow)(times + durations, short.mean, flights.mean))


def _sliding(dynamics: Dynamics, jump: Jump, guard: AbstractGuard, s: Scalar, impact: Vector) -> Matrix:
    """Project a displacement along the impulse of the reset, so that distance and speed stay as they are."""
    impulse = dynamics.land(jump, s, impact) - impact
    impulse = impulse / (jnp.max(jnp.abs(impulse)) + TINY)
    carried = dot(dynamics.jacobian(s, impact), impulse)
    normal, tilt = dynamics.normal(guard, s, impact), dynamics.tilt(guard, s, impact)
    effect = dot(tilt, impulse)
    acts = effect > _LEAST_EFFECT
    inverse = 1 / jnp.where(acts, effect, 1)
    removed = outer(impulse, tilt - dot(tilt, carried) * inverse * normal) + outer(carried, normal)
    return jnp.where(acts, identity(impact) - removed * inverse, 0)


def _slide(slide: Matrix, short: Transition, full: Transition) -> Transition:
    return Transition(
        short.mean + dot(slide, full.mean - short.mean),
        short.matrix + dot(slide, full.matrix - short.matrix),
        short.noise + sandwich(slide, full.noise - short.noise),
    )


def _come_to_rest(
    dynamics: Dynamics, jump: Jump, guard: AbstractGuard, mass: Mass, impact: Vector, held: Scalar
) -> Mass:
    """Give the rebound from `impact` the distance and the speed that hopping on for the time `held` would leave."""
    at, before, after = ((guard, 1.0, x) for x in (mass.mean, impact, dynamics.land(jump, 1.0, impact)))
    tilt = dynamics.tilt(*at)
    agitation = dot(tilt, dot(dynamics.noise(1.0, mass.mean), tilt))
    distance, normal, speed = dynamics.distance(*at), dynamics.normal(*at), dynamics.speed(*at)
    acceleration = dynamics.acceleration(*at)
    # How far the reset moves the state from the guard; the speed toward it before, and away from it after.
    lift = dynamics.distance(*after) - dynamics.distance(*before)
    fall, rise = -dynamics.speed(*before), dynamics.speed(*after)

    x, pull, away = mass.mean, -acceleration, normal / (dot(normal, normal) + TINY)
    across = tilt - dot(tilt, normal) * away
    square = (speed**2 + dot(tilt, dot(mass.cov, tilt)) + 2 * pull * jnp.maximum(distance, 0)) / 3
    # Only a rebound that stays at the guard and falls back to it can rest.
    rests = (pull > TINY) & (rise > -1e-3 * fall) & (pull * lift <= 0.1 * square) & (dot(across, across) > TINY)
    hops = jax.lax.stop_gradient(held * pull / (2 * root(3 * square) + TINY))
    rests &= hops > _MIXING[0]
    pull, width = jnp.where(rests, pull, 1), jnp.where(rests, dot(across, across), 1)
    share = jnp.where(rests, ramp(held * pull / (2 * root(3 * square) + TINY), *_MIXING), 0)

    square = balanced(square, held * pull * damping(jnp.clip(rise / (jnp.abs(fall) + TINY), 0, 1)), held * agitation)
    square += 4 * pull * dot(jnp.abs(normal), resolution(x))
    height = square / pull

    # These directions change the speed alone, and the distance alone.
    faster = across / width
    higher = away - dot(tilt, away) * faster
    both = outer(higher, normal) + outer(faster, tilt)
    spread = (height / LEAST_RATIO) ** 2 * outer(higher, higher) + square * outer(faster, faster)
    mean = x + share * ((height - distance) * higher - speed * faster)
    return move(mass, mean, identity(x) - share * both, share * (2 - share) * spread)
