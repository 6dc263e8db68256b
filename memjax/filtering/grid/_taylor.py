"""What the grid methods take from Taylor series about a component's mean, where they lay no nodes."""

import abc
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from memjax._linalg import TINY, diagonal, dot, identity, outer, root, sandwich
from memjax._trees import concatenate
from memjax.compiling._dependence import has_constant_slope, is_curved
from memjax.compiling._tracing import detached
from memjax.filtering._dynamics import Dynamics, HalfSpace, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, Weighed, move, normal_rule, of_points
from memjax.filtering._method import AbstractMethod, Mixture, Report, View
from memjax.filtering._observation import Linearised, Observation
from memjax.model._hybrid import Jump

# Where a residual has no slope, it is expanded this many deviations away.
_BESIDE = 0.5
# Gauss-Hermite nodes for each normal variable of a reset. An even number has none at the kink of `abs`.
_NOISE_NODES = 4
# A reset's expansion is compared with the reset itself this many deviations out, and cut back if it spreads the mass
# this many times as far.
_PROBE, _EXCESS = 1.5, 3.0


class AbstractGridMethod(AbstractMethod):
    """A method that weighs one component at a time, and expands resets, guards and residuals to second order."""

    def reset(self, dynamics: Dynamics, jump: Jump, masses: Mass) -> Mass:
        return jax.vmap(lambda mass: _reset(dynamics, jump, 1.0, mass))(masses)

    def walls(self, dynamics: Dynamics, s: Scalar | float, masses: Sequence[Mass]) -> list[list[HalfSpace]]:
        return [jax.vmap(dynamics.within(i).walls, (None, 0, 0))(s, m.mean, m.cov) for i, m in enumerate(masses)]

    def is_linear(self, observation: Observation, /) -> bool:
        return has_constant_slope(observation.residual, observation.scale)

    def linearise(self, observation: Observation, mean: Vector, cov: Matrix, /) -> Linearised:
        if not self.is_linear(observation):
            # A range has no slope on its own beacon. A point beside it stands in.
            smooth = jnp.isfinite(jax.lax.stop_gradient(jax.jacfwd(observation.residual)(mean))).all()
            mean = jnp.where(smooth, mean, mean + _BESIDE * root(diagonal(cov)))
        return Linearised(mean, *_expand(observation.residual, mean, cov))

    @abc.abstractmethod
    def weigh(self, dynamics: Dynamics, sheet: Mixture, observation: View) -> tuple[Weighed, Report]:
        """Apply Bayes' rule to one component. The weight of the result is the sample's likelihood."""

    def weigh_all(
        self, dynamics: Dynamics, sheets: tuple[Mixture, ...], views: Sequence[View]
    ) -> tuple[Weighed, Report]:
        return concatenate(
            [
                jax.vmap(lambda sheet, i=i: self.weigh(dynamics.within(i), sheet, views[i % len(views)]))(sheet)
                for i, sheet in enumerate(sheets)
            ]
        )


def expectation(function: Callable[[Vector], Array], mean: Vector, cov: Matrix) -> Array:
    """Approximate `E[function(x)]` to second order in the spread."""
    if has_constant_slope(function, mean):
        return function(mean)
    curvature = jax.jacfwd(jax.jacfwd(function))(mean)
    return function(mean) + dot(curvature.reshape(*curvature.shape[:-2], -1), cov.ravel()) / 2


def _expand(function: Callable[[Vector], Array], mean: Vector, cov: Matrix) -> tuple[Array, Array, Array]:
    """Expand a vector function over a Gaussian to second order (Athans, Wishner and Bertolini, 1968).

    Returns:
        Its mean, its slope, and the covariance of what the slope does not explain.
    """
    value, slope = function(mean), jax.jacfwd(function)(mean)
    if not is_curved(function, mean):
        return value, slope, jnp.zeros((len(value), len(value)), value.dtype)
    bend = dot(jax.jacfwd(jax.jacfwd(function))(mean), cov)
    flat, turned = bend.reshape(len(value), -1), bend.mT.reshape(len(value), -1)
    return value + dot(flat, identity(mean).ravel()) / 2, slope, dot(flat, turned.T) / 2


def _reset(dynamics: Dynamics, jump: Jump, s: Scalar | float, mass: Mass) -> Mass:
    """Apply a reset, to second order in the state and by quadrature in its noise."""
    if jump.reset is None:
        return mass
    nodes, weights = (jnp.asarray(x, mass.mean.dtype) for x in normal_rule(jump.noise_size, _NOISE_NODES))

    def given(noise: Array) -> tuple[Vector, Matrix, Matrix]:
        return _bounded_expansion(functools.partial(dynamics.land, jump, s, noise=noise), mass.mean, mass.cov)

    if not jump.noise_size:
        return move(mass, *given(nodes[0]))
    means, slopes, errors = jax.vmap(given)(nodes)
    images, slope = of_points(weights, means, 2), dot(weights, slopes)
    scatter = jax.vmap(lambda other: dot(dot(other - slope, mass.cov), (other - slope).T))(slopes)
    return move(mass, images.mean, slope, images.cov + dot(weights, errors + scatter))


def _bounded_expansion(function: Callable[[Vector], Vector], x: Vector, cov: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """Call `_expand`, and shrink each output that varies much more than the function does.

    Across a wide mass, the expansion of a sine grows with the square of the width. Left alone, that overflows within
    a few jumps.
    """
    mean, slope, error = _expand(function, x, cov)
    if not is_curved(function, x):
        return mean, slope, error
    centre = function(x)

    def trust() -> Vector:
        steps = _PROBE * cov / (root(diagonal(cov)) + TINY)[:, None]
        changes = jax.vmap(function)(x[None] + jnp.concatenate([steps, -steps])) - centre[None]
        deviation = root(diagonal(sandwich(slope, cov) + error))
        share = _EXCESS * root(jnp.sum(changes**2, 0) / 2) / (_PROBE * deviation + TINY)
        return jnp.where((share < 1) & jnp.isfinite(changes).all(0), share * (2 - share), 1)

    factors = detached(trust)
    return centre + factors * (mean - centre), factors[:, None] * slope, outer(factors, factors) * error
