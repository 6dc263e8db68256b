"""Quadrature on a fixed box: over the part of it that a mode's guards leave, and over each guard."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from memjax._linalg import TINY, dot, identity, log_weight, root
from memjax.filtering._dynamics import Dynamics, HalfSpace, Matrix, Scalar, Vector
from memjax.filtering.grid._limits import RIM
from memjax.maxent._quadrature import TensorRule, gauss_legendre, outer_sum, tensor_rule
from memjax.model._guards import AbstractGuard, Plane

Points = Float[Array, "node state"]

# A guard this close to a face, relative to the box's side, is on it. That is well above float32's rounding.
_ON_FACE = 1e-5
# A guard that sweeps the whole box leaves this much of its side, so that the rule's weights stay positive.
_LEAST_SIDE = 1e-3
# How often a line of the grid may cross a curved guard, on average. A closed convex guard needs 2.
_CROSSINGS = 4
# Newton steps onto a curved guard. The secant between neighbouring nodes is already right to second order.
_NEWTON_STEPS = 2


class GuardRule(NamedTuple):
    """Points on a guard, and weights for `dS / |grad level|`. Unless `complete`, part of the guard was left out."""

    points: Points
    weights: Float[Array, " node"]
    complete: Bool[Array, ""]


class Box(NamedTuple):
    """The corners of a box, and the number of Gauss-Legendre nodes along each axis."""

    lower: Vector
    upper: Vector
    nodes: int

    @property
    def side(self) -> Vector:
        """The length along each axis."""
        return self.upper - self.lower

    @property
    def finest(self) -> Vector:
        """About the least spacing of the nodes along each axis, which is next to a face."""
        return self.side / self.nodes**2

    @property
    def rule(self) -> TensorRule:
        """The tensor rule on the whole box."""
        return tensor_rule(self.lower, self.upper, self.nodes)

    def narrowed(self, half_spaces: Sequence[HalfSpace]) -> "Box":
        """Move the faces in to those half-spaces that lie across an axis, so that the rule ends exactly on them."""
        lower, upper, slack = self.lower, self.upper, _ON_FACE * self.side
        for normal, offset in half_spaces:
            extent = jnp.abs(normal) * self.side
            across = extent > (1 - _ON_FACE) * jnp.sum(extent)
            crossing = offset / jnp.where(across, normal, 1)
            lower = jnp.where(across & (normal > 0) & (crossing > lower - slack), crossing, lower)
            upper = jnp.where(across & (normal < 0) & (crossing < upper + slack), crossing, upper)
        return Box(lower, jnp.maximum(upper, lower + _LEAST_SIDE * self.side), self.nodes)

    def around(self, dynamics: Dynamics, s: Scalar) -> "Box":
        """Narrow the box to the flat guards of a mode."""
        planes = [guard for guard in dynamics.guards if isinstance(guard, Plane)]
        return self.narrowed([dynamics.wall(guard, s, self.lower, identity(self.lower)) for guard in planes])

    def log_weights(self, dynamics: Dynamics, s: Scalar) -> Float[Array, " node"]:
        """Weigh each node by the share of its cell that is inside the guards, which is continuous in their places."""
        rule, (nodes, widths) = self.rule, gauss_legendre(self.nodes)
        middles = np.cumsum(widths) - widths / 2

        def at_every_node(values: np.ndarray) -> Points:
            return rule._replace(axes=self.side[:, None] * values.astype(self.lower.dtype)[None]).points

        log_weights, centers = rule.log_weights, rule.points + at_every_node(middles - nodes)
        for guard in dynamics.guards:
            levels, slopes = jax.vmap(jax.value_and_grad(lambda x, g=guard: dynamics.level(g, s, x)))(centers)
            ranges = jnp.sum(jnp.abs(slopes) * at_every_node(widths), 1)
            cut = 2 * jnp.abs(levels) < ranges
            shares = jnp.where(cut, 0.5 + levels / jnp.where(cut, ranges, 1), (levels > 0).astype(levels.dtype))
            log_weights += log_weight(shares)
        return log_weights

    def on_guard(self, dynamics: Dynamics, guard: AbstractGuard, s: Scalar) -> GuardRule:
        """Lay a rule on a guard, from the points where the grid's lines cross it.

        The lines along axis `k` take the share `n_k^2` of the surface, with `n` its unit normal in the box's
        proportions. The shares sum to 1, and each vanishes where its lines graze the guard.
        """
        rules = [self._crossings(dynamics, guard, s, axis) for axis in range(len(self.lower))]
        points, weights = (jnp.concatenate([rule[k] for rule in rules]) for k in (0, 1))
        for other in dynamics.guards:
            if other is not guard:
                weights = jnp.where(jax.vmap(lambda x, g=other: dynamics.level(g, s, x))(points) >= 0, weights, 0)
        return GuardRule(points, weights, jnp.stack([rule.complete for rule in rules]).all())

    def _crossings(self, dynamics: Dynamics, guard: AbstractGuard, s: Scalar, axis: int) -> GuardRule:
        rule, size, flat = self.rule, len(self.lower), isinstance(guard, Plane)
        direction, others = identity(self.lower)[axis], [k for k in range(size) if k != axis]
        feet, log_areas = 0 * direction[None], 0 * direction[:1]
        if others:
            lines = TensorRule(*(jnp.stack([part[k] for k in others]) for part in rule))
            feet, log_areas = dot(lines.points, jnp.asarray(np.eye(size)[others], feet.dtype)), lines.log_weights
        slack = _ON_FACE * self.side[axis]
        inner = rule.axes[axis, : 0 if flat else None]
        stops = jnp.concatenate([self.lower[axis, None] - slack, inner, self.upper[axis, None] + slack])

        def along(foot: Vector, place: Scalar) -> Scalar:
            return dynamics.level(guard, s, foot + place * direction)

        levels = jax.vmap(jax.vmap(along, (None, 0)), (0, None))(feet, stops)
        crossed = (levels[:, :-1] > 0) != (levels[:, 1:] > 0)
        if flat:
            found, before, after, first, last = crossed[:, 0], levels[:, 0], levels[:, 1], stops[0], stops[1]
        else:
            # Spare places repeat a true crossing, since a reset need not be defined away from its guard.
            count = _CROSSINGS * len(feet)
            found = jnp.arange(count) < crossed.sum()
            places = jnp.where(found, jnp.flatnonzero(crossed, size=count), jnp.argmax(crossed))
            line, stop = jnp.divmod(places, crossed.shape[1])
            before, after, first, last = levels[line, stop], levels[line, stop + 1], stops[stop], stops[stop + 1]
            feet, log_areas = feet[line], log_areas[line]
        secant = before != after
        place = first + (last - first) * jnp.clip(before / jnp.where(secant, before - after, 1), 0, 1)
        for _ in range(0 if flat else _NEWTON_STEPS):
            value, slope = jax.vmap(jax.value_and_grad(along, 1))(feet, place)
            near = jnp.abs(value) < jnp.abs(slope) * (last - first)
            place = jnp.clip(place - jnp.where(near, value / jnp.where(near, slope, 1), 0), first, last)
        points = feet + place[:, None] * direction[None]
        slopes = jax.vmap(jax.grad(lambda x: dynamics.level(guard, s, x)))(points) * self.side[None]
        unit = lax.stop_gradient(jnp.max(jnp.abs(slopes), 1)) + TINY**2
        squares = jnp.maximum(jnp.sum((slopes / unit[:, None]) ** 2, 1), 1)
        weights = jnp.exp(log_areas) * self.side[axis] * (jnp.abs(slopes[:, axis]) / unit) / squares / unit
        return GuardRule(points, jnp.where(found, weights, 0), crossed.sum() <= len(found))

    def pressing(self, dynamics: Dynamics, s: Scalar, probabilities: Float[Array, " node"]) -> Scalar:
        """Give the mass in the rim of the box, where the face that it is next to is not a guard."""
        rule, unit = self.rule, gauss_legendre(self.nodes)[0]
        beyond = np.where(unit < RIM, -RIM, np.where(unit > 1 - RIM, 1 + RIM, unit)).astype(self.lower.dtype)
        outward = rule._replace(axes=self.lower[:, None] + self.side[:, None] * beyond[None]).points
        exposed = outer_sum(jnp.tile(jnp.asarray(np.abs(beyond - 0.5) > 0.5, beyond.dtype), (len(self.lower), 1))) > 0
        for guard in dynamics.guards:
            exposed &= jax.vmap(lambda x, g=guard: dynamics.level(g, s, x))(outward) > 0
        return jnp.sum(jnp.where(exposed, probabilities, 0))

    def coarseness(self, mean: Vector, inverse: Matrix) -> Scalar:
        """Give the spacing of the nodes at `mean`, in deviations along an axis with the others held.

        `inverse` whitens the covariance.
        """
        margins = root((mean - self.lower) * (self.upper - mean))
        spacing = np.pi / self.nodes * (margins + self.side / (2 * self.nodes))
        return jnp.max(spacing * root(jnp.sum(inverse**2, 0)))
