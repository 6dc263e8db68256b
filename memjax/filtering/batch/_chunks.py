"""Running a function on many rows: across devices or cores, in chunks that fit in memory."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from memjax._trees import take
from memjax.compiling._effort import Program
from memjax.compiling._store import kept

_AXIS = "recordings"
# The working memory of a chunk: this share of what a device has, or this many bytes if it does not say, as on a CPU.
_MEMORY_SHARE, _CHUNK_BYTES = 0.25, 2**28
# A CPU takes a chunk's rows one by one, so a chunk only saves Python's overhead. It has the largest of these sizes
# that leaves this many chunks for the cores to share. So batches of many sizes share a program, on any number of cores.
_CPU_CHUNKS, _LEAST_CHUNKS = (1, 8, 64), 8
# The programs that stay in memory.
_PROGRAMS = 64


class Plan(NamedTuple):
    """Where a batch runs, and how many recordings a device takes at a time."""

    devices: tuple[Any, ...]
    chunk_size: int


def plan(count: int, bytes_each: int, devices: Sequence[Any] | None, chunk_size: int | None) -> Plan:
    """Share out `count` recordings."""
    devices = jax.devices() if devices is None else devices
    if not (isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices)):
        raise TypeError(f"`devices` is {devices!r}; pass a list of one or more from `jax.devices()`.")
    if len(set(devices)) < len(devices):
        raise ValueError(f"`devices` is {devices!r}; name each device once.")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"`chunk_size` is {chunk_size!r}; use a positive integer.")
    devices = tuple(devices[:count] if _are_local(devices) else devices)
    share = -(-count // len(devices))
    if chunk_size is not None:
        return Plan(devices, min(int(chunk_size), share))
    most = max(1, _memory(devices) // bytes_each)
    if devices[0].platform == "cpu":
        return Plan(devices, max(size for size in _CPU_CHUNKS if size <= min(most, max(share // _LEAST_CHUNKS, 1))))
    # Equal chunks leave the least padding in the last one.
    return Plan(devices, -(-share // -(-share // most)))


def _are_local(devices: Sequence[Any]) -> bool:
    return all(device.process_index == jax.process_index() for device in devices)


def _memory(devices: Sequence[Any]) -> int:
    """Give the bytes that a chunk may take. Several processes must agree on them, so they ask no device."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in devices] if _are_local(devices) else [0]
    return min(int(_MEMORY_SHARE * limit) if limit else _CHUNK_BYTES for limit in limits)


def _cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_chunks(
    function: Callable[[Any, Any], Any],
    outline: Callable[[Any, Any], Any],
    shared: Any,
    batch: Any,
    plan: Plan,
    *,
    steps: int,
    whole: bool,
    notify: Callable[[int], Any] = int,
) -> Any:
    """Compute `function(shared, row)` for each row of the NumPy arrays in `batch`, and stack the results.

    One program is compiled for all chunks; the last one is filled up with copies of the last row. The results stay on
    an accelerator of this process, and are NumPy's otherwise.

    Args:
        function: A function of a module, so that its name tells it from all others.
        outline: A function of the same arguments, by which `kept` knows the program.
        shared: What all rows have in common.
        batch: The rows.
        plan: Where to compute.
        steps: The filter's steps in all rows, by which `Effort` counts the work.
        whole: Whether this counts as a whole job, or only as one of its many parts.
        notify: Gets the number of rows in each finished chunk.
    """
    # Lists of arrays pass to a program much sooner than nested modules do.
    (leaves, structure), (columns, form) = jax.tree.flatten(shared), jax.tree.flatten(batch)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    count, width = len(columns[0]), len(plan.devices) * plan.chunk_size
    on_cpu, local = plan.devices[0].platform == "cpu", _are_local(plan.devices)
    alone = plan.devices == (jax.local_devices()[0],)

    def place(tree: Any, *axes: str) -> Any:
        if alone:
            return tree
        sharding = NamedSharding(Mesh(np.array(plan.devices), (_AXIS,)), PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__), tree
        )

    def chunk(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + width), count - 1)
        return place([column[rows] for column in columns], _AXIS)

    arrays = place(arrays)
    arguments = arrays, chunk(0)
    static = function, constants, (structure, form)
    slot = _slot(*static, plan, tuple(map(jax.typeof, jax.tree.leaves(arguments))), repr(jax.config.values))
    if not slot:
        traced = functools.partial(_chunk, *static, plan)
        if alone:
            one = functools.partial(_row, outline, *static[1:])
            traced = kept(traced, lambda arrays, rows: one(arrays, take(rows, 0)), function.__name__, *arguments)
        slot.append(Program(traced, arguments, on_cpu=on_cpu))
    program, x64 = slot[0].compiled(steps, whole=whole), jax.config.values["jax_enable_x64"]

    def compute(start: int) -> Any:
        # The caller's precision may hold in its own thread only.
        with jax.enable_x64(x64):
            part = jax.block_until_ready(program(arrays, chunk(start)))
            if not local:
                return multihost_utils.process_allgather(part, tiled=True)
            return jax.tree.map(np.asarray, part) if on_cpu else jax.device_put(part, plan.devices[0])

    starts = range(0, count, width)
    workers = min(_cores(), len(starts)) if on_cpu and len(plan.devices) == 1 else 1
    pool = ThreadPoolExecutor(workers)
    try:
        parts = (pool.map if workers > 1 else map)(compute, starts)
        return _joined(parts, count, width, notify)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.lru_cache(_PROGRAMS)
def _slot(*_: Any) -> list[Program]:
    """Give the place of the one program that the arguments describe."""
    return []


def _joined(parts: Iterator[Any], count: int, width: int, notify: Callable[[int], Any]) -> Any:
    """Join the chunks' results, without the rows that filled the last one up."""
    columns, structure = [], None
    for k, part in enumerate(parts):
        leaves, structure = jax.tree.flatten(part)
        columns = columns or [np.empty((count, *x.shape[1:]), x.dtype) if _on_host(x) else [] for x in leaves]
        rows = min(width, count - k * width)
        for column, leaf in zip(columns, leaves, strict=True):
            if isinstance(column, list):
                column.append(leaf[:rows])
            else:
                column[k * width : k * width + rows] = leaf[:rows]
        notify(rows)
    return jax.tree.unflatten(structure, [each if _on_host(each) else jnp.concatenate(each) for each in columns])  # pyright: ignore[reportArgumentType]


def _on_host(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def _row(function: Callable, constants: tuple, structures: Any, arrays: Any, row: Any) -> Any:
    shared = structures[0].unflatten([b if a is None else a for a, b in zip(arrays, constants, strict=True)])
    return function(shared, structures[1].unflatten(row))


def _chunk(function: Callable, constants: tuple, structures: Any, plan: Plan, arrays: Any, rows: Any) -> Any:
    def on_device(arrays: Any, rows: Any) -> Any:
        one = functools.partial(_row, function, constants, structures, arrays)
        if plan.chunk_size > 1:
            return jax.vmap(one)(rows)
        # Outside `vmap`, a branch that is not taken costs nothing.
        return jax.tree.map(lambda leaf: leaf[None], one(take(rows, 0)))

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
