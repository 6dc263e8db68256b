"""From the moment of a jump to the end of the substep: the reset, and the flight in the new mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, identity, outer, ramp, resolution, sandwich
from memjax._polynomials import horner
from memjax.filtering._arrival import NEVER, arrival
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, move, normalise, pool
from memjax.filtering._normal import cut
from memjax.filtering._reset import reset
from memjax.filtering._rest import Contact, Rebound, hopped
from memjax.filtering.closed_form._flow import Linearisation, mean_path, padded
from memjax.filtering.closed_form._flow_limit import STRETCH, turning_limit
from memjax.filtering.closed_form._flux import Packets
from memjax.filtering.closed_form._jump_limit import HOP
from memjax.filtering.closed_form._layout import Edge, Rows
from memjax.filtering.closed_form._level import Level, condition_of, level_of
from memjax.model._guards import AbstractGuard

Pair = Float[Array, " 2"]

# A reset that changes the speed by less than this share of its largest change does not push off the guard.
_PUSHES = 1e-7
# Nor does one whose terms cancel to within these shares of their sizes, as they can where a spinning body grazes.
_CANCELLED = (0.1, 0.3)


class Landing(NamedTuple):
    """The mass that took one jump, at the end of the substep."""

    mass: Mass
    """Its weight is the fraction of the flux that took this way."""
    age: Scalar
    """The mean time since the jump."""
    held: Scalar
    """The mean time for which it was held at the guard, because it would have hit it again."""


class _Hop(NamedTuple):
    """How packets leave a guard that they may fall back on."""

    lengths: Pair
    level: Level
    """The guard as each packet sees it just after the reset."""
    rebound: Rebound
    slide: Matrix


def land(rows: Rows, dynamics: Dynamics, lengths: Array, packets: Packets) -> Landing:
    """Reset the packets of every row, carry them to the end of the substep, and merge each pair.

    A packet that would hit its guard again stops short of that, while its coordinates along the guard slide on. If
    that leaves out whole hops, `hopped` accounts for them.
    """
    shares, packets, hops = rows.map(_jump, dynamics, lengths, packets)
    ages, paths, linear = rows.by_target().map(_launch, dynamics, lengths, packets)
    if not rows.each(lambda edge: edge.bounces).any():
        flown = jax.vmap(_fly)(packets, ages, paths, linear)
        mass, held = jax.vmap(pool)(flown), jnp.zeros_like(shares)
    else:
        flown, stops = jax.vmap(_fly_and_hold)(packets, ages, paths, linear, hops)
        ends = rows.map(_end_levels, dynamics, lengths, flown, hops.level.unit)
        mass, held = jax.vmap(_settle)(flown, stops, ages, hops, ends)
    return Landing(mass._replace(weight=shares), jnp.sum(packets.mass.weight * (1 - packets.times), 1), held)


def _jump(dynamics: Dynamics, edge: Edge, packets: Packets) -> tuple[Scalar, Packets, _Hop]:
    """Give the fraction of the flux that takes an edge, its packets after the reset, and their next hop."""
    jump, (times, before) = edge.jump, packets
    if isinstance(jump.trigger, AbstractGuard) and not jump.trigger.diffusive:
        times, before = jax.vmap(lambda s, mass: _onto_guard(dynamics, edge, s, mass))(times, before)
    share = jnp.ones((), times.dtype)
    if jump.when is not None:
        before = jax.vmap(lambda s, mass: _on_condition(dynamics, edge, s, mass))(times, before)
        share, weights = normalise(before.weight)
        before = before._replace(weight=weights)
    after = before if edge.passes else jax.vmap(lambda s, mass: reset(dynamics, jump, s, mass))(times, before)
    if not edge.bounces:
        level = _no_level(after)
        return (
            share,
            Packets(times, after),
            _Hop(level.unit * NEVER, level, Rebound(0 * share, 0 * share, 0 * share), 0 * after.cov[0]),
        )
    levels = jax.vmap(lambda s, mass: level_of(dynamics, jump, s, mass, on_guard=True))(times, after)
    impact = jax.vmap(lambda s, mass, unit: level_of(dynamics, jump, s, mass, unit, on_guard=True))(
        times, before, levels.unit
    )
    lengths = arrival(levels.distance, levels.speed, levels.acceleration)
    if jump.when is not None:
        armed = jax.vmap(lambda s, mass: condition_of(dynamics, jump, s, mass)[0])(times, after)
        lengths += NEVER * ramp(-armed, 0, 1)
    s, level, impulse, rebound = jax.tree.map(
        lambda leaf: dot(after.weight, leaf),
        (
            times,
            levels,
            after.mean - before.mean,
            Rebound(-impact.speed, levels.speed, levels.distance - impact.distance),
        ),
    )
    slide = _sliding(level, impulse, dynamics.jacobian(s, dot(before.weight, before.mean)))
    return share, Packets(times, after), _Hop(lengths, levels, rebound, slide)


def _no_level(packets: Mass) -> Level:
    zero, flat = jnp.zeros_like(packets.weight), jnp.zeros_like(packets.mean)
    return Level(zero, flat, zero, flat, zero, zero, zero, zero, zero + 1)


def _onto_guard(dynamics: Dynamics, edge: Edge, s: Scalar, mass: Mass) -> tuple[Scalar, Mass]:
    """Move a packet along the flow to the guard itself, back in time if it is behind.

    This is the first-order discontinuity mapping (di Bernardo, Budd, Champneys and Kowalczyk, Piecewise-smooth
    Dynamical Systems, 2008). It lets mass that landed behind a second guard take that jump at the right time.
    """
    level = level_of(dynamics, edge.jump, s, mass, on_guard=True)
    closing, gap = jnp.maximum(-level.speed, 0), level.distance
    delay = gap * closing / (closing**2 + 2 * jnp.abs(gap * level.acceleration) + TINY**2)
    delay = jnp.clip(delay, -jnp.minimum(turning_limit(dynamics.jacobian(s, mass.mean)), NEVER), 1 - s)
    left = gap + delay * level.speed - dot(jnp.abs(level.normal), resolution(mass.mean))
    mean = mass.mean + delay * dynamics.velocity(s, mass.mean)
    return s + delay, mass._replace(mean=mean - left * level.normal / (dot(level.normal, level.normal) + TINY))


def _on_condition(dynamics: Dynamics, edge: Edge, s: Scalar, mass: Mass) -> Mass:
    """Keep the side of the condition that takes this edge."""
    clearance, gain = condition_of(dynamics, edge.jump, s, mass)
    sign = -1 if edge.passes else 1
    part = cut(jnp.maximum(sign * clearance, -8.0))
    cov = mass.cov + (part.variance - 1) * outer(gain, gain)
    return Mass(mass.weight * part.mass, mass.mean + sign * part.mean * gain, cov)


def _sliding(level: Level, impulse: Vector, slope: Matrix) -> Matrix:
    """Project a displacement along the impulse of the reset, so that distance and speed stay as they are."""
    if len(impulse) <= 2:
        return 0 * slope
    impulse = impulse / (jax.lax.stop_gradient(jnp.max(jnp.abs(impulse))) + TINY)
    carried, effect = dot(slope, impulse), dot(level.tilt, impulse)
    acts = effect > _PUSHES * jnp.max(jnp.abs(level.tilt)) + TINY
    inverse = 1 / jnp.where(acts, effect, 1)
    removed = outer(impulse, level.tilt - dot(level.tilt, carried) * inverse * level.normal)
    share = jnp.where(acts, ramp(effect / (dot(jnp.abs(level.tilt), jnp.abs(impulse)) + TINY), *_CANCELLED), 0)
    return share * (identity(impulse) - (removed + outer(carried, level.normal)) * inverse)


def _launch(dynamics: Dynamics, packets: Packets) -> tuple[Pair, list[Array], Linearisation]:
    """Give each packet's time of flight and mean path, and one linearisation about the middle of a typical flight."""
    times, mass = packets
    s, mean, cov = (dot(mass.weight, leaf) for leaf in (times, mass.mean, mass.cov))
    # A light packet has had no say in the step. Its flight stops early rather than blow up.
    ages = jnp.minimum(1 - times, STRETCH * turning_limit(dynamics.jacobian(s, mean)))
    paths = jax.vmap(lambda s, age, x: padded(dynamics, mean_path(dynamics, s, age, x)))(times, ages, mass.mean)
    middle = dot(mass.weight, horner(paths, 0.5))
    return ages, paths, Linearisation.of(dynamics, s + dot(mass.weight, ages) / 2, middle, cov)


def _fly(packets: Packets, ages: Pair, paths: list[Array], linear: Linearisation) -> Mass:
    return jax.vmap(move)(packets.mass, horner(paths, 1.0), *jax.vmap(linear.series().at)(ages))


def _fly_and_hold(
    packets: Packets, ages: Pair, paths: list[Array], linear: Linearisation, hop: _Hop
) -> tuple[Mass, Pair]:
    """Fly packets until they must stop, and let them slide for the rest of their time. Also give when they stop."""
    series, stops = linear.series(), jnp.minimum(ages, HOP * hop.lengths)
    mean, (matrix, noise) = horner(paths, (stops / (ages + TINY))[:, None]), jax.vmap(series.at)(stops)
    if mean.shape[1] > 2:
        matrices, noises = jax.vmap(series.at)(ages)
        mean += dot(horner(paths, 1.0) - mean, hop.slide.T)
        matrix += jax.vmap(dot, (None, 0))(hop.slide, matrices - matrix)
        noise += jax.vmap(sandwich, (None, 0))(hop.slide, noises - noise)
    return jax.vmap(move)(packets.mass, mean, matrix, noise), stops


def _end_levels(dynamics: Dynamics, edge: Edge, flown: Mass, units: Pair) -> Level:
    if not edge.bounces:
        return _no_level(flown)
    return jax.vmap(lambda mass, unit: level_of(dynamics, edge.jump, 1.0, mass, unit, on_guard=True))(flown, units)


def _settle(flown: Mass, stops: Pair, ages: Pair, hop: _Hop, ends: Level) -> tuple[Mass, Scalar]:
    """Merge the packets. Those that were held keep up with a guard that moves or bends, or come to rest on it."""
    held = dot(flown.weight, ages - stops)
    if flown.mean.shape[1] == 1:
        return pool(flown), held

    def keep_up(start: Level, end: Level, stop: Scalar, age: Scalar) -> Vector:
        across = end.tilt - dot(end.tilt, end.normal) * end.normal / (dot(end.normal, end.normal) + TINY)
        distance = jnp.maximum(start.distance, 0) + stop * (start.speed + stop * start.acceleration / 2)
        offset = (distance - end.distance) * end.normal / (dot(end.normal, end.normal) + TINY)
        lag = start.speed + stop * start.acceleration - end.moved(offset).speed
        return ramp((age - stop) / (age + TINY), 0, 0.1) * (offset + lag * across / (dot(across, across) + TINY))

    offsets = jax.vmap(keep_up)(hop.level, ends, stops, ages)
    level = jax.tree.map(lambda leaf: dot(flown.weight, leaf), jax.vmap(Level.moved)(ends, offsets))
    mass = pool(flown._replace(mean=flown.mean + offsets))
    contact = Contact(level.distance, level.normal, level.speed, level.tilt, level.acceleration, level.agitation)
    return hopped(mass, contact, hop.rebound, held), held
