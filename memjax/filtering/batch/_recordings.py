"""Several recordings, checked and laid out on the host as one batch."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from memjax._arrays import as_numpy, floats_to_arrays, is_traced, unmasked
from memjax._status import Status
from memjax._trees import take
from memjax.filtering._engine import Inputs
from memjax.filtering._events import read_events
from memjax.filtering._filter import MomentFilter, Series, checked_noise
from memjax.filtering.batch._known import Known, read_known, with_arrays
from memjax.filtering.batch._names import Model
from memjax.maxent._density import MaxEntDensity
from memjax.model._events import Events
from memjax.model._hybrid import Mode
from memjax.model._prior import Gaussian, Prior
from memjax.model._sensor import Sensor
from memjax.model._times import host_intervals


class Recordings(NamedTuple):
    """Checked recordings as NumPy arrays with a leading axis, padded to one length."""

    filter: MomentFilter
    """The filter, with the known values of the first recording."""
    priors: Prior
    series: Series
    known: Known
    lengths: np.ndarray
    several: bool
    """Whether the caller gave an axis or a list of recordings."""
    own_priors: bool
    """Whether each recording came with a prior of its own."""
    explain: Callable[[np.ndarray], None]
    """Given each recording's first status, raise the error that `run` has for its bad input."""

    def seen(self) -> np.ndarray:
        """Tell, by recording, time and channel, which samples are there."""
        inputs = self.series.inputs
        if inputs.y is None:
            return np.zeros((*inputs.span.shape, 1), bool)
        return np.isfinite(np.asarray(inputs.y)).reshape(*inputs.span.shape, -1)

    def observations(self) -> int:
        """Count the rows that hold a sample, and the events."""
        count, (inputs, events) = int(self.seen().any(-1).sum()), (self.series.inputs, self.series.events)
        if events is None:
            return count
        return count + int(np.sum(events.windows.centre <= (inputs.start + inputs.span.sum(1))[:, None]))


class _Rows(Sequence[Any]):
    """The rows of arrays that have a leading axis of recordings. A million of them are not taken apart."""

    def __init__(self, arrays: Any, count: int) -> None:
        self.arrays, self._count = arrays, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, k: Any) -> Any:
        return take(self.arrays, range(self._count)[k])


def _repeated(tree: Any, count: int) -> _Rows:
    return _Rows(jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree), count)


def lay_out(
    flt: MomentFilter,
    prior: Any,
    ts: Any,
    ys: Any,
    t0: Any,
    us: Any,
    noise: Any,
    padded: Callable[[int], int] = int,
    events: Any = None,
    known: Any = None,
) -> Recordings:
    """Check one recording or several, and pad them to `padded(longest)` rows."""
    if not isinstance(flt, MomentFilter):
        raise TypeError(f"`flt` is a {type(flt).__name__}; pass a `MomentFilter`.")
    if ys is None and events is None:
        raise TypeError("`ys` is None; pass the samples.")
    if ys is not None and flt.sensor is None:
        raise ValueError("This filter has no sensor; pass one to `MomentFilter`.")
    if is_traced((flt, prior, ts, ys, t0, us, noise, events, known)):
        raise TypeError(
            "`run_batch` and `fit` drive compiled programs from Python, so they cannot be traced. "
            "Inside `jit`, `vmap` or `grad`, use `jax.vmap` on `flt.run`."
        )
    logs = _event_lists(events)
    channels = flt.sensor.noise.size if isinstance(flt.sensor, Sensor) else int(flt.sensor is not None)
    several = logs is not None or _depth(ts) > 1 or _has_recordings(ys, np.shape(ts), channels)
    if several:
        if events is not None and logs is None:
            raise ValueError("`events` is for one recording, but there are several; pass a list with one for each.")
        ys = [None] * len(logs or ()) if ys is None else _items("ys", ys, None)
        events = [None] * len(ys) if logs is None else _items("events", logs, len(ys))
        ts = _items("ts", ts, len(ys)) if _depth(ts) > 1 else [ts] * len(ys)
        us, noise = _stepwise("us", us, ts), _stepwise("noise", noise, ts)
    else:
        ts, ys, us, noise, events = [ts], [ys], [us], [noise], [events]
    starts = _items("t0", t0, len(ys)) if several and _depth(t0) else [t0] * len(ys)
    priors, own_priors = _priors(prior, len(ys))
    columns, modes = (ts, ys, starts, us, noise, events), flt.system.modes()

    def one(k: int) -> Series:
        with _naming(k, several):
            return _series(modes, *(column[k] for column in columns))

    length = len(one(0).inputs.span)
    if logs is None and all(isinstance(column, _Rows) for column in (ys, us, noise)) and padded(length) == length:
        series, lengths = _as_they_are(one, *columns[:-1]), np.full(len(ys), length)
    else:
        series, lengths = _padded([one(k) for k in range(len(ys))], padded)
    stacked = priors.arrays if isinstance(priors, _Rows) else _stack("prior", priors)
    flt = floats_to_arrays(flt)
    given = read_known(known, Model(flt.system, flt.sensor, stacked))

    def model(k: int) -> tuple[MomentFilter, Prior]:
        return with_arrays(flt, floats_to_arrays(priors[k]), floats_to_arrays(take(given.arrays, k)))

    def check(k: int) -> None:
        with _naming(k, several):
            own, prior = model(k)
            own._series(prior, *(column[k] for column in columns))

    def explain(status: np.ndarray) -> None:
        # Probing the model takes longer than filtering, so only the suspects are probed.
        for k in np.flatnonzero(np.asarray(status) & (Status.BAD_PRIOR | Status.BAD_SYSTEM).value):
            check(int(k))

    for k in sorted({0, *(int(k) for array in given.arrays.values() for k in np.nonzero(np.isnan(array))[0][:1])}):
        check(k)
    return Recordings(model(0)[0], stacked, series, given, lengths, several, own_priors, explain)


def _as_they_are(one: Callable[[int], Series], ts: Any, ys: Any, starts: Any, us: Any, noise: Any) -> Series:
    """Lay out recordings that came as whole arrays, with no copy of what they share."""
    first, count = one(0), len(ys)
    times = first.inputs.start, first.inputs.span, first.valid
    times = _repeated(times, count).arrays
    if not (isinstance(ts, list) and isinstance(starts, list) and len({*map(id, ts)}) == len({*map(id, starts)}) == 1):
        times = jax.tree.map(np.array, times)
        for k in range(1, count):
            each = one(k)
            times[0][k], times[1][k], times[2][k] = each.inputs.start, each.inputs.span, each.valid
    dtype = first.inputs.span.dtype
    controls = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), us.arrays)
    return Series(Inputs(times[0], times[1], np.asarray(ys.arrays, dtype), controls, noise.arrays), times[2])  # pyright: ignore[reportArgumentType]


def _padded(series: list[Series], padded: Callable[[int], int]) -> tuple[Series, np.ndarray]:
    """Stack recordings of any lengths, and give those."""
    lengths = np.array([len(one.inputs.span) for one in series])
    series = [_pad(one, padded(int(lengths.max()))) for one in series]
    if logs := [one.events for one in series if one.events is not None]:
        most = padded(max(len(log.windows.centre) for log in logs))
        series = [one._replace(events=log.padded(most)) for one, log in zip(series, logs, strict=True)]
    return _stack("`ys`, `us`, `noise` or `events`", series), lengths


@contextlib.contextmanager
def _naming(k: int, several: bool) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        if not several:
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Recording {k}: {error}") from error


def _depth(value: Any) -> int:
    """Count the axes of an array, or of nested lists that may differ in length."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return np.ndim(value)


def _has_recordings(ys: Any, times: tuple[int, ...], channels: int) -> bool:
    """Tell whether the first axis of `ys` counts recordings that share one vector of times."""
    if _depth(ys) != 2:
        return _depth(ys) > 2
    width = len(ys[0]) if isinstance(ys, list | tuple) else np.shape(ys)[1]
    return channels == 1 and (width,) == times and not width == len(ys) == 1


def _event_lists(events: Any) -> list[Events] | None:
    """Give the events of each recording, if they are for several."""
    if isinstance(events, Events) and events.times.ndim == 2:
        return [
            jax.tree.map(lambda leaf, k=k: leaf[k] if leaf.ndim else leaf, events) for k in range(len(events.times))
        ]
    if isinstance(events, list | tuple) and not all(isinstance(one, Events) for one in events):
        raise TypeError("`events` holds something else than `Events`; pass `Events(times)` for each recording.")
    return list(events) if isinstance(events, list | tuple) else None


def _items(name: str, value: Any, count: int | None) -> Sequence[Any]:
    if isinstance(value, list | tuple):
        items = list(value)
    else:
        items = _Rows(array := np.atleast_1d(unmasked(value)), len(array))
    if not items:
        raise ValueError(f"`{name}` holds no recordings; pass at least one.")
    if count is not None and len(items) != count:
        raise ValueError(f"`{name}` is for {len(items)} recordings, but `ys` has {count}; give one for each.")
    return items


def _arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(unmasked(leaf)), tree, is_leaf=lambda node: isinstance(node, list))


def _stepwise(name: str, value: Any, ts: Sequence[Any]) -> Sequence[Any]:
    """Give each recording its part of an argument that has a row for each time."""
    count, length = len(ts), np.size(ts[0])
    if isinstance(value, list) and len(value) == count:
        first = jax.tree.leaves(_arrays(value[0]))
        if count != length or all(leaf.shape[:1] == (length,) for leaf in first):
            return value
    try:
        value = _arrays(value)
    except ValueError:
        return _items(name, value, count)
    if all(leaf.shape[:2] == (count, length) for leaf in jax.tree.leaves(value)):
        return _Rows(value, count)
    return _repeated(value, count)


def _priors(prior: Any, count: int) -> tuple[Sequence[Prior], bool]:
    own = isinstance(prior, list | tuple)
    priors = _items("prior", prior, count) if own else [prior]
    for one in priors:
        if not isinstance(one, Gaussian | MaxEntDensity):
            raise TypeError(
                f"`prior` holds a {type(one).__name__}; pass a `Gaussian` or a `MaxEntDensity`, or a list "
                "with one for each recording."
            )
    location = priors[0].mean if isinstance(priors[0], Gaussian) else priors[0].center
    if own or location.ndim != 2:
        return priors if own else _repeated(prior, count), own
    _items("prior", location, count)
    return _Rows(_arrays(prior), count), True


def _series(modes: Sequence[Mode], ts: Any, ys: Any, t0: Any, us: Any, noise: Any, events: Events | None) -> Series:
    """Lay one recording out on the host. Its times are subtracted in float64."""
    origin, spans, valid = map(np.asarray, host_intervals(ts, t0))
    us = jax.tree.map(lambda leaf: leaf.astype(spans.dtype), _arrays(us))
    ys = None if ys is None else as_numpy(ys, spans.dtype)
    inputs: Any = Inputs(origin, spans, ys, us, _arrays(checked_noise(noise)))  # pyright: ignore[reportArgumentType]
    for name, tree in {"ys": inputs.y, "us": inputs.control, "noise": inputs.noise}.items():
        for leaf in jax.tree.leaves(tree):
            if leaf.shape[:1] != spans.shape:
                raise ValueError(
                    f"`{name}` has shape {leaf.shape}, but there are {len(spans)} times; give one row for each."
                )
    return Series(inputs, valid, None if events is None else read_events(events, modes, origin, spans))  # pyright: ignore[reportArgumentType]


def _pad(series: Series, length: int) -> Series:
    """Append missing samples at the last time, which change neither the belief nor the likelihood."""
    inputs, count = series.inputs, len(series.inputs.span)
    if count == length:
        return series
    rows = np.minimum(np.arange(length), count - 1)
    span, y, control, noise = take((inputs.span, inputs.y, inputs.control, inputs.noise), rows)
    span[count:] = 0
    if y is not None:
        y[count:] = np.nan
    return series._replace(inputs=inputs._replace(span=span, y=y, control=control, noise=noise))


def _stack(what: str, trees: Sequence[Any]) -> Any:
    flat = [jax.tree.flatten(tree) for tree in trees]
    forms = [(structure, [np.shape(leaf) for leaf in leaves]) for leaves, structure in flat]
    for k, form in enumerate(forms):
        if form != forms[0]:
            raise ValueError(
                f"Recording {k}: its {what} differs in kind or in shape from that of recording 0; "
                "give all recordings the same states, channels and inputs."
            )
    return flat[0][1].unflatten(map(np.stack, zip(*(leaves for leaves, _ in flat), strict=True)))
