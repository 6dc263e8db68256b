"""Maximum-likelihood fitting through the filter."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from memjax._arrays import floats_to_arrays
from memjax._status import Status
from memjax._trees import take
from memjax.filtering._filter import MomentFilter
from memjax.filtering.batch._event_rows import separate_events
from memjax.filtering.batch._known import with_arrays
from memjax.filtering.batch._names import Model
from memjax.filtering.batch._recordings import Recordings, lay_out
from memjax.learning._ascent import Budget
from memjax.learning._diagnostics import coarseness, misfits
from memjax.learning._free import Free
from memjax.learning._likelihood import Likelihood, Point, padded_length
from memjax.learning._probes import survey
from memjax.learning._profile import Profile, profile
from memjax.learning._progress import Interrupted, Progress
from memjax.learning._result import Fit, FitWarning
from memjax.learning._scores import Scores
from memjax.learning._search import Found, Search
from memjax.learning._starts import from_starts
from memjax.model._events import Events
from memjax.model._prior import Prior
from memjax.model._sensor import Sensor

if TYPE_CHECKING:
    import optax

# A sentence lists this many names at most.
_LISTED = 8
ROUGH_WARNING = "The filter's likelihood is rough here, so its maximum is located only to about one standard error."
STUCK_WARNING = (
    "The fit has hardly moved and does not explain its data, so it may be on a lesser maximum. Try more `starts`."
)
# A relative move that leaves the fitted point for an ordinary one. A parameter that moves less has hardly moved.
_ASIDE = 0.1


def fit(
    flt: MomentFilter,
    prior: Prior | Sequence[Prior],
    ts: Any,
    ys: Any,
    *,
    free: Sequence[str] | str,
    t0: Any = None,
    us: Any = None,
    noise: Any = None,
    events: Events | Sequence[Events] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    known: Mapping[str, Any] | None = None,
    by: Mapping[str, Any] | None = None,
    starts: int = 1,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 1000,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
) -> Fit:
    """Learn parameters of the system, the sensor and the prior by maximum likelihood.

    The search starts from the values in `flt` and `prior`. Each of the result's `warnings` is also issued as
    a `FitWarning`.

    Args:
        flt: The filter.
        prior: The belief at `t0`. With a list, each recording has its own, and its own free parameters in it.
        ts: The times of one recording, or of several as for `run_batch`.
        ys: The samples of one recording, or of several as for `run_batch`. With `events`, it may be `None`.
        free: What to learn: dotted paths such as `"system.drag"`, `"sensor.noise.std"` and `"prior.mean[0]"`,
            or their unambiguous ends, such as `"drag"`. A module's name stands for all of its arrays.
        t0: The time of the prior: one for all, or one for each recording. By default its first time.
        us: Control inputs, as for `run` or `run_batch`.
        noise: Noise that changes from step to step, as for `run` or `run_batch`.
        events: The observed times of jumps, as for `run` or `run_batch`.
        bounds: `(lower, upper)` for names in `free`, within those that `parameter` declared. `None` leaves
            a side as it is.
        known: Values that differ by recording and are not learned, each with a leading axis of recordings. The
            names are as in `free`.
        by: For names in `free`, a label for each recording. The parameter gets one value for each distinct label.
        starts: How many starting points to try: the given values, and others between the bounds or around them.
        optimizer: Any optax optimiser. It gets the mean loss of a sample, in coordinates where a step of 0.1
            changes a parameter by about a fifth. The default is L-BFGS, whitened by the samples' scores.
        max_steps: The most steps that the optimiser may take from one start.
        progress: Whether to show progress on standard error; by default, if that is a terminal.
        devices: The devices that share the recordings; by default `jax.devices()`.
        chunk_size: How many recordings a device takes at a time.

    Raises:
        ValueError: For bad input, and if the filter fails at the start however wide the noise is made.
        KeyboardInterrupt: On Ctrl-C, with the best values so far in its message and as its `values`.
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` is {optimizer!r}; pass an optax optimiser, such as `optax.adam(0.05)`.")
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"`max_steps` is {max_steps!r}; use an integer, 0 or more.")
    if isinstance(starts, bool) or not isinstance(starts, int | np.integer) or starts < 1:
        raise ValueError(f"`starts` is {starts!r}; use an integer, 1 or more.")
    data = lay_out(flt, prior, ts, ys, t0, us, noise, padded_length, events, known)
    data, given_rows = separate_events(data, padded_length)
    model = Model(data.filter.system, data.filter.sensor, data.priors)
    parameters = Free(model, data.own_priors, free, bounds, by, data.known)
    if not data.observations():
        lacking = "Every sample in `ys` is missing" + " and `events` is empty" * (events is not None)
        raise ValueError(f"{lacking}; there is nothing to learn from.")
    scales = [block.places.ravel() for block in parameters.blocks if block.leaf.path == "sensor.noise.std"]
    if scales and noise is not None:
        raise ValueError("The sensor's noise is in `free`, but `noise` replaces it; drop one of the two.")
    scores = Scores(data, parameters, devices, chunk_size)
    search = Search(
        scores.likelihood(),
        lambda chance: scores.likelihood(inflate=not scales, outlier_probability=chance),
        np.concatenate(scales) if scales else np.array([len(parameters.start)]),
        optimizer,
    )
    with Progress(progress) as report:
        scores.notify = report
        try:
            start = search.likelihood(parameters.start)
            data.explain(start.status[:, 0])
            first = start if events is None else survey(search.likelihood, start)
            point, budget, reached = from_starts(search, first, int(starts), int(max_steps))
            if not point.ok:
                raise ValueError(_failure(start, data, given_rows))
            found = search.settle(start.vector, point, budget)
        except KeyboardInterrupt:
            if report.best is None:
                raise
            value, vector = report.best
            values = parameters.elements(vector[: len(parameters.start)])[0].tolist()
            raise Interrupted(dict(zip(parameters.labels(), values, strict=True)), value) from None
    scores.notify = bool
    counts = {"evaluations": report.evaluations, "reached": reached, "_starts": int(starts)}
    result = _summarise(data, given_rows, parameters, search.likelihood, found, budget, counts)
    for sentence in result.warnings:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return result


def _failure(start: Point, data: Recordings, given_rows: list[np.ndarray]) -> str:
    failed = start.status & Status.FAILED.value
    if not failed.any():
        return (
            "The likelihood's gradient is not finite at the start. Look for a root, a logarithm or a norm at "
            "zero in the model's functions, or start elsewhere."
        )
    recording, row = np.argwhere(failed)[0]
    place = f"sample {np.searchsorted(given_rows[recording], row)}" + (
        f" of recording {recording}" if data.several else ""
    )
    return (
        f"The filter fails at the starting values, first at {place}, with status "
        f"{Status(int(failed[recording, row])).name}. Start from values for which `flt.run(...).ok` is true."
    )


def _summarise(
    data: Recordings,
    given_rows: list[np.ndarray],
    free: Free,
    likelihood: Likelihood,
    found: Found,
    budget: Budget,
    counts: dict[str, int],
) -> Fit:
    point, local, converged, rough = found
    names = np.array(free.labels())
    values, jacobian = free.elements(point.vector)
    # Away from the fitted point, no entry of the Jacobian is zero by accident.
    depends = free.elements(point.vector + _ASIDE * (1 + np.abs(point.vector)))[1] != 0
    undetermined = depends[:, local.undetermined].any(1)
    at_bound = depends[:, local.at_bound].any(1) & ~undetermined
    covariance = jacobian @ local.covariance @ jacobian.T
    stderr = np.where(undetermined, np.inf, np.sqrt(np.maximum(np.diag(covariance), 0)))
    scale = np.where(stderr > 0, stderr, np.inf)
    correlation = np.clip(covariance / scale[:, None] / scale[None], -1, 1)
    np.fill_diagonal(correlation, 1)

    arrays = data.known.arrays | free.arrays(point.vector)
    own = data.own_priors or any(b.own and b.leaf.path.startswith("prior.") for b in free.blocks)
    models = [
        floats_to_arrays(with_arrays(data.filter, *take((data.priors, arrays), k)))
        for k in range(len(data.lengths) if own else 1)
    ]
    flt, priors = models[0][0], [prior for _, prior in models]
    outliers = point.status & Status.OUTLIER.value != 0

    def unpadded(rows: np.ndarray) -> Any:
        each = [row[places] for row, places in zip(rows, given_rows, strict=True)]
        return each if data.several else each[0]

    doubts = _doubts(converged, budget, names[undetermined], names[at_bound]) + [ROUGH_WARNING] * bool(rough)
    if data.series.inputs.y is not None and isinstance(flt.sensor, Sensor):
        seen = data.seen().reshape(point.innovations.shape)
        floored = any(name.startswith("sensor.noise") for name in names[at_bound])
        wrong = misfits(point.innovations, seen, outliers, float(flt.sensor.outlier_probability), floored=floored)
        stayed = np.abs(point.vector - free.start) <= _ASIDE * np.abs(free.start)
        stuck = wrong and counts["_starts"] == 1 and budget.spent < budget.most and 2 * stayed.sum() >= stayed.size
        doubts = [STUCK_WARNING] * bool(stuck) + doubts + wrong
    doubts += coarseness([row[:length] for row, length in zip(point.status, data.lengths, strict=True)])
    return Fit(
        values=free.by_name(values),
        stderr=free.by_name(stderr),
        names=tuple(names.tolist()),
        correlation=correlation,
        converged=bool(converged),
        undetermined=tuple(names[undetermined].tolist()),
        at_bound=tuple(names[at_bound].tolist()),
        log_likelihood=point.value,
        filter=flt,
        prior=priors if own else priors[0],
        innovations=unpadded(point.innovations),
        outliers=unpadded(outliers),
        warnings=tuple(doubts),
        steps=budget.spent,
        aic=2 * len(point.vector) - 2 * point.value,
        bic=len(point.vector) * math.log(likelihood.samples) - 2 * point.value,
        _profile=functools.partial(_profile, free, likelihood, point, stderr),
        **counts,
    )


def _profile(free: Free, likelihood: Likelihood, point: Point, stderr: np.ndarray, name: str) -> Profile:
    element, place = free.locate(name)
    return profile(likelihood, point, name, place, float(stderr[element]))


def _doubts(converged: bool, budget: Budget, undetermined: np.ndarray, at_bound: np.ndarray) -> list[str]:
    sentences = []
    if not converged and budget.spent >= budget.most:
        sentences.append(f"The fit did not converge in {budget.most} steps. Raise `max_steps` or start closer.")
    elif not converged:
        sentences.append(
            "The fit did not converge: the likelihood still rises where it stopped, but no step gained or "
            "the filter failed further on. Try another start, fewer free parameters or tighter bounds."
        )
    if undetermined.size:
        sentences.append(
            f"The data cannot determine {_listed(undetermined)}: nearby values explain them as well. "
            "Fix what you know, or add data."
        )
    if at_bound.size:
        sentences.append(bound_warning(at_bound))
    return sentences


def bound_warning(names: Sequence[str] | np.ndarray) -> str:
    """Word the warning for parameters that ended at a bound."""
    return (
        f"The fit ended at a bound of {_listed(names)}, where a standard error can be far too small. "
        "Compare the log-likelihood with it fixed at other values."
    )


def _listed(names: Sequence[str] | np.ndarray) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
