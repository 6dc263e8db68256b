"""The max-entropy density of order 2 on a half-space: a Gaussian, its parent, cut at a wall."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from memjax._linalg import outer
from memjax._trees import select
from memjax.filtering._dynamics import HalfSpace, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, Weighed, rescale_along, spread_along
from memjax.filtering._normal import cut, uncut
from memjax.filtering._observation import ChannelMatrix, Channels, Conditioned, Linearised, Observation

# Times that a nonlinear sensor is linearised again about the posterior.
_REFINEMENTS = 3


def clearance(mass: Mass, wall: HalfSpace) -> Scalar:
    """Measure the distance from a wall to the mean, in deviations."""
    return wall.distance(mass.mean) / spread_along(mass, wall.normal)[0]


def nearest(mass: Mass, walls: Sequence[HalfSpace]) -> HalfSpace | None:
    """Find the wall with the least clearance."""
    if not walls:
        return None
    return functools.reduce(lambda best, wall: select(clearance(mass, wall) < clearance(mass, best), wall, best), walls)


def truncate(mean: Vector, cov: Matrix, wall: HalfSpace | None) -> Weighed:
    """Take the mass and the moments of a Gaussian inside a wall."""
    whole = Mass(jnp.ones((), mean.dtype), mean, cov)
    if wall is None:
        return Weighed(0 * whole.weight, whole)
    deviation, gain = spread_along(whole, wall.normal)
    alpha = wall.distance(mean) / deviation
    part = cut(alpha)
    narrowed = rescale_along(whole, wall.normal, jnp.sqrt(part.variance))
    # Far behind the wall, the step to it and the excess beyond it are added one by one, to keep the excess.
    inside = jnp.where(alpha < 0, (mean - alpha * gain) + part.excess * gain, mean + part.mean * gain)
    return Weighed(part.log_mass, narrowed._replace(mean=inside))


class CutGaussian(NamedTuple):
    """A parent Gaussian and the wall that cuts it, if any."""

    mean: Vector
    cov: Matrix
    wall: HalfSpace | None

    @classmethod
    def fit(cls, mass: Mass, wall: HalfSpace | None) -> "CutGaussian":
        """Solve the dual. Only the distance from the wall is not Gaussian; the rest follows by regression."""
        if wall is None:
            return cls(mass.mean, mass.cov, None)
        deviation, gain = spread_along(mass, wall.normal)
        shift, variance = uncut(wall.distance(mass.mean) / deviation)
        mean = mass.mean - gain * (shift / jnp.sqrt(variance))
        return cls(mean, mass.cov + (1 / variance - 1) * outer(gain, gain), wall)

    def cut(self, gaussian: Mass) -> Weighed:
        """Cut another Gaussian at the same wall."""
        return truncate(gaussian.mean, gaussian.cov, self.wall)

    def condition(
        self, mass: Mass, observation: Observation, noise_mean: Channels, noise_cov: ChannelMatrix
    ) -> tuple[Linearised, Conditioned]:
        """Update the parent by a sample with Gaussian noise. `mass` holds the moments of the cut density."""
        line = observation.linearise(mass.mean, mass.cov)
        after = observation.condition(line, self.mean, self.cov, noise_mean, noise_cov)
        for _ in range(0 if observation.is_linear() else _REFINEMENTS):
            inside = truncate(after.mean, after.cov, self.wall).mass
            line = observation.linearise(inside.mean, inside.cov)
            after = observation.condition(line, self.mean, self.cov, noise_mean, noise_cov)
        return line, after
