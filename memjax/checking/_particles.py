"""A bootstrap particle filter on the simulator's stepper, which measures its own noise.

The filter is that of Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation"
(1993), with Kitagawa's systematic resampling (1996). Several swarms run independently, and their scatter gives the
noise. Particles move in blocks of one size, so one compiled program serves any count and any recording. They are
weighed and resampled in NumPy, and only summaries of the past are kept.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from memjax._trees import take
from memjax.filtering._engine import Inputs
from memjax.filtering._update import _OUTLIER_WIDTH, observed_channels
from memjax.model._hybrid import AbstractSystem
from memjax.model._likelihood import AnySensor, Likelihood
from memjax.model._prior import Prior
from memjax.model._sensor import Sensor
from memjax.model._timetable import Timetable
from memjax.simulation._draws import typed_key
from memjax.simulation._faults import Fault, cause
from memjax.simulation._initial import draw_initial
from memjax.simulation._paths import PathCarry, follow
from memjax.simulation._simulate import in_context, map_paths
from memjax.simulation._state import PathState
from memjax.simulation._step_size import PathStepControl

# The fewest whose scatter, averaged over some tens of samples, gives the noise to about a tenth.
_SWARMS = 4
BLOCK = 1024
"""The particles in one compiled call: enough to hide its overhead. Every count is a multiple of it."""


class Model(NamedTuple):
    """What the particles follow. It leaves out the filter's options, so that those do not recompile it."""

    system: AbstractSystem
    sensor: AnySensor
    prior: Prior
    max_step: Float[Array, ""] | None


class Posterior(NamedTuple):
    """What the swarms found at each time."""

    means: Float[np.ndarray, "time swarm state"]
    variances: Float[np.ndarray, "time swarm state"]
    log_likelihoods: Float[np.ndarray, "time swarm"]
    effective: Float[np.ndarray, " time"]
    """The effective number of particles after the sample, in all swarms."""
    outlier: Float[np.ndarray, " time"]
    """The probability that the sample, or a channel of it, was an outlier."""
    jumps: Float[np.ndarray, " time"]
    """The expected number of jumps in the interval."""
    covered: Float[np.ndarray, "time state"]
    """The probability of the band that was asked about."""
    lost: Float[np.ndarray, " time"]
    """The share of the particles whose path could not be followed."""
    fault: Int[np.ndarray, " time"]
    """The code of the `Fault` of one of them."""
    steps: Int[np.ndarray, " time"]
    """The work: steps of one particle, with those spent waiting for the slowest of a block."""

    @property
    def mean(self) -> Float[np.ndarray, "time state"]:
        return self.means.mean(1)

    @property
    def std(self) -> Float[np.ndarray, "time state"]:
        return np.sqrt(self.variances.mean(1) + self.means.var(1))

    @property
    def stderr(self) -> Float[np.ndarray, "time state"]:
        """The standard error of `mean`."""
        return self.means.std(1, ddof=1) / math.sqrt(_SWARMS)

    @property
    def log_densities(self) -> Float[np.ndarray, " time"]:
        """The log density of each sample, given the earlier ones."""
        return np.logaddexp.reduce(self.log_likelihoods, 1) - math.log(_SWARMS)

    @property
    def log_likelihood_stderr(self) -> float:
        """The standard error of their sum."""
        return float(self.log_likelihoods.sum(0).std(ddof=1)) / math.sqrt(_SWARMS)


class _Seen(NamedTuple):
    """A sample as one particle sees it."""

    residual: Array
    tame: Array
    """The log density of the residual's tame channels, for each way in which the sample can be wild."""
    log_jacobian: Array


def particle_filter(
    model: Model, inputs: Inputs, key: PRNGKeyArray, count: int, band: tuple[Any, Any] = (-np.inf, np.inf)
) -> Posterior:
    """Filter a checked recording with `count` particles. `band` has a lower and an upper bound for the states.

    Raises:
        RuntimeError: If no particle of a swarm can be followed to a sample, or can have caused it.
    """
    inputs, key = jax.device_get(inputs), typed_key(key)
    spans = np.asarray(inputs.span)
    starts = (inputs.start + np.cumsum(spans, dtype=float) - spans).astype(spans.dtype)
    inputs, rng = inputs._replace(start=starts), np.random.default_rng(np.asarray(jax.random.key_data(key)))
    bands = np.stack([np.broadcast_to(bound, (len(spans), len(model.prior.mean))) for bound in band], 1)
    noise, rows = _noise_moments(model.sensor) if isinstance(model.sensor, Sensor) else (), []

    def blocks() -> Iterator[tuple[slice, np.ndarray]]:
        for first in range(0, count, BLOCK):
            yield slice(first, first + BLOCK), rng.integers(2**32, size=2, dtype=np.uint32)

    cloud = _joined([_draw(model, take(inputs, 0), seed) for _, seed in blocks()])
    for k in range(len(spans)):
        row = take(inputs, np.s_[k, ...])
        cloud, seen = _joined([_move(model, row, take(cloud, block), seed) for block, seed in blocks()])
        if isinstance(model.sensor, Sensor):
            logs, wild = _log_weights(model.sensor, noise, np.isfinite(row.y).ravel(), seen, cloud.path.ok)
        else:
            logs, wild = np.where(cloud.path.ok & np.isfinite(seen), np.asarray(seen, float), -np.inf), np.zeros(count)
        logs = logs.reshape(_SWARMS, -1)
        total = np.logaddexp.reduce(logs, 1)
        if not np.isfinite(total).all():
            reason = "no particle can have caused the sample" if cloud.path.ok.any() else cause(cloud.path.fault[0])
            raise RuntimeError(f"The particle filter stops at `ts[{k}]`: {reason}.")
        weights = np.exp(logs - total[:, None])
        rows.append(_summary(cloud, weights, total - math.log(weights.shape[1]), wild, bands[k]))
        cloud = take(cloud, _systematic(weights, rng))
    return Posterior(*map(np.stack, zip(*rows, strict=True)))


def _joined(blocks: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)


def _keys(seed: UInt32[ArrayLike, "2"]) -> PRNGKeyArray:
    return jax.random.split(jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32"), BLOCK)


@eqx.filter_jit
def _draw(model: Model, row: Inputs, seed: UInt32[ArrayLike, "2"]) -> PathCarry:
    """Draw a block from the prior. Between calls a particle has no key."""
    table = Timetable.of(model.system.modes())

    def draw(key: PRNGKeyArray) -> PathCarry:
        x, mode, inside = draw_initial(model.system, model.prior, key, row.start, row.control)
        path = PathState.at(x, mode, Fault.PRIOR.unless(inside))
        return PathCarry.first(path, key, table, row.start)._replace(key=None)

    return jax.vmap(draw)(_keys(seed))


@eqx.filter_jit
def _move(model: Model, row: Inputs, cloud: PathCarry, seed: UInt32[ArrayLike, "2"]) -> tuple[PathCarry, Any]:
    """Carry a block over an interval, and show it the sample. Of a `Likelihood`, it sees only the log density."""
    modes, control = model.system.modes(), PathStepControl(row.span, 1, model.max_step)
    table, y = Timetable.of(modes), jnp.asarray(row.y)

    def move(key: PRNGKeyArray, index: Array) -> tuple[PathCarry, Any]:
        carry = follow(model.system, table, take(cloud, index)._replace(key=key), row.start, row.control, control)
        t, x, mode = row.start + row.span, carry.path.x, carry.path.mode
        if isinstance(model.sensor, Likelihood):
            logs = [model.sensor.given(t, row.control, number).evaluate(y, x)[0] for number in range(len(modes))]
            return carry._replace(key=None), jnp.stack(logs)[mode]
        sensor = in_context(model.sensor, len(modes), t, row.control, mode)
        observed, sample = observed_channels(y, sensor.noise), jnp.where(jnp.isfinite(y), y, 1)
        residual = sensor.evaluate(sample, x)
        tame = jax.vmap(lambda wild: sensor.noise.log_density(residual, observed & ~wild))(_wild(len(observed)))
        return carry._replace(key=None), _Seen(residual, tame, sensor.log_jacobian(sample, x, observed))

    return map_paths(move, _keys(seed), jnp.arange(BLOCK))


def _wild(channels: int) -> np.ndarray:
    """List which channels are outliers, in each case that the filter allows for: none, all, or any one."""
    return np.unique(np.vstack([np.zeros(channels), np.eye(channels), np.ones(channels)]), axis=0).astype(bool)


def _noise_moments(sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the variance of each channel's noise."""
    log_weights, means, covs = (np.asarray(value, float) for value in sensor.noise.mixture())
    weights = np.exp(log_weights)
    mean = weights @ means
    return mean, weights @ (np.diagonal(covs, axis1=1, axis2=2) + (means - mean) ** 2)


def _log_weights(
    sensor: Sensor, noise: tuple[np.ndarray, ...], observed: np.ndarray, seen: _Seen, alive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the sample's log density for each particle, and the share of it that outliers make up.

    As in the filter's update, an outlier's residual is Cauchy, and some predicted deviations wide.
    """
    residual, tame, log_jacobian = (np.asarray(value, float) for value in seen)
    if not observed.any():
        return np.where(alive, 0.0, -np.inf), np.zeros(len(alive))
    alive = alive & np.isfinite(residual[:, observed]).all(1) & np.isfinite(log_jacobian)
    if not alive.any():
        return np.full(len(alive), -np.inf), np.zeros(len(alive))
    residual, wild = residual[alive][:, observed], _wild(len(observed))[:, observed]
    width = _OUTLIER_WIDTH * np.sqrt(residual.var(0) + noise[1][observed])
    log_wild = -np.log(math.pi * width) - 2 * np.log(np.hypot(1, (residual.mean(0) - noise[0][observed]) / width))
    # With missing channels some cases are the same, and count once.
    wild, cases = np.unique(wild, axis=0, return_index=True)
    chance = float(sensor.outlier_probability)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = tame[:, cases] + wild @ log_wild + np.log(np.where(wild.any(1), chance, 1 - chance))
        total = np.logaddexp.reduce(terms, 1)
        alive &= np.isfinite(total)
        return np.where(alive, total + log_jacobian, -np.inf), np.where(alive, -np.expm1(terms[:, 0] - total), 0)


def _summary(cloud: PathCarry, weights: np.ndarray, log_likelihoods: Any, wild: Any, band: np.ndarray) -> Posterior:
    """Sum up the weighted particles at one time."""
    x, shares = np.asarray(cloud.path.x, float), weights.ravel() / _SWARMS
    swarms = x.reshape(*weights.shape, -1)
    means = np.einsum("sp,spn->sn", weights, swarms)
    return Posterior(
        means,
        np.einsum("sp,spn->sn", weights, (swarms - means[:, None]) ** 2),
        log_likelihoods,
        1 / (shares @ shares),
        shares @ wild,
        shares @ np.asarray(cloud.path.jumps),
        shares @ ((x >= band[0]) & (x <= band[1])),
        np.asarray(1 - np.mean(cloud.path.ok)),
        np.asarray(np.max(cloud.path.fault)),
        BLOCK * np.reshape(cloud.steps, (-1, BLOCK)).max(1).sum(dtype=np.int64),
    )


def _systematic(weights: Float[np.ndarray, "swarm particle"], rng: np.random.Generator) -> np.ndarray:
    """Choose the ancestors within each swarm, as places among all particles."""
    totals = np.cumsum(weights, 1)
    ends = np.floor(totals / totals[:, -1:] * weights.shape[1] + rng.random((_SWARMS, 1))).astype(int)
    return np.repeat(np.arange(weights.size), np.diff(ends, axis=1, prepend=0).ravel())
