"""Mass that has switched to another mode, and is led back across the same guard before the substep ends.

No substep is short enough to follow such chatter. So the distance from the guard is given its law outright: on each
side the free flight of that mode, cut at the guard, and joined so that as much flows out of one side as into the other.
That is exact where both modes cross the guard alike. Where both lead into it, it tends to the steady law, which is
exponential on each side (Karatzas and Shreve, Annals of Probability 12, 1984), and even across a hysteresis.

The distance then tells how long the mass was in the first mode, and that moves the other states. With no noise this
is Filippov's motion (Differential Equations with Discontinuous Righthand Sides, 1988).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, divisor, dot, identity, outer, ramp, resolution, root
from memjax._trees import concatenate, take
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, move, spread_along
from memjax.filtering._normal import cut
from memjax.filtering.closed_form._flow import Motion, motion_of, variances_of
from memjax.filtering.closed_form._layout import Layout, Rows, gathered, members
from memjax.filtering.closed_form._level import FAR, Level, read_guards
from memjax.filtering.closed_form._model import Model

_CYCLES = 64  # a hysteresis is not followed once the drift crosses it this often in an interval


class Crossing(NamedTuple):
    """A packet that has taken a jump. Times are in substeps."""

    point: Vector
    normal: Vector
    velocity: Vector
    """That of the mode that it left."""
    age: Scalar


class Slid(NamedTuple):
    """Packets at the end of the substep."""

    stayed: Mass
    returned: Mass
    """One for each row of `Layout.returns`."""
    facing: Float[Array, "*batch"]
    """For each of those, whether its two guards are one, or the two edges of a hysteresis."""
    error: Float[Array, "*batch"]


def slide(model: Model, layout: Layout, t: Scalar, length: Scalar, packets: Mass, crossings: Crossing) -> Slid:
    """Share the packets that have switched between both modes, at the end `t` of a substep."""
    back, forth = layout.returns
    own, crossings = take((packets, crossings), back.source)
    near = concatenate([own._replace(mean=jax.vmap(_near_guard)(own.mean, crossings))] * 2)
    rows = Rows(back.groups + forth.groups, np.arange(2 * len(back)))
    motion = motion_of(model, Rows.of_modes(rows.modes.tolist()), t, length, near)
    level = read_guards(model, rows, t[None], length, *jax.tree.map(lambda x: x[:, None], (near, motion))).level
    points, motions, levels = jax.tree.map(
        lambda x: x.reshape(2, -1, *x.shape[1:]).swapaxes(0, 1),
        (near.mean, motion, jax.tree.map(lambda x: x[:, 0], level)),
    )
    slid = jax.vmap(_slide, (0, 0, 0, 0, 0, None))(
        own, crossings, points, motions, levels, model.interval / (length + TINY**2)
    )
    changes = gathered(jax.tree.map(jnp.subtract, slid.stayed, own), members(back.source, range(len(packets.weight))))
    return slid._replace(stayed=jax.tree.map(lambda old, change: old + change.sum(1), packets, changes))


def _near_guard(end: Vector, crossing: Crossing) -> Vector:
    """Guess where a free flight would have ended by sliding, to read the model there."""
    flight = end - crossing.point
    other = crossing.age * crossing.velocity - flight
    depth = jnp.maximum(dot(crossing.normal, flight), 0)
    return end + other * depth / (jnp.maximum(-dot(crossing.normal, other), depth) + TINY)


def _slide(mass: Mass, crossing: Crossing, near: Array, motions: Motion, levels: Level, interval: Scalar) -> Slid:
    """The mode that the mass is in comes first in `motions` and `levels`, which are about the point `near`."""
    (here, there), age, (normal, other) = (take(motions, k) for k in range(2)), crossing.age, levels.normal
    units = jnp.sqrt((dot(normal, normal) + TINY) / jnp.stack([dot(normal, normal) + TINY, dot(other, other) + TINY]))
    facing = ramp(-dot(normal, other) * units[1] / (dot(normal, normal) + TINY), 0.9, 0.99)
    gap, diffusions = jnp.maximum(dot(units, levels.distance), 0), units**2 * levels.diffusion

    # What a unit of time in the other mode adds to the state at the end, and to the distance.
    unlike = there.slope - here.slope
    change = there.velocity - here.velocity + dot(unlike, crossing.point - near[0]) / 2
    change += age / 2 * dot(here.slope, change)
    pace, distance = dot(normal, change), levels.distance[0] + dot(normal, mass.mean - near[0])
    deviation, gain = spread_along(mass, normal)
    rounding = resolution(mass.mean) + root(64 * jnp.finfo(age.dtype).eps * diagonal(mass.cov))
    floor = jax.lax.stop_gradient(dot(jnp.abs(normal), rounding))
    spreads = root(deviation**2 + age * (diffusions - diffusions[0])) + floor

    depths = -jnp.stack([distance, gap - distance - age * pace]) / spreads
    # A drift that presses on the guard from both sides makes the layer twice as steep as a cut flight is.
    pressed = ramp(jnp.min(depths), 0, FAR / 2)
    sides = cut(-jnp.maximum(depths * (1 + pressed), -2 * FAR))
    flows = divisor((1 - pressed) * spreads * sides.mean + pressed * jnp.maximum(-2 * age * units * levels.speed, 0))
    share = facing * flows[0] / flows.sum()
    behind = cut(jnp.maximum(depths[0], -2 * FAR)).mass
    means = spreads * (sides.excess + jnp.maximum(-depths - 2 * FAR, 0)) + behind * gap / 2
    variances = spreads**2 * sides.variance + behind * gap**2 / 12

    # The drift explains a change of the distance as far as it can, and the noise explains the rest.
    direction = age**2 * pace * change + deviation * gain + floor**2 * normal / (dot(normal, normal) + TINY)
    direction /= (age * pace) ** 2 + deviation**2 + floor**2
    blend = identity(gain) + age * share * unlike

    def side(weight: Scalar, goal: Scalar, variance: Scalar, applied: Scalar | float) -> Mass:
        shift = age * share * change + applied * direction * (goal - distance - age * share * pace)
        blended = move(mass, mass.mean + shift, blend, age * share * (there.noise - here.noise))
        # In a layer the distance forgets where it began.
        factor = (1 - pressed) * jnp.sqrt(variance + floor**2) / (spread_along(blended, normal)[0] + floor)
        matrix = identity(gain) + applied * (factor - 1) * outer(direction, normal)
        noise = applied * pressed * (2 - pressed) * variance * outer(direction, direction)
        return move(blended, blended.mean, matrix, noise)._replace(weight=mass.weight * weight)

    stayed, returned = side(1 - share, means[0], variances[0], facing), side(share, gap - means[1], variances[1], 1.0)
    # The phase of the chatter is lost once noise blurs it within an interval.
    reach = jnp.min(jnp.abs(units * levels.speed)) * interval / _CYCLES + root(jnp.min(diffusions) * interval)
    unfollowed = facing * ramp(reach / (gap + floor), 1, 2)

    # The share of the time is taken as constant, which is right to second order.
    way = stayed.mean - crossing.point
    slope = age * dot(identity(gain) - outer(direction, normal), here.slope + share * unlike)
    turned = 1 + dot(normal, crossing.normal) * jax.lax.rsqrt(dot(normal, normal) * jnp.sum(crossing.normal**2) + TINY)
    missed = jnp.abs(dot(slope, dot(slope, way))) / 12 + jnp.abs(turned * way) / 6
    error = facing * behind * (root(jnp.sum(missed**2 / variances_of(stayed, way))) + 1 - unfollowed)
    return Slid(stayed, returned, facing, error)
