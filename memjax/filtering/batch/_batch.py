"""Filtering many recordings."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from memjax._trees import take
from memjax.filtering._filter import MomentFilter, Series, outline, run_series
from memjax.filtering._result import Result
from memjax.filtering.batch._chunks import map_chunks, plan
from memjax.filtering.batch._kept import only, read_keep
from memjax.filtering.batch._known import with_arrays
from memjax.filtering.batch._recordings import Recordings, lay_out
from memjax.filtering.grid._grid import Grid
from memjax.filtering.grid._moment_ode import MomentODE
from memjax.model._events import Events
from memjax.model._prior import Prior

# A batch that takes more seconds than this shows its progress on a terminal.
_PATIENCE = 2.0


def run_batch(
    flt: MomentFilter,
    prior: Prior | Sequence[Prior],
    ts: Any,
    ys: Any,
    *,
    t0: Any = None,
    us: Any = None,
    noise: Any = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    events: Events | Sequence[Events] | None = None,
    known: Mapping[str, Any] | None = None,
    keep: Sequence[str] | str | None = None,
) -> Result:
    """Filter many recordings, on all cores or devices, in chunks that fit in memory.

    Under `jax.distributed`, every process passes the whole batch and gets the whole result. The inputs must
    be known; inside `jit` or `grad`, use `jax.vmap` on `flt.run`.

    Args:
        flt: The filter.
        prior: One prior for all recordings, or a list with one for each.
        ts: The times: one vector for all recordings, an array with a leading axis of recordings, or a list.
        ys: The samples, with a leading axis of recordings or as a list. Shorter recordings are padded with
            missing samples at their last time, so their last row of the result repeats.
        t0: The time of the prior: one for all, or one for each recording. By default its first time.
        us: Control inputs as for `run`: shared, with a leading axis of recordings, or as a list.
        noise: Noise that changes from step to step, in the same three forms.
        devices: The devices to share the work; by default `jax.devices()`.
        chunk_size: How many recordings a device takes at a time. By default, what suits its memory.
        events: The observed jumps: a list with one `Events` for each recording, or one whose times have a leading
            axis of recordings. With them, `ys` may be `None`.
        known: Values of the model that differ by recording, each with a leading axis of recordings. The names are
            those of `fit`, such as `"mass"` or `"sensor.noise.std"`.
        keep: The fields of the result to compute, such as `["mean", "log_likelihood"]`; by default all. `ok` is
            always kept, and asking for a field that is not raises an `AttributeError`.

    Returns:
        The result of `run`, with a leading axis of recordings.
    """
    from tqdm import tqdm

    fields = read_keep(keep)
    data = lay_out(flt, prior, ts, ys, t0, us, noise, events=events, known=known)
    if not data.several:
        raise ValueError(
            f"`ys` has shape {np.shape(ys)}, which is one recording; put the axis of recordings first, "
            "or call `flt.run`."
        )
    count, length = data.series.inputs.span.shape
    where, batch = plan(count, bytes_each(data), devices, chunk_size), (data.priors, data.series, data.known.arrays)
    with tqdm(total=count, desc="filtering", unit=" recordings", delay=_PATIENCE, leave=False, disable=None) as bar:
        work: Any = {"steps": count * length, "whole": True, "notify": bar.update}
        result, first = map_chunks(_filter_one, _outline_one, (data.filter, fields), batch, where, **work)
    data.explain(first)
    return jax.device_put(result)


def _filter_one(shared: tuple[MomentFilter, Any], recording: tuple[Prior, Series, dict[int, Any]]) -> Any:
    """Give the fields to keep, and the first step's status, which tells of bad input."""
    (flt, keep), (prior, series, known) = shared, recording
    result = run_series(*with_arrays(flt, prior, known), series)
    return only(result, keep), result.status[0]


def _outline_one(shared: tuple[MomentFilter, Any], recording: tuple[Prior, Series, dict[int, Any]]) -> Any:
    (flt, keep), (prior, series, known) = shared, recording
    return outline(*with_arrays(flt, prior, known), series), keep


def bytes_each(data: Recordings) -> int:
    """Estimate the memory that filtering one recording takes: its results, and a substep's tables."""
    flt, prior, length = data.filter, take(data.priors, 0), data.series.inputs.span.shape[1]
    size, labels = len(prior.mean), flt._labels(prior, data.series.events, take(data.series.inputs.control, (0, 0)))
    method = flt._method(size, labels)
    nodes = method.nodes**size if isinstance(method, Grid | MomentODE) else 64
    sheet = (size + 1) ** flt.order * len(labels.flat)
    return sheet * (4 * length + 12 * nodes) * data.series.inputs.span.itemsize
