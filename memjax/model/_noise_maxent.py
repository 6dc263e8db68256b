"""The max-entropy density of a sensor's residual, from its moments."""

import contextlib
import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from memjax._arrays import as_float, eagerly, is_traced
from memjax.maxent._basis import exponents, monomials
from memjax.maxent._dual import Newton
from memjax.maxent._features import TensorMonomials
from memjax.maxent._fit import BEYOND_WALL, fit_box, live_range, profiles, soft_wall
from memjax.maxent._frames import axis_moments, standardise, tail_scale
from memjax.maxent._moments import product_places
from memjax.maxent._quadrature import gauss_legendre, outer_sum, tensor_rule
from memjax.maxent._sampling import draw
from memjax.model._noise_shapes import NEGLIGIBLE, AbstractShape, GaussianShape

_NODES = {1: 384, 2: 192, 3: 96}  # By the number of channels.
_GAUSSIAN_RADIUS = 7.0  # Deviations at which the soft wall stands for a Gaussian's moments.
_GOAL, _TOLERANCE = 1e-6, 2e-3  # The error of the moments that a fit aims for, and the most it may have.
_STENCIL = 4  # Marginals are interpolated by cubics.


def _subsets(size: int) -> list[tuple[int, ...]]:
    """List the sets of channels that are neither empty nor complete."""
    return [axes for count in range(1, size) for axes in itertools.combinations(range(size), count)]


def _interpolate(table: Float[Array, "*nodes"], position: Float[Array, " axis"]) -> Float[Array, ""]:
    """Interpolate values on the Gauss-Legendre nodes of the unit box."""
    nodes = jnp.asarray(gauss_legendre(len(table))[0].astype(table.dtype))
    firsts = jnp.clip(jnp.searchsorted(nodes, position) - _STENCIL // 2, 0, len(nodes) - _STENCIL)
    patch = jax.lax.dynamic_slice(table, list(firsts), (_STENCIL,) * table.ndim)
    same = np.eye(_STENCIL, dtype=bool)
    for first, t in zip(firsts, position, strict=True):
        near = jax.lax.dynamic_slice(nodes, [first], [_STENCIL])
        ratios = (t - near)[None] / jnp.where(same, 1, near[:, None] - near[None])
        patch = jnp.tensordot(jnp.prod(jnp.where(same, 1, ratios), 1), patch, 1)
    return patch


class MaxEntShape(AbstractShape):
    """The density `exp(-multipliers . monomials(z) - soft_wall(z) - log_normaliser)` of `z = u - mean`.

    Heavy tails have no max-entropy density on the whole line, so a soft wall bounds the range. It is part of
    the fit, and the moments stay exact. Outside the box from `lower` to `upper`, which holds all but a
    rounding error of the mass, the density goes on continuously with the tails of a unit Gaussian.

    Attributes:
        extent: The corners of the support, in `z`.
        marginals: For each of `_subsets`, the log-density on the grid, without those channels' walls.
    """

    mean: Float[Array, " size"]
    correlation: Float[Array, "size size"]
    multipliers: Float[Array, " moment"]
    log_normaliser: Float[Array, ""]
    radius: Float[Array, " size"]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    extent: tuple[Float[Array, " size"], Float[Array, " size"]]
    marginals: tuple[Array, ...]
    matched: Bool[Array, ""]
    order: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    is_mixture = False

    def valid(self) -> Array:
        return self.matched

    def mixture(self) -> tuple[Array, Array, Array]:
        return jnp.zeros(1, self.mean.dtype), self.mean[None], self.correlation[None]

    def support(self) -> tuple[Array, Array]:
        return self.mean + self.extent[0], self.mean + self.extent[1]

    def log_density(self, u: Array, observed: Array) -> Array:
        z = u - self.mean
        inside = jnp.clip(z, self.lower, self.upper)
        core = -jnp.sum(monomials(inside, self.order) * self.multipliers) - self.log_normaliser
        core = jnp.where(observed.all(), core, 0)
        position = (inside - self.lower) / (self.upper - self.lower)
        for axes, table in zip(_subsets(self.size), self.marginals, strict=True):
            chosen = jnp.all(observed == np.isin(np.arange(self.size), axes))
            core = jnp.where(chosen, _interpolate(table, position[np.array(axes)]), core)
        return core - jnp.sum(jnp.where(observed, soft_wall(inside, self.radius) + (z**2 - inside**2) / 2, 0))

    def sample(self, key: PRNGKeyArray) -> Array:
        def log_density(z: Array) -> Array:
            return -monomials(z, self.order) @ self.multipliers - soft_wall(z, self.radius[None]).sum(1)

        rule = tensor_rule(self.lower, self.upper, _NODES[self.size])
        log_masses = outer_sum(rule.axis_log_weights - soft_wall(rule.axes, self.radius[:, None]))
        log_masses -= TensorMonomials(rule.axes, self.order).energy(self.multipliers)
        return self.mean + draw(key, 1, log_density, log_masses.reshape(rule.shape), self.lower, self.upper)[0]


def _wall_radius(moments: Array, size: int, order: int) -> Float[Array, " size"]:
    """Place the wall beyond heavy tails, and close to light ones so that no far island of mass can form."""
    radius = _GAUSSIAN_RADIUS
    if order >= 4:
        # Pearson's slack `kurtosis - skewness^2 - 1` is 2 for a Gaussian and 0 for two points.
        slack = axis_moments(moments, size, order, 4) - axis_moments(moments, size, order, 3) ** 2 - 1
        radius *= jnp.sqrt(jnp.clip(slack / 2, 0.01, 1))
    return jnp.maximum(radius, 2 * tail_scale(moments, size, order))


@functools.partial(jax.jit, static_argnames="order")
def _fit(moments: Array, origin: Array, scale: Array, *, order: int) -> tuple[Array, AbstractShape]:
    """Return the deviations and the shape, for moments of `(v - origin) / scale`."""
    size = len(origin)
    standard = standardise(moments, size, order)
    std = scale * standard.std
    mean = (origin + scale * standard.mean) / std
    correlation = standard.factor @ standard.factor.T
    if order == 2:
        shape = GaussianShape(mean=mean, correlation=correlation if size > 1 else None, size=size)
        return jnp.where(standard.valid, std, 0), shape

    edge = BEYOND_WALL * _wall_radius(standard.moments, size, order)
    nodes, solver = _NODES[size], Newton(max_steps=500)
    goal = max(_GOAL, 3 * solver.tolerance_for(edge.dtype))
    fit = fit_box(standard.moments, -edge, edge, order=order, nodes=nodes, solver=solver, goal=goal, walled=True)

    rule = tensor_rule(fit.lower, fit.upper, nodes)
    walls = soft_wall(rule.axes, fit.radius[:, None])
    core = -TensorMonomials(rule.axes, order).energy(fit.multipliers) - fit.log_normaliser
    heights = profiles(core - outer_sum(walls), rule)
    live = heights > heights.max() - NEGLIGIBLE

    def marginal(axes: tuple[int, ...]) -> Array:
        summed = ~np.isin(np.arange(size), axes)
        terms = core + outer_sum(jnp.where(summed[:, None], rule.axis_log_weights - walls, 0))
        return jax.nn.logsumexp(terms.reshape(rule.shape), np.flatnonzero(summed).tolist())

    return std, MaxEntShape(
        mean=mean,
        correlation=correlation,
        multipliers=fit.multipliers,
        log_normaliser=fit.log_normaliser,
        radius=fit.radius,
        lower=fit.lower,
        upper=fit.upper,
        extent=live_range(live, rule.axes, fit.lower, fit.upper),
        marginals=tuple(map(marginal, _subsets(size))),
        matched=standard.valid & (fit.error < _TOLERANCE),
        order=order,
        size=size,
    )


@functools.cache
def _compiled_fit(size: int, order: int) -> Any:
    """Compile `_fit` for float64. A compiled function runs at once, whatever trace surrounds the call."""
    vector = np.zeros(size)
    lowered: Any = _fit.lower(np.zeros(len(exponents(size, order))), vector, vector, order=order)
    if size == 1:
        # The fit takes milliseconds even unoptimised, and compiles five times faster so. XLA's options vary
        # between versions, and it refuses those it does not know.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile({"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False})
    return lowered.compile()


def _check_possible(moments: np.ndarray, size: int, order: int) -> None:
    """Raise unless the moment matrices `E[v^alpha v^beta]` are positive definite."""
    if not np.isfinite(moments).all():
        raise ValueError(f"The noise's `moments` are {moments}; they must be finite.")
    for half in range(1, order // 2 + 1):
        matrix = np.concatenate([[1], moments])[product_places(size, half)]
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            cause = {
                1: "a variance E[v^2] - E[v]^2 is not positive, or channels are correlated by 1 or more",
                2: "the fourth moments are too small (the kurtosis must exceed 1 + skewness^2)",
            }.get(half, f"the moments of order {2 * half} are too small for the lower ones")
            raise ValueError(
                f"The noise's `moments` are impossible: {cause}. Give the raw moments E[v], E[v^2], ... "
                "of a continuous distribution."
            ) from None


def shape_from_moments(moments: Any, origin: Any, scale: Any, order: int) -> tuple[Array, AbstractShape]:
    """Return the deviations and the shape of noise for which `(v - origin) / scale` has these moments.

    Known moments are fitted at once and in float64, even inside `jit`, and refused if that fails.
    """
    size = len(origin)
    if size not in _NODES:
        raise ValueError(f"The noise's moments are joint across {size} channels; use at most {max(_NODES)}.")
    if is_traced((moments, origin, scale)):
        return _fit(*map(as_float, (moments, origin, scale)), order=order)
    _check_possible(moments, size, order)
    with jax.enable_x64(True):
        std, shape = jax.device_get(_compiled_fit(size, order)(moments, origin, scale))
    if isinstance(shape, MaxEntShape) and not shape.matched:
        raise ValueError(
            "No smooth density was found for the noise's `moments`: they are close to those of a few "
            "points or a curve, or their tails are too heavy. Use fewer moments, or `Noise.student_t`."
        )
    with eagerly():
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) if leaf.dtype == bool else as_float(leaf), (std, shape))
