"""What a run of the filter returns."""

from collections.abc import Sequence

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from memjax._arrays import computed
from memjax._status import trusted
from memjax.filtering._belief import Belief


class Result(eqx.Module):
    """The filter's output. From `run` and `propagate`, row `k` is for `ts[k]`; an online step has no such axis.

    Attributes:
        mean: The mean of the state.
        cov: Its covariance.
        mode_probabilities: The probability of each mode.
        belief: The whole belief.
        log_likelihoods: The log density of each sample given the earlier ones; zero for a missing one.
        innovations: Each channel's residual, standardised by its predicted mean and deviation; zero where the
            channel is missing. `None` without samples, and for a `Likelihood`.
        jumps: The expected number of jumps in the interval that ends here, given the earlier samples.
        status: The flags of `Status`.
        adjustment: How far the moments had to be moved to be those of a density, in deviations.
        substeps: The number of substeps in the interval.
        coarseness: An estimate of how much of the distribution's shape the closed form lost in the interval, in
            deviations. A large one sets `Status.COARSE`. It is zero on a grid.
        method: `"closed_form"`, `"grid"` or `"moment_ode"`.
    """

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]
    mode_probabilities: Float[Array, "*time mode"]
    belief: Belief
    log_likelihoods: Float[Array, "*time"]
    innovations: Float[Array, "*time channel"] | None
    jumps: Float[Array, "*time"]
    status: Int[Array, "*time"]
    adjustment: Float[Array, "*time"]
    substeps: Int[Array, "*time"]
    coarseness: Float[Array, "*time"]
    method: str = eqx.field(static=True)
    _timed: bool = eqx.field(static=True)

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log density of all samples."""
        return computed(lambda _, terms: terms.sum(-1), self.log_likelihoods) if self._timed else self.log_likelihoods

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether every step can be trusted. `status` has the cause if not."""
        return computed(lambda _, codes: trusted(codes).all(-1) if self._timed else trusted(codes), self.status)

    @property
    def std(self) -> Float[Array, "*time state"]:
        """The deviation of each coordinate."""
        return computed(lambda xp, cov: xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1)), self.cov)

    def moment(self, powers: Sequence[int]) -> Float[Array, "*time"]:
        """Compute `E[x_0^powers[0] x_1^powers[1] ...]` at each time."""
        return self.belief.moment(powers)
