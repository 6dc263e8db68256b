"""The method `"grid"`: the filter of Iwasaki et al., on grids that move with the belief and in long substeps.

`_closure` is their equations (24) to (29), `_sheet_ode` (8), `_flux` (11), and `Grid.weigh` (31) to (33).
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, dot, identity, ramp, resolution, root
from memjax._status import Status, flag
from memjax._trees import select, stack
from memjax.filtering._approach import Approach
from memjax.filtering._cut_gaussian import CutGaussian, clearance, nearest, truncate
from memjax.filtering._dynamics import Dynamics, HalfSpace, Scalar, Vector
from memjax.filtering._evidence import Evidence, weigh_by_evidence
from memjax.filtering._frame import walls_in, whitening
from memjax.filtering._mass import Mass, Weighed, move, of_logs, pool_logs, spread_along
from memjax.filtering._method import Mixture, Prediction, Report, View
from memjax.filtering._normal import LOG_ROOT_TWO_PI
from memjax.filtering._observation import ChannelMatrix, Channels, Observation
from memjax.filtering._polytope import polytope_rule
from memjax.filtering._repair import floored
from memjax.filtering._start import points_inside, scaled, second_order_start
from memjax.filtering.grid._closure import Closure, Fitted, Layout, close, fitted_mass, grid_density
from memjax.filtering.grid._flux import Passage
from memjax.filtering.grid._inflow import Inflow
from memjax.filtering.grid._predict import Transport, predict
from memjax.filtering.grid._sheet_ode import carry_sheet, nonlinearity
from memjax.filtering.grid._taylor import AbstractGridMethod
from memjax.filtering.grid._window import MeanPath, corrected, flux_times, next_window
from memjax.maxent._basis import exponents
from memjax.maxent._density import MaxEntDensity
from memjax.maxent._dual import AbstractDualSolver
from memjax.model._guards import AbstractGuard, Plane, Rate
from memjax.model._hybrid import Jump
from memjax.model._prior import Gaussian, Prior

# The share of a plain Gaussian in the prior of an update above order 2, whose own tails say nothing.
_PLAIN = 1e-4
# Far out, at `r` deviations, that prior is at most this over `r^5`: about the heaviest tail with a fourth moment.
_TAIL = 3.0
# A curved guard that sags by this many deviations across a sheet, where it matters, is not resolved.
_SAG = 1.0
# Nor is one that this much of the belief has passed, in places where its tangent plane does not reach.
_UNSEEN = 0.04
# The error on the grid, in tolerances of the step control, that shows its Gaussian trial to have missed something.
_INACCURATE = 100.0
# A guard within this many deviations of the mean matters, and a sheet this many resolutions wide counts as a point.
_NEAR, _POINT = 3.0, 100
# A window that opens this little after the substep's end counts as inside, so that rounding drops no flux.
_JUST_AFTER = 1.001
# Noise that is no Gaussian mixture can have sharp features, so up to two states get this many times the nodes.
_FINER = 1.5
# The grid at the guess hands over to the prior's at this share of its reach, by a power of the squared distance that is
# steep but that the nodes still resolve. The square is capped so that the power stays finite.
_HANDOVER, _STEEPNESS, _LARGEST_SQUARE = 0.85, 6, 3.0
# With no drift, a boundary layer is this many deviations wide; with no noise, it is still this share of one.
_WIDEST_LAYER, _THINNEST_LAYER = 20.0, 1e-3
# The ceiling on the tail sets in between these radii, in deviations. Further in it is lifted by this many nats.
_TAIL_RADII, _LIFT = (3.0, 5.0), 20.0


class Grid(AbstractGridMethod):
    """diffrax integrates the moments, the flux is a quadrature, and a solver finds the multipliers."""

    name: ClassVar[str] = "grid"  # pyright: ignore[reportIncompatibleVariableOverride]
    order: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    nodes: int = eqx.field(static=True)
    solver: AbstractDualSolver
    box: tuple[Vector, Vector] | None

    def _layout(self, scale: Vector) -> Layout:
        box = None if self.box is None else (self.box[0] / scale, self.box[1] / scale)
        return Layout(self.order, self.nodes, self.solver, box, confined=self.order > 2)

    def start(self, prior: Prior, walls: Sequence[HalfSpace], scale: Vector) -> Mixture:
        layout, walls = self._layout(scale), list(walls)
        if layout.box is not None:
            eye = identity(scale)
            walls += [
                HalfSpace(*side)
                for k in range(len(eye))
                for side in ((eye[k], layout.box[0][k]), (-eye[k], -layout.box[1][k]))
            ]
        if not isinstance(prior, Gaussian):
            points, probabilities = prior.quadrature()
            mass = points_inside(points / scale[None], probabilities, walls, self.order)
        else:
            uncut = whitening(scaled(prior, scale), None)
            mass = _weigh_near(
                layout,
                second_order_start(prior, walls, scale),
                walls,
                lambda x: _log_standard(uncut[0].coordinates(x)) - uncut[1],
            ).plain()
        return Mixture(mass, jnp.zeros(len(exponents(len(scale), self.order)), scale.dtype), None)

    def _close(self, dynamics: Dynamics, sheet: Mixture) -> tuple[Fitted, list[HalfSpace]]:
        mass = sheet.mass
        walls = dynamics.walls(0.0, mass.mean, mass.cov)
        layers = [_layer(dynamics, g, w, mass) for g, w in zip(dynamics.guards, walls, strict=True)]
        second = None
        if walls and len(mass.mean) > 2:
            # With the speed in the plane of the first two axes, the flux cuts no other axis.
            tilts = jnp.stack([dynamics.tilt(guard, 0.0, mass.mean) for guard in dynamics.guards])
            second = tilts[jnp.argmin(jnp.stack([clearance(mass, wall) for wall in walls]))]
        fitted = close(self._layout(dynamics.scale), sheet, walls, layers, second)
        status = fitted.report.status
        for guard, wall in zip(dynamics.guards, walls, strict=True):
            if not isinstance(guard, Plane):
                sag = dynamics.sag(guard, 0.0, dynamics.project(guard, 0.0, mass.mean), mass.cov)
                sag = jnp.abs(sag) / (spread_along(mass, wall.normal)[0] + _POINT * jnp.max(resolution(mass.mean)))
                status |= flag((sag > _SAG) & (clearance(mass, wall) < _NEAR), Status.UNRESOLVED)
        return fitted._replace(report=fitted.report._replace(status=status)), walls

    def predict(self, dynamics: Dynamics, sheets: tuple[Mixture, ...], max_substeps: int) -> Prediction:
        return predict(self, dynamics, sheets, max_substeps)

    def transport(
        self, dynamics: Dynamics, sheet: Mixture, approaches: Sequence[Approach | None]
    ) -> tuple[Transport, Report]:
        """Carry a sheet over the unit interval of `dynamics`."""
        fitted, _ = self._close(dynamics, sheet)
        own = fitted_mass(fitted)._replace(weight=jnp.ones_like(sheet.mass.weight))
        end, between, error = carry_sheet(dynamics, fitted, own)
        passage = Passage(dynamics, fitted, own, end, between)
        whole = passage.whole()
        untouched = whole, Inflow(whole, 0 * whole.weight, 0 * whole.weight)
        outcomes, index = [], 0
        for jump, approach in zip(dynamics.jumps, approaches, strict=True):
            if isinstance(jump.trigger, Rate):
                outcomes.append(passage.spontaneous(jump, jump.trigger, cast(Scalar, sheet.unexposed)))
                continue
            approach, guard = cast(Approach, approach), cast(AbstractGuard, jump.trigger)
            approach = corrected(approach, dynamics, guard, MeanPath.of(dynamics, 0.0, 1.0, sheet.mass.mean))
            # In a fixed box a sheet may have several peaks, of which its mean and covariance say little.
            near = jnp.asarray(True) if self.box is not None else next_window(approach)[0] < _JUST_AFTER
            times = flux_times(approach, everywhere=self.box is not None)

            def cross(jump: Jump = jump, index: int = index, times: tuple = times) -> tuple[Mass, Inflow]:
                return passage.survivors(index), passage.inflow(jump, index, *times)

            # A batch skips the flux only if all its members can, and each keeps the result it would have alone.
            crossed = jax.lax.cond(eqxi.unvmap_any(near), cross, lambda: untouched)
            outcomes.append(select(near, crossed, untouched))
            index += 1
        status = fitted.report.status | flag(error > _INACCURATE, Status.UNRESOLVED)
        for guard in dynamics.guards:
            if not isinstance(guard, Plane):
                status |= flag(sheet.mass.weight * passage.unseen(guard) > _UNSEEN, Status.UNRESOLVED)
        bend = nonlinearity(dynamics, fitted, own, between(jnp.full_like(error, 0.5)))
        transport = Transport(whole, [o[0] for o in outcomes], [o[1] for o in outcomes], bend)
        return transport, fitted.report._replace(status=status)

    def weigh(self, dynamics: Dynamics, sheet: Mixture, observation: View) -> tuple[Weighed, Report]:
        fitted, walls = self._close(dynamics, sheet)
        closure, mass = fitted.closure, sheet.mass
        points = closure.grid.points(fitted.nodes)
        log_prior = jnp.log(jnp.maximum(fitted.probabilities, TINY**2))
        if self.box is not None:
            return of_logs(log_prior + observation.log_likelihoods(points), points, self.order), fitted.report

        parent, layout = CutGaussian.fit(mass, nearest(mass, walls)), closure.layout
        is_mixture = isinstance(observation, Observation) and observation.sensor.noise.is_mixture
        if not is_mixture:
            layout = layout._replace(nodes=int(_FINER * layout.nodes) if len(mass.mean) < 3 else layout.nodes)

        def around(guess: Mass, log_likelihoods: Callable[[Array], Array], *, alone: bool) -> Weighed:
            if alone:
                return _weigh_near(layout, guess, walls, lambda x: _log_prior(closure, x) + log_likelihoods(x))
            # A nonlinear sensor may have a second explanation far from the guess. The prior's grid looks for it.
            frame = whitening(guess, None)[0]

            def distance(x: Float[Array, "node state"]) -> Float[Array, " node"]:
                squares = jnp.sum(frame.coordinates(x) ** 2, 1) / (_HANDOVER * layout.reach) ** 2
                return jnp.minimum(squares, _LARGEST_SQUARE) ** _STEEPNESS + TINY

            far = log_prior + log_likelihoods(points) + jnp.log(-jnp.expm1(-distance(points)))
            close_by = around(guess, lambda x: log_likelihoods(x) - distance(x), alone=True)
            return pool_logs(stack([close_by, of_logs(far, points, self.order)]))

        if isinstance(observation, Evidence):
            guess = floored(weigh_by_evidence(parent, observation)[0].mass)
            return around(guess, observation.log_likelihoods, alone=False), fitted.report

        def one(log_weight: Scalar, noise_mean: Channels, noise_cov: ChannelMatrix) -> Weighed:
            def log_part(x: Float[Array, "node state"]) -> Float[Array, " node"]:
                return log_weight + jax.vmap(lambda x: observation.log_part(x, noise_mean, noise_cov))(x)

            _, after = parent.condition(mass, observation, noise_mean, noise_cov)
            guess = truncate(after.mean, after.cov, parent.wall).mass
            return around(guess, log_part if is_mixture else observation.log_likelihoods, alone=observation.is_linear())

        return pool_logs(jax.vmap(one)(*observation.mixture())), fitted.report

    def density(self, sheet: Mixture, walls: Sequence[HalfSpace], scale: Vector) -> MaxEntDensity:
        return grid_density(self._layout(scale), sheet, walls, scale)


def _layer(dynamics: Dynamics, guard: AbstractGuard, wall: HalfSpace, mass: Mass) -> Scalar | None:
    """Give the width `H / |drift . n|` of the layer in which the density falls to zero at a diffusive guard."""
    if not guard.diffusive:
        return None
    dynamics = dynamics.per_unit_time()
    foot = dynamics.project(guard, 0.0, mass.mean)
    half = dot(wall.normal, dot(dynamics.noise(0.0, foot), wall.normal)) / 2
    deviation = spread_along(mass, wall.normal)[0]
    # With no drift the layer is as wide as the sheet, and with no noise it must still have a width.
    pull = root(dynamics.speed(guard, 0.0, foot) ** 2 + (half / (_WIDEST_LAYER * deviation)) ** 2)
    return half / (pull + TINY) + _THINNEST_LAYER * deviation


def _log_standard(z: Float[Array, "node state"]) -> Float[Array, " node"]:
    return -jnp.sum(z * z, 1) / 2 - z.shape[1] * LOG_ROOT_TWO_PI


def _log_prior(closure: Closure, x: Float[Array, "node state"]) -> Float[Array, " node"]:
    y = closure.grid.coordinates(x)
    log_density = closure.log_density(y)
    if closure.layout.order > 2:
        # Heavy tails pile a spike against the edge of the grid. A sample must not find more mass there than it holds.
        square = jnp.sum(y * y, 1) + TINY
        ceiling = jnp.log(_TAIL) - 2.5 * jnp.log(square) + _LIFT * (1 - ramp(square, *(r**2 for r in _TAIL_RADII)))
        log_density = jnp.minimum(log_density, ceiling)
        log_density = jnp.logaddexp(log_density + jnp.log1p(-_PLAIN), _log_standard(y) + jnp.log(_PLAIN))
    return log_density - closure.log_volume


def _weigh_near(
    layout: Layout, guess: Mass, walls: Sequence[HalfSpace], log_density: Callable[[Array], Array]
) -> Weighed:
    """Take the moments of a density on a grid that is laid over a guess at it."""
    frame, log_volume = whitening(guess, nearest(guess, walls))
    nodes, log_weights = polytope_rule(walls_in(frame, walls), layout.reach, layout.nodes)
    log_weight, mass = of_logs(log_weights + log_volume + log_density(frame.points(nodes)), nodes, layout.order)
    return Weighed(log_weight, move(mass, frame.points(mass.mean[None])[0], frame.matrix))
