"""The boundary flux of one part: when its mass crosses a guard within a substep, and in what state.

The rate of crossing is the density on the guard times the mean speed toward it: the paper's equation 12, which for a
Gaussian is Rice's formula. Where noise crosses the guard the speed gains the term `q mean / variance` (Durbin, J. Appl.
Prob. 22, 1985), which is exact for Brownian motion with drift.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, outer
from memjax._polynomials import derivative, horner
from memjax.filtering._approach import Approach
from memjax.filtering._arrival import arrival
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, rescale_along, spread_along
from memjax.filtering._normal import cut, third_cumulant
from memjax.filtering.closed_form._flow import Flow
from memjax.filtering.closed_form._level import Level
from memjax.filtering.closed_form._profile import Closure
from memjax.maxent._quadrature import gauss_legendre

# Times in the window of a flux, which spans this many deviations of the distance to either side.
_TIMES = 16
_EDGE = 4.5
# A part is conditioned on a guard at most this many deviations away. Further off, its flux has no weight.
_FARTHEST = 8.0


class Packets(NamedTuple):
    """Mass at the moment of its jump, as Gaussians at two times. Their weights sum to 1."""

    times: Float[Array, " 2"]
    mass: Mass


def guard_packets(flow: Flow, closure: Closure, first: Level, last: Level) -> Packets:
    """Integrate the flux over the substep, by the Gauss rule of the crossing times."""
    start, end = closure.parent, flow.carry(closure.parent, 1.0)
    first = first.moved(start.mean - flow.start.mean)
    last = last.moved(end.mean - horner(flow.path, 1.0))
    distance = _hermite(first.distance + closure.retreat, first.speed, last.distance + closure.retreat, last.speed)
    times, weights = _gauss_pair(*_crossing_times(distance, (first, start), (last, end)))

    def packet(s: Scalar) -> Mass:
        level = jax.tree.map(lambda a, b: a + s * (b - a), first, last)
        level = level._replace(distance=horner(distance, s), speed=horner(derivative(distance), s))
        return _on_guard(flow.carry(start, s), level, _slowest(distance, s, level.diffusion))

    return Packets(times, jax.vmap(packet)(times)._replace(weight=weights))


def _hermite(first: Scalar, first_slope: Scalar, last: Scalar, last_slope: Scalar) -> list[Scalar]:
    """Give the cubic with these values and slopes at 0 and 1."""
    gap = last - first
    return [first, first_slope, 3 * gap - 2 * first_slope - last_slope, first_slope + last_slope - 2 * gap]


def _slowest(distance: list[Scalar], s: Array, diffusion: Array) -> Array:
    """Give the speed below which a path that is on the guard at `s` began behind it."""
    return jnp.where(diffusion > 0, 0, jnp.maximum(-s * (distance[2] + 2 * s * distance[3]), 0))


def _crossing_times(
    distance: list[Scalar], start: tuple[Level, Mass], end: tuple[Level, Mass]
) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """Give times across the window in which the parent can cross, with the share of the flux at each."""
    (v0, g0, w0, _), (v1, g1, w1, _) = (level.approach(mass.cov).variance for level, mass in (start, end))
    variance, diffusion = _hermite(v0, g0, v1, g1), (start[0].diffusion + end[0].diffusion) / 2
    # The window is differentiated too. The rule's error moves with it, by 7 % of the gradient on a steep upstroke.
    first, last = _window(distance, variance)
    unit, widths = gauss_legendre(_TIMES)
    s = first + (last - first) * unit.astype(first.dtype)

    square = jnp.maximum(horner(variance, s), 1e-3 * jnp.minimum(v0, v1) + TINY**2)
    deviation = jnp.sqrt(square)
    clearance = jnp.clip(horner(distance, s) / deviation, -1e3, 1e3)
    # How the speed changes with the distance, and its law on the guard.
    lean = (horner(derivative(variance), s) - diffusion) / (2 * deviation)
    speed = clearance * (lean + diffusion / deviation) - horner(derivative(distance), s)
    spread = _spread(w0 + s * (w1 - w0) - lean**2, w0 + w1, speed)
    slowest = _slowest(distance, s, diffusion)
    part = cut(jnp.clip((speed - slowest) / spread, -30, 1e4))
    typical = slowest + spread * part.excess
    logs = part.log_mass - clearance**2 / 2 + jnp.log(typical / deviation) + np.log(widths).astype(s.dtype)
    return s, jax.nn.softmax(logs)


def _spread(variance: Array, before: Array, speed: Array) -> Array:
    """Give the deviation of the speed on the guard. Its floor keeps the flux smooth where the mean speed turns."""
    return jnp.sqrt(jnp.maximum(variance, 0) + 1e-4 * before + 1e-6 * speed**2 + TINY**2)


def _window(distance: list[Scalar], variance: list[Scalar]) -> tuple[Scalar, Scalar]:
    """Find when the near edge and the far edge of the parent reach the guard."""
    speed = derivative(distance)
    bend = derivative(speed)
    # Far from the start a narrow window needs the cubic's own root. Each pass takes its parabola about the last root.
    s, origin = jnp.minimum(arrival(distance[0], distance[1], 2 * (distance[2] + distance[3])), 1.0), distance[0]
    for _ in range(2):
        slope, gap = horner(speed, s), horner(distance, s)
        s = jnp.where(
            distance[0] > 0,
            jnp.clip(s - gap * jnp.minimum(slope, 0) / (slope**2 + jnp.abs(gap * horner(bend, s)) + TINY**2), 0, 1),
            s,
        )
    # This parabola starts where the cubic does, and touches it at the root.
    curve = distance[2] + 2 * s * distance[3]
    approach = Approach(origin, distance[1] - s * s * distance[3], 2 * curve, tuple(variance))
    first, last = approach.window(_EDGE)
    first = jnp.minimum(first, 1 - 1e-3)
    return first, jnp.clip(last, first, 1.0)


def _gauss_pair(nodes: Float[Array, " time"], shares: Float[Array, " time"]) -> tuple[Array, Array]:
    """Give the two nodes and weights that have the same moments up to the third."""
    mean = dot(shares, nodes)
    offsets = nodes - mean
    variance = dot(shares, offsets**2) + TINY**2
    middle = dot(shares, offsets**3) / (2 * variance)
    half = jnp.sqrt(middle**2 + variance)
    signs = jnp.asarray([-1, 1], mean.dtype)
    return jnp.clip(mean + middle + signs * half, 0, 1), (1 - signs * middle / half) / 2


def _on_guard(gaussian: Mass, level: Level, slowest: Scalar) -> Mass:
    """Take the moments of what crosses at one time: the speed is weighed by itself, and cut at `slowest`."""
    deviation, gain = spread_along(gaussian, level.normal)
    clearance = jnp.clip(level.distance / deviation, -_FARTHEST, _FARTHEST)
    flat = rescale_along(gaussian, level.normal, 0 * deviation)
    speed = clearance * (dot(level.tilt, gain) + level.diffusion / deviation) - level.speed
    along = -dot(flat.cov, level.tilt)
    spread = _spread(-dot(along, level.tilt), dot(level.tilt, gain) ** 2, speed)
    part = cut(jnp.clip((speed - slowest) / spread, -_FARTHEST, 1e4))
    bias = spread / (slowest + spread * part.excess)
    shift = part.mean + bias * part.variance
    variance = jnp.maximum(part.variance + bias * third_cumulant(part) - (bias * part.variance) ** 2, 0)
    lean = along / spread
    return Mass(
        gaussian.weight, gaussian.mean - clearance * gain + shift * lean, flat.cov + (variance - 1) * outer(lean, lean)
    )
