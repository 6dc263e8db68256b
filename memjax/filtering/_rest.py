"""Mass at rest on a guard, whose hops are too many to follow.

Let `g` be the acceleration toward the guard, `q` the rate at which noise adds variance to the speed, `c` the
restitution and `F_k` the flux of the impact speed's `k`-th power. Over many hops Dynkin's equations for
`v`, `v^3` and `h v` balance, so with `V = E[v^2]`

    (1 + c) F_1 = g,    (1 + c^3) F_3 = 3 g V,    E[h] = V / g.

Impact speeds are close to a gamma law of shape 2, for which `F_1 F_3 = 4 F_2^2 / 3`. The energy is `3 V / 2`, so

    3 dV/dt = q - (1 - c^2) F_2 = q - 3 g (1 - c^2) sqrt(V) / (2 sqrt((1 + c) (1 + c^3))).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from memjax._linalg import TINY, dot, identity, outer, ramp, resolution, root
from memjax.filtering._dynamics import Dynamics, Scalar, Vector
from memjax.filtering._mass import Mass, move
from memjax.filtering._normal import LEAST_RATIO
from memjax.model._guards import AbstractGuard
from memjax.model._hybrid import Jump

# Mass has lost its phase between these numbers of hops that were not followed.
_MIXING = (0.1, 0.8)


class Rebound(NamedTuple):
    """What an impact does to the motion across its guard."""

    fall: Scalar
    rise: Scalar
    """With `fall`, the speed toward the guard before and away from it after."""
    lift: Scalar
    """How far the reset moves the state from the guard."""


class Contact(NamedTuple):
    """The distance of a mass from a guard and its speed away from it, with their slopes in the state."""

    distance: Scalar
    normal: Vector
    speed: Scalar
    tilt: Vector
    acceleration: Scalar
    agitation: Scalar
    """The rate `q` at which noise adds variance to the speed."""


def damping(restitution: Scalar) -> Scalar:
    """Give the rate at which impacts lower `sqrt(V)`, per unit of `g`."""
    return (1 - restitution**2) / (4 * jnp.sqrt((1 + restitution) * (1 + restitution**3)))


def balanced(square: Scalar, slowing: Scalar, agitation: Scalar) -> Scalar:
    """Take one backward Euler step in `sqrt(V)`. It is right in the steady state, and with no noise it reaches zero.

    Impacts alone would lower `sqrt(V)` by `slowing`, and noise adds the variance `agitation` to the speed.
    """
    left, fed = root(square) - slowing, 2 * agitation / 3
    total = jnp.abs(left) + root(left**2 + fed)
    return (jnp.where(left > 0, total, fed / (total + TINY)) / 2) ** 2


def come_to_rest(
    dynamics: Dynamics, jump: Jump, guard: AbstractGuard, mass: Mass, impact: Vector, held: Scalar
) -> Mass:
    """Apply `hopped` to a mass that has rebounded from the state `impact`."""
    at, before, after = ((guard, 1.0, x) for x in (mass.mean, impact, dynamics.land(jump, 1.0, impact)))
    tilt = dynamics.tilt(*at)
    agitation = dot(tilt, dot(dynamics.noise(1.0, mass.mean), tilt))
    contact = Contact(
        dynamics.distance(*at), dynamics.normal(*at), dynamics.speed(*at), tilt, dynamics.acceleration(*at), agitation
    )
    lift = dynamics.distance(*after) - dynamics.distance(*before)
    return hopped(mass, contact, Rebound(-dynamics.speed(*before), dynamics.speed(*after), lift), held)


def hopped(mass: Mass, contact: Contact, rebound: Rebound, held: Scalar) -> Mass:
    """Give a rebound the distance and the speed that hopping on for the time `held` would have left it with."""
    (distance, normal, speed, tilt, acceleration, agitation), (fall, rise, lift) = contact, rebound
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
