"""From sample times to the intervals between them, without losing digits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from memjax._arrays import as_argument, as_constant, as_float, as_numpy, is_traced, unmasked

# A step is resolved if it spans this many floating-point numbers.
_TICKS_PER_STEP = 20
# Equal times have no step to compare with. They count as collapsed where floats are this far apart.
_COLLAPSED_TICK = 0.01


def intervals(ts: Any, t0: Any = None) -> tuple[Float[Array, ""], Float[Array, " time"], Bool[Array, ""]]:
    """Give what `host_intervals` does, as JAX's arrays."""
    origin, spans, valid = host_intervals(ts, t0)
    return as_float(origin), as_float(spans), valid if is_traced(valid) else as_constant(valid)


def host_intervals(ts: Any, t0: Any) -> tuple[Any, Any, Any]:
    """Compute the length of the interval that ends at each time.

    Known times are subtracted in float64, whatever JAX's precision, and stay NumPy's. Times may repeat.

    Args:
        ts: The times, as a list, an array or a table's column.
        t0: The start of the first interval; by default `ts[0]`.

    Returns:
        The start, the lengths (always finite and non-negative), and whether they can be trusted: not if
        traced times go backwards, are not finite, or are too coarse for their floating-point type.

    Raises:
        ValueError: For a wrong shape, and for those three faults in known times.
    """
    ts = _numbers("ts", ts)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"`ts` has shape {ts.shape}; pass a vector of one or more times.")
    start = ts[0] if t0 is None else _numbers("t0", t0)
    if start.ndim != 0:
        raise ValueError(f"`t0` has shape {start.shape}; pass one number.")
    if not is_traced(start) and not np.isfinite(start) and t0 is not None:
        raise ValueError(f"`t0` is {start}; pass a finite time.")
    if not is_traced(ts):
        _check_order(ts)

    known = not is_traced((ts, start))
    xp, cast = (np, as_numpy) if known else (jnp, as_float)
    first = _difference(ts[:1], start[None])
    dts = xp.concatenate([cast(first), cast(_difference(ts[1:], ts[:-1]))])
    ticks = xp.maximum(cast(_tick(ts)), cast(_tick(start)))
    # `t0` and `ts[0]` can be one time rounded to two types.
    started = dts[0] >= -ticks[0]
    coarse = _too_coarse(xp, dts, ticks) if t0 is not None or ts.size > 1 else xp.asarray(False)
    if known and not started:
        raise ValueError(f"Times go backwards: `ts[0]` is {ts[0]}, before `t0` = {start}. Lower `t0`.")
    if known and coarse:
        raise ValueError(
            f"`ts` is too coarse: near {ts[-1]}, {ts.dtype} cannot resolve the steps. Subtract the first "
            "time before converting, or pass float64 NumPy times."
        )
    finite = xp.isfinite(dts)
    valid = finite.all() & started & (dts[1:] >= 0).all() & ~coarse
    origin = xp.where(xp.isfinite(start), start, 0)
    return as_argument(origin), as_argument(xp.where(finite & (dts >= 0), dts, 0)), valid


def _numbers(name: str, value: Any) -> Any:
    """Convert to an array of integers or floats, in NumPy if it is known, and keep its precision."""
    array: Any = jnp.asarray(value) if is_traced(value) else np.asarray(unmasked(value))
    if array.dtype == object and all(isinstance(item, int | float) for item in np.ravel(array)):
        array = array.astype(np.float64)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` holds {array.dtype}; pass numbers, such as seconds since the first sample.")
    return array


def _check_order(ts: np.ndarray) -> None:
    if not np.isfinite(ts).all():
        k = np.argmin(np.isfinite(ts))
        raise ValueError(
            f"`ts[{k}]` is {ts[k]}; times must be finite, and none masked. Mark a missing sample in `ys` instead."
        )
    if (ts[1:] < ts[:-1]).any():
        k = np.argmax(ts[1:] < ts[:-1]) + 1
        raise ValueError(f"Times go backwards: `ts[{k}]` is {ts[k]}, after {ts[k - 1]}. Sort the samples.")


def _difference(later: Any, earlier: Any) -> Any:
    """Subtract before rounding to JAX's floating-point type, as far as the arguments allow."""
    if not is_traced((later, earlier)):
        return later.astype(np.float64) - earlier.astype(np.float64)
    if later.dtype.kind == "f":
        return as_float(later) - as_float(earlier)
    whole = earlier if earlier.dtype.kind != "f" else earlier // 1
    part = as_float(earlier - whole)
    later, whole = jnp.asarray(later.astype(int)), jnp.asarray(whole.astype(int))
    return as_float(later - whole) - part


def _tick(times: Any) -> Any:
    """Bound the gap between neighbouring numbers of the type of `times`; integers are exact."""
    if times.dtype.kind != "f":
        return np.zeros(times.shape)
    return abs(times) * float(jnp.finfo(times.dtype).eps)


def _too_coarse(xp: Any, dts: Any, ticks: Any) -> Any:
    """Tell whether most steps span only a few floats, or all have been rounded away."""
    moving = dts > 0
    blurred = moving & (dts < _TICKS_PER_STEP * ticks)
    inner = slice(1 if len(dts) > 1 else 0, None)
    collapsed = ~moving[inner].any() & (ticks[-1] > _COLLAPSED_TICK)
    return (2 * blurred[inner].sum() > moving[inner].sum()) | collapsed
