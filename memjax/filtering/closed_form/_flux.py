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

from memjax._linalg import TINY, divisor, dot, outer, resolution
from memjax._polynomials import derivative, horner
from memjax._trees import select
from memjax.filtering._approach import Approach, arrival
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, rescale_along, spread_along
from memjax.filtering._normal import cut, third_cumulant
from memjax.filtering.closed_form._flow import RELATIVE, Flow
from memjax.filtering.closed_form._level import Level, distance_cubics
from memjax.filtering.closed_form._profile import Closure
from memjax.filtering.closed_form._survivors import Loss
from memjax.maxent._quadrature import gauss_legendre

# Times in the window of a flux, which spans this many deviations of the distance to either side.
_TIMES = 16
_EDGE = 4.5
# A part is conditioned on a guard at most this many deviations away. Further off, its flux has no weight.
_FARTHEST = 8.0


class Packets(NamedTuple):
    """Mass at the moment of its jump, as Gaussians at two times. Their weights sum to 1."""

    times: Float[Array, "*batch"]
    mass: Mass


def guard_packets(flow: Flow, closure: Closure, first: Level, last: Level) -> tuple[Packets, Level]:
    """Integrate the flux over the substep, by the Gauss rule of the crossing times.

    Also give the guard about each packet's mean.
    """
    # Noise would bring the parent's paths back from behind the guard, so a diffusion's flux is that of the part itself.
    start = closure.parent if closure.peclet is None else select(first.diffusion > 0, flow.start, closure.parent)
    end = flow.carry(start, 1.0)
    first, last = first.moved(start.mean - flow.start.mean), last.moved(end.mean - flow.end.mean)
    distance, variance, scatter = distance_cubics(first, last, start.cov, end.cov)
    distance[0] += closure.retreat
    times, weights = _gauss_pair(*_crossing_times(distance, variance, scatter, (first.diffusion + last.diffusion) / 2))

    def packet(s: Scalar) -> tuple[Scalar, Mass, Level]:
        level, slope = jax.tree.map(lambda a, b: a + s * (b - a), *zip((first, last), flow.motion.slope, strict=True))
        level = level._replace(distance=horner(distance, s), speed=horner(derivative(distance), s))
        gaussian = flow.carry(start, s)
        mass = _on_guard(gaussian, level, _slowest(distance, s, level.diffusion))
        level = level.moved(mass.mean - gaussian.mean)
        velocity = horner(derivative(flow.path), s) + dot(slope, mass.mean - horner(flow.path, s))
        level = level._replace(distance=level.distance - closure.retreat)
        delay, offset = _onto_guard(level, horner(derivative(derivative(distance)), s), mass.mean, velocity, s)
        return s + delay, mass._replace(mean=mass.mean + offset), level.moved(offset)

    times, masses, levels = jax.vmap(packet)(times)
    return Packets(times, masses._replace(weight=weights)), levels


def conserving(packets: Packets, flow: Flow, loss: Loss, levels: Level) -> Packets:
    """Move packets in time and along their guard, so that they would end with the mean that the survivors lack.

    Durbin's flux is approximate, and a wrong time of crossing would shift every state that goes with the distance.
    `levels` has the guard at each packet.
    """
    level, slope = jax.tree.map(lambda leaf: dot(packets.mass.weight, leaf), levels), flow.motion.slope.mean(0)
    along = dot(flow.motion.noise.sum(0), level.normal)
    along /= divisor(dot(level.normal, along))

    def carried(offset: Vector, time: Scalar) -> Vector:
        return offset + time * dot(slope, offset + time / 2 * dot(slope, offset))

    offsets = packets.mass.mean - jax.vmap(lambda s: horner(flow.path, s))(packets.times)
    kept, found = jnp.exp(-loss.hazard), dot(packets.mass.weight, jax.vmap(carried)(offsets, 1 - packets.times))
    # A small loss cannot tell its mean, and needs no correction.
    missed = jnp.where(level.diffusion > 0, (-kept * loss.shift - (1 - kept) * found) / (1 - kept + 10 * RELATIVE), 0)

    def moved(s: Scalar, offset: Vector) -> tuple[Scalar, Vector]:
        # By Wald's identity, the depth behind the guard at the end tells the mean time, as far as there is a drift.
        shift = carried(missed, s - 1)
        depth = dot(level.normal, shift)
        delay = jnp.clip(-depth * level.speed / divisor(level.speed**2 + level.diffusion / 4), -s, 1 - s)
        velocity = horner(derivative(flow.path), s) + dot(slope, offset)
        return s + delay, shift + delay * velocity - (depth + delay * level.speed) * along

    times, shifts = jax.vmap(moved)(packets.times, offsets)
    return Packets(times, packets.mass._replace(mean=packets.mass.mean + shifts))


def _onto_guard(level: Level, acceleration: Scalar, x: Vector, velocity: Vector, s: Scalar) -> tuple[Scalar, Vector]:
    """Give the time and the displacement that take a packet along the flow to the guard, back if it is behind.

    This is the first-order discontinuity mapping (di Bernardo, Budd, Champneys and Kowalczyk, Piecewise-smooth
    Dynamical Systems, 2008). It lets mass that landed behind a second guard take that jump at the right time.
    """
    closing, gap = jnp.maximum(-level.speed, 0), jnp.where(level.diffusion > 0, 0, level.distance)
    delay = jnp.clip(gap * closing / divisor(closing**2 + 2 * jnp.abs(gap * acceleration)), -1, 1 - s)
    left = gap + delay * level.speed - dot(jnp.abs(level.normal), resolution(x))
    return delay, delay * velocity - left * level.normal / (dot(level.normal, level.normal) + TINY)


def _slowest(distance: list[Scalar], s: Array, diffusion: Array) -> Array:
    """Give the speed below which a path that is on the guard at `s` began behind it."""
    return jnp.where(diffusion > 0, 0, jnp.maximum(-s * (distance[2] + 2 * s * distance[3]), 0))


def _crossing_times(
    distance: list[Scalar], variance: list[Scalar], scatter: Float[Array, " 2"], diffusion: Scalar
) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """Give times across the window in which the parent can cross, with the share of the flux at each.

    `scatter` is the variance of the speed at both ends.
    """
    v0, v1, (w0, w1) = variance[0], horner(variance, 1.0), scatter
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
            jnp.clip(s - gap * jnp.minimum(slope, 0) / divisor(slope**2 + jnp.abs(gap * horner(bend, s))), 0, 1),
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
    variance = divisor(dot(shares, offsets**2))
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
