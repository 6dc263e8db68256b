"""What a sheet loses to one jump in a substep, and what it keeps, by quadrature.

Both are sums with positive weights over the carried density: the flux over the guard and the window of time,
and the survivors over what is left of the grid. Subtracting one from the whole instead leaves negative mass
once a sheet has mostly gone, and moments that no density has.

The flux is equation (11) of Iwasaki et al. Where noise crosses the guard it is the first-passage density of Durbin
(Journal of Applied Probability 22, 1985).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, outer, sandwich
from memjax._trees import take
from memjax.filtering._dynamics import Dynamics, HalfSpace, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, blur, move, normal_rule, of_points
from memjax.filtering._polytope import cut_rule, join, plane_rule, pull_back
from memjax.filtering.grid._box import Points
from memjax.filtering.grid._closure import Fitted
from memjax.filtering.grid._inflow import Inflow, fly
from memjax.filtering.grid._sheet_ode import Carried
from memjax.maxent._moments import affine, mean_and_cov
from memjax.maxent._quadrature import gauss_legendre
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import Jump

# Gauss-Hermite nodes in the noise that moves the state across a guard, and in the noise of a reset.
_DIFFUSIVE_NODES, _CARRIED_NODES, _RESET_NODES = 12, 5, 4
# Gauss-Legendre times for a spontaneous jump, whose hazard over a substep is at most about 1.
_RATE_TIMES = 3
# The survivors take the whole sheet's nonlinear terms times this power of their share, since a cut sheet bends less.
_FADING = 4


def reset_rule(
    dynamics: Dynamics, jump: Jump, s: Scalar, points: Points
) -> tuple[Float[Array, "image state"], Float[Array, " draw"]]:
    """Reset all points for each node in the reset's noise in turn. Also give the weights of those nodes."""
    draws, chances = (jnp.asarray(x, points.dtype) for x in normal_rule(jump.noise_size, _RESET_NODES))
    images = jax.vmap(jax.vmap(functools.partial(dynamics.land, jump, s), (0, None)), (None, 0))(points, draws)
    return images.reshape(-1, points.shape[1]), chances


class _Slices(NamedTuple):
    """The carried density as a mixture of `origin + matrix y`, plus Gaussian noise along the guard."""

    origins: Float[Array, "slice state"]
    weights: Float[Array, " slice"]
    matrix: Matrix
    noise: Matrix
    across: Scalar
    """The variance that the diffusion has added across the guard."""


@dataclasses.dataclass(frozen=True)
class Passage:
    """A sheet on its way through a substep."""

    dynamics: Dynamics
    fitted: Fitted
    own: Mass
    """The fitted density's moments on its grid."""
    end: Carried
    between: Callable[[Scalar], Carried]

    def whole(self) -> Mass:
        """Give the sheet at the end, had nothing jumped."""
        end = self.end
        return self._bent(move(blur(self.own, end.noise), end.mean, end.matrix), 1.0)

    def _bent(self, mass: Mass, share: Scalar | float) -> Mass:
        """Add what the nonlinear part of the generator gave the whole sheet."""
        if self.end.rest is None or mass.central is None:
            return mass
        rest = share * affine(self.end.rest, self.end.matrix, 0 * mass.mean, mass.order)
        return mass._replace(cov=mass.cov + mean_and_cov(rest, len(mass.mean))[1], central=mass.central + rest)

    def _wall(self, guard: AbstractGuard, s: Scalar | float, state: Carried) -> HalfSpace:
        return self.dynamics.wall(guard, s, state.mean, sandwich(state.matrix, self.own.cov + state.noise))

    def _slices(self, guard: AbstractGuard, wall: HalfSpace, state: Carried) -> _Slices:
        """Take in the diffusion. Stretching the frame does it exactly for a Gaussian; other shapes need nodes."""
        noise = sandwich(state.matrix, state.noise)
        across = jnp.maximum(dot(wall.normal, dot(noise, wall.normal)), 0) + TINY**2
        if self.own.central is None and not guard.diffusive:
            matrix = state.widened(self.own.cov)
            origin = state.mean - dot(matrix, self.own.mean)
            return _Slices(origin[None], jnp.ones_like(origin[:1]), matrix, 0 * noise, across)
        count = _DIFFUSIVE_NODES if guard.diffusive else _CARRIED_NODES
        nodes, weights = (jnp.asarray(x, noise.dtype) for x in normal_rule(1, count))
        # Rounding must not pass for noise across the guard.
        gain = dot(noise, wall.normal) / jnp.sqrt(across + jnp.finfo(noise.dtype).eps * jnp.trace(noise))
        origins = (state.mean - dot(state.matrix, self.own.mean))[None] + nodes * gain[None]
        return _Slices(origins, weights, state.matrix, noise - outer(gain, gain), across)

    def survivors(self, index: int) -> Mass:
        """Integrate the carried density over the inside of guard `index`."""
        guard, closure = self.dynamics.guards[index], self.fitted.closure
        wall = self._wall(guard, 1.0, self.end)
        slices = self._slices(guard, wall, self.end)

        def inside(origin: Vector, weight: Scalar) -> tuple[Array, Points]:
            cut = pull_back(wall, origin, slices.matrix)
            nodes, log_weights = cut_rule(closure.walls, cut, closure.layout.reach, closure.layout.nodes)
            weights = weight * jnp.exp(jnp.minimum(log_weights + closure.log_density(nodes), 0))
            if guard.diffusive:
                # A Brownian bridge between two points inside may still touch the guard.
                decay = dot(dot(wall.normal, self.end.matrix), dot(closure.grid.inverse, self._start_normal(index)))
                product = jnp.abs(decay) * closure.distances(nodes)[:, index] * jax.vmap(cut.distance)(nodes)
                weights *= -jnp.expm1(-2 * jnp.maximum(product, 0) / (slices.across + TINY))
            return weights, (origin - self.end.mean)[None] + dot(nodes, slices.matrix.T)

        weights, offsets = jax.vmap(inside)(slices.origins, slices.weights)
        mass = of_points(weights.ravel(), offsets.reshape(weights.size, -1), closure.layout.order)
        mass = mass._replace(weight=jnp.minimum(mass.weight, 1), mean=self.end.mean + mass.mean)
        return self._bent(blur(mass, slices.noise), mass.weight**_FADING)

    def unseen(self, guard: AbstractGuard) -> Scalar:
        """Give the share of the sheet that ends behind a curved guard, but inside the plane that stands in for it."""
        points, wall = self._points(self.end), self._wall(guard, 1.0, self.end)
        passed = jax.vmap(lambda x: (self.dynamics.distance(guard, 1.0, x) < 0) & (wall.distance(x) > 0))(points)
        return jnp.sum(jnp.where(passed, self.fitted.probabilities, 0))

    def _points(self, state: Carried) -> Points:
        return state.mean[None] + dot(self.fitted.nodes - self.own.mean[None], state.widened(self.own.cov).T)

    def _start_normal(self, index: int) -> Vector:
        closure = self.fitted.closure
        return dot(closure.walls.normal[index], closure.grid.inverse)

    def inflow(self, jump: Jump, index: int, times: Array, log_widths: Array) -> Inflow:
        """Integrate the current through guard `index` over `times`, reset it, and fly it to the end."""
        dynamics, closure = self.dynamics, self.fitted.closure
        guard = dynamics.guards[index]

        def packet(s: Scalar) -> tuple[Mass, Vector]:
            state = self.between(s)
            wall = self._wall(guard, s, state)
            slices = self._slices(guard, wall, state)

            def on_guard(origin: Vector, weight: Scalar) -> tuple[Array, Points]:
                walls = closure.walls
                if not guard.diffusive:
                    foot = dynamics.project(guard, s, state.mean)
                    tilt = dynamics.tilt(guard, s, foot)
                    outgoing = HalfSpace(-tilt, dynamics.speed(guard, s, foot) - dot(tilt, foot))
                    walls = join(walls, pull_back(outgoing, origin, slices.matrix))
                plane = pull_back(wall, origin, slices.matrix)
                nodes, log_weights = plane_rule(walls, plane, closure.layout.reach, closure.layout.nodes)
                points = jax.vmap(lambda y: dynamics.project(guard, s, origin + dot(slices.matrix, y)))(nodes)
                if guard.diffusive:
                    # Of the paths that are on the guard now, Durbin's formula keeps those that are there for
                    # the first time. It holds the diffusive part of the current and the drift's.
                    speeds = closure.distances(nodes)[:, index] / (s + TINY)
                else:
                    speeds = -jax.vmap(lambda x: dynamics.speed(guard, s, x))(points)
                return log_weights + closure.log_density(nodes) + jnp.log(weight * jnp.maximum(speeds, TINY)), points

            logs, points = jax.vmap(on_guard)(slices.origins, slices.weights)
            return self._reset(jump, s, logs.ravel(), points.reshape(logs.size, -1), slices.noise)

        return self._fly(jump, times, log_widths, *jax.vmap(packet)(times))

    def _reset(self, jump: Jump, s: Scalar, logs: Array, points: Points, noise: Matrix) -> tuple[Mass, Vector]:
        """Give the moments after a reset, with the log of their weight, and the mean state before it."""
        shares = jax.nn.softmax(logs)
        images, chances = reset_rule(self.dynamics, jump, s, points)
        mass = of_points(outer(chances, shares).ravel(), images, self.own.order)
        land, impact = functools.partial(self.dynamics.land, jump, s), dot(shares, points)
        return blur(mass, sandwich(jax.jacfwd(land)(impact), noise))._replace(weight=jax.nn.logsumexp(logs)), impact

    def _fly(self, jump: Jump, times: Array, log_widths: Array, packets: Mass, impacts: Points) -> Inflow:
        packets = packets._replace(weight=jax.nn.softmax(packets.weight + log_widths))
        return fly(self.dynamics, jump, packets, times, dot(packets.weight, impacts))

    def spontaneous(self, jump: Jump, rate: Rate, unexposed: Scalar) -> tuple[Mass, Inflow]:
        """Thin each node by the rate along its path. Mass that arrived in the last substep catches up first."""
        probabilities = self.fitted.probabilities
        times, widths = (jnp.asarray(x, probabilities.dtype) for x in gauss_legendre(_RATE_TIMES))

        def rates_at(dynamics: Dynamics, s: Scalar | float, points: Points) -> Array:
            return jax.vmap(lambda x: dynamics.intensity(rate, s, x))(points)

        paths = jax.vmap(lambda s: self._points(self.between(s)))(times)
        rates = jax.vmap(functools.partial(rates_at, self.dynamics))(times, paths)
        late = rates_at(dataclasses.replace(self.dynamics, span=unexposed), 0.0, take(paths, 0))
        hazard = dot(widths, rates) + late
        kept = of_points(probabilities * jnp.exp(-hazard), self._points(self.end), self.own.order)
        rates = rates.at[0].add(late / widths[0])
        logs = jnp.log(jnp.maximum(probabilities[None] * rates, TINY)) - outer(times, hazard)
        packets = jax.vmap(functools.partial(self._reset, jump, noise=0 * self.own.cov))(times, logs, paths)
        return kept._replace(weight=jnp.minimum(kept.weight, 1)), self._fly(jump, times, jnp.log(widths), *packets)
