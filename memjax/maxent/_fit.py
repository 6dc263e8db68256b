"""Matching standardised moments on a box, with a grid that closes in on the mass and is checked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from memjax.maxent._basis import exponents
from memjax.maxent._dual import AbstractDualSolver, solve_dual
from memjax.maxent._features import TensorMonomials
from memjax.maxent._moments import mean_and_cov
from memjax.maxent._quadrature import TensorRule, outer_sum, tensor_rule

_PASSES = 3
_NEGLIGIBLE = 32.0  # Nats below the peak at which the box is trimmed.
_SLACK = 8.0  # Nats by which the density at a trimmed edge may rise again.


class Fit(NamedTuple):
    """The density `exp(-multipliers . monomials(z) - log_normaliser)` on the box from `lower` to `upper`."""

    multipliers: Float[Array, " moment"]
    log_normaliser: Float[Array, ""]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    converged: Bool[Array, ""]
    grid_error: Float[Array, ""]
    """The largest relative change of the mass or a moment on a finer grid; infinite if mass was cut off."""


def soft_wall(z: Float[Array, "*shape"], radius: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """Compute the energy `(z / radius)^32`: below 1e-9 within half the radius, and above 4,000 at 1.3 radii.

    It is smooth, so Gauss-Legendre rules keep their rate of convergence.
    """
    return (z / radius) ** 32


def profiles(values: Float[Array, " node"], rule: TensorRule) -> Float[Array, "size count"]:
    """Maximise values on the grid over all axes but one, for each axis."""
    axes = range(len(rule.shape))
    grid = values.reshape(rule.shape)
    return jnp.stack([grid.max(tuple(other for other in axes if other != axis)) for axis in axes])


def live_range(
    live: Bool[Array, "size count"], axes: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Bound the `live` nodes of each axis by the nodes next to them, or by the box where there is none."""
    edges = jnp.concatenate([lower[:, None], axes, upper[:, None]], 1)
    return (
        jnp.min(jnp.where(live, edges[:, :-2], upper[:, None]), 1),
        jnp.max(jnp.where(live, edges[:, 2:], lower[:, None]), 1),
    )


def _gaussian_start(moments: Array, size: int, order: int) -> Array:
    precision = jnp.linalg.solve(mean_and_cov(moments, size)[1], jnp.eye(size, dtype=moments.dtype))
    powers = exponents(size, order)
    quadratic = (2 * precision - jnp.diag(jnp.diag(precision)))[jnp.triu_indices(size)] / 2
    return jnp.pad(quadratic, (size, len(powers) - size - len(quadratic)))


def fit_box(
    moments: Float[Array, " moment"],
    lower: Float[Array, " size"],
    upper: Float[Array, " size"],
    *,
    order: int,
    nodes: int,
    solver: AbstractDualSolver,
    radius: Float[Array, " size"] | None = None,
) -> Fit:
    """Solve the dual for moments with zero mean and unit variances.

    Each pass trims the parts of the box where the last found no mass, so that sharp peaks get more nodes.
    With a `radius`, the density has the further factor `exp(-soft_wall)` on each axis.
    """
    cold = _gaussian_start(moments, len(lower), order)

    def lay(low: Array, high: Array, count: int) -> tuple[TensorRule, TensorMonomials, Array]:
        rule = tensor_rule(low, high, count)
        walls = jnp.zeros_like(rule.axes) if radius is None else soft_wall(rule.axes, radius[:, None])
        return rule, TensorMonomials(rule.axes, order), outer_sum(rule.axis_log_weights - walls)

    def one_pass(carry: tuple[Array, Array, Array, Array, Array], _: None) -> tuple:
        start, low, high, low_trimmed, high_trimmed = carry
        # A trimmed edge has no mass and needs no derivative; the others move with the box.
        low, high = jnp.where(low_trimmed, low, lower), jnp.where(high_trimmed, high, upper)
        rule, features, log_weights = lay(low, high, nodes)
        solution = solve_dual(features, log_weights, moments, start, solver=solver)
        heights = profiles(log_weights - rule.log_weights - features.energy(solution.multipliers), rule)
        # The highest moments weigh the tails by |z|^order.
        heights += order / 2 * jnp.log1p(rule.axes**2) - heights.max()
        pressed = heights > _SLACK - _NEGLIGIBLE
        low_cut, high_cut = low_trimmed & pressed[:, 0], high_trimmed & pressed[:, -1]
        cut = jnp.any(low_cut | high_cut)
        live = heights > -_NEGLIGIBLE
        carry = (
            jnp.where(cut, cold, solution.multipliers),
            *live_range(live, rule.axes, low, high),
            ~low_cut & (low_trimmed | ~live[:, 0]),
            ~high_cut & (high_trimmed | ~live[:, -1]),
        )
        error = jnp.where(cut, jnp.inf, 0).astype(moments.dtype)
        fit = Fit(solution.multipliers, solution.log_normaliser, low, high, solution.converged, error)
        return lax.stop_gradient(carry), fit

    untrimmed = jnp.zeros(lower.shape, bool)
    _, fits = lax.scan(one_pass, (cold, lower, upper, untrimmed, untrimmed), length=_PASSES)
    fit = jax.tree.map(lambda passes: passes[-1], fits)

    _, features, log_weights = lay(fit.lower, fit.upper, nodes + max(nodes // 8, 1))
    masses = jnp.exp(log_weights - features.energy(fit.multipliers) - fit.log_normaliser)
    mismatch = jnp.abs(features.average(masses) - moments) / jnp.maximum(jnp.abs(moments), 1)
    error = jnp.maximum(mismatch.max(), jnp.abs(masses.sum() - 1)) + fit.grid_error
    return fit._replace(grid_error=lax.stop_gradient(jnp.where(jnp.isnan(error), jnp.inf, error)))
