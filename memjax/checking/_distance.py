"""How far a filter is from the particles on one recording, and how many particles it takes to tell."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from memjax.checking._particles import BLOCK, Model, Posterior, particle_filter
from memjax.checking._scores import REACH, ROUNDINGS
from memjax.filtering._engine import Inputs
from memjax.filtering._result import Result

MOST_DISTANCE = 0.2
"""A mean that is this many deviations off adds 2 % to the RMS error."""
SMALL_NOISE = MOST_DISTANCE / 5
"""Noise of this size adds 2 % to a distance at the limit."""
MOST_LOST = 0.01
"""The share of the particles that may fail in an interval. From 4 deviations out, they move a mean by `SMALL_NOISE`."""

# These bound the memory, to a few hundred megabytes with 32 states, and the work, to about a minute.
_MOST_PARTICLES, _MOST_STEPS = 2**18, 2**26
# A swarm that has collapsed understates its noise, so the count grows by at most this factor before the next look.
_MOST_GROWTH = 16
# With fewer effective particles than this, four in a swarm, the scatter of the swarms says little.
_FEWEST_EFFECTIVE = 16
# By Markov's inequality, a sample is this much likelier under a wrong belief than under the right one once in 1,000.
_LOG_SURPRISE = math.log(1000)
# A state with no spread is judged against this share of its change between samples: 30 times a step's tolerance.
_STEPPER_ERROR = 1e-3


class Gap(NamedTuple):
    """A filter's estimate beside that of `size` particles."""

    particles: Posterior
    size: int
    gaps: Float[np.ndarray, "time state"]
    """The filter's mean less the particles', in units of `scale`."""
    scale: Float[np.ndarray, " state"]
    """The RMS of the particles' deviation."""
    log_likelihood: float
    """The filter's, less the particles'."""
    starved: Bool[np.ndarray, " time"]
    """Whether too few particles were near the sample."""

    @classmethod
    def of(cls, result: Result, particles: Posterior, count: int) -> "Gap":
        """Compare a finite result with the particles."""
        mean, std, log_densities = (np.asarray(x, float) for x in (result.mean, result.std, result.log_likelihoods))
        precision, right = np.finfo(result.mean.dtype), particles.mean
        least = _STEPPER_ERROR * rms(np.diff(right, axis=0, prepend=right[:1]))
        least += ROUNDINGS * float(precision.eps) * rms(right) + float(precision.tiny)
        scale = np.where(rms(particles.std) > least, rms(particles.std), np.maximum(least, rms(std)))
        ahead = log_densities - particles.log_densities
        # Particles that have all missed a sample take it for an outlier, and their weights stay even.
        starved = (particles.effective < _FEWEST_EFFECTIVE) | ((particles.outlier > 0.5) & (ahead > _LOG_SURPRISE))
        return cls(particles, count, (mean - right) / scale, scale, float(ahead.sum()), starved)

    @property
    def noise(self) -> Float[np.ndarray, " state"]:
        """The RMS error of the particles' own mean, in units of `scale`."""
        return rms(self.particles.stderr) / self.scale

    @property
    def distances(self) -> Float[np.ndarray, " state"]:
        """The RMS of `gaps`, without the part that is the particles' noise."""
        return np.sqrt(np.maximum(rms(self.gaps) ** 2 - self.noise**2, 0))


def rms(values: Float[np.ndarray, "time state"]) -> Float[np.ndarray, " state"]:
    """Take the root mean square over the times."""
    return np.sqrt(np.mean(np.square(values), 0))


def measure(model: Model, inputs: Inputs, result: Result, key: PRNGKeyArray) -> Gap:
    """Raise the count of particles until their own error is small, or the work allowed is used up."""
    mean, std = np.asarray(result.mean, float), np.asarray(result.std, float)
    reach: Any = REACH * std + ROUNDINGS * float(np.finfo(result.mean.dtype).eps) * np.abs(mean)
    count, left = BLOCK, _MOST_STEPS
    while True:
        particles = particle_filter(model, inputs, jax.random.fold_in(key, count), count, (mean - reach, mean + reach))
        gap, steps = Gap.of(result, particles, count), max(int(particles.steps.sum()), 1)
        wanted = _MOST_GROWTH if gap.starved.any() else (gap.noise.max() / SMALL_NOISE) ** 2
        left -= steps
        # The variance falls as one over the count. Twice what that asks for seldom needs another round.
        growth = int(min(2 * wanted, _MOST_GROWTH, _MOST_PARTICLES / count, left / steps))
        if wanted <= 1 or growth < 2 or particles.lost.max() > MOST_LOST:
            return gap
        count *= growth
