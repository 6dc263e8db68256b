"""Bayes' rule on one part: undo its cuts, apply Kalman's update to the Gaussian, and cut again."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from memjax._linalg import TINY, diagonal, dot, outer, ramp, root, semidefinite
from memjax._trees import concatenate, grouped, stack, take, ungrouped
from memjax.compiling._dependence import has_slope
from memjax.compiling._tracing import inlined
from memjax.filtering._cut_gaussian import CutGaussian, nearest
from memjax.filtering._dynamics import HalfSpace, Scalar
from memjax.filtering._evidence import Evidence, weigh_by_evidence
from memjax.filtering._mass import Mass, Weighed, normalise, pool_logs, spread_along
from memjax.filtering._method import View
from memjax.filtering._observation import ChannelMatrix, Channels, Linearised, Observation
from memjax.filtering.closed_form._flow import motion_of
from memjax.filtering.closed_form._layout import Layout, gathered, members
from memjax.filtering.closed_form._level import FAR, Level, read_guards
from memjax.filtering.closed_form._model import Model, read_evidence, read_sensor
from memjax.filtering.closed_form._points import Bend, bend_of
from memjax.filtering.closed_form._profile import Kinds, close, cut_again, kinds_of
from memjax.filtering.closed_form._regroup import tidied
from memjax.filtering.closed_form._residual_nodes import weigh_by_nodes
from memjax.filtering.closed_form._slices import UNSPLIT, Cut, slice_up
from memjax.filtering.closed_form._survivors import own_shares

Cutter = Callable[[Mass], Weighed]
"""Cuts a Gaussian at the guards, and gives its mass and its moments inside them."""

# Times that a nonlinear sensor is linearised again about the posterior (Garcia-Fernandez et al., IEEE TSP 63, 2015).
_REFINEMENTS = 2
# Where the size of the noise depends on the state, a part is weighed in slices. These are their centres and their
# variance, in its deviations; they overlap enough to add up to a smooth Gaussian.
_SLICES, _SLICE_VARIANCE = np.linspace(-4.2, 4.2, 15), 0.16
# A sensor is too bent for a part if what its slope leaves out, after the update, is this share of the noise's variance.
_BENT = 1.0
_NEEDED = (0.1, 0.5)  # between these bends of a sensor, in deviations of its noise, a part is split


@inlined
def split_for(views: Sequence[View], modes: Sequence[Mass], width: int) -> Mass:
    """Split the parts of each sheet across the direction in which the residual bends most."""
    parts = concatenate(modes)
    if width <= UNSPLIT or all(isinstance(view, Observation) and view.is_linear() for view in views):
        return parts

    def bend(view: View, part: Mass) -> Bend:
        points, reading = (read_sensor if isinstance(view, Observation) else read_evidence)(view, part.mean, part.cov)  # pyright: ignore[reportArgumentType]
        return bend_of(points, reading.rest, jnp.ones_like(reading.value))

    groups = modes if len(views) > 1 else [parts]
    bends = concatenate([jax.vmap(functools.partial(bend, v))(group) for v, group in zip(views, groups, strict=True)])
    need = ramp(root(bends.size), *_NEEDED)

    def sheet(parts: Mass, bends: Bend, need: Array) -> Mass:
        shares = normalise(parts.weight)[1]
        # A sample gives one chance to split, so the pieces are as narrow as the parts can become.
        share = (1 - 3 / width**2) * ramp(dot(shares, need), 0, 0.5)
        return slice_up(parts, width, Cut(dot(shares, bends.across), share))[0]

    def split() -> Mass:
        return tidied(ungrouped(jax.vmap(sheet)(*grouped((parts, bends, need), width))))

    return jax.lax.cond(dot(parts.weight, need) > 0, split, lambda: parts)


@inlined
def weigh(model: Model, layout: Layout, t: Scalar, parts: Mass, views: Sequence[View]) -> tuple[Weighed, Array]:
    """Give each part's posterior, whose weight is the sample's likelihood, and whether the sensor bends too much."""
    levels, kinds = None, kinds_of(layout.guards)
    if bounds := layout.bounds:
        one = jnp.ones_like(t)
        now = parts, motion_of(model, layout.parts, t, one, parts) if any(kinds) else None
        levels = read_guards(model, bounds, t[None], one, *jax.tree.map(lambda leaf: leaf[:, None], now)).level
        levels = jax.tree.map(lambda leaf: leaf[:, 0], levels)
        # The density does not vanish on a wall that reflects.
        levels = levels._replace(diffusion=jnp.where(bounds.each(lambda edge: edge.reflects), 0, levels.diffusion))
        levels = gathered(levels, members(bounds.source, range(len(layout.slots))), Level.absent(levels))
    groups = layout.parts.split((parts, levels)) if len(views) > 1 else [(parts, levels)]
    pairs = zip(views, groups, strict=True)
    return concatenate([jax.vmap(functools.partial(_weigh, view, kinds))(*group) for view, group in pairs])


def _weigh(observation: View, kinds: Kinds, mass: Mass, levels: Level | None) -> tuple[Weighed, Bool[Array, ""]]:
    cut_gaussian = None
    if isinstance(observation, Observation) and observation.sensor.noise.is_mixture:
        parent, cutter = _uncut(mass, levels, kinds)
    else:
        cut_gaussian = CutGaussian.fit(mass, None if levels is None else nearest(mass, _walls(mass, levels)))
        parent, cutter = Mass(mass.weight, *cut_gaussian[:2]), cut_gaussian.cut
        if isinstance(observation, Evidence):
            (log_weight, posterior), coarse = weigh_by_evidence(cut_gaussian, observation)
            return Weighed(log_weight - cutter(parent).log_weight, posterior), coarse
    uneven = has_slope(observation.log_jacobian, mass.mean)

    def one(
        piece: Weighed, log_weight: Scalar, noise_mean: Channels, noise_cov: ChannelMatrix
    ) -> tuple[Weighed, Scalar]:
        prior = piece.mass

        def refine(guess: Mass) -> tuple[Weighed, Linearised]:
            line = observation.linearise(guess.mean, guess.cov)
            after = observation.condition(line, prior.mean, prior.cov, noise_mean, noise_cov)
            log_likelihood, mean = after.log_likelihood, after.mean
            if uneven:
                slope = jax.grad(observation.log_jacobian)(mean)
                shift = dot(after.cov, slope)
                log_likelihood, mean = log_likelihood - dot(slope, shift) / 2, mean + shift
            log_mass, inside = cutter(Mass(prior.weight, mean, after.cov))
            return Weighed(log_likelihood + log_mass, inside), line

        posterior, line = refine(prior if uneven else mass)
        for _ in range(0 if observation.is_linear() else _REFINEMENTS):
            posterior, line = refine(posterior.mass)
        if cut_gaussian is not None:
            sliced = cut_gaussian._replace(mean=prior.mean, cov=prior.cov)
            posterior = weigh_by_nodes(sliced, observation, line, noise_mean, noise_cov)
        evidence = posterior.log_weight + piece.log_weight + log_weight + observation.log_jacobian(posterior.mass.mean)
        return Weighed(evidence, posterior.mass), jnp.max(diagonal(line.error) / diagonal(noise_cov))

    slices = _sliced(parent, observation) if uneven else stack([Weighed.of(0 * parent.weight, parent)])
    outcomes = jax.vmap(lambda piece: jax.vmap(functools.partial(one, piece))(*observation.mixture()))(slices)
    posteriors, bends = ungrouped(outcomes)
    evidence, posterior = pool_logs(posteriors)
    bend = dot(jnp.exp(posteriors.log_weight - evidence), bends)
    return Weighed(evidence - cutter(parent).log_weight, posterior), bend > _BENT


def _walls(mass: Mass, levels: Level) -> list[HalfSpace]:
    """Give the guards as planes. One that lets mass pass is moved out of its reach."""
    lengths = root(jnp.sum(levels.normal**2, 1)) + TINY
    deviations = jax.vmap(spread_along, (None, 0))(mass, levels.normal)[0]
    distances = levels.distance + (1 - levels.absorbing) * (2 * FAR * deviations + jnp.abs(levels.distance))
    walls = HalfSpace(levels.normal / lengths[:, None], (dot(levels.normal, mass.mean) - distances) / lengths)
    return [take(walls, k) for k in range(len(lengths))]


def _uncut(mass: Mass, levels: Level | None, kinds: Kinds) -> tuple[Mass, Cutter]:
    """Give the Gaussian that a part is cut from, and the function that cuts it. Cuts at several guards add up."""
    if levels is None:
        return mass, lambda gaussian: Weighed.of(0 * gaussian.weight, gaussian)
    alone = len(levels.distance) == 1
    closures = jax.vmap(lambda level: close(mass, level, kinds))(levels)

    def added(base: Mass, log_masses: Array, each: Mass) -> tuple[Scalar, Mass]:
        if alone:
            return log_masses[0], Mass(base.weight, each.mean[0], each.cov[0])
        deviations = jax.vmap(spread_along, (None, 0))(base, levels.normal)[0]
        own = own_shares(levels.normal / deviations[:, None], base.cov, jnp.abs(log_masses))[0]
        mean, cov = base.mean + dot(own, each.mean - base.mean[None]), base.cov + dot(own, each.cov - base.cov[None])
        return dot(own, log_masses), Mass(base.weight, mean, cov)

    def cutter(gaussian: Mass) -> Weighed:
        log_mass, inside = added(gaussian, *jax.vmap(cut_again, (0, 0, None))(closures, levels, gaussian))
        return Weighed.of(log_mass, inside if alone else inside._replace(cov=semidefinite(inside.cov)))

    return added(mass, closures.log_mass, closures.parent)[1], cutter


def _sliced(parent: Mass, observation: Observation) -> Weighed:
    """Slice a Gaussian across the direction in which the size of the noise changes."""
    slope = jax.grad(observation.log_jacobian)(parent.mean)
    gain = spread_along(parent, slope / (jax.lax.stop_gradient(jnp.max(jnp.abs(slope))) + TINY))[1]
    centres = jnp.asarray(_SLICES, gain.dtype)
    cov = parent.cov - (1 - _SLICE_VARIANCE) * outer(gain, gain)
    log_weights = jax.nn.log_softmax(-(centres**2) / (2 * (1 - _SLICE_VARIANCE)))
    means, covs = parent.mean[None] + outer(centres, gain), jnp.broadcast_to(cov, (len(centres), *cov.shape))
    return Weighed(log_weights, Mass(jnp.ones_like(centres), means, covs))
