"""What the smoother returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from memjax._status import Status, trusted
from memjax.filtering._belief import Belief
from memjax.filtering._result import Result
from memjax.filtering.smoothing._draws import draw_path
from memjax.filtering.smoothing._transitions import Transitions
from memjax.simulation._draws import typed_key
from memjax.simulation._simulate import Simulation


class Smoothed(eqx.Module):
    """The state at each time, given all samples.

    Attributes:
        mean: The mean of the state.
        cov: Its covariance, which is always positive definite.
        mode_probabilities: The probability of each mode.
        jumps: The expected number of jumps in the interval that ends at each time. It says nothing where the
            status has `AT_REST`.
        status: The flags of `Status`.
        filtered: The filter's result.
        belief: The whole belief at each time.
    """

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    mode_probabilities: Float[Array, "time mode"]
    jumps: Float[Array, " time"]
    status: Int[Array, " time"]
    filtered: Result
    belief: Belief
    _spans: Float[Array, " time"]
    _phases: Float[Array, " time"]
    _ways: Transitions

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether every step can be trusted."""
        return trusted(self.status).all(-1)

    @property
    def std(self) -> Float[Array, "*batch time state"]:
        """The deviation of each coordinate."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    def jump_times(self) -> Float[np.ndarray, " jump"]:
        """Estimate the time of each jump, leaving out those at rest. The number varies, so this is not for `jit`.

        Jump `j` is where the expected count passes `j + 1/2`.
        """
        self._check_single()
        counts = np.where(np.asarray(self.status) & Status.AT_REST.value, 0, np.asarray(self.jumps, float))
        total = np.cumsum(counts)
        levels = np.arange(0.5, total[-1])
        k = np.searchsorted(total, levels)
        evenly = 1 - (total[k] - levels) / counts[k]
        phases = np.where(counts[k] > 1.5, evenly, np.asarray(self._phases)[k])
        return np.asarray(self.filtered.belief.time, float)[k] - (1 - phases) * np.asarray(self._spans)[k]

    def sample(self, key: PRNGKeyArray, *, runs: int | None = None, max_jumps: int | None = None) -> Simulation:
        """Draw whole paths from the posterior, in the form that `simulate` gives them.

        Args:
            key: A random key.
            runs: The number of paths; by default one, without a leading axis.
            max_jumps: Lists the `jump_times` of each path, with room for this many. Several jumps in one interval
                are spaced evenly about their mean time.
        """
        self._check_single()
        for name, value in (("runs", runs), ("max_jumps", max_jumps)):
            if value is not None and not (isinstance(value, int | np.integer) and value > 0):
                raise ValueError(f"`{name}` is {value!r}; use a positive integer, or None.")
        paths = _sample(self, jax.random.split(typed_key(key), runs or 1), max_jumps and int(max_jumps))
        states, modes, jumps, ok, times = paths if runs else jax.tree.map(lambda leaf: leaf[0], paths)
        return Simulation(self.belief.time, states, modes, jumps, None, ok, times)

    def _check_single(self) -> None:
        if self.jumps.ndim != 1:
            raise ValueError(f"This result has the shape {self.jumps.shape}; take one recording out of it first.")


@eqx.filter_jit
def _sample(smoothed: Smoothed, keys: PRNGKeyArray, max_jumps: int | None) -> tuple:
    def one(key: PRNGKeyArray) -> tuple:
        states, modes, counts, phases = draw_path(smoothed.belief, smoothed._ways, key)
        ok = smoothed.ok & jnp.isfinite(states).all()
        if max_jumps is None:
            return states, modes, counts, ok, None
        totals, numbers = jnp.cumsum(counts), jnp.arange(max_jumps)
        k = jnp.minimum(jnp.searchsorted(totals, numbers, side="right"), len(totals) - 1)
        rank, count = ((numbers - totals[k] + counts[k]).astype(phases.dtype), counts[k].clip(1).astype(phases.dtype))
        phase = phases[k] + ((2 * rank + 1) / count - 1) * jnp.minimum(phases[k], 1 - phases[k])
        times = jnp.where(numbers < totals[-1], smoothed.belief.time[k] - (1 - phase) * smoothed._spans[k], jnp.nan)
        return states, modes, counts, ok & (totals[-1] <= max_jumps), times

    return jax.vmap(one)(keys)
