"""Bayes' rule on a cut Gaussian, for a sample that is known only by its log-likelihood.

The integral runs over the states that the likelihood reads, and the others follow by regression. Three rules share it:
one over the prior, one over Laplace's approximation at the peak, and one as wide as the posterior is about that peak.
Each takes the region where its own density is highest, by the power heuristic (Veach and Guibas, SIGGRAPH 1995). So
a likelihood may be far narrower than the prior, and may have edges or heavy tails.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from memjax._linalg import TINY, cholesky, diagonal, dot, identity, outer, resolution, semidefinite, solve_lower
from memjax._trees import take
from memjax.compiling._dependence import Form, Shape, forms_of
from memjax.compiling._tracing import detached, once
from memjax.filtering._cut_gaussian import CutGaussian
from memjax.filtering._dynamics import Scalar, Vector
from memjax.filtering._mass import Mass, Weighed, of_logs
from memjax.filtering._normal import LOG_ROOT_TWO_PI, cut
from memjax.model._likelihood import Likelihood

IMPOSSIBLE = -1 / TINY
"""The log-likelihood of a sample that a state cannot give. It is finite, to keep gradients so."""

# Evenly spaced nodes along each axis for one and two states, within this many deviations; and Sobol's points for more.
_NODES, _REACH, _SCATTERED = (49, 19), 6.0, 512
_LADDER = 2.0 ** -np.arange(-2, 22)  # the lengths at which a search looks, from a few deviations to a millionth
_NEWTON_STEPS = 30

Points = Float[Array, "node axis"]


@dataclasses.dataclass(frozen=True)
class Evidence:
    """A sample `y` of a `Likelihood`, as a function of the scaled state."""

    sensor: Likelihood
    y: Array
    scale: Vector

    @functools.cached_property
    def _traced(self) -> Callable[[Vector], Scalar]:
        return once(lambda x: self.sensor.evaluate(self.y, x)[0])

    @functools.cached_property
    def form(self) -> Form:
        """What the log-likelihood does with the state."""
        return forms_of(self._traced, self.scale)[0]

    def raw(self, x: Vector) -> Scalar:
        """Evaluate the log-likelihood. Its derivatives need not be finite."""
        value = self._traced(x * self.scale)
        return jnp.where(jnp.isfinite(value), jnp.maximum(value, IMPOSSIBLE), IMPOSSIBLE)

    def log_likelihoods(self, points: Float[Array, "node state"]) -> Float[Array, " node"]:
        """Evaluate it at many points. Those that are impossible take no part in a derivative."""
        values = detached(lambda: jax.vmap(self.raw)(points))
        possible, best = values > IMPOSSIBLE, jax.lax.stop_gradient(points[jnp.argmax(values)])
        again = jax.lax.cond(
            possible.any(), lambda: jax.vmap(self.raw)(jnp.where(possible[:, None], points, best[None])), lambda: values
        )
        return jnp.where(possible, again, IMPOSSIBLE)


@functools.cache
def _rule(size: int, stepped: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Give nodes for a standard normal, the logs of the volumes that they stand for, and their spacing."""
    if size <= len(_NODES):
        # The trapezoidal rule converges fast only where the integrand is smooth.
        line = np.linspace(-_REACH, _REACH, _NODES[size - 1] * (1 + stepped * 4 // size**2))
        nodes, spacing = np.array(list(itertools.product(line, repeat=size))), float(line[1] - line[0])
        nodes = nodes[np.sum(nodes**2, 1) <= _REACH**2]
        return nodes, np.full(len(nodes), size * np.log(spacing)), spacing
    from scipy.stats import qmc

    # SciPy before 1.15 has no `rng`.
    sobol = qmc.Sobol(size, seed=np.random.default_rng(0))  # pyright: ignore[reportCallIssue]
    half = special.ndtri(sobol.random(_SCATTERED // 2))
    nodes = np.concatenate([half, -half]) @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return nodes, np.sum(nodes**2, 1) / 2 + size * LOG_ROOT_TWO_PI - np.log(_SCATTERED), _SCATTERED**-0.5


def weigh_by_evidence(parent: CutGaussian, evidence: Evidence) -> tuple[Weighed, Bool[Array, ""]]:
    """Integrate the likelihood over the parent, inside its wall. Also tell whether too few nodes carry the result."""
    read = sorted(evidence.form.read) or [0]
    size, stepped = len(read), evidence.form.shape is Shape.STEPPED
    loads = take(parent.cov, np.array(read))
    factor = cholesky(take(loads.T, np.array(read)) + jnp.diag(take(resolution(parent.mean), np.array(read)) ** 2))
    gains = solve_lower(factor, loads)
    rest = parent.cov - dot(gains.T, gains)
    wall = parent.wall
    along = 0 * parent.mean if wall is None else dot(rest, wall.normal)

    def inside(z: Points, blur: Array | float) -> tuple[Array, Array]:
        """Give how far each node is inside the wall in deviations, which a `blur` of the nodes adds to, and those."""
        if wall is None:
            return 0 * z[:, 0] + 1 / TINY**0.25, 0 * z[:, 0] + 1
        deviation = jnp.sqrt(jnp.abs(dot(along, wall.normal)) + blur + TINY**2) + 0 * z[:, 0]
        return (wall.distance(parent.mean) + dot(z, dot(gains, wall.normal))) / deviation, deviation

    tilt = 0 * factor[0] if wall is None else dot(gains, wall.normal)

    def log_posterior(z: Float[Array, " axis"]) -> Scalar:
        held = 0 if wall is None else cut(inside(z[None], 1e-4 * dot(tilt, tilt))[0][0]).log_mass
        return evidence.raw(parent.mean + dot(z, gains)) - dot(z, z) / 2 + held

    nodes, log_volumes, spacing = (jnp.asarray(x, factor.dtype) for x in _rule(size, stepped))
    centres, frames = detached(lambda: _place_rules(log_posterior, nodes))
    z = (centres[:, None] + jax.vmap(dot, (None, 0))(nodes, frames.mT)).reshape(-1, size)
    logs = jax.vmap(lambda centre, frame: _log_normal(z, centre, frame))(centres, frames)
    shares = jax.nn.log_softmax(2 * logs, 0).reshape(len(frames), len(frames), -1)
    log_sizes = jnp.sum(jnp.log(jax.vmap(diagonal)(frames)), 1)
    logs = (jnp.stack([shares[k, k] for k in range(len(frames))]) + log_sizes[:, None] + log_volumes[None]).ravel()

    # As the prior changes, nodes follow it where it is the sharper, and stay where the likelihood is or has a step.
    shift, old = take(parent.mean, np.array(read)), jax.lax.stop_gradient(factor)
    staying = identity(factor) - (0 if stepped else dot(frames[-1], frames[-1].T))
    slip = dot(staying, solve_lower(factor, old) - identity(factor))
    z += dot(z, slip.T) + dot(staying, solve_lower(factor, jax.lax.stop_gradient(shift) - shift))[None]
    logs += jnp.sum(diagonal(slip)) - jnp.sum(slip * slip.T) / 2 - jnp.sum(z**2, 1) / 2 - size * LOG_ROOT_TWO_PI

    offsets = dot(z, gains)
    logs += evidence.log_likelihoods(parent.mean[None] + offsets)
    if wall is not None:
        # A wall between two nodes is blurred over their cell.
        cells = jax.lax.stop_gradient(jnp.sum(dot(tilt, frames.swapaxes(0, 1)) ** 2, 1)) * (spacing / 2) ** 2
        clearances, deviations = inside(z, jnp.repeat(cells, len(nodes)))
        parts = cut(clearances)
        logs, offsets = logs + parts.log_mass, offsets + outer(parts.mean / deviations, along)
        rest += dot(jax.nn.softmax(logs), (parts.variance - 1) / deviations**2) * outer(along, along)
    log_weight, spread = of_logs(logs, offsets, 2)
    posterior = Mass(spread.weight, parent.mean + spread.mean, semidefinite(spread.cov + rest))
    return Weighed(log_weight, posterior), jnp.max(logs) - log_weight > -1


def _log_normal(z: Points, centre: Array, frame: Array) -> Float[Array, " node"]:
    return -jnp.sum(solve_lower(frame, (z - centre[None]).T) ** 2, 0) / 2 - jnp.sum(jnp.log(diagonal(frame)))


def _place_rules(log_posterior: Callable[[Array], Scalar], nodes: Points) -> tuple[Array, Array]:
    """Give the centres and the Cholesky factors of the three rules, in the prior's deviations."""
    eye, ladder, each = identity(nodes[0]), jnp.asarray(_LADDER, nodes.dtype), jax.vmap(log_posterior)

    def laplace(z: Array) -> tuple[Array, Array]:
        slope, curvature = (
            jnp.nan_to_num(x, posinf=0, neginf=0) for x in (jax.grad(log_posterior)(z), jax.hessian(log_posterior)(z))
        )
        return slope, solve_lower(cholesky(eye + semidefinite(-curvature - eye)), eye)

    def climb(state: tuple) -> tuple:
        z, value, _, _, count = state
        slope, axes = laplace(z)
        trials = z[None] + outer(ladder, dot(dot(axes, slope), axes))
        values = each(trials)
        best = jnp.argmax(values)
        gain = values[best] - value
        return jnp.where(gain > 0, trials[best], z), jnp.maximum(values[best], value), axes, gain, count + 1

    values = each(nodes)
    start = nodes[jnp.argmax(values)], jnp.max(values), eye, jnp.ones_like(values[0]), jnp.int32(0)
    peak, top, axes, *_ = jax.lax.while_loop(lambda s: (s[3] > 1e-6) & (s[4] < _NEWTON_STEPS), climb, start)

    # The posterior's spread about the peak along each of Laplace's axes, from points at every scale.
    lengths = jnp.sqrt(jnp.sum(axes**2, 1))
    steps = jnp.concatenate([ladder, -ladder])
    heights = jax.vmap(lambda axis: each(peak[None] + outer(steps, axis)))(axes / lengths[:, None])
    shares = jax.nn.softmax(heights - top + jnp.log(jnp.abs(steps))[None], 1)
    spread = axes * (jnp.sqrt(jnp.minimum(dot(shares, steps**2), 1)) / lengths)[:, None]
    frames = [cholesky(dot(frame.T, frame)) for frame in (axes, spread)]
    return jnp.stack([0 * peak, peak, peak]), jnp.stack([eye, *frames])
