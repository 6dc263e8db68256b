"""The max-entropy density with given moments."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from memjax._arrays import as_float, eagerly, is_traced
from memjax._linalg import dot
from memjax.maxent._basis import monomials
from memjax.maxent._dual import AbstractDualSolver, Newton
from memjax.maxent._features import TensorMonomials
from memjax.maxent._fit import fit_box
from memjax.maxent._frames import box_frame, half_space_frame, standardise
from memjax.maxent._marginal import quantiles, slice_integral, span
from memjax.maxent._moments import mean_and_cov
from memjax.maxent._peak import lowest_point
from memjax.maxent._quadrature import TensorRule, outer_sum, tensor_rule
from memjax.maxent._sampling import draw
from memjax.maxent._targets import Moments, read_moments, read_powers, read_samples

# By dimension: nodes along each axis, and the deviations from the mean that they cover at least.
_NODES = {1: 256, 2: 128, 3: 64, 4: 36}
_REACH = {1: 10.0, 2: 10.0, 3: 8.0, 4: 7.0}
# By bits: the error of the moments on a finer grid that a fit aims for, and the most that is `ok`.
_ERRORS = {64: (5e-9, 1e-6), 32: (1e-3, 3e-3)}
_COLD_SOLVER = Newton(max_steps=500)


class MaxEntDensity(eqx.Module):
    """The density of `x = center + frame @ z`, where `z` lies in the box from `lower` to `upper` and

        p(z) = exp(-multipliers . monomials(z) - log_normaliser).

    The monomials have total degree 1 to `order`. Build one with `from_moments` or `from_samples`.

    Attributes:
        ok: False if the moments were not matched: no density on the domain has them, or the grid is too
            coarse for it. The other fields are then finite but mean nothing.
        nodes: The Gauss-Legendre nodes along each axis that integrals take.
    """

    center: Float[Array, " size"]
    frame: Float[Array, "size size"]
    multipliers: Float[Array, " moment"]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    log_normaliser: Float[Array, ""]
    ok: Bool[Array, ""]
    order: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @staticmethod
    def from_moments(
        moments: Moments,
        *,
        box: tuple[Any, Any] | None = None,
        half_space: tuple[Any, Any] | None = None,
        solver: AbstractDualSolver = _COLD_SOLVER,
        nodes: int | None = None,
    ) -> "MaxEntDensity":
        """Find the density of greatest entropy that has the given raw moments.

        The domain is cut off 7 to 10 deviations from the mean: further out for heavy tails, and closer in
        if the grid needs it and the density is thin there.

        Args:
            moments: In one dimension the sequence `E[x], E[x^2], ...`. In any dimension a mapping from
                exponent tuples to values, with every moment up to some total degree.
            box: The corners `(lower, upper)`, which may be infinite.
            half_space: `(normal, offset)` for `normal . x >= offset`. With neither, the whole space.
            solver: The solver of the dual.
            nodes: Nodes along each axis; by default 256, 128, 64 and 36 in one to four dimensions.
        """
        vector, size, order = read_moments(moments)
        return _build(vector, np.zeros(size), np.ones(size), order, box, half_space, solver, nodes)

    @staticmethod
    def from_samples(
        samples: Float[ArrayLike, "count *size"],
        *,
        order: int,
        box: tuple[Any, Any] | None = None,
        half_space: tuple[Any, Any] | None = None,
        solver: AbstractDualSolver = _COLD_SOLVER,
        nodes: int | None = None,
    ) -> "MaxEntDensity":
        """Match the moments of `samples` up to `order`. The other options are those of `from_moments`."""
        return _build(*read_samples(samples, order), order, box, half_space, solver, nodes)

    @property
    def mean(self) -> Float[Array, " size"]:
        """The mean of `x`."""
        return _mean_and_cov(self)[0]

    @property
    def cov(self) -> Float[Array, "size size"]:
        """The covariance of `x`."""
        return _mean_and_cov(self)[1]

    def log_density(self, x: Any) -> Float[Array, "*batch"]:
        """Evaluate `log p(x)`, which is `-inf` outside the domain.

        The last axis of `x` holds the coordinates. In one dimension it may be left out.
        """
        x, size = jnp.asarray(x, self.center.dtype), self._size
        if size == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (size,):
            raise ValueError(f"`x` has shape {x.shape}; its last axis must hold the {size} coordinates.")
        return _log_density(self, x.reshape(-1, size)).reshape(x.shape[:-1])

    def density(self, x: Any) -> Float[Array, "*batch"]:
        """Evaluate `p(x)`."""
        return jnp.exp(self.log_density(x))

    def quadrature(self, nodes: int | None = None) -> tuple[Float[Array, "node size"], Float[Array, " node"]]:
        """Return points and their probabilities under the density, with `nodes` along each axis."""
        rule, log_masses = self._grid(nodes)
        return self._from_frame(rule.points), jax.nn.softmax(log_masses)

    def moment(self, powers: int | tuple[int, ...]) -> Float[Array, ""]:
        """Compute `E[x^powers]`, of any degree."""
        return _moment(self, read_powers(powers, self._size, "powers"))

    def entropy(self) -> Float[Array, ""]:
        """Compute the differential entropy `-E[log p(x)]`, in nats."""
        return _entropy(self)

    def marginal(self, x: Any, *, axis: int = 0) -> Float[Array, "*batch"]:
        """Evaluate the density of coordinate `axis` alone, at each value in `x`."""
        x = jnp.asarray(x, self.center.dtype)
        return _marginal(self, x.ravel(), self._checked(axis)).reshape(x.shape)

    def quantile(self, level: Any, *, axis: int = 0) -> Float[Array, "*batch"]:
        """Find the value that coordinate `axis` stays below with probability `level`."""
        if not is_traced(level) and not np.all(np.abs(np.asarray(level) - 0.5) <= 0.5):
            raise ValueError(f"`level` is {level}; use probabilities from 0 to 1.")
        level = jnp.asarray(level, self.center.dtype)
        return _quantile(self, level.ravel(), self._checked(axis)).reshape(level.shape)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "*shape size"]:
        """Draw independent points. They are not differentiable in the multipliers."""
        shape = tuple(np.atleast_1d(shape).tolist())
        return _sample(self, key, math.prod(shape)).reshape(*shape, self._size)

    def map(self) -> Float[Array, " size"]:
        """Find the most probable point by Newton's method, from the best local maxima on the grid.

        A peak much narrower than the grid's spacing can be missed; `global_map` gives a certificate.
        """
        return _map(self)

    @property
    def _size(self) -> int:
        if self.center.ndim != 1:
            raise ValueError(f"This is a batch of {self.center.shape[:-1]} densities; use it under `jax.vmap`.")
        return len(self.center)

    def _checked(self, axis: int) -> int:
        if axis not in range(-self._size, self._size):
            raise ValueError(f"`axis` is {axis!r}; use 0 to {self._size - 1}.")
        return axis

    def _from_frame(self, z: Float[Array, "point size"]) -> Float[Array, "point size"]:
        return self.center[None] + dot(z, self.frame.T)

    def _log_density_in_frame(self, z: Float[Array, "point size"]) -> Float[Array, " point"]:
        return dot(-monomials(z, self.order), self.multipliers) - self.log_normaliser

    def _grid(self, nodes: int | None = None) -> tuple[TensorRule, Float[Array, " node"]]:
        """Return the rule on the box, and the logarithm of each node's mass up to a constant."""
        rule = tensor_rule(self.lower.reshape(self._size), self.upper, nodes or self.nodes)
        return rule, rule.log_weights - TensorMonomials(rule.axes, self.order).energy(self.multipliers)


def _read_pair(name: str, pair: Any, shapes: tuple[tuple[int, ...], ...], form: str) -> tuple[Array, Array]:
    parts = [as_float(part) for part in pair] if np.iterable(pair) else []
    if len(parts) != 2 or any(p.ndim > 1 or p.size != math.prod(s) for p, s in zip(parts, shapes, strict=True)):
        raise ValueError(f"`{name}` is {pair!r}; give {form} with the shapes {shapes[0]} and {shapes[1]}.")
    with eagerly():
        return parts[0].reshape(shapes[0]), parts[1].reshape(shapes[1])


def _build(
    moments: Any,
    origin: Any,
    scale: Any,
    order: int,
    box: Any,
    half_space: Any,
    solver: AbstractDualSolver,
    nodes: int | None,
) -> MaxEntDensity:
    """Check the options, and fit the moments of `(x - origin) / scale`."""
    size = len(origin)
    if box is not None and half_space is not None:
        raise ValueError("Both `box` and `half_space` were given; choose one. A box may have infinite sides.")
    if not isinstance(solver, AbstractDualSolver):
        raise TypeError(f"`solver` is {solver!r}; use `Newton()` or `LBFGS()`.")
    most = min(2048, int(2 ** (24 / size) + 0.5))  # At most 2^24 nodes in all.
    if nodes is not None and nodes not in range(order + 1, most + 1):
        raise ValueError(f"`nodes` is {nodes!r}; in {size} dimensions at order {order} use {order + 1} to {most}.")
    if half_space is not None:
        half_space = _read_pair("half_space", half_space, ((size,), ()), "(normal, offset)")
        if not is_traced(half_space[0]) and not np.any(np.asarray(half_space[0])):
            raise ValueError("The normal of `half_space` is zero; give a direction.")
    else:
        box = (np.full(size, -np.inf), np.full(size, np.inf)) if box is None else box
        box = _read_pair("box", box, ((size,), (size,)), "(lower, upper)")
        if not is_traced(box) and not np.all(np.asarray(box[0]) < np.asarray(box[1])):
            raise ValueError(f"`box` runs from {box[0]} to {box[1]}; each lower bound must be below its upper.")
    moments, origin, scale = map(as_float, (moments, origin, scale))
    return _fit(moments, origin, scale, order, box, half_space, solver, nodes or _NODES[size])


@eqx.filter_jit
def _fit(
    moments: Array,
    origin: Array,
    scale: Array,
    order: int,
    box: Any,
    half_space: Any,
    solver: AbstractDualSolver,
    nodes: int,
) -> MaxEntDensity:
    size = len(origin)
    standard = standardise(moments, size, order)
    standard = standard._replace(mean=origin + scale * standard.mean, std=scale * standard.std)
    choose_frame = box_frame if half_space is None else half_space_frame
    first, second = box if half_space is None else half_space
    framed = choose_frame(standard, first, second, order, _REACH[size])
    inside = jnp.all((framed.lower < 0) & (framed.upper > 0))
    lower, upper = jnp.where(inside, framed.lower, -1), jnp.where(inside, framed.upper, 1)
    goal, tolerance = (
        max(limit, 3 * solver.tolerance_for(moments.dtype)) for limit in _ERRORS[jnp.finfo(moments.dtype).bits]
    )
    fit = fit_box(framed.moments, lower, upper, order=order, nodes=nodes, solver=solver, goal=goal)
    return MaxEntDensity(
        center=standard.mean,
        frame=standard.std[:, None] * framed.frame,
        multipliers=fit.multipliers,
        lower=fit.lower,
        upper=fit.upper,
        log_normaliser=fit.log_normaliser,
        ok=standard.valid & inside & (fit.error <= tolerance),
        order=order,
        nodes=nodes,
    )


@jax.jit
def _mean_and_cov(density: MaxEntDensity) -> tuple[Array, Array]:
    rule, log_masses = density._grid()
    probabilities = jax.nn.softmax(log_masses)
    # Second moments are summed about the mean, which may be many deviations from the frame's centre.
    mean = TensorMonomials(rule.axes, 1).average(probabilities)
    _, cov = mean_and_cov(TensorMonomials(rule.axes - mean[:, None], 2).average(probabilities), len(mean))
    return density.center + dot(density.frame, mean), dot(dot(density.frame, cov), density.frame.T)


@jax.jit
def _log_density(density: MaxEntDensity, x: Array) -> Array:
    center, lower, upper = density.center[None], density.lower[None], density.upper[None]
    far = jnp.isinf(x)
    z = jnp.linalg.solve(density.frame, jnp.where(far, 0, x - center).T).T
    # A point on a face must not be rounded out of the domain.
    blur = jnp.abs(jnp.linalg.solve(density.frame, jnp.diag(density.center))).sum(1)[None] + upper - lower
    blur *= 8 * jnp.finfo(x.dtype).eps
    outside = jnp.any(far | (z < lower - blur) | (z > upper + blur), 1)
    inside = density._log_density_in_frame(jnp.where(outside[:, None], 0, z))
    return jnp.where(outside, -jnp.inf, inside - jnp.linalg.slogdet(density.frame)[1])


@eqx.filter_jit
def _moment(density: MaxEntDensity, powers: tuple[int, ...]) -> Array:
    rule, log_masses = density._grid()
    terms = jax.nn.softmax(log_masses)
    for center, row, power in zip(density.center, density.frame, powers, strict=True):
        terms *= (center + outer_sum(row[:, None] * rule.axes)) ** power
    return terms.sum()


@jax.jit
def _entropy(density: MaxEntDensity) -> Array:
    rule, log_masses = density._grid()
    energy = dot(jax.nn.softmax(log_masses), rule.log_weights - log_masses)
    return energy + density.log_normaliser + jnp.linalg.slogdet(density.frame)[1]


@eqx.filter_jit
def _marginal(density: MaxEntDensity, x: Array, axis: int) -> Array:
    def in_frame(z: Array) -> Array:
        return jnp.exp(density._log_density_in_frame(z))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def at(t: Array) -> Array:
        return slice_integral(in_frame, density.frame[axis], density.lower, density.upper, t, density.nodes)

    return lax.map(at, x - density.center[axis])


@eqx.filter_jit
def _quantile(density: MaxEntDensity, levels: Array, axis: int) -> Array:
    centred = eqx.tree_at(lambda density: density.center, density, jnp.zeros_like(density.center))
    least, greatest = span(density.frame[axis], density.lower, density.upper)
    # Interpolation needs twice the nodes of quadrature, and an oblique axis spans more than the box's side.
    offsets = quantiles(lambda t: _marginal(centred, t, axis), least, greatest, levels, 3 * density.nodes)
    return density.center[axis] + offsets


@eqx.filter_jit
def _sample(density: MaxEntDensity, key: PRNGKeyArray, count: int) -> Array:
    rule, log_masses = density._grid()
    log_masses = log_masses.reshape(rule.shape)
    z = draw(key, count, density._log_density_in_frame, log_masses, density.lower, density.upper)
    return density._from_frame(z)


@jax.jit
def _map(density: MaxEntDensity) -> Array:
    z = lowest_point(density.multipliers, density.lower, density.upper, density.order, density.nodes)
    return density._from_frame(z[None])[0]
