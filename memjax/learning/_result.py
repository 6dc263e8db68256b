"""What `fit` returns."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from memjax.filtering._filter import MomentFilter
from memjax.learning._profile import Profile
from memjax.learning._search import ONE_ERROR

# Numbers whose last digit lies between these powers of ten are written without an exponent. None gets more decimals
# than a float has.
_PLAIN_PLACES, _MOST_DECIMALS = (-7, 4), 15


class FitWarning(UserWarning):
    """A fit did not converge, left a parameter undetermined or at a bound, or does not explain its data."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Maximum-likelihood estimates. Printing it gives a table.

    Attributes:
        values: A float or an array for each name in `free`. With a list of priors, the prior's parameters
            have a leading axis of recordings. Those in `by` have one of the labels, in sorted order.
        stderr: Their standard errors, in the same form; infinite where the data cannot determine them.
        names: A name for each number in `values`, such as `"drag"` or `"prior.mean[0]"`.
        correlation: The correlations of the estimates, in the order of `names`; zero for an undetermined one.
        converged: Whether the search ended at a maximum.
        undetermined: The `names` that the data cannot determine.
        at_bound: The `names` that ended at a bound.
        log_likelihood: The log density of all recordings.
        filter: The filter with the fitted values; the first recording's, where `by` or `known` make them differ.
        prior: The fitted prior, or a list if there was one for each recording.
        innovations: The standardised prediction errors, by time and channel; zero where a sample is missing. A
            `Likelihood` has none.
            Several recordings give a list.
        outliers: For each time, whether the filter set the sample aside. Several recordings give a list.
        warnings: Reasons for doubt, as sentences.
        steps: The steps that the optimiser took.
        evaluations: How often the likelihood was computed, with or without its gradient.
        reached: How many of the `starts` ended within 0.5 of the best log-likelihood.
        aic: Akaike's criterion, `2 k - 2 log_likelihood` for `k` free numbers. Lower is better.
        bic: Schwarz's criterion, `k log(n) - 2 log_likelihood` for `n` samples and events.
    """

    values: dict[str, Any]
    stderr: dict[str, Any]
    names: tuple[str, ...]
    correlation: np.ndarray
    converged: bool
    undetermined: tuple[str, ...]
    at_bound: tuple[str, ...]
    log_likelihood: float
    filter: MomentFilter
    prior: Any
    innovations: Any
    outliers: Any
    warnings: tuple[str, ...]
    steps: int
    evaluations: int
    reached: int
    aic: float
    bic: float
    _starts: int
    _profile: Callable[[str], Profile] | None

    def table(self) -> dict[str, Any]:
        """Give a row for each of `names`, as columns that `pandas.DataFrame` takes."""
        values, errors = (np.concatenate([np.ravel(v) for v in d.values()]) for d in (self.values, self.stderr))
        flags = {key: np.isin(self.names, getattr(self, key)) for key in ("undetermined", "at_bound")}
        return {"parameter": list(self.names), "value": values, "stderr": errors, **flags}

    def profile(self, name: str) -> Profile:
        """Compute the profile likelihood of one of `names`, and its 95 % interval. It uses the fit's own program.

        A `FitWarning` says if it comes upon a higher likelihood than the fit's.
        """
        if self._profile is None:
            raise ValueError("A pickled `Fit` has left its recordings behind; take the profile before you pickle it.")
        found = self._profile(name)
        if (gain := found.log_likelihoods.max() - self.log_likelihood) > ONE_ERROR:
            where = found.values[found.log_likelihoods.argmax()]
            text = f"The log-likelihood is {gain:.2f} above the fit's at {name} = {where:.6g}. Fit again from there."
            warnings.warn(text, FitWarning, stacklevel=2)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_profile": None}

    def __repr__(self) -> str:
        rows = [("parameter", "value", "stderr", "")]
        for name, value, error, undetermined, at_bound in zip(*self.table().values(), strict=True):
            rows.append((name, *digits(value, error), "undetermined" if undetermined else "at a bound" * int(at_bound)))
        first, second, third = (max(len(row[k]) for row in rows) for k in range(3))
        lines = [f"{a:<{first}}  {b:>{second}}  {c:>{third}}  {note}".rstrip() for a, b, c, note in rows]
        verdict = "converged" if self.converged else "not converged"
        summary = f"log-likelihood {self.log_likelihood:.2f}, {verdict} after {self.steps} steps"
        summary += f"; {self.reached} of {self._starts} starts reached it" * (self._starts > 1)
        return "\n".join([*lines, summary, *(f"warning: {text}" for text in self.warnings)])


def digits(value: float, error: float) -> tuple[str, str]:
    """Write an error to two digits, and its value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.4g}", f"{error:g}"
    place = math.floor(math.log10(error)) - 1
    if _PLAIN_PLACES[0] <= place <= _PLAIN_PLACES[1]:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    count = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(count, 0), _MOST_DECIMALS)}e}", f"{error:.1e}"
