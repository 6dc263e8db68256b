"""Many recordings at once: laying them out, and mapping over them in chunks across devices."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from memjax._arrays import is_traced
from memjax._status import Status
from memjax.compiling._store import kept
from memjax.filtering._engine import Inputs
from memjax.filtering._filter import MomentFilter, Series, _run
from memjax.filtering._grid import Grid
from memjax.filtering._result import Result
from memjax.maxent._density import MaxEntDensity
from memjax.systems._noise import Noise
from memjax.systems._prior import Gaussian, Prior
from memjax.systems._times import intervals

_AXIS = "recordings"
# The working memory that a chunk may take on one device.
_CHUNK_BYTES = 2**30


class Recordings(NamedTuple):
    """Checked recordings as NumPy arrays with a leading axis, padded to one length."""

    priors: Prior
    series: Series
    lengths: np.ndarray
    several: bool
    """Whether the caller gave an axis or a list of recordings."""
    own_priors: bool
    """Whether each recording came with a prior of its own."""
    explain: Callable[[np.ndarray], None]
    """Given each step's status, raise the error that `run` has for a recording's known bad input."""

    def seen(self) -> np.ndarray:
        """Tell, by recording, time and channel, which samples are there."""
        inputs = self.series.inputs
        return np.isfinite(np.asarray(inputs.y)).reshape(*inputs.span.shape, -1)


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
) -> Result:
    """Filter many recordings, across devices and in chunks that fit in memory.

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
        chunk_size: How many recordings a device takes at a time. By default, what fits in about 1 GiB.

    Returns:
        The result of `run`, with a leading axis of recordings.
    """
    data = lay_out(flt, prior, ts, ys, t0, us, noise)
    if not data.several:
        raise ValueError(
            f"`ys` has shape {np.shape(ys)}, which is one recording; add a leading axis of recordings, "
            "or call `flt.run`."
        )
    result = map_chunks(_filter_one, flt, (data.priors, data.series), plan(flt, data, devices, chunk_size))
    data.explain(result.status)
    return jax.device_put(result)


def _filter_one(flt: MomentFilter, recording: tuple[Prior, Series]) -> Result:
    return _run(flt, *recording)


def lay_out(
    flt: MomentFilter,
    prior: Any,
    ts: Any,
    ys: Any,
    t0: Any,
    us: Any,
    noise: Any,
    padded: Callable[[int], int] = int,
) -> Recordings:
    """Check one recording or several, and pad them to `padded(longest)` rows."""
    if not isinstance(flt, MomentFilter):
        raise TypeError(f"`flt` is a {type(flt).__name__}; pass a `MomentFilter`.")
    if flt.sensor is None:
        raise ValueError("This filter has no sensor; pass one to `MomentFilter`.")
    if ys is None:
        raise TypeError("`ys` is None; pass the samples.")
    if is_traced((flt, prior, ts, ys, t0, us, noise)):
        raise TypeError(
            "`run_batch` and `fit` drive compiled programs from Python, so they cannot be traced. "
            "Inside `jit`, `vmap` or `grad`, use `jax.vmap` on `flt.run`."
        )
    several = _depth(ts) > 1 or _has_recordings(ys, np.shape(ts), flt.sensor.noise.size)
    if several:
        ys = _items("ys", ys, None)
        ts = _items("ts", ts, len(ys)) if _depth(ts) > 1 else [ts] * len(ys)
        us, noise = _stepwise("us", us, ts), _stepwise("noise", noise, ts)
    else:
        ts, ys, us, noise = [ts], [ys], [us], [noise]
    starts = _items("t0", t0, len(ys)) if several and _depth(t0) else [t0] * len(ys)
    priors, own_priors = _priors(prior, len(ys))
    rows = list(zip(priors, ts, ys, starts, us, noise, strict=True))

    series = []
    for k, row in enumerate(rows):
        with _naming(k, several):
            series.append(_series(*row[1:]))
    lengths = np.array([len(one.inputs.span) for one in series])
    series = [_pad(one, padded(int(lengths.max()))) for one in series]

    def check(k: int) -> None:
        with _naming(k, several):
            flt._series(*rows[k])

    def explain(status: np.ndarray) -> None:
        # Probing the model takes longer than filtering, so only the suspects are probed.
        suspect = np.asarray(status)[:, 0] & (Status.BAD_PRIOR | Status.BAD_SYSTEM).value
        for k in np.flatnonzero(suspect):
            check(int(k))

    check(0)
    return Recordings(
        _stack("prior", priors),
        _stack("`ys`, `us` or `noise`", series),
        lengths,
        several,
        own_priors,
        explain,
    )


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


def _items(name: str, value: Any, count: int | None) -> list[Any]:
    items = list(value if isinstance(value, list | tuple) else np.atleast_1d(value))
    if not items:
        raise ValueError(f"`{name}` holds no recordings; pass at least one.")
    if count is not None and len(items) != count:
        raise ValueError(f"`{name}` is for {len(items)} recordings, but `ys` has {count}; give one for each.")
    return items


def _arrays(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree, is_leaf=lambda node: isinstance(node, list))


def _stepwise(name: str, value: Any, ts: list[Any]) -> list[Any]:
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
        return [_take(value, k) for k in range(count)]
    return [value] * count


def _priors(prior: Any, count: int) -> tuple[list[Prior], bool]:
    own = isinstance(prior, list | tuple)
    priors = _items("prior", prior, count) if own else [prior] * count
    for one in priors:
        if not isinstance(one, Gaussian | MaxEntDensity):
            raise TypeError(
                f"`prior` holds a {type(one).__name__}; pass a `Gaussian` or a `MaxEntDensity`, or a list "
                "with one for each recording."
            )
    location = priors[0].mean if isinstance(priors[0], Gaussian) else priors[0].center
    if not own and location.ndim == 2:
        stacked = _arrays(prior)
        return _priors([_take(stacked, k) for k in range(len(location))], count)
    return priors, own


def _series(ts: Any, ys: Any, t0: Any, us: Any, noise: Any) -> Series:
    """Lay one recording out on the host. Its times are subtracted in float64."""
    if not isinstance(noise, Noise | None):
        raise TypeError(f"`noise` is a {type(noise).__name__}; pass a `Noise` with a row for each time.")
    origin, spans, valid = map(np.asarray, intervals(ts, t0))
    us = jax.tree.map(lambda leaf: leaf.astype(spans.dtype), _arrays(us))
    inputs: Any = Inputs(origin, spans, np.asarray(ys, spans.dtype), us, _arrays(noise))  # pyright: ignore[reportArgumentType]
    for name, tree in {"ys": inputs.y, "us": inputs.control, "noise": inputs.noise}.items():
        for leaf in jax.tree.leaves(tree):
            if leaf.shape[:1] != spans.shape:
                raise ValueError(
                    f"`{name}` has shape {leaf.shape}, but there are {len(spans)} times; give one row for each."
                )
    return Series(inputs, valid)  # pyright: ignore[reportArgumentType]


def _pad(series: Series, length: int) -> Series:
    """Append missing samples at the last time, which change neither the belief nor the likelihood."""
    inputs, count = series.inputs, len(series.inputs.span)
    if count == length:
        return series
    rows = np.minimum(np.arange(length), count - 1)
    span, y, control, noise = _take((inputs.span, inputs.y, inputs.control, inputs.noise), rows)
    span[count:], y[count:] = 0, np.nan
    return series._replace(inputs=inputs._replace(span=span, y=y, control=control, noise=noise))


def _stack(what: str, trees: list[Any]) -> Any:
    flat = [jax.tree.flatten(tree) for tree in trees]
    forms = [(structure, [np.shape(leaf) for leaf in leaves]) for leaves, structure in flat]
    for k, form in enumerate(forms):
        if form != forms[0]:
            raise ValueError(
                f"Recording {k}: its {what} differs in kind or in shape from that of recording 0; "
                "give all recordings the same states, channels and inputs."
            )
    return flat[0][1].unflatten(map(np.stack, zip(*(leaves for leaves, _ in flat), strict=True)))


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


class Plan(NamedTuple):
    """Where a batch runs, and how many recordings a device takes at a time."""

    devices: tuple[Any, ...]
    chunk_size: int


def plan(
    flt: MomentFilter, data: Recordings, devices: Sequence[Any] | None, chunk_size: int | None, cost: int = 1
) -> Plan:
    """Share out a batch whose work needs `cost` times the memory of filtering it."""
    devices = jax.devices() if devices is None else devices
    if not (isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices)):
        raise TypeError(f"`devices` is {devices!r}; pass a list of one or more from `jax.devices()`.")
    if len(set(devices)) < len(devices):
        raise ValueError(f"`devices` is {devices!r}; name each device once.")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"`chunk_size` is {chunk_size!r}; use a positive integer.")
    count = len(data.lengths)
    if all(device.process_index == jax.process_index() for device in devices):
        devices = devices[:count]
    share = -(-count // len(devices))
    if chunk_size is not None:
        return Plan(tuple(devices), min(int(chunk_size), share))
    most = max(1, _CHUNK_BYTES // (cost * _bytes_each(flt, data)))
    # Equal chunks leave the least padding in the last one.
    return Plan(tuple(devices), -(-share // -(-share // most)))


def _bytes_each(flt: MomentFilter, data: Recordings) -> int:
    """Estimate the memory that filtering one recording takes: its results, and a substep's tables."""
    size, length = len(_take(data.priors, 0).mean), data.series.inputs.span.shape[1]
    method = flt._method(size)
    nodes = method.nodes**size if isinstance(method, Grid) else 64
    sheet = (size + 1) ** flt.order * len(flt.system.modes()) * flt.sheets
    return sheet * (4 * length + 12 * nodes) * data.series.inputs.span.itemsize


def map_chunks(function: Callable[[Any, Any], Any], shared: Any, batch: Any, plan: Plan) -> Any:
    """Compute `function(shared, row)` for each row of the NumPy arrays in `batch`, and stack the results.

    One program is compiled for all chunks; the last one is filled up with copies of the last row.
    """
    count, width = len(jax.tree.leaves(batch)[0]), len(plan.devices) * plan.chunk_size
    arrays, rest = eqx.partition(shared, eqx.is_array)
    constants, structure = jax.tree.flatten(rest)
    program = functools.partial(_chunk, function, tuple(constants), structure, plan)
    mesh = Mesh(np.array(plan.devices), (_AXIS,))
    local = all(device.process_index == jax.process_index() for device in plan.devices)

    alone = plan.devices == (jax.local_devices()[0],)
    if alone:
        description = (function.__module__, function.__qualname__, constants, structure)
        program = kept(program, description, (arrays, _take(batch, np.zeros(width, int))))

    def place(tree: Any, *axes: str) -> Any:
        if alone:
            return tree
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__),
            tree,
        )

    def fetch(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        leaves = leaves if local else multihost_utils.process_allgather(leaves, tiled=True)
        return structure, [np.asarray(leaf) for leaf in leaves]

    arrays, parts = place(arrays), []
    for start in range(0, count, width):
        rows = np.minimum(np.arange(start, start + width), count - 1)
        parts.append(fetch(program(arrays, place(_take(batch, rows), _AXIS))))
    columns = zip(*(leaves for _, leaves in parts), strict=True)
    return parts[0][0].unflatten([np.concatenate(column)[:count] for column in columns])


@functools.partial(jax.jit, static_argnums=range(4))
def _chunk(function: Callable, constants: tuple, structure: Any, plan: Plan, arrays: Any, rows: Any) -> Any:
    def on_device(arrays: Any, rows: Any) -> Any:
        one = functools.partial(function, eqx.combine(arrays, structure.unflatten(constants)))
        if plan.chunk_size > 1:
            return jax.vmap(one)(rows)
        # Outside `vmap`, a branch that is not taken costs nothing.
        return jax.tree.map(lambda leaf: leaf[None], one(_take(rows, 0)))

    if len(plan.devices) == 1:
        return on_device(arrays, rows)
    # With `vmap` inside `shard_map`, each device's loops end on their own and nothing is communicated.
    return jax.shard_map(
        on_device,
        mesh=Mesh(np.array(plan.devices), (_AXIS,)),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(arrays, rows)
