"""Arithmetic on single small matrices, with finite gradients and no library calls."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

TINY = 1e-15
"""A divisor's floor, in the filter's scaled units. Its inverse square, in a gradient, fits in float32."""

_SQUARINGS = 5  # they part two eigenvalues that differ by a fifth to 1e-3


def dot(a: Float[Array, "*rows inner"], b: Float[Array, " inner *columns"]) -> Float[Array, "..."]:
    """Contract the last axis of `a` with the first axis of `b`, at full precision on any device."""
    return lax.dot_general(a, b, (((a.ndim - 1,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)


def outer(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """Multiply every entry of `a` with every entry of `b`."""
    return lax.dot_general(a, b, (((), ()), ((), ())), precision=lax.Precision.HIGHEST)


def sandwich(a: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p p"]:
    """Compute `a cov a^T`."""
    return dot(dot(a, cov), a.T)


def identity(like: Float[Array, "n ..."]) -> Float[Array, "n n"]:
    """Make the identity matrix that acts on the first axis of `like`."""
    return jnp.asarray(np.eye(like.shape[0]), like.dtype)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Take the diagonal, without the gather of `jnp.diagonal`."""
    return jnp.sum(matrix * identity(matrix), 1)


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take the square root of the positive part, with a gradient of zero at zero."""
    positive = x > TINY**2
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def log_weight(weight: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take the log of a probability. That of zero is hugely negative, but finite."""
    positive = weight > TINY**2
    return jnp.where(positive, jnp.log(jnp.where(positive, weight, 1)), -(TINY**-2))


def is_single(x: Float[Array, "..."]) -> bool:
    """Tell whether `x` has no more than float32's seven digits."""
    return bool(jnp.finfo(x.dtype).eps >= np.finfo(np.float32).eps)


def divisor(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Add next to nothing to a variance or a product that can vanish. A gradient needs its inverse square too."""
    return square + (TINY if is_single(square) else TINY**2)


def resolution(mean: Float[Array, " n"]) -> Float[Array, " n"]:
    """Give the least deviation that a belief keeps in each scaled coordinate: a little above rounding."""
    eps = float(jnp.finfo(mean.dtype).eps)
    return max(1e-10, eps) + 2 * eps * lax.stop_gradient(jnp.abs(mean))


def ramp(x: Float[Array, "*shape"], start: ArrayLike, end: ArrayLike) -> Float[Array, "*shape"]:
    """Rise smoothly from 0 at `start` to 1 at `end`, so that a switch leaves the likelihood differentiable."""
    s = jnp.clip((x - start) / (end - start), 0, 1)  # pyright: ignore[reportOperatorIssue]
    return s * s * (3 - 2 * s)


def fastest_rate(slope: Float[Array, "n n"]) -> Float[Array, ""]:
    """Estimate the largest eigenvalue's size from a matrix's cycles of three and four entries, so units drop out."""
    square = dot(slope, slope)
    rate = root(root(jnp.sum(jnp.abs(square * square.T))))
    if len(slope) < 3:
        return rate
    return jnp.maximum(rate, jnp.exp(jnp.log(jnp.sum(jnp.abs(square * slope.T)) + TINY) / 3))


def principal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Give the leading eigenvector, with any sign and length, of a matrix whose eigenvalues are not negative.

    Repeated squaring needs no starting vector. One that is nearly at right angles to the result would swing it about.
    """
    for _ in range(_SQUARINGS):
        matrix = matrix / lax.stop_gradient(jnp.sum(diagonal(matrix)) + TINY)
        matrix = dot(matrix, matrix)
    return dot(matrix, (np.arange(len(matrix)) == jnp.argmax(diagonal(matrix))).astype(matrix.dtype))


def cholesky(cov: Float[Array, "n n"], pivots: Sequence[int] | None = None) -> Float[Array, "n pivot"]:
    """Factor `cov = L L^T`, or give only the columns that eliminate some `pivots`.

    A pivot lost to rounding is raised to the rounding error, so `L` is invertible.
    """
    if len(cov) == 1:
        return jnp.sqrt(jnp.maximum(cov, TINY**2))
    floor = jnp.finfo(cov.dtype).eps * lax.stop_gradient(jnp.abs(diagonal(cov))) + TINY**2
    columns, rest, left = [], cov, np.ones(len(cov), bool)
    for k in range(len(cov)) if pivots is None else pivots:
        own = np.arange(len(cov)) == k
        left, pivot = left & ~own, jnp.sqrt(jnp.maximum(rest[k, k], floor[k]))
        below = jnp.where(left & (rest[k, k] > floor[k]), rest[:, k] / pivot, 0) if left.any() else 0 * floor
        columns.append(jnp.where(own, pivot, below))
        rest = rest - outer(below, below)
    return jnp.stack(columns, 1)


def semidefinite(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Rebuild `cov` from a Cholesky factor whose correlations are clipped. A valid one changes only by rounding."""
    total, rest = 0, cov
    for k in range(len(cov)):
        bounds = jnp.where(np.arange(len(cov)) >= k, root(jnp.abs(diagonal(rest))), 0)
        column = jnp.clip(rest[k] / (bounds[k] + TINY), -bounds, bounds)
        column = jnp.where(np.arange(len(cov)) == k, bounds, column)
        part = outer(column, column)
        total, rest = total + part, rest - part
    return jnp.asarray(total)


def solve_lower(lower: Float[Array, "n n"], right: Float[Array, " n *columns"]) -> Float[Array, " n *columns"]:
    """Solve `lower x = right` by substitution."""
    if len(lower) == 1:
        return right / lower[0, 0]
    rows = []
    for k in range(len(lower)):
        rows.append(right[k] / lower[k, k])
        right = right - outer(lower[:, k], rows[-1])
    return jnp.stack(rows)


def reflection(vector: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Make a symmetric orthogonal matrix whose first column is parallel to `vector`, or opposite to it."""
    eye = identity(vector)
    vector = vector / lax.stop_gradient(jnp.max(jnp.abs(vector)) + TINY)
    length = root(dot(vector, vector)) + 1e-7 * (dot(vector, vector) < 1e-14).astype(vector.dtype)
    mirror = vector + jnp.where(vector[0] < 0, -length, length) * eye[0]
    return eye - 2 * outer(mirror, mirror) / dot(mirror, mirror)
