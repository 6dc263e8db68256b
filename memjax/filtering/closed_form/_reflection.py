"""Walls that reflect a diffusion.

By Skorokhod's equation a wall adds to the distance as much as the free flight fell below zero at its lowest. Given the
first and the last free distance, `a` and `b`, that is the minimum of a Brownian bridge with the variance `q`. So the
reflected distance is `max(b, 0) + X`, and with `w = (a + |b|) / sqrt(q)` and Mills' ratio `R`,

    E[X] = p R(w) sqrt(q) / 2,    E[X^2] = p (1 - w R(w)) q / 2,    p = exp(-2 a max(b, 0) / q).

This holds for a substep of any length, however thin the layer on the wall is (Lepingle, Mathematics and Computers in
Simulation 38, 1995). The reflected distance is regressed on `a` and `b`, which makes the flow linear again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, divisor, dot, identity, outer, root, sandwich, semidefinite
from memjax._polynomials import horner
from memjax._trees import take
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, normal_rule, normalise, spread_along
from memjax.filtering._normal import cut
from memjax.filtering.closed_form._flow import Flow, variances_of
from memjax.filtering.closed_form._layout import Layout, gathered, members
from memjax.filtering.closed_form._level import FAR, Level, look_ahead, read_guards
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import Bend
from memjax.filtering.closed_form._profile import Kinds, close
from memjax.maxent._quadrature import gauss_legendre

_NODES = 12  # for each of the two distances
_UNHELD = 0.01  # the share of a reflection's bend that the cut at the wall does not hold


def reflected(model: Model, layout: Layout, t: Scalar, length: Scalar, flows: Flow, ages: Array) -> Flow:
    """Hold flights through the last share `ages` of a substep to the walls of their modes."""
    if not (walls := layout.walls):
        return flows
    ends = jax.tree.map(lambda *leaves: jnp.stack(leaves, 1), flows.start, flows.end)
    lengths = take(length * ages, walls.source)
    sighting = read_guards(
        model, walls, t + length - lengths[:, None] * np.array([[1, 0]], t.dtype), lengths, ends, flows.motion
    )
    own = take(flows, walls.source)
    pushes = jax.vmap(_push)(own, sighting.level)
    pushes = pushes, sighting.bend, look_ahead(model, walls, t + length - lengths, lengths, own, sighting).error
    return jax.vmap(_pushed)(flows, *gathered(pushes, members(walls.source, range(len(ages)))))


def _push(flow: Flow, levels: Level) -> tuple:
    """Give what one wall adds to the mean, the transition matrix and the noise. Also give what that leaves out."""
    first, last = take(levels, 0), take(levels, 1)
    mass, matrix, noise = flow.start, horner(flow.matrices, 1.0), horner(flow.noises, 1.0)
    deviation, gain = spread_along(mass, first.normal)
    slope = dot(last.normal, dot(matrix, gain))
    apart = dot(last.normal, matrix) - slope * first.normal / deviation
    scatter = jnp.sqrt(jnp.abs(dot(apart, dot(mass.cov, apart)) + dot(last.normal, dot(noise, last.normal))) + TINY**2)
    diffusion = divisor((first.diffusion + last.diffusion) / 2)

    reach = FAR * scatter - jnp.minimum(last.distance - slope * first.distance / deviation, 0)
    z, shares = _starts(mass, first, (reach - first.distance) / deviation)
    e, weights = (jnp.asarray(x.ravel(), z.dtype) for x in normal_rule(1, _NODES))
    z, e, shares = jnp.repeat(z, len(e)), jnp.tile(e, len(z)), outer(shares, weights).ravel()
    a, b = first.distance + deviation * z, last.distance + slope * z + scatter * e
    # What begins behind the wall is first put on it.
    a, b = jnp.maximum(a, 0), b - jnp.minimum(a, 0)
    front, part = jnp.maximum(b, 0), cut(-jnp.minimum((a + jnp.abs(b)) * jax.lax.rsqrt(diffusion), TINY**-0.5))
    touched = jnp.exp(-jnp.minimum(2 * a * front, FAR**2 * diffusion) / diffusion)
    extra = touched * jnp.sqrt(diffusion) / 2 / part.mean
    mean = dot(shares, front + extra)
    offsets = front + extra - mean
    on_z, on_e = dot(shares, offsets * z), dot(shares, offsets * e)
    shape = dot(shares, (offsets - on_z * z - on_e * e) ** 2)
    rest = shape + dot(shares, touched * diffusion / 2 * part.excess / part.mean - extra**2)

    # The push is along the noise, so that no probability flows through the wall, and the flow then carries it.
    along = dot(flow.motion.noise.sum(0), last.normal) + TINY * last.normal
    along /= divisor(dot(last.normal, along))
    drag = dot(flow.motion.slope.mean(0), along) / 2
    along, push = (along + drag) / (1 + dot(last.normal, drag)), mean - last.distance
    turn = identity(gain) + outer(along, (on_e / scatter - 1) * last.normal)
    moved = dot(turn, matrix) + outer(along, (on_z - on_e * slope / scatter) * first.normal / deviation)
    added = sandwich(turn, noise) + rest * outer(along, along)
    touched = dot(shares, touched)
    # The push is taken to come evenly, at a speed that the flight behind the wall has not changed.
    error = touched * jnp.abs(dot(last.normal, drag))
    across = outer(first.normal, first.normal) / deviation**2
    bend = Bend(jnp.ones_like(push), across).times(_UNHELD * shape / divisor(on_z**2 + on_e**2 + rest))
    unit = last.normal / jnp.sqrt(slope**2 + scatter**2)
    return (push * along, moved - matrix, added - noise), push * drag, error, bend, touched, unit


def _starts(mass: Mass, level: Level, reach: Scalar) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Give nodes and weights for the standardised first distance: many up to `reach`, and two for all beyond."""
    closure = close(mass, level, Kinds(diffusive=False, conditional=False))
    lower = jnp.maximum(-closure.profile.alpha, -FAR)
    upper = jnp.clip(closure.mean + closure.deviation * reach, lower, FAR)
    unit, widths = (jnp.asarray(x, reach.dtype) for x in gauss_legendre(_NODES))
    inner, tail = lower + (upper - lower) * unit, cut(-upper)
    z = jnp.concatenate([inner, tail.mean + jnp.sqrt(tail.variance) * np.array([-1, 1], reach.dtype)])
    weights = (upper - lower) * widths * jnp.exp(-(inner**2) / 2) / (2 * np.pi) ** 0.5
    shares = normalise(jnp.concatenate([weights, jnp.stack([tail.mass, tail.mass]) / 2]))[1]
    z -= dot(shares, z)
    return z * jax.lax.rsqrt(dot(shares, z * z)), shares


def _pushed(flow: Flow, pushes: tuple, curved: Bend, missed: Array) -> Flow:
    """Add the pushes of a part's walls to its flow, evenly in time."""
    *sums, touched, normals = pushes
    ((shift, matrix, noise), drag, error, bend), curved = jax.tree.map(lambda leaf: leaf.sum(0), (sums, curved))
    path, matrices, noises = (
        [c[0], c[1] + more, *c[2:]] for c, more in ((flow.path, shift), (flow.matrices, matrix), (flow.noises, noise))
    )
    end = flow._replace(path=path, matrices=matrices, noises=noises).carry(flow.start, 1.0)
    # Walls that are not at right angles push mass at each other.
    contested = jnp.sum(jnp.triu(outer(touched, touched) * jnp.abs(sandwich(normals, flow.end.cov)), 1))
    if len(touched) > 1:
        end = end._replace(cov=semidefinite(end.cov))
    error += contested + missed.sum() + root(jnp.sum(drag**2 / variances_of(end, shift))) * touched.sum() / 10
    motion = flow.motion._replace(velocity=flow.motion.velocity + shift[None], slope=flow.motion.slope + matrix[None])
    bend = jax.tree.map(lambda *bends: sum(bends), flow.bend, bend, curved)
    return Flow(flow.start, end, path, matrices, noises, motion, flow.error + error, bend, touched.sum())
