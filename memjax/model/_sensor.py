"""A sensor, given by its residual."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from memjax._arrays import as_float, is_traced
from memjax.compiling._dependence import has_slope
from memjax.compiling._region import compiled
from memjax.model._context import as_pytree, called, checked_call, context_of, with_context
from memjax.model._noise import Noise
from memjax.model._parameters import check_bounds, parameter
from memjax.model._runtime_checks import staged

# A residual may be defined for one sign of y only, and y may be in any units.
_MAGNITUDES = 10.0 ** np.arange(-15, 16)
_LENGTHS = 2.0 ** -np.arange(24)
_MAX_NEWTON_STEPS = 50
# The margin for rounding inside a residual, in units of the last place.
_ROUNDINGS = 64

_NOT_INVERTIBLE = "It must be invertible in `y`; for counts, yes or no, or readings under a limit, use a `Likelihood`."


class Sensor(eqx.Module):
    """A sensor whose residual `v = residual(y, x)` has the density `noise`.

    Attributes:
        residual: A function or a callable module, invertible in `y`. It gets one row of the measurements and
            the state, and returns one value for each channel. It also gets those of `t`, `u` and `mode` that it names
            as keyword-only arguments: the sample's time, its row of `us`, and the mode's number, a Python integer.
        noise: The density of the residual.
        outlier_probability: The prior chance that a sample has nothing to do with the state. The default
            rejects only samples about 10 deviations out.
    """

    residual: Callable[..., Any]
    noise: Noise
    outlier_probability: Float[Array, ""] = parameter(1e-20, lower=0, upper=1)

    def __init__(self, residual: Callable[..., Any], noise: Noise, *, outlier_probability: Any = 1e-20) -> None:
        self.residual = as_pytree(residual)
        self.noise = noise
        self.outlier_probability = as_float(outlier_probability)

    def __check_init__(self) -> None:
        if not callable(self.residual):
            raise TypeError(f"`residual` is {self.residual!r}; give a function such as `lambda y, x: y - x[0]`.")
        if not isinstance(self.noise, Noise):
            raise TypeError(f"`noise` is {self.noise!r}; give a `Noise`, such as `Noise.gaussian(std)`.")
        if self.outlier_probability.ndim:
            raise ValueError(f"`outlier_probability` has shape {self.outlier_probability.shape}; give a number.")
        check_bounds(self)

    @property
    def context(self) -> tuple[str, ...]:
        """Those of `t`, `u` and `mode` that the residual names as keyword-only arguments."""
        return context_of(self.residual)

    def given(self, t: Any, u: Any, mode: int) -> "Sensor":
        """Fix the time, the control input and the mode, so that the residual is a function of `y` and `x` alone."""
        if not self.context:
            return self
        return eqx.tree_at(lambda s: s.residual, self, with_context(self.residual, t, u, mode))

    def check(self, y: Any, x: Any) -> None:
        """Raise a `ValueError` unless the row `y`, the residual and the noise agree in shape."""
        size = self.noise.size
        shapes = [(), (1,)] if size == 1 else [(size,)]
        if np.shape(y) not in shapes:
            raise ValueError(
                f"A row of `ys` has shape {np.shape(y)}, but the noise has {size} channel(s); "
                "give one column and one `std` for each channel."
            )
        shape = checked_call("residual", self.residual, y, x).shape
        if shape not in shapes:
            raise ValueError(
                f"The sensor's `residual` returns shape {shape}, but the noise has {size} channel(s); "
                "return one value for each. It takes the sample first, as `residual(y, x)`."
            )
        y, x = (as_float(np.ones(np.shape(value))) for value in (y, x))
        if not has_slope(lambda y: called(self.residual, y, x), y):
            raise ValueError(f"The sensor's `residual` has no slope in `y`. {_NOT_INVERTIBLE}")

    def check_invertible(
        self, ys: Array, mean: Float[Array, " state"], cov: Float[Array, "state state"], t: Any, u: Any
    ) -> None:
        """Raise a `ValueError` if the residual is flat in `y` at one of the rows `ys`, for states near `mean`."""
        with jax.debug_nans(False):
            rows = _flat_rows(self, ys, np.stack([mean, np.asarray(mean) + np.sqrt(np.diag(cov))]), t, u)
        if not is_traced(rows) and np.any(rows := np.asarray(rows)):
            raise ValueError(f"The sensor's `residual` is flat in `y` at `ys[{rows.argmax()}]`. {_NOT_INVERTIBLE}")

    def evaluate(self, y: Float[Array, "*size"], x: Float[Array, " state"]) -> Float[Array, " size"]:
        """Compute the residual."""
        return called(self.residual, y, x).reshape(self.noise.size)

    def log_jacobian(
        self, y: Float[Array, "*size"], x: Float[Array, " state"], observed: Bool[Array, " size"]
    ) -> Float[Array, ""]:
        """Compute `log |det d residual / dy|` over the observed channels."""
        size = self.noise.size
        # One lies in the domain of logarithms, roots and reciprocals, so no NaN reaches the gradient.
        y = jnp.where(observed.reshape(jnp.shape(y)), y, 1)
        jacobian = jax.jacfwd(self.evaluate)(y, x).reshape(size, size)
        jacobian = jnp.where(observed[:, None] & observed[None], jacobian, jnp.eye(size, dtype=jacobian.dtype))
        return jnp.log(jnp.abs(jacobian[0, 0])) if size == 1 else jnp.linalg.slogdet(jacobian)[1]

    def invert(
        self, v: Float[Array, " size"], x: Float[Array, " state"]
    ) -> tuple[Float[Array, "*size"], Bool[Array, ""]]:
        """Solve `residual(y, x) = v` by damped Newton steps, and tell whether that succeeded.

        The result is finite, has the shape of `noise.std` and is differentiated implicitly.
        """
        shape, scales = self.noise.std.shape, self.noise.std.reshape(self.noise.size)

        def gap(y: Array) -> Array:
            return (self.evaluate(y.reshape(shape), x) - v) / scales

        def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
            jacobian = jax.jacfwd(linear)(right)
            regular = jnp.isfinite(jnp.linalg.slogdet(jacobian)[1])
            return _divide(jnp.where(regular, jacobian, jnp.eye(len(right), dtype=right.dtype)), right)

        y = lax.custom_root(gap, jnp.ones_like(scales), _find_root, tangent_solve)
        return y.reshape(shape), _is_root(gap, y, jnp.abs(v) / scales)


@functools.partial(compiled, brief=True)
def _flat_rows(sensor: Sensor, ys: Array, states: Any, t: Any, u: Any) -> Bool[Array, " time"]:
    given = sensor.given(t, u, 0)
    given.check(ys[0], states[0])

    def flat(y: Array, x: Array) -> Array:
        return given.log_jacobian(y, x, jnp.isfinite(y).reshape(sensor.noise.size)) == -jnp.inf

    with staged():
        return jax.vmap(jax.vmap(flat, (None, 0)), (0, None))(ys, states).all(1)


def _is_root(gap: Callable[[Array], Array], y: Float[Array, " size"], offset: Any = 0) -> Bool[Array, ""]:
    """Tell whether rounding can explain what is left of `gap`, which subtracts something of the size `offset`."""
    blur, eps = jnp.abs(jax.jacfwd(gap)(y)) @ jnp.abs(y) + offset, float(jnp.finfo(y.dtype).eps)
    return jnp.all(jnp.isfinite(blur) & (jnp.abs(gap(y)) <= _ROUNDINGS * eps * blur + eps**0.5))


def _divide(matrix: Float[Array, "size size"], right: Float[Array, " size"]) -> Float[Array, " size"]:
    return right / matrix[0] if len(right) == 1 else jnp.linalg.solve(matrix, right)


def _sizes(gaps: Array) -> Array:
    return jnp.where(jnp.isnan(gaps), jnp.inf, jnp.abs(gaps))


def _find_root(gap: Callable[[Array], Array], like: Float[Array, " size"]) -> Float[Array, " size"]:
    """Run Newton's method until no step brings `gap` closer to zero, from zero and from the best of many starts.

    The root from zero is preferred. A residual that wraps an angle has many, and that one is the principal value.
    """
    size = len(like)
    signs = np.concatenate([np.ones((1, size)), 1 - 2 * np.eye(size)])
    signs = np.unique(np.concatenate([signs, -signs]), axis=0)[::-1]
    starts = jnp.asarray(np.kron(signs, _MAGNITUDES[:, None]), like.dtype)
    # Channels may differ in units, so each also picks a start for itself.
    each = jnp.diag(starts[jnp.argmin(_sizes(jax.vmap(gap)(starts)), 0)])
    starts = jnp.concatenate([each[None], starts])
    regular = jnp.isfinite(jnp.linalg.slogdet(jax.vmap(jax.jacfwd(gap))(starts))[1])
    start = starts[jnp.argmin(jnp.where(regular, _sizes(jax.vmap(gap)(starts)).sum(1), jnp.inf))]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, _, count = state
        now = gap(y)
        trials = y[None] - jnp.outer(_LENGTHS.astype(y.dtype), _divide(jax.jacfwd(gap)(y), now))
        sizes = jnp.where(jnp.isfinite(trials).all(1), _sizes(jax.vmap(gap)(trials)).sum(1), jnp.inf)
        better = sizes.min() < _sizes(now).sum()
        return jnp.where(better, trials[jnp.argmin(sizes)], y), better, count + 1

    def descend(start: Array) -> Array:
        state = start, jnp.asarray(True), jnp.int32(0)
        return lax.while_loop(lambda state: state[1] & (state[2] < _MAX_NEWTON_STEPS), step, state)[0]

    origin = jnp.where(jnp.isfinite(gap(jnp.zeros_like(start))), 0, start)
    near, far = lax.map(descend, jnp.stack([origin, start]))
    return jnp.where(_is_root(gap, near), near, far)
