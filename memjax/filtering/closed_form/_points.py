"""Averages of a function over a Gaussian, from its values at a few points.

This is statistical linearisation (Ito and Xiong, IEEE Trans. Automatic Control 45, 2000). Along each axis of the
covariance's Cholesky factor, the function is expanded in Hermite polynomials from five Gauss-Hermite nodes; three
would miss a bend that is odd about the mean. One more point for each pair of axes gives the term in their product. The
constant term is the function's mean and the linear terms are its slope. The others are what the slope leaves out.

Mass that has just jumped is read `roughly`, with three nodes and no pairs, until the end of that substep.
"""

import functools
import itertools
import math
from collections.abc import Callable, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from memjax._linalg import cholesky, diagonal, divisor, dot, identity, resolution, sandwich, solve_lower
from memjax._trees import take

PROBES = (np.arange(24) + 0.4 + 0.2 * (np.arange(24) * (5**0.5 - 1) / 2 % 1)) / 24
"""The times in a substep at which a path is checked. No gap reaches a twentieth, and they follow no period."""

_NODES, _ROUGH_NODES = 5, 3
_PAIRED = 8  # only this many axes are paired, since their pairs soon outnumber all other points


class _Rule(NamedTuple):
    nodes: np.ndarray
    """The centre, the other nodes of each bent axis, one node for each straight axis, and one for each pair."""
    terms: np.ndarray
    """The map from the values there to the coefficients of 1, of each `z`, and then those of `Reading.rest`."""
    pairs: np.ndarray
    """For each pair, which axes are in it."""


@functools.cache
def _rule(size: int, bent: int, roughly: bool) -> _Rule:
    count, paired = (_ROUGH_NODES, 0) if roughly else (_NODES, min(bent, _PAIRED))
    line, eye = np.delete(hermite_e.hermegauss(count)[0], count // 2), np.eye(size)
    pairs = np.array([eye[i] + eye[j] for i, j in itertools.combinations(range(paired), 2)])
    pairs = pairs.reshape(-1, size)
    nodes = np.concatenate([0 * eye[:1], np.kron(eye[:bent], line[:, None]), eye[bent:], line[count // 2] * pairs])
    # There are as many orthonormal polynomials as nodes, so the coefficients are those that interpolate.
    powers = hermite_e.hermevander(nodes, count - 1) / np.sqrt([math.factorial(k) for k in range(count)])
    higher = [powers[:, :bent, k] for k in range(2, count)]
    products = np.prod(nodes[:, None] ** pairs[None], 2)
    return _Rule(nodes, np.linalg.inv(np.hstack([powers[:, :1, 0], nodes, *higher, products])), pairs[:, :bent])


def lifted(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    """Map a function of one instance over this many leading axes."""
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(axes), function)


class Points(NamedTuple):
    """Where a function is read, for each of some Gaussians. An affine function needs only their means."""

    x: Float[Array, "*batch point state"]
    factor: Float[Array, "*batch state bent"] | None = None
    """The axes along which the function may bend."""
    whiten: Float[Array, "*batch state state"] | None = None

    @property
    def axes(self) -> tuple[Array, Array]:
        """For one Gaussian, the displacement along each bent axis as a column, and the row that measures it."""
        factor = jnp.asarray(self.factor)
        return factor, jnp.asarray(self.whiten)[: factor.shape[1]]

    @property
    def rule(self) -> _Rule:
        """For one Gaussian, the rule that has this many points."""
        size, bent = self.axes[0].shape
        return _rule(size, bent, len(self.x) < len(_rule(size, bent, False).nodes))


def points_of(
    mean: Float[Array, "*batch state"],
    cov: Float[Array, "*batch state state"],
    states: Set[int],
    *,
    roughly: bool = False,
) -> Points:
    """Lay out points for a function that is affine in all but these `states`.

    Only those need columns of the factor. One step along each other state gives the slope in it.
    """
    if not states:
        return Points(mean[..., None, :])
    bent, straight = np.array(sorted(states)), np.setdiff1d(np.arange(mean.shape[-1]), [*states])
    # A slope comes from differences, so a flat Gaussian is widened until they keep a third of the digits.
    least = float(jnp.finfo(mean.dtype).eps) ** (2 / 3)

    def one(mean: Array, cov: Array) -> Points:
        eye, variances = identity(mean), jnp.abs(diagonal(cov))
        floor = jax.lax.stop_gradient((resolution(mean) + least * jnp.abs(mean)) ** 2 + least * variances)
        factor = cholesky(cov + floor[None] * eye, bent.tolist())
        whiten = solve_lower(*take((factor, eye), bent))
        nodes = _rule(len(mean), len(bent), roughly).nodes.astype(mean.dtype)
        x = mean[None] + dot(jnp.asarray(nodes[:, : len(bent)]), factor.T)
        if len(straight):
            steps = jnp.sqrt(variances + floor)
            x += nodes[:, len(bent) :] @ np.eye(len(mean), dtype=mean.dtype)[straight] * steps[None]
            whiten = jnp.concatenate([whiten, take((eye - dot(factor, whiten)) / steps[:, None], straight)])
        return Points(x, factor, whiten)

    return lifted(one, mean.ndim - 1)(mean, cov)


class Reading(NamedTuple):
    """A function over a Gaussian, as `value + slope (x - mean) + rest^T z` with uncorrelated, standard `z`."""

    value: Float[Array, "*batch output"]
    slope: Float[Array, "*batch output state"]
    rest: Float[Array, "*batch term output"]
    """The terms of degrees 2, 3 and 4 of each axis, and then those of the pairs. An affine function has none."""

    @property
    def error(self) -> Float[Array, "output output"]:
        """The covariance of what the slope leaves out."""
        return dot(self.rest.T, self.rest)


def read(function: Callable[[Array], Array], points: Points) -> Reading:
    """Read a function that maps all the points of all the Gaussians at once."""
    if points.factor is not None:
        return lifted(regress, points.x.ndim - 2)(points, function(points.x))
    size = points.x.shape[-1]
    means = jnp.broadcast_to(points.x, (*points.x.shape[:-2], size, size))
    values, slopes = jax.jvp(function, (means,), (jnp.broadcast_to(jnp.eye(size, dtype=means.dtype), means.shape),))
    return Reading(values[..., 0, :], slopes.mT, values[..., :0, :])


def regress(points: Points, values: Float[Array, "point output"], *, rest: bool = True) -> Reading:
    """Expand a function with these values at the points of one Gaussian. Without its `rest`, that is much cheaper."""
    size = points.x.shape[1]
    rule = points.rule.terms[: None if rest else 1 + size]
    terms = dot(jnp.asarray(rule, values.dtype), values - values[:1])
    return Reading(values[0] + terms[0], dot(terms[1 : 1 + size].T, jnp.asarray(points.whiten)), terms[1 + size :])


class Bend(NamedTuple):
    """What a slope leaves out, which is the one measure for splits, for steps and for the coarseness."""

    size: Float[Array, "*batch"]
    """Its variance, as a share of each output's own and summed over the outputs."""
    across: Float[Array, "*batch state state"]
    """The directions across which it bends, as a quadratic form in the state whose mean is `size`."""

    def times(self, share: Float[Array, ""]) -> "Bend":
        """Count only a share of it."""
        return Bend(share * self.size, share * self.across)


def bend_of(points: Points, rest: Float[Array, "term output"], variances: Float[Array, " output"]) -> Bend:
    """Measure the `rest` of a reading against the `variances` of its outputs.

    The direction is that of the squared Hessian in whitened coordinates (Kulik and LeGrand, arXiv 2412.00343).
    """
    size = points.x.shape[1]
    if points.factor is None:
        return Bend(jnp.zeros((), rest.dtype), jnp.zeros((size, size), rest.dtype))
    bent = points.factor.shape[1]
    pairs = jnp.asarray(points.rule.pairs, rest.dtype)
    rest = rest * jax.lax.rsqrt(divisor(variances))[None]
    on_axes, on_pairs = jnp.split(jnp.sum(rest**2, 1), [len(rest) - len(pairs)])
    shared = jnp.sum(rest[len(on_axes) :] * dot(pairs, rest[:bent]), 1) / math.sqrt(2)
    own = on_axes.reshape(-1, bent).sum(0) + dot(on_pairs, pairs) / 2
    white = jnp.where(np.eye(bent, dtype=bool), own[None], dot(pairs.T * shared[None], pairs))
    return Bend(own.sum(), sandwich(points.axes[1].T, white))
