"""Spontaneous jumps out of Gaussians: who stays, and when and in what state the others leave."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, outer, principal, sandwich
from memjax._polynomials import horner
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, normalise, spread_along
from memjax.filtering.closed_form._flow import Flow
from memjax.filtering.closed_form._flux import Packets
from memjax.filtering.closed_form._layout import Rows
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import PROBES, Bend, Points, Reading, bend_of, points_of, read
from memjax.filtering.closed_form._survivors import Loss
from memjax.maxent._quadrature import gauss_legendre

# Nodes along the direction in which a rate changes. They are a third of a deviation apart, for rates with steps.
_NODES = np.linspace(-4.5, 4.5, 28)


class Exposure(NamedTuple):
    """What one rate does to one Gaussian."""

    loss: Loss
    packets: Packets
    error: Float[Array, "*batch"]
    """How far the expected number of jumps misses its integral along the mean path."""
    bend: Bend


def expose(model: Model, rows: Rows, starts: Array, lengths: Array, flows: Flow, *, final: bool) -> Exposure:
    """Tilt each Gaussian by its chance to survive a rate, along the one direction in which the rate changes most.

    The rate is integrated over time by two-point Gauss-Legendre. Mass takes no more jumps in a substep after `final`
    ones. So where those could repeat, their expected number stands in for their chance, which keeps the mean count.
    """
    times = jnp.asarray(gauss_legendre(2)[0], starts.dtype)

    def rate(s: Array, x: Array) -> Array:
        exposed = model.rate(rows, starts[:, None] + lengths[:, None] * s[None], x)
        return exposed * lengths.reshape(-1, *[1] * (exposed.ndim - 1))

    stages = jax.vmap(lambda flow: jax.vmap(flow.carry, (None, 0))(flow.start, times))(flows)
    direction, nodes = jnp.zeros_like(flows.end.mean), jnp.zeros(1, starts.dtype)
    bend = Bend(0 * starts, 0 * flows.end.cov)
    if model.shape("rate"):
        middle = jax.tree.map(lambda leaf: leaf.mean(1), stages)
        points, nodes = points_of(middle.mean, middle.cov, model.bent("rate") or {0}), jnp.asarray(_NODES, starts.dtype)
        direction, bend = jax.vmap(_steepest)(points, read(lambda x: rate(times[:1] * 0 + 0.5, x)[..., None], points))
    gains = jax.vmap(jax.vmap(spread_along, (0, None)))(stages, direction)[1]
    rates = rate(times, stages.mean[:, :, None] + nodes[None, None, :, None] * gains[:, :, None])

    error = 0 * starts
    if model.shape("rate") or model.timed("rate"):
        s = jnp.concatenate([times, jnp.asarray(PROBES, times.dtype)])
        along = rate(s, horner([c[:, None] for c in flows.path], s[None, :, None]))
        line = along[:, :1] + (along[:, 1:2] - along[:, :1]) * ((s - s[0]) / (s[1] - s[0]))[None]
        error = jnp.abs(jnp.mean((along - line)[:, 2:], 1))
    repeats = jnp.asarray(rows.each(lambda edge: final and edge.target == edge.mode))
    tilt = jax.vmap(_tilt, (None, None, 0, 0, 0, 0, 0, 0))
    return Exposure(*tilt(times, nodes, stages, gains, flows.end, direction, rates, repeats), error, bend)


def _steepest(points: Points, exposure: Reading) -> tuple[Vector, Bend]:
    """Find the direction in which a rate changes most across a Gaussian, by its slope or by what that leaves out."""
    factor, whiten = points.axes
    loads, bend = dot(exposure.slope[0], factor), bend_of(points, exposure.rest, jnp.ones_like(exposure.value))
    changes = outer(loads, loads) + sandwich(factor.T, bend.across)
    # A floor under this divisor would not do: XLA multiplies it with the next one, which underflows in float32.
    largest = jax.lax.stop_gradient(jnp.max(changes))
    direction = dot(principal(changes / jnp.where(largest > TINY**2, largest, 1)), whiten)
    # A chance that varies across a part skews what jumps, so its slope counts as a bend too.
    whole = Bend(dot(loads, loads) + bend.size, sandwich(whiten.T, changes))
    return direction, whole.times(1 / (1 + exposure.value[0] ** 2))


def _tilt(
    times: Array, nodes: Array, stages: Mass, gains: Array, end: Mass, direction: Vector, rates: Array, repeats: Array
) -> tuple[Loss, Packets]:
    weights = jax.nn.softmax(-(nodes**2) / 2)

    def tilted(gain: Vector, factors: Array) -> Mass:
        """Weigh the nodes, and give the change of the moments."""
        total, shares = normalise(weights * (factors + TINY))
        mean = dot(shares, nodes)
        squeeze = dot(shares, (nodes - mean) ** 2) / dot(weights, nodes**2) - 1 if len(nodes) > 1 else 0
        return Mass(total, mean * gain, squeeze * outer(gain, gain))

    exposure = rates.mean(0)
    leaving = jnp.where(repeats, jnp.minimum(exposure, 1), -jnp.expm1(-exposure))
    kept = tilted(spread_along(end, direction)[1], jnp.where(repeats, 1 - leaving, jnp.exp(-exposure)))
    # Each node loses what its exposure says, at times that favour the early and the fast.
    when = jax.vmap(lambda column: normalise(column)[1], 1, 1)(rates * jnp.exp(-outer(times, exposure)))
    change = jax.vmap(tilted)(gains, when * leaving[None])
    packets = Mass(normalise(change.weight)[1], stages.mean + change.mean, stages.cov + change.cov)
    lost: Scalar = jnp.minimum(dot(weights, leaving), 1 - jnp.finfo(rates.dtype).eps)
    return Loss(-jnp.log1p(-lost), kept.mean, kept.cov, jnp.zeros_like(direction)), Packets(times, packets)
