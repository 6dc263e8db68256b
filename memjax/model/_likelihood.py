"""A sensor, given by the log density of its samples."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from memjax.model._context import as_pytree, called, checked_call, context_of, with_context
from memjax.model._sensor import Sensor


class Likelihood(eqx.Module):
    """A sensor given by any log density or log probability, as for counts, yes or no, and readings under a limit.

    Attributes:
        log_density: A function or a callable module, `log_density(y, x)`, of one row of the measurements and the state.
            It returns one number, or one for each channel if those are independent; only then can a row with some
            missing channels be used. Minus infinity or NaN means that the state cannot give that sample. It may name
            `t`, `u` and `mode` as a `Sensor`'s residual may. A module's arrays can be learned.
        draw: `draw(key, x)` gives a random row, and may name `t`, `u` and `mode` too. Only `simulate` needs it. By
            default it is the method `draw` of `log_density`, if there is one.
    """

    log_density: Callable[..., Any]
    draw: Callable[..., Any] | None

    def __init__(self, log_density: Callable[..., Any], draw: Callable[..., Any] | None = None) -> None:
        if not callable(log_density):
            raise TypeError(f"`log_density` is {log_density!r}; give a function of a sample and the state, `(y, x)`.")
        if not (draw is None or callable(draw)):
            raise TypeError(f"`draw` is {draw!r}; give a function of a random key and the state, `(key, x)`.")
        self.log_density, self.draw = as_pytree(log_density), as_pytree(draw)

    @property
    def context(self) -> tuple[str, ...]:
        """Those of `t`, `u` and `mode` that `log_density` names as keyword-only arguments."""
        return context_of(self.log_density)

    def given(self, t: Any, u: Any, mode: int) -> "Likelihood":
        """Fix the time, the control input and the mode, so that the log density is a function of `y` and `x` alone."""
        return Likelihood(with_context(self.log_density, t, u, mode)) if self.context else self

    def check(self, y: Any, x: Any) -> None:
        """Raise a `ValueError` unless the log density takes this row `y`, and returns one number or one a channel."""
        found = checked_call("log_density", self.log_density, y, x)
        if found.size not in (1, np.size(y)) or not jnp.issubdtype(found.dtype, jnp.floating):
            raise ValueError(
                f"The sensor's `log_density` returns {found.dtype} of shape {found.shape} for a row of shape "
                f"{np.shape(y)}; return one real number, or one for each channel. It takes the sample first."
            )

    def evaluate(self, y: Array, x: Float[Array, " state"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """Compute the log density of what is not missing in a row, and tell whether any of it counts."""
        missing = jnp.isnan(y).ravel()
        terms = called(self.log_density, jnp.where(jnp.isnan(y), 1, y), x).ravel().astype(x.dtype)
        missing = missing if len(terms) == len(missing) else missing.any()
        return jnp.sum(jnp.where(missing, 0, terms)), ~missing.all()


AnySensor = Sensor | Likelihood
