"""The update: Bayes' rule on every component, with a small chance that a sample or one channel is an outlier."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax._linalg import TINY, diagonal, dot, identity, log_weight, sandwich
from memjax._status import Status, flag
from memjax._trees import concatenate, select, stack
from memjax.compiling._extension import extended
from memjax.compiling._tracing import once
from memjax.filtering._dynamics import Dynamics, Scalar
from memjax.filtering._evidence import IMPOSSIBLE, Evidence
from memjax.filtering._mass import Mass, move, pool
from memjax.filtering._method import AbstractMethod, Diagnostics, Mixture, Report, split_like, summed
from memjax.filtering._normal import LOG_ROOT_TWO_PI
from memjax.filtering._observation import Channels, Observation
from memjax.filtering._repair import floored, noted
from memjax.model._likelihood import Likelihood
from memjax.model._noise import Noise
from memjax.model._sensor import Sensor

# An outlier's residual is Cauchy, this many predicted deviations wide.
_OUTLIER_WIDTH = 10.0
# Each outlier that follows another multiplies the deviations of what its channel sees by this, in case the belief is
# the one that is wrong. A track that was lost is then found again in a few samples, unless other channels hold it.
_WIDENING = 3.0
_NEGLIGIBLE = 1e-15  # the posterior of a component with a smaller share is not used; it need not even be finite
_WILDEST = 1e15  # deviations; the square of more would overflow float32


class Update(NamedTuple):
    """The mixture of every mode after a sample, and what the sample showed."""

    sheets: tuple[Mixture, ...]
    notes: Diagnostics
    log_likelihood: Scalar
    innovation: Channels | None
    outliers: Channels
    """The probability that each channel was an outlier, when it was last seen."""


def overall(sheets: tuple[Mixture, ...], *, second_order: bool = False) -> Mass:
    """Merge all components of all modes, with all their moments or with the mean and the covariance alone."""
    pieces = concatenate([sheet.mass for sheet in sheets])
    return pool(pieces._replace(central=None) if second_order else pieces)


def observed_channels(y: Array, noise: Noise) -> Bool[Array, " channel"]:
    """Tell which channels of a sample have a value."""
    finite = jnp.isfinite(y)
    return finite.ravel() if y.size == noise.size else jnp.full(noise.size, finite.all())


def without_missing(noise: Noise, y: Array) -> Noise:
    """Replace what a step's noise says of missing channels, which may be anything, by harmless values."""
    observed = observed_channels(y, noise)
    return eqx.tree_at(lambda n: n.std, noise, jnp.where(observed.reshape(noise.std.shape), noise.std, 1))


def update(
    method: AbstractMethod,
    dynamics: Dynamics,
    sheets: tuple[Mixture, ...],
    sensor: Sensor,
    y: Array,
    last_outliers: Channels,
) -> Update:
    """Condition the mixtures on the sample `y`, taken at the start of `dynamics`.

    NaN channels are missing, and so are infinite ones, which are also reported as outliers. Channels that are outliers
    beside good ones are left out one by one. The rest is then an outlier as a whole, or not at all.
    """
    observed, chance = observed_channels(y, sensor.noise), sensor.outlier_probability
    views = [
        Observation(
            _traced_once(sensor.given(dynamics.start, dynamics.control, i)),
            jnp.where(jnp.isfinite(y), y, 1),
            observed,
            dynamics.scale,
            method,
        )
        for i in range(len(sheets) if "mode" in sensor.context else 1)
    ]
    innovation, log_wild, log_jacobian = _surprise(views, sheets)
    rejected, log_rejected = jnp.zeros_like(observed), jnp.zeros_like(log_jacobian)
    slopes = None
    if len(observed) > 1:
        log_tame, slopes = _channel_by_channel(views, sheets)
        rejected = observed & (log_weight(chance) + log_wild > log_weight(1 - chance) + log_tame)
        rejected &= (observed & ~rejected).any()
        views = [dataclasses.replace(view, observed=observed & ~rejected) for view in views]
        kept_jacobian = _surprise(views, sheets)[2]
        log_rejected = jnp.sum(jnp.where(rejected, log_weight(chance) + log_wild, 0)) + log_jacobian - kept_jacobian
        log_jacobian = kept_jacobian
    used = observed & ~rejected

    split = method.split(sheets, views)
    before = concatenate([sheet.mass for sheet in split])
    (log_likelihoods, after), report = method.weigh_all(dynamics, split, views)
    log_outlier = log_weight(chance) + log_jacobian + jnp.sum(jnp.where(used, log_wild, 0))
    logs = jnp.concatenate([log_weight(before.weight) + log_weight(1 - chance) + log_likelihoods, log_outlier[None]])
    top = jax.lax.stop_gradient(jnp.max(logs))
    shares = jnp.exp(logs - top)
    total = jnp.sum(shares)
    shares, outlier = shares[:-1] / total, shares[-1] / total
    widen = (1 + (_WIDENING - 1) * outlier * jnp.max(jnp.where(used, last_outliers, 0))) * identity(dynamics.scale)

    def mix(before: Mass, after: Mass, share: Scalar) -> Mass:
        ignored = move(before, before.mean, widen)._replace(weight=before.weight * outlier)
        return pool(stack([select(share > _NEGLIGIBLE, after, before)._replace(weight=share), ignored]))

    mixed = jax.vmap(mix)(before, after, shares)
    if slopes is not None:
        mixed = jax.vmap(_widened, (0, 0, None))(mixed, slopes, jnp.where(rejected, last_outliers, 0))
    status, adjustment = noted(shares, report.status, report.adjustment)
    seen = Update(
        _as_sheets(split, mixed, report),
        Diagnostics(status | flag((outlier > 0.5) | rejected.any(), Status.OUTLIER), adjustment),
        top + jnp.log(total) + log_rejected,
        innovation,
        jnp.where(rejected, 1, jnp.where(used, outlier, last_outliers)),
    )
    zero = jnp.zeros_like(outlier)
    unseen = Update(sheets, Diagnostics(jnp.int32(0), zero), zero, 0 * innovation, last_outliers)
    result = select(observed.any(), seen, unseen)
    status = result.notes.status | flag(jnp.isnan(y), Status.MISSING) | flag(jnp.isinf(y), Status.OUTLIER)
    return result._replace(notes=result.notes._replace(status=status))


def update_by_likelihood(
    method: AbstractMethod,
    dynamics: Dynamics,
    sheets: tuple[Mixture, ...],
    sensor: Likelihood,
    y: Array,
    last_outliers: Channels,
) -> Update:
    """Do what `update` does for a `Likelihood`, which has no outliers. A sample that no state can give is left out."""
    count = len(sheets) if "mode" in sensor.context else 1
    views = [Evidence(sensor.given(dynamics.start, dynamics.control, i), y, dynamics.scale) for i in range(count)]
    split = method.split(sheets, views)
    before = concatenate([sheet.mass for sheet in split])
    (log_likelihoods, after), report = method.weigh_all(dynamics, split, views)
    logs = log_weight(before.weight) + log_likelihoods
    total, shares = jax.nn.logsumexp(logs), jax.nn.softmax(logs)
    mixed = jax.vmap(lambda share, new, old: select(share > _NEGLIGIBLE, new, old)._replace(weight=share))(
        shares, after, before
    )
    seen = Update(
        _as_sheets(split, mixed, report), noted(shares, report.status, report.adjustment), total, None, last_outliers
    )

    observed = views[0].sensor.evaluate(y, dynamics.scale)[1]
    impossible, zero = observed & ~(total > IMPOSSIBLE / 2), jnp.zeros_like(total)
    notes = Diagnostics(flag(impossible, Status.OUTLIER | Status.UNRESOLVED), zero)
    unseen = Update(
        sheets, notes, jnp.where(impossible, math.log(jnp.finfo(zero.dtype).tiny), zero), None, last_outliers
    )
    result = select(observed & ~impossible, seen, unseen)
    return result._replace(notes=summed([result.notes, Diagnostics(flag(jnp.isnan(y), Status.MISSING), zero)]))


def _as_sheets(like: tuple[Mixture, ...], masses: Mass, report: Report) -> tuple[Mixture, ...]:
    pieces = split_like(like, (jax.vmap(floored)(masses), report.multipliers))
    return tuple(Mixture(mass, start, sheet.unexposed) for (mass, start), sheet in zip(pieces, like, strict=True))


def _traced_once(sensor: Sensor) -> Sensor:
    """Give a sensor whose residual runs the user's Python once, however often it is called, and is `extended`."""
    return eqx.tree_at(lambda s: s.residual, sensor, once(functools.partial(extended, sensor.evaluate)))


def _surprise(views: Sequence[Observation], sheets: tuple[Mixture, ...]) -> tuple[Channels, Channels, Scalar]:
    """Standardise each channel's residual by its predicted mean and deviation.

    Also give each channel's log density as an outlier, and the log Jacobian that turns their sum into that of `y`.
    `views` has the sample as each mode sees it, or once for all.
    """
    groups = [sheets] if len(views) == 1 else [(sheet,) for sheet in sheets]
    residuals, jacobians = [], []
    for view, group in zip(views, groups, strict=True):
        predicted = overall(group, second_order=True)
        line = view.linearise(predicted.mean, predicted.cov)
        residuals.append(Mass(predicted.weight, line.value, sandwich(line.slope, predicted.cov) + line.error))
        jacobians.append(view.log_jacobian(predicted.mean))
    residuals = stack(residuals)
    log_weights, means, covs = views[0].mixture()
    residual, noise = pool(residuals), pool(Mass(jnp.exp(log_weights), means, covs))
    deviation = jnp.sqrt(diagonal(residual.cov + noise.cov))
    innovation = jnp.clip((residual.mean - noise.mean) / deviation, -_WILDEST, _WILDEST)
    log_wild = -jnp.log(math.pi * _OUTLIER_WIDTH * deviation * (1 + (innovation / _OUTLIER_WIDTH) ** 2))
    return innovation, log_wild, dot(residuals.weight, jnp.stack(jacobians))


def _channel_by_channel(
    views: Sequence[Observation], sheets: tuple[Mixture, ...]
) -> tuple[Channels, Float[Array, "component channel state"]]:
    """Give the log density of each channel's residual by itself, and the residual's slope at each component."""
    masses = [sheet.mass for sheet in sheets] if len(views) > 1 else [concatenate([sheet.mass for sheet in sheets])]
    lines = concatenate([jax.vmap(view.linearise)(m.mean, m.cov) for view, m in zip(views, masses, strict=True)])
    mass, (log_weights, means, covs) = concatenate(masses), views[0].mixture()
    own = jax.vmap(lambda line, cov: diagonal(sandwich(line.slope, cov) + line.error))(lines, mass.cov)
    variances = own[:, None] + jax.vmap(diagonal)(covs)[None]
    gaps = jnp.clip((lines.value[:, None] - means[None]) / jnp.sqrt(variances), -_WILDEST, _WILDEST)
    logs = (log_weight(mass.weight)[:, None] + log_weights[None])[:, :, None] - (gaps**2 + jnp.log(variances)) / 2
    return jax.nn.logsumexp(logs, (0, 1)) - LOG_ROOT_TWO_PI, lines.slope


def _widened(mass: Mass, slopes: Float[Array, "channel state"], doubts: Channels) -> Mass:
    """Widen what each channel sees, as far as it is in doubt, and what goes with that."""
    along = dot(slopes, mass.cov)
    gains = along * ((_WIDENING - 1) * doubts / (jnp.sum(along * slopes, 1) + TINY))[:, None]
    return move(mass, mass.mean, identity(mass.mean) + dot(gains.T, slopes))
