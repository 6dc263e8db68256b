"""Algorithm 1 of Iwasaki, K. C., Bloch, Ghaffari and Lee, "Max-Entropy Moment Filtering for Stochastic Hybrid Systems".

Numbers in brackets are the paper's equations. The state is the vector of moments `m = E[phi(x)]` of one density on a
box, for the monomials `phi` (17). It follows

    dm/dt = E[A phi] + integral over the guard of (phi(reset(x)) - phi(x)) (J . n)_+ dS,                (19)

with both terms taken by quadrature under the max-entropy density (24). The paper has one mode; with several, each
has such a vector, and a jump adds to its target's what it takes from its source's.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from memjax._linalg import diagonal, dot, outer, root
from memjax._status import Status, flag, trusted
from memjax._trees import concatenate, take
from memjax.filtering._dynamics import Dynamics, HalfSpace, Scalar, Vector
from memjax.filtering._mass import Mass, Weighed, of_logs, pool
from memjax.filtering._method import Diagnostics, Mixture, Prediction, Report, View, split_like, summed
from memjax.filtering._repair import repair
from memjax.filtering.grid._box import Box, Points
from memjax.filtering.grid._box_density import LIGHT, BoxDensity, Moments, reconstruct, report, reports, too_narrow
from memjax.filtering.grid._flux import reset_rule
from memjax.filtering.grid._grid import Grid
from memjax.filtering.grid._integrator import Integrator
from memjax.filtering.grid._taylor import AbstractGridMethod
from memjax.filtering.grid._time_features import longest_step
from memjax.maxent._basis import derivatives, monomials
from memjax.maxent._density import MaxEntDensity
from memjax.maxent._dual import AbstractDualSolver
from memjax.maxent._features import TensorMonomials
from memjax.maxent._moments import affine, gaussian_moments, mean_and_cov, with_mass
from memjax.model._guards import Rate
from memjax.model._hybrid import Jump
from memjax.model._prior import Prior

# The origin of a mode's monomials follows its mean fully once its probability is well above this.
_FOLLOWED = 0.01
# An interval that has failed is left after this many more steps. Outside the box they get ever shorter and dearer.
_PATIENCE = 16


def averages(density: BoxDensity, factors: Float[Array, " node"], origin: Vector, unit: Vector) -> Array:
    """Compute `E[factors phi]` for 1 and each monomial `phi` of `(x - origin) / unit`."""
    features = TensorMonomials((density.box.rule.axes - origin[:, None]) / unit[:, None], density.order)
    weights = factors * density.solution.probabilities
    return jnp.concatenate([weights.sum()[None], features.average(weights)])


def generator(dynamics: Dynamics, t: Scalar, density: BoxDensity, origin: Vector, unit: Vector) -> Array:
    """Average the generator (8), `A phi = grad phi . X + tr(H hess phi)`, with `X` the drift and `H = h h^T / 2`."""
    points, size = density.box.rule.points, len(unit)
    X = jax.vmap(dynamics.velocity, (None, 0), 1)(t, points) / unit[:, None]
    H = jax.vmap(dynamics.noise, (None, 0), 2)(t, points) / (2 * outer(unit, unit))[:, :, None]
    D = jnp.asarray(derivatives(size, density.order), unit.dtype)  # `D[k] phi` is the slope of `phi` along axis `k`.
    E = functools.partial(averages, density, origin=origin, unit=unit)
    return sum(dot(D[k], E(X[k]) + sum(dot(D[j], E(H[k, j])) for j in range(size))) for k in range(size))  # pyright: ignore[reportReturnType]


def flux(dynamics: Dynamics, t: Scalar, density: BoxDensity, jump: Jump) -> tuple[Points, Float[Array, " node"]]:
    """Give the points from which mass takes a jump, and the mass that leaves each in a unit of time.

    At a guard that is `(J . n)_+ dS` of (11), where the current (10) is `J = X p`, since no noise crosses. It is
    taken relative to a guard that moves. A spontaneous jump takes `rate p dx` from everywhere.
    """
    trigger = jump.trigger
    if isinstance(trigger, Rate):
        points = density.box.rule.points
        return points, density.solution.probabilities * jax.vmap(lambda x: dynamics.intensity(trigger, t, x))(points)
    points, areas, _ = density.box.on_guard(dynamics, trigger, t)  # pyright: ignore[reportArgumentType]

    def approach(x: Vector) -> Scalar:
        along_flow = (jnp.ones_like(t), dynamics.velocity(t, x))
        return -jax.jvp(functools.partial(dynamics.level, trigger), (t, x), along_flow)[1]  # pyright: ignore[reportArgumentType]

    return points, areas * density.at(points) * jnp.maximum(jax.vmap(approach)(points), 0)


def moment_rates(
    dynamics: Dynamics, t: Scalar, densities: Sequence[BoxDensity], moments: Moments, unit: Vector
) -> tuple[Float[Array, "mode moment"], Scalar]:
    """Evaluate the right side of (19) for every mode, and the expected number of jumps in a unit of time."""

    def phi(mode: int, points: Points) -> Float[Array, "node moment"]:
        values = monomials((points - moments.origin[mode][None]) / unit[None], densities[mode].order)
        return jnp.pad(values, ((0, 0), (1, 0)), constant_values=1)

    rates, jumps = [jnp.zeros_like(row) for row in moments.values], jnp.zeros_like(t)
    for mode, density in enumerate(densities):
        here, probability = dynamics.within(mode), moments.values[mode, 0]
        rates[mode] += probability * generator(here, t, density, moments.origin[mode], unit)
        for jump in here.jumps:
            points, leaving = flux(here, t, density, jump)
            images, chances = reset_rule(here, jump, t, points)
            target, leaving = jump.target(mode), probability * leaving
            rates[target] += dot(outer(chances, leaving).ravel(), phi(target, images))
            rates[mode] -= dot(leaving, phi(mode, points))
            jumps += leaving.sum()
    return jnp.stack(rates), jumps


def _fitted(densities: Sequence[BoxDensity], moments: Moments, unit: Vector) -> Float[Array, "mode moment"]:
    """Give the densities' own values of `moments`."""
    rows = [averages(p, jnp.ones_like(p.log_weights), o, unit) for p, o in zip(densities, moments.origin, strict=True)]
    return moments.values[:, :1] * jnp.stack(rows)


def _about_the_mean(rates: Float[Array, "mode moment"], values: Array, size: int, order: int) -> Moments:
    """Give the rates for an origin that moves with the mean, so that a step may be longer than the belief is wide."""
    D = jnp.asarray(derivatives(size, order), rates.dtype)
    motion = rates[:, 1 : size + 1] / jnp.hypot(values[:, :1], _FOLLOWED)
    return Moments(motion, rates - jax.vmap(lambda v, m: dot(v, dot(D, m)))(motion, values))


class _Memory(NamedTuple):
    """What is kept from the density of the previous step."""

    multipliers: Float[Array, "mode moment"]
    fitted: Float[Array, "mode moment"]
    """Its own moments, from which the filter goes on if the integration fails."""
    notes: Diagnostics
    failures: Int[Array, ""]
    """The steps since the answer could last be trusted."""


class MomentODE(AbstractGridMethod):
    """diffrax integrates (19), and the dual is solved at every evaluation of its right side."""

    name: ClassVar[str] = "moment_ode"  # pyright: ignore[reportIncompatibleVariableOverride]
    order: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    nodes: int = eqx.field(static=True)
    solver: AbstractDualSolver
    box: tuple[Vector, Vector]
    integrator: Integrator = eqx.field(static=True)

    def _box(self, scale: Vector) -> Box:
        return Box(self.box[0] / scale, self.box[1] / scale, self.nodes)

    def reconstruct(self, dynamics: Dynamics, t: Scalar, moments: Moments, unit: Vector, start: Array) -> BoxDensity:
        """Find the density (24) of one mode by (29), starting from the multipliers `start`."""
        box = self._box(dynamics.scale).around(dynamics, t)
        return reconstruct(
            box, box.log_weights(dynamics, t), moments, unit, start, order=self.order, solver=self.solver
        )

    def densities(
        self, dynamics: Dynamics, t: Scalar, moments: Moments, unit: Vector, starts: Array
    ) -> list[BoxDensity]:
        """Reconstruct the density of every mode."""
        modes = range(len(dynamics.modes))
        return [self.reconstruct(dynamics.within(k), t, take(moments, k), unit, starts[k]) for k in modes]

    def start(self, prior: Prior, walls: Sequence[HalfSpace], scale: Vector) -> Mixture:
        """Initialise: take the moments of the prior inside the box."""
        return Grid(self.order, self.nodes, self.solver, self.box).start(prior, walls, scale)

    def predict(self, dynamics: Dynamics, sheets: tuple[Mixture, ...], max_substeps: int) -> Prediction:
        """Predict: integrate (19) to the next sample, for monomials in units of the belief's present spread."""
        from memjax.filtering.grid._integration import integrate

        before, longest = concatenate(sheets), longest_step(dynamics)
        spread = root(diagonal(pool(before.mass._replace(central=None)).cov))
        unit = jax.lax.stop_gradient(jnp.maximum(spread, self._box(dynamics.scale).finest))
        zero, start = jnp.zeros_like(longest), jax.vmap(self._moments, (0, None))(before.mass, unit)
        clock = dataclasses.replace(dynamics, start=zero, span=zero + 1)  # diffrax runs in the user's time.

        def placed(y: Moments) -> Moments:
            return y._replace(origin=start.origin + unit[None] * y.origin)

        def field(t: Scalar, y: tuple[Moments, Scalar], memory: _Memory) -> tuple[Moments, Scalar]:
            moments = placed(y[0])
            densities = self.densities(clock, t, moments, unit, memory.multipliers)
            rates, jumps = moment_rates(clock, t, densities, moments, unit)
            # What the ridge keeps the density from matching is the flux's error, so it is forgotten at the flux's rate.
            fitted = _fitted(densities, moments, unit)
            return _about_the_mean(rates + jumps * (fitted - moments.values), fitted, len(unit), self.order), jumps

        def remember(t: Scalar, y: tuple[Moments, Scalar], memory: _Memory) -> _Memory:
            moments = placed(y[0])
            densities = self.densities(clock, t, moments, unit, memory.multipliers)
            multipliers, notes = reports(clock, t, densities, moments.values[:, 0])
            notes = Diagnostics(
                memory.notes.status | notes.status, jnp.maximum(memory.notes.adjustment, notes.adjustment)
            )
            failures = memory.failures + (~trusted(notes.status)).astype(jnp.int32)
            return _Memory(multipliers, _fitted(densities, moments, unit), notes, failures)

        (end, jumps), memory, steps, reached = integrate(
            field,
            (start._replace(origin=0 * start.origin), zero),
            (dynamics.start, dynamics.start + dynamics.span),
            memory=_Memory(before.multipliers, start.values, Diagnostics(jnp.int32(0), zero), jnp.int32(0)),
            remember=remember,
            give_up=lambda memory: memory.failures > _PATIENCE,
            integrator=self.integrator,
            longest=longest,
            max_steps=max_substeps,
        )
        end = placed(end._replace(values=jnp.where(reached, end.values, memory.fitted)))
        masses = jax.vmap(self._mass, (0, None))(end, unit)
        masses = masses._replace(weight=masses.weight * (before.mass.weight.sum() / masses.weight.sum()))
        pieces = zip(sheets, split_like(sheets, (masses, memory.multipliers)), strict=True)
        after, repairs = repair(self, dynamics, 1.0, [Mixture(mass, m, sheet.unexposed) for sheet, (mass, m) in pieces])
        notes = memory.notes._replace(status=memory.notes.status | flag(~reached, Status.UNRESOLVED))
        return Prediction(after, summed([notes, repairs]), steps, jumps)

    def weigh(self, dynamics: Dynamics, sheet: Mixture, observation: View) -> tuple[Weighed, Report]:
        """Update: multiply the density by the likelihood (31), and take the moments (33) of the product."""
        unit, now = jnp.ones_like(dynamics.scale), jnp.zeros_like(dynamics.span)
        density = self.reconstruct(dynamics, now, self._moments(sheet.mass, unit), unit, cast(Array, sheet.multipliers))
        points = density.box.rule.points
        after = of_logs(
            density.log_weights + density.at_nodes() + observation.log_likelihoods(points), points, self.order
        )
        found = report(dynamics, now, density)
        return after, found._replace(status=found.status | too_narrow(density.box, after.mass.mean, after.mass.cov))

    def density(self, sheet: Mixture, walls: Sequence[HalfSpace], scale: Vector) -> MaxEntDensity:
        """Reconstruct the density (24), on the box less what lies behind a guard across one of its axes."""
        box, unit = self._box(scale).narrowed(walls), jnp.ones_like(scale)
        moments = self._moments(sheet.mass._replace(weight=unit[0]), unit)
        p = reconstruct(
            box,
            box.rule.log_weights,
            moments,
            unit,
            cast(Array, sheet.multipliers),
            order=self.order,
            solver=self.solver,
        )
        lower, upper = (box.lower - p.center) / p.std, (box.upper - p.center) / p.std
        log_normaliser, ok = p.solution.log_normaliser - jnp.sum(jnp.log(p.std)), trusted(p.status())
        center, frame = scale * p.center, jnp.diag(scale * p.std)
        return MaxEntDensity(
            center, frame, p.solution.multipliers, lower, upper, log_normaliser, ok, self.order, self.nodes
        )

    def _moments(self, mass: Mass, unit: Vector) -> Moments:
        central = gaussian_moments(0 * unit, mass.cov, 2) if mass.central is None else mass.central
        return Moments(mass.mean, mass.weight * with_mass(central / monomials(unit, self.order)))

    def _mass(self, moments: Moments, unit: Vector) -> Mass:
        raw = moments.values[1:] / jnp.maximum(moments.values[0], LIGHT)
        offset = unit * raw[: len(unit)]
        central = affine(raw, jnp.diag(unit), -offset, self.order)
        weight, cov = jnp.maximum(moments.values[0], 0), mean_and_cov(central, len(unit))[1]
        return Mass(weight, moments.origin + offset, cov, central if self.order > 2 else None)
