"""A guard as one part sees it: a distance that is linear in the state, and how fast that changes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, divisor, dot, ramp, resolution, root
from memjax._polynomials import derivative, hermite, horner
from memjax._trees import take
from memjax.compiling._dependence import Shape
from memjax.filtering._approach import variance_terms
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, spread_along
from memjax.filtering._normal import cut
from memjax.filtering.closed_form._flow import RELATIVE, Flow, Motion
from memjax.filtering.closed_form._layout import Rows
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import PROBES, Bend, Points, Reading, bend_of, lifted, points_of, read

NOTHING, FAR = 1e-9, 6.0
"""A probability too small to matter, and the deviations beyond which a normal law has no more than that."""

# Where a guard's slope vanishes, as at the centre of a round table, it counts as this many scaled units away.
_FARTHEST = 1e4


class Level(NamedTuple):
    """The distance `distance + normal . (x - mean)` from a guard, and its rate `speed + tilt . (x - mean)`."""

    distance: Scalar
    normal: Vector
    speed: Scalar
    tilt: Vector
    diffusion: Scalar
    """The rate at which noise adds variance to the distance; zero unless the guard is diffusive."""
    agitation: Scalar
    """The rate at which noise adds variance to the speed."""
    absorbing: Scalar
    """One if all mass is in front of the guard. It falls to zero where a condition lets mass pass."""
    condition: Reading | None = None

    @classmethod
    def absent(cls, like: "Level") -> "Level":
        """Give a guard that no mass can reach, for padding."""
        return jax.tree.map(lambda _: 0, like)._replace(distance=_FARTHEST, absorbing=1)

    def variance(self, cov: Matrix) -> tuple[Scalar, ...]:
        """Expand the variance of the distance in time, for a mass with this covariance."""
        return variance_terms(self.normal, self.tilt, cov, self.diffusion, self.agitation)

    def moved(self, offset: Vector) -> "Level":
        """Express the same plane about the mean plus `offset`."""
        condition = self.condition and self.condition._replace(
            value=self.condition.value + dot(self.condition.slope, offset)
        )
        distance, speed = self.distance + dot(self.normal, offset), self.speed + dot(self.tilt, offset)
        return self._replace(distance=distance, speed=speed, condition=condition)

    def astray(self, mass: Mass) -> Scalar:
        """Tell whether a mass is further behind the guard than its spread and one substep can explain."""
        slack = FAR / 2 * spread_along(mass, self.normal)[0] + jnp.abs(self.speed)
        return (self.distance < -slack - dot(jnp.abs(self.normal), resolution(mass.mean)) / RELATIVE).astype(
            slack.dtype
        )

    def armed(self, cov: Matrix) -> tuple[Scalar, Vector]:
        """Give the mean of the condition in its deviations, and how far the state's mean moves per deviation."""
        (value,), (slope,), rest = self.condition  # pyright: ignore[reportGeneralTypeIssues]
        along = dot(cov, slope)
        deviation = root(dot(along, slope) + jnp.sum(rest**2)) + TINY**0.5
        return jnp.clip(value / deviation, -_FARTHEST, _FARTHEST), along / deviation


class Sighting(NamedTuple):
    """Each guard at some times, in one unit of distance."""

    level: Level
    unit: Float[Array, " row"]
    """How much of the guard's own level makes that unit."""
    bend: Bend
    """What the plane leaves out, weighted by the mass that could be behind the guard."""


def read_guards(
    model: Model, rows: Rows, t: Array, length: Array, masses: Mass, motion: Motion | None, *, tangent: bool = False
) -> Sighting:
    """Read the guards of Gaussians, whose second axis is that of the times `t`. Speeds are per `length` of time.

    Both may differ by row. Without the `motion`, only the distances count.
    A `tangent` at the mean is cheaper than the average over points.
    """
    points = points_of(masses.mean, masses.cov, set() if tangent else model.bent("guard"))
    points, masses, motion = take((points, masses, motion), rows.source)
    conditional = rows.each(lambda edge: edge.jump.when is not None)

    def outputs(x: Array) -> Array:
        times = jnp.broadcast_to(jnp.atleast_2d(t)[..., None], x.shape[:-1])
        velocity = jnp.zeros_like(x) if motion is None else lifted(_linear_drift, 2)(motion, masses.mean, x)
        found = jax.jvp(
            lambda t, x: model.level(rows, t, x), (times, x), (length.reshape(-1, 1, 1) + 0 * times, velocity)
        )
        return jnp.stack([*found, *([model.condition(rows, times, x)] if conditional.any() else [])], -1)

    noise = jnp.zeros_like(masses.cov) if motion is None else motion.noise
    kinds = jnp.asarray(rows.each(lambda edge: edge.diffusive)), jnp.asarray(conditional)
    return jax.vmap(_sighting)(read(outputs, points), points, masses, noise, *kinds)


def _linear_drift(motion: Motion, mean: Vector, x: Float[Array, "point state"]) -> Float[Array, "point state"]:
    return motion.velocity[None] + dot(x - mean[None], motion.slope.T)


def _sighting(
    readings: Reading, points: Points, masses: Mass, noise: Array, diffusive: Any, conditional: Any
) -> Sighting:
    sizes = jnp.max(jnp.abs(readings.slope), (0, 2)) + jnp.abs(readings.value[0]) / _FARTHEST + TINY**2
    units = jax.lax.stop_gradient(jnp.concatenate([sizes[:1], sizes[:1], sizes[2:]]))

    def at(reading: Reading, points: Points, mass: Mass, noise: Matrix) -> tuple[Level, Bend]:
        value, slope, rest = reading.value / units, reading.slope / units[:, None], reading.rest / units[None]
        gained, variances = (jnp.sum(dot(slope, cov) * slope, 1) for cov in (noise, mass.cov))
        diffusion = jnp.where(diffusive, jnp.maximum(gained[0], 0), 0)
        level = Level(value[0], slope[0], value[1], slope[1], diffusion, gained[1], jnp.ones_like(diffusion))
        if len(units) > 2:
            level = level._replace(condition=Reading(value[2:], slope[2:], rest[:, 2:]))
            level = level._replace(absorbing=jnp.where(conditional, _absorbing(level, mass), 1))
        variances = jnp.abs(variances) + jnp.sum(rest**2, 0)
        bend = bend_of(points, rest[:, ::2], variances[::2])
        if points.factor is not None:
            bend = bend.times(cut(-jnp.abs(value[0]) * jax.lax.rsqrt(divisor(variances[0]))).mass)
        return level, bend

    level, bend = jax.vmap(at)(readings, points, masses, noise)
    return Sighting(level, units[0], take(bend, -1))


def _absorbing(level: Level, mass: Mass) -> Scalar:
    """Tell how far a part ends at a guard that has a condition."""
    deviation, gain = spread_along(mass, level.normal)
    clearance = level.distance / deviation
    touching = level.moved(-jnp.clip(clearance, -FAR / 2, FAR / 2) * gain)
    armed = cut(touching.armed(mass.cov - gain[:, None] * gain[None])[0]).mass
    # What crosses toward the far side is taken away whether it jumps or passes. What comes back from there is not.
    closing = ramp(-level.speed / (spread_along(mass, level.tilt)[0] + TINY), 0, 2)
    # The mean of a cut Gaussian is over one deviation in front. A part that is nearer has mass behind the guard.
    return (armed + (1 - armed) * closing) * ramp(clearance, 0, 1)


class Outlook(NamedTuple):
    """What a part's path says of one guard, before any flux is computed."""

    reach: Scalar
    """A bound on the share that can cross."""
    unseen: Scalar
    """The share that crosses and returns within the substep, which its two ends do not show."""
    error: Scalar
    """How far the distance and the condition miss their cubics, as a share of the room that is left."""


def look_ahead(model: Model, rows: Rows, t: Array, length: Array, flows: Flow, sighting: Sighting) -> Outlook:
    """Follow each guard along its part's mean path."""
    s, probed = jnp.asarray(np.concatenate([[0], PROBES, [1]]), t.dtype), None
    if model.shape("guard") > Shape.AFFINE or model.timed("guard"):
        x = horner([c[:, None] for c in flows.path], s[None, :, None])
        times = t.reshape(-1, 1) + length.reshape(-1, 1) * s[None]
        probed = model.level(rows, times, x) / sighting.unit[:, None], model.condition(rows, times, x)
    return jax.vmap(_outlook, (None, 0, 0, 0, 0))(s, sighting.level, flows.start.cov, flows.end.cov, probed)


def distance_cubics(first: Level, last: Level, start: Matrix, end: Matrix) -> tuple[list[Scalar], list[Scalar], Array]:
    """Give the mean and the variance of a distance as cubics in time, and the speed's variance at both ends."""
    (v0, g0, w0, _), (v1, g1, w1, _) = first.variance(start), last.variance(end)
    mean = hermite(first.distance, last.distance - first.distance, first.speed, last.speed)
    return mean, hermite(v0, v1 - v0, g0, g1), jnp.stack([w0, w1])


def _outlook(s: Float[Array, " probe"], levels: Level, start: Matrix, end: Matrix, probed: Any) -> Outlook:
    first, last = take(levels, 0), take(levels, 1)
    mean, variance, (w0, w1) = distance_cubics(first, last, start, end)
    distance, deviation = horner(mean, s), jnp.sqrt(jnp.maximum(horner(variance, s), 0) + TINY**2)
    clearance = distance / deviation
    leaving = horner(derivative(mean), s) * jax.lax.rsqrt(divisor(jnp.abs(w0 + s * (w1 - w0))))
    safe = jnp.where(last.diffusion > 0, clearance, jnp.maximum(clearance, leaving))
    ends = jnp.minimum(clearance[0], clearance[-1])
    reach, deepest, seen = cut(-jnp.stack([jnp.min(safe), jnp.min(clearance), ends])).mass
    passed = cut(-jnp.max(clearance)).mass * (1 - first.absorbing)
    error = jnp.zeros_like(reach)
    if probed is not None:
        level, condition = probed
        # The mean level differs from the level at the mean by the guard's sag across the part.
        gap = level - distance
        gap -= gap[0] + s * (gap[-1] - gap[0])
        room = jnp.maximum(jnp.maximum(jnp.min(distance + gap), -jnp.max(distance + gap)), 0) + jnp.max(deviation)
        error = jnp.max(jnp.abs(gap)) / (room + RELATIVE * (jnp.max(distance) - jnp.min(distance)))
        line = condition[0] + s * (condition[-1] - condition[0])
        missed = jnp.mean(jnp.where(condition * line < 0, jnp.abs(condition - line), 0))
        error += reach * missed / (jnp.max(jnp.abs(condition)) + TINY)
    return Outlook(jnp.maximum(reach - passed, 0), deepest - seen, error)
