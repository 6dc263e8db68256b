"""The max-entropy density of one sheet, on a grid that follows it or on a fixed box.

These are equations (24) to (29) of Iwasaki et al., with a reference measure and a ridge.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import diagonal, dot, identity, root
from memjax._status import Status, flag, trusted
from memjax.filtering._cut_gaussian import nearest
from memjax.filtering._dynamics import HalfSpace, Scalar, Vector
from memjax.filtering._frame import Frame, cube_bounds, second_order_multipliers, walls_in, whitening
from memjax.filtering._mass import Mass, of_points
from memjax.filtering._method import Mixture, Report
from memjax.filtering._polytope import polytope_rule
from memjax.filtering.grid._limits import COARSEST, PRESSED, RIM, UNSOLVED
from memjax.maxent._basis import exponents, monomials
from memjax.maxent._density import MaxEntDensity
from memjax.maxent._dual import AbstractDualSolver, solve_dual
from memjax.maxent._moments import affine, gaussian_moments, substitute

# Ridges on the multipliers, relative to their curvature under a Gaussian: for degrees 3 and 4, and for higher ones.
_RIDGE = (1e-3, 0.1)
_BOX_RIDGE = (1e-7, 1e-5)
_CONFINED = 5.5  # the radius, in deviations, past which the reference measure of a higher order dies away
_FAR = 4.0  # how much excess kurtosis adds to the square of that radius, in a box
# And how many deviations a belief as broad as the box would add. The nodes resolve the spikes of a broad belief, and
# confining it biases its flux.
_BROAD = 100.0
_MISMATCH = 0.1  # the most that the log of the mass may differ from 0 on a second grid
_LEAST_RIDGE = 1e-9  # up to degree 2; it only keeps the Hessian definite
# The reference measure dies away by this power of the squared radius, which is capped so that the power stays finite.
_STEEPNESS, _LARGEST_SQUARE = 6, 30
_LEAST_DEPTH = 1e-9  # in widths of a boundary layer, so that a node on the guard has a finite log-weight
# A grid reaches this many deviations, beyond which lies 1e-9 of a Gaussian; or this times the root of its nodes,
# which balances the mass cut off against the rule's error.
_REACH, _REACH_PER_ROOT = 6.0, 1.28
_MORE_NODES = 5  # of the second grid; an odd number puts them between those of the first
_OUTSIDE = 1.001  # of the reach: just beyond a face


class Layout(NamedTuple):
    """The static choices of a closure."""

    order: int
    nodes: int
    solver: AbstractDualSolver
    box: tuple[Vector, Vector] | None
    """The corners, in scaled units."""
    confined: bool
    """Whether the reference measure dies away in the tails, where a higher order would grow spikes."""

    @property
    def reach(self) -> float:
        """Half the width of the grid, in deviations: as much as its nodes can resolve."""
        return min(_REACH, _REACH_PER_ROOT * math.sqrt(self.nodes))


class Closure(NamedTuple):
    """A density in the coordinates `y` of `grid`, on the cube `|y_k| <= reach` inside `walls`.

    It is `exp(-multipliers . monomials(z))` times a reference measure, where `z` is whitened by the moments.
    Unless the grid is a fixed box, `y` is `z`.
    """

    layout: Layout
    grid: Frame
    log_volume: Scalar
    """The log of the volume of states in a unit of `y`."""
    whitened: Frame
    walls: HalfSpace
    layers: tuple[Scalar | None, ...]
    """For each wall that noise crosses, the distance over which the density falls to zero."""
    radius: Scalar
    """Where the reference measure dies away, in deviations, if the layout confines it."""
    multipliers: Float[Array, " moment"]
    log_normaliser: Scalar

    def features(self, y: Float[Array, "node state"]) -> Float[Array, "node moment"]:
        """Evaluate the monomials."""
        return monomials(self._whiten(y), self.layout.order)

    def _whiten(self, y: Float[Array, "node state"]) -> Float[Array, "node state"]:
        return y if self.layout.box is None else self.whitened.coordinates(self.grid.points(y))

    def distances(self, y: Float[Array, "node state"]) -> Float[Array, "node wall"]:
        """Measure how far points are inside each wall."""
        return jnp.maximum(jax.vmap(self.walls.distance)(y), 0)

    def log_reference(self, y: Float[Array, "node state"]) -> Float[Array, " node"]:
        """Evaluate the reference measure: `1 - exp(-distance / layer)` at each such wall, and confined tails."""
        total = jnp.zeros_like(y[:, 0])
        for k, layer in enumerate(self.layers):
            if layer is not None:
                total += jnp.log(-jnp.expm1(-self.distances(y)[:, k] / layer - _LEAST_DEPTH))
        if self.layout.confined:
            total -= jnp.minimum(jnp.sum(self._whiten(y) ** 2, 1) / self.radius**2, _LARGEST_SQUARE) ** _STEEPNESS
        return total

    def log_density(self, y: Float[Array, "node state"]) -> Float[Array, " node"]:
        """Evaluate the density. Beyond the cube, where the polynomial means nothing, it decays as a Gaussian."""
        reach = self.layout.reach
        inside = jnp.clip(y, -reach, reach)
        beyond = jnp.sum(y * y - inside * inside, 1) / 2
        return self.log_reference(inside) - dot(self.features(inside), self.multipliers) - self.log_normaliser - beyond


class Fitted(NamedTuple):
    """A closure with the nodes that it was fitted on."""

    closure: Closure
    nodes: Float[Array, "node state"]
    probabilities: Float[Array, " node"]
    report: Report


def close(
    layout: Layout,
    sheet: Mixture,
    walls: Sequence[HalfSpace],
    layers: Sequence[Scalar | None],
    second: Vector | None = None,
) -> Fitted:
    """Solve the dual for a sheet's moments.

    A small ridge pulls toward the cut Gaussian, so that a solution always exists. Above order 2, a fit that
    fails, or whose mass is not 1 on a second grid, gives way to that cut Gaussian.
    """
    mass, order, reach = sheet.mass, layout.order, layout.reach
    wall = nearest(mass, walls)
    whitened, log_spread = whitening(mass, wall, second)
    grid, log_volume, eye = whitened, log_spread, identity(mass.mean)
    if layout.box is not None:
        lower, upper = layout.box
        half = (upper - lower) / (2 * reach)
        grid, log_volume = Frame((lower + upper) / 2, half[None] * eye, eye / half[None]), jnp.sum(jnp.log(half))
    plain = second_order_multipliers(mass, wall, order)[0]
    zero = jnp.zeros_like(mass.mean)
    standard = gaussian_moments(zero, eye, order)
    target = standard if mass.central is None else affine(mass.central, whitened.inverse, zero, order)
    target = jnp.where(exponents(len(zero), order).sum(1) > 2, target, standard)
    radius = jnp.asarray(_CONFINED, zero.dtype)
    if layout.box is not None:
        # A box has room for a small cluster far away, which shows as a large `E|z|^4`.
        powers = exponents(len(zero), order)
        fourth = np.where((powers.sum(1) == 4) & (powers % 2 == 0).all(1), np.count_nonzero(powers, 1), 0)
        excess = jnp.maximum(dot(target - standard, jnp.asarray(fourth, zero.dtype)), 0)
        breadth = jnp.exp((log_spread - log_volume) / len(zero)) / (2 * reach)
        radius = jnp.sqrt(radius**2 + _FAR * excess + (_BROAD * breadth) ** 2)
    closure = Closure(
        layout, grid, log_volume, whitened, walls_in(grid, walls), tuple(layers), radius, plain, 0 * radius
    )
    nodes, log_weights = polytope_rule(closure.walls, reach, layout.nodes)
    features, log_weights = closure.features(nodes), log_weights + closure.log_reference(nodes)

    def normalised(multipliers: Array) -> tuple[Array, Array]:
        logits = log_weights - dot(features, multipliers)
        log_normaliser = jax.nn.logsumexp(logits)
        return log_normaliser, jnp.exp(jnp.minimum(logits - log_normaliser, 0))

    start = plain
    if sheet.multipliers is not None:
        earlier, fresh = (normalised(m)[0] + dot(m, target) for m in (sheet.multipliers, plain))
        start = jnp.where(earlier < fresh, sheet.multipliers, plain)
    ridge = jnp.asarray(_ridge(len(zero), order, _RIDGE if layout.box is None else _BOX_RIDGE), zero.dtype)
    solution = solve_dual(features, log_weights, target, start, solver=layout.solver, ridge=ridge, anchor=plain)
    closure = closure._replace(multipliers=solution.multipliers, log_normaliser=solution.log_normaliser)
    sound, probabilities, fitted = solution.residual < UNSOLVED, solution.probabilities, solution.moments
    status = flag(~sound, Status.DUAL_UNSOLVED)
    if order > 2:
        others, other_weights = polytope_rule(closure.walls, reach, layout.nodes + _MORE_NODES)
        sound &= jnp.abs(jax.nn.logsumexp(other_weights + closure.log_density(others))) < _MISMATCH
        status = flag(~sound, Status.LOWER_ORDER)
        multipliers = jnp.where(sound, solution.multipliers, plain)
        log_normaliser, probabilities = normalised(multipliers)
        closure = closure._replace(multipliers=multipliers, log_normaliser=log_normaliser)
        fitted = dot(probabilities, features)
    if layout.box is not None:
        status |= _box_status(closure, nodes, probabilities)
    low = exponents(len(zero), order).sum(1) <= 2
    adjustment = jnp.max(jnp.abs(fitted - target) / jnp.where(low, 1, 1 + jnp.abs(target) + standard))
    report = Report(jax.lax.stop_gradient(closure.multipliers), jax.lax.stop_gradient(adjustment), status)
    return Fitted(closure, nodes, probabilities, report)


def _ridge(size: int, order: int, strengths: tuple[float, float]) -> np.ndarray:
    powers = exponents(size, order)
    curvature = np.array([math.prod(map(math.factorial, row)) for row in powers])
    degree = powers.sum(1)
    return np.where(degree > 2, np.where(degree > 4, strengths[1], strengths[0]) * curvature, _LEAST_RIDGE)


def _box_status(closure: Closure, nodes: Float[Array, "node state"], probabilities: Float[Array, " node"]) -> Array:
    """Report mass on an edge of the box that is no guard, and a belief too narrow for the box's grid."""
    reach, count = closure.layout.reach, closure.layout.nodes
    in_rim = jnp.abs(nodes) > (1 - 2 * RIM) * reach
    outward = jnp.where(in_rim, jnp.sign(nodes) * reach * _OUTSIDE, nodes)
    guarded = jnp.any(jax.vmap(closure.walls.distance)(outward) < 0, 1)
    pressed = jnp.sum(jnp.where(jnp.any(in_rim, 1) & ~guarded, probabilities, 0))
    center = closure.grid.coordinates(closure.whitened.origin[None])[0]
    spacing = math.pi / count * (root(reach**2 - center**2) + reach / count)
    # The deviation along each axis with the others held, which is what the nodes have to resolve.
    slopes = dot(closure.whitened.inverse, closure.grid.matrix)
    narrow = spacing * root(jnp.sum(slopes**2, 0)) > COARSEST
    outside = jnp.abs(center) > reach
    return flag(pressed > PRESSED, Status.BOX_EDGE) | flag(narrow | outside, Status.UNRESOLVED)


def grid_density(layout: Layout, sheet: Mixture, walls: Sequence[HalfSpace], scale: Vector) -> MaxEntDensity:
    """Fit a sheet's moments with no reference measure, so that the density is a plain max-entropy one."""
    layout, mass = layout._replace(confined=False), sheet.mass
    if layout.box is not None and mass.central is not None:
        # On the whole box, a narrow belief would grow a spike between the last node and a far edge.
        std = jnp.sqrt(diagonal(mass.cov))
        kurtosis = mass.central[np.argmax(exponents(len(scale), layout.order) == 4, 0)] / std**4
        half = std * jnp.sqrt(layout.reach**2 + _FAR * jnp.maximum(kurtosis - 3, 0))
        lower, upper = layout.box
        layout = layout._replace(box=(jnp.maximum(lower, mass.mean - half), jnp.minimum(upper, mass.mean + half)))
    fitted = close(layout, sheet, walls, [None] * len(walls))
    _, grid, _, whitened, *_, multipliers, log_normaliser = fitted.closure
    shift = whitened.coordinates(grid.origin[None])[0]
    multipliers, constant = substitute(multipliers, dot(whitened.inverse, grid.matrix), shift, layout.order)
    lower, upper = cube_bounds(grid, walls, layout.reach)
    center, matrix, ok = scale * grid.origin, scale[:, None] * grid.matrix, trusted(fitted.report.status)
    return MaxEntDensity(
        center, matrix, multipliers, lower, upper, log_normaliser + constant, ok, layout.order, layout.nodes
    )


def fitted_mass(fitted: Fitted) -> Mass:
    """Take the fitted density's own moments, in the grid's coordinates."""
    return of_points(fitted.probabilities, fitted.nodes, fitted.closure.layout.order)
