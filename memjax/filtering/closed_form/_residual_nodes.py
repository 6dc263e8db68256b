"""Bayes' rule under max-entropy noise, by quadrature over the residual."""

import jax
import jax.numpy as jnp

from memjax._linalg import TINY, cholesky, diagonal, dot, identity, outer, reflection, root, sandwich, solve_lower
from memjax.filtering._cut_gaussian import CutGaussian
from memjax.filtering._dynamics import HalfSpace
from memjax.filtering._mass import Mass, Weighed, of_logs, rescale_along, spread_along
from memjax.filtering._normal import LOG_ROOT_TWO_PI, cut
from memjax.filtering._observation import ChannelMatrix, Channels, Linearised, Observation
from memjax.filtering._polytope import polytope_rule

# Nodes along each channel, by the number of channels, and how many deviations they span.
_NOISE_NODES = {1: 32, 2: 20, 3: 14}
_NOISE_REACH = 5.0


def weigh_by_nodes(
    parent: CutGaussian,
    observation: Observation,
    line: Linearised,
    noise_mean: Channels,
    noise_cov: ChannelMatrix,
) -> Weighed:
    """Integrate over the residual, on nodes where Kalman's update puts it. Given it, the state is a cut Gaussian."""
    count = len(noise_mean)
    eye, prior_mean = identity(noise_mean), line.at(parent.mean)
    # The nodes of a missing channel integrate a standard normal.
    prior_cov = sandwich(line.slope, parent.cov) + line.error + jnp.where(observation.observed, 1e-10, 1e4)[None] * eye
    residual = Linearised(noise_mean, noise_mean, eye, 0 * eye)
    guess = observation.condition(residual, prior_mean, prior_cov, noise_mean, noise_cov)
    factor = cholesky(prior_cov)
    whiten = solve_lower(factor, eye)
    gain = dot(dot(dot(whiten, line.slope), parent.cov).T, whiten)
    rest = sandwich(identity(parent.mean) - dot(gain, line.slope), parent.cov) + sandwich(gain, line.error)
    rest = rest + 8 * jnp.finfo(rest.dtype).eps * sandwich(gain, guess.cov)

    # Where the nodes lie is no part of the answer, so it is not differentiated.
    center, frame = jax.lax.stop_gradient((guess.mean, cholesky(guess.cov)))
    log_volume = jnp.sum(jnp.log(diagonal(frame)))
    lower, upper = (bound / observation.unit for bound in observation.sensor.noise.support())
    reach = _NOISE_REACH * root(jnp.sum(frame**2, 1))
    # Stay within the noise's support, unless the posterior is outside it.
    rows, bounds = (
        [frame, -frame],
        [jnp.maximum(center - lower, 0.3 * reach), jnp.maximum(upper - center, 0.3 * reach)],
    )
    bounds = [jnp.where(observation.observed, bound, 2 * reach) for bound in bounds]
    if parent.wall is not None:
        slope = dot(dot(parent.wall.normal, gain), frame)
        room = parent.wall.distance(parent.mean + dot(gain, center - prior_mean))
        room = room + 4 * root(dot(parent.wall.normal, dot(rest, parent.wall.normal)))
        # A posterior that is pressed against the wall takes its nodes along.
        length = root(dot(slope, slope)) + TINY
        push = jax.lax.stop_gradient(jnp.clip(-room / length, 0, 1e6))
        turn = reflection(slope) if count > 1 else eye
        center, frame = jax.lax.stop_gradient((center + dot(frame, slope) * push / length, dot(frame, turn)))
        rows = [frame, -frame, dot(slope, turn)[None]]
        bounds.append((room + push * length)[None])
    nodes, log_weights = polytope_rule(
        HalfSpace(jnp.concatenate(rows), -jnp.concatenate(bounds)), _NOISE_REACH, _NOISE_NODES[count]
    )

    values = center[None] + dot(nodes, frame.T)
    offsets = values - prior_mean[None]
    whitened = jnp.clip(dot(offsets, whiten.T), -1e6, 1e6)
    log_weights += jax.vmap(observation.log_gaussian, (0, None))(whitened, factor) + jax.vmap(observation.log_noise)(
        values
    )
    log_weights -= jnp.sum(jnp.where(observation.observed[None], 0, values**2 / 2 + LOG_ROOT_TWO_PI), 1)
    means, given = dot(offsets, gain.T), Mass(jnp.ones_like(log_volume), parent.mean, rest)
    if parent.wall is not None:
        deviation, lean = spread_along(given, parent.wall.normal)
        parts = cut((parent.wall.distance(parent.mean) + dot(means, parent.wall.normal)) / deviation)
        log_weights, means = log_weights + parts.log_mass, means + outer(parts.mean, lean)
        given = rescale_along(given, parent.wall.normal, root(dot(jax.nn.softmax(log_weights), parts.variance)))
    log_weight, spread = of_logs(log_weights, means, 2)
    return Weighed(log_weight + log_volume, Mass(spread.weight, parent.mean + spread.mean, spread.cov + given.cov))
