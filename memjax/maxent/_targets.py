"""Reading the moments or the samples that a density should match."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from memjax._arrays import is_traced
from memjax.maxent._basis import exponents, monomials

Moments: TypeAlias = Sequence[ArrayLike] | ArrayLike | Mapping[tuple[int, ...], ArrayLike]

MAX_ORDER = {1: 8, 2: 8, 3: 6, 4: 4}


def check_limits(size: int, order: int) -> None:
    """Refuse a dimension or an order that a tensor grid cannot serve."""
    if size not in MAX_ORDER:
        raise ValueError(f"The density has {size} dimensions; use 1 to {max(MAX_ORDER)}.")
    if not isinstance(order, numbers.Integral) or not 2 <= order <= MAX_ORDER[size]:
        raise ValueError(f"The order is {order!r}; in {size} dimensions use 2 to {MAX_ORDER[size]}.")


def read_powers(powers: Any, size: int, name: str) -> tuple[int, ...]:
    """Check one multi-index; in one dimension a bare integer will do."""
    entries = np.atleast_1d(powers)
    if entries.shape != (size,) or entries.dtype.kind not in "iu" or (entries < 0).any():
        raise ValueError(f"`{name}` has the exponents {powers!r}; use a tuple of {size} integers, 0 or more.")
    return tuple(entries.tolist())


def _to_floats(values: Any) -> Any:
    """Keep known numbers in NumPy's float64, so that nothing is lost before they are standardised."""
    return jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)


def read_moments(moments: Moments) -> tuple[Float[Array | np.ndarray, " moment"], int, int]:
    """Return the moments in the order of `exponents`, with their dimension and their order."""
    if not isinstance(moments, Mapping):
        vector = _to_floats(moments)
        if vector.ndim != 1:
            raise ValueError(
                f"`moments` has shape {vector.shape}; give the sequence E[x], E[x^2], ..., "
                "or a mapping from exponent tuples to values."
            )
        check_limits(1, len(vector))
        return vector, 1, len(vector)
    if not moments:
        raise ValueError("`moments` is empty; give every moment up to order 2 or more.")
    size = np.size(next(iter(moments)))
    given = {read_powers(powers, size, "moments"): value for powers, value in moments.items()}
    order = max(map(sum, given))
    check_limits(size, order)
    mass = given.get((0,) * size, 1.0)
    if not is_traced(mass) and not np.allclose(mass, 1):
        raise ValueError(f"`moments` gives a total mass of {mass}; divide every moment by it.")
    wanted = list(map(tuple, exponents(size, order).tolist()))
    if missing := [powers for powers in wanted if powers not in given]:
        raise ValueError(f"`moments` lacks {missing[:6]}; give every moment of total degree 1 to {order}.")
    if any(np.ndim(value) for value in given.values()):
        raise ValueError("`moments` has a value that is not a scalar; use `jax.vmap` for a batch.")
    return _to_floats([given[powers] for powers in wanted]), size, order


def read_samples(samples: Any, order: int) -> tuple[Any, Any, Any]:
    """Return the moments of `(samples - origin) / scale`, the origin and the scale.

    Standardising first keeps the digits that raw moments lose when the mean is many deviations from zero.
    Known samples give NumPy arrays.
    """
    samples = _to_floats(samples)
    if samples.ndim not in (1, 2) or len(samples) < 2:
        raise ValueError(f"`samples` has shape {samples.shape}; use (count,) or (count, size), with count > 1.")
    samples = samples.reshape(len(samples), -1)
    size = samples.shape[1]
    check_limits(size, order)
    traced = is_traced(samples)
    if not traced and not np.isfinite(samples).all():
        raise ValueError("`samples` holds NaN or infinity; remove those rows.")
    origin = samples.mean(0)
    centred = samples - origin[None]
    variance = (centred**2).mean(0)
    scale = (jnp if traced else np).where(variance > 0, variance, 1) ** 0.5
    z = centred / scale[None]
    if traced:
        return monomials(z, order).mean(0), origin, scale
    return np.array([np.prod(z**powers, 1).mean() for powers in exponents(size, order)]), origin, scale
