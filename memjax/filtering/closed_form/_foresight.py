"""How a sheet's coming jumps bend across it. A split has to come before the jump that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, fastest_rate, ramp, resolution, sandwich
from memjax._trees import take
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, normalise
from memjax.filtering._normal import cut
from memjax.filtering.closed_form._flow import Motion
from memjax.filtering.closed_form._layout import Layout, gathered
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import Bend, Points, Reading, bend_of, points_of, regress

# A guard is looked for up to this many intervals or radians of the flow ahead, at these shares of that time.
_AHEAD, _TIMES = 2.0, np.linspace(0, 1, 9)


def foresee(model: Model, layout: Layout, t: Scalar, sheets: Mass, motion: Motion) -> Bend:
    """Read the map from a state now to its reset, and weigh its bend by the chance that the jump comes soon.

    Each point is reset where it reaches the guard, by the discontinuity mapping (di Bernardo et al., 2008). So a spread
    that only shifts the time of the jump counts too: the height of a spinning body sets its angle at impact.

    `layout` has one slot for each sheet, and `motion` is per interval.
    """
    rows, dtype = layout.guards, t.dtype
    points = points_of(sheets.mean, sheets.cov, {*range(len(model.scale) - model.passengers)})
    points, sheets, motion = take((points, sheets, motion), rows.source)
    velocity = motion.velocity[:, None] + jax.vmap(dot)(points.x - sheets.mean[:, None], motion.slope.mT)
    acceleration = jax.vmap(dot)(velocity, motion.slope.mT)
    horizon = _AHEAD * jax.lax.rsqrt(1 + jax.vmap(fastest_rate)(motion.slope) ** 2)

    def flown(s: Array) -> tuple[Array, Array]:
        """Follow parabolas, for `s` of the shape (row, time, point)."""
        way = s[..., None] * (velocity[:, None] + s[..., None] * acceleration[:, None] / 2)
        return t + model.interval * s, points.x[:, None] + way

    grid = horizon[:, None] * jnp.asarray(_TIMES, dtype)[None]
    levels = model.level(rows, *flown(grid[:, :, None]))
    chance, s, delays, level = jax.vmap(_arrival)(points, sheets, grid, levels)
    noise = jnp.zeros((*level.shape, max(edge.jump.noise_size for edge in rows.edges)), dtype)
    landed = model.land(rows, *flown((s[:, None] + delays)[:, None]), noise[:, None])[:, 0]
    bends = jax.vmap(_bend)(points, sheets, jnp.concatenate([landed, level[..., None]], 2), chance)
    return jax.tree.map(lambda leaf: leaf.sum(1), gathered(bends, layout.own_guards))


def _variances(reading: Reading, sheet: Mass) -> Array:
    return diagonal(sandwich(reading.slope, sheet.cov)) + jnp.sum(reading.rest**2, 0)


def _arrival(points: Points, sheet: Mass, times: Array, levels: Array) -> tuple[Scalar, Scalar, Array, Array]:
    """Give the chance that a sheet meets a guard, and when. Also give each point's delay, and its level then."""
    levels /= jax.lax.stop_gradient(jnp.max(jnp.abs(levels)) + TINY**2)
    reading, speeds = regress(points, levels.T), jnp.diff(levels, axis=0) / times[1]
    behind = cut(-reading.value * jax.lax.rsqrt(jnp.abs(_variances(reading, sheet)) + TINY)).mass
    middles = (times[1:] + times[:-1]) / 2
    chance, shares = normalise(jnp.maximum(jnp.diff(behind), 0) * ramp(middles / times[-1], 1, 0.5))
    level, speed = dot(shares, levels[1:] + levels[:-1]) / 2, dot(shares, speeds)
    # Where the mean speed is small beside its spread, a shift of the jump's time counts ever less.
    delays = (
        (level[0] - level) * speed[0] / (speed[0] ** 2 + 4 * jnp.mean((speed - speed[0]) ** 2) * len(sheet.mean) + TINY)
    )
    return chance, dot(shares, middles), delays, level


def _bend(points: Points, sheet: Mass, values: Array, chance: Scalar) -> Bend:
    reading = regress(points, values)
    # A state that the guard pins down has no spread left, so the spread that it had counts too.
    before = jnp.append(jnp.abs(diagonal(sheet.cov)) + resolution(sheet.mean) ** 2, TINY)
    return bend_of(points, reading.rest, jnp.abs(_variances(reading, sheet)) + before).times(ramp(chance, 0, 0.5))
