"""Batches on an accelerator: their speed on the device that JAX finds, and what they would ask of an H100."""

import functools
import math
import re
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import memjax as mj
from benchmarks import metrics
from benchmarks.harness import BALLS, Filter, build, particle_peer, reference_estimate, row, run_study, start
from benchmarks.scenarios import Scenario
from benchmarks.zoo import CASES

_KEPT = ("mean", "cov", "log_likelihood", "substeps")
_COMPARED = 8  # runs that are held to a reference
# The particles of all runs that move at once: enough to fill a GPU, and on a CPU few enough for its cache.
_AT_ONCE, _AT_ONCE_ON_CPU = 2**24, 2**12
_TIMED_SECONDS = 1.5

_H100 = {  # NVIDIA's figures for the H100 SXM
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _H100.items())} "
    'cuda_compute_capability { major: 9 } } platform_name: "CUDA" dnn_version_info { major: 9 minor: 22 } '
    'runtime_version { major: 13 } device_description_str: "H100"'
)
# An axis of this length in the compiled program is taken to be that of the samples.
_SAMPLES = 30
_NO_KERNEL = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}
_INSTRUCTION = re.compile(
    r"\s*(?:ROOT )?%(?P<name>\S+) = (?P<shape>\(.*?\)|\S+) (?P<op>[\w-]+)\((?P<operands>[^)]*)\)(?P<rest>.*)"
)
_CALLED = re.compile(r"(?:body|to_apply|true_computation|false_computation|branch_computations)=\{?([^}=]*)")
_NAME = re.compile(r"%([^\s,}]+)")


def useful_shares(substeps: np.ndarray) -> tuple[float, float]:
    """Give the useful share of substeps, by run and time, if runs wait at each sample and if only at the end."""
    totals = substeps.sum(1)
    return float(totals.mean() / substeps.max(0).sum()), float(totals.mean() / totals.max())


def _particle_batch(peer: Filter, scenario: Scenario, particles: int) -> Any:
    """Make a function that filters a batch of samples, with as many runs at a time as suit the device."""
    at_once = _AT_ONCE_ON_CPU if jax.default_backend() == "cpu" else _AT_ONCE

    @jax.jit
    def batch(model: Any, ys: Any) -> Any:
        def each(run: Any) -> Any:
            return peer(*model, run[0], key=run[1], t0=scenario.t0, particles=particles)

        keys = jax.random.split(jax.random.key(2), len(ys))
        return jax.lax.map(each, (ys, keys), batch_size=min(max(at_once // particles, 1), len(ys)))

    return functools.partial(batch, scenario[:4])


def throughput(argv: Sequence[str]) -> None:
    """Samples a second of `run_batch`, beside a bootstrap particle filter in JAX on the same device.

    Both start from samples in the host's memory. The distance is that of the first runs from a large particle filter.
    On a GPU a loop turns until the slowest run is done. The filter's runs wait only at the end, so their useful share
    is their substeps over the slowest run's. A reverse pass waits at each sample. On a CPU, `run_batch` takes every
    core and the particles may not, so use `benchmarks.compare` there.
    """
    options = start(
        throughput.__doc__,
        BALLS[:1],
        16_384,
        argv=argv,
        others=(*BALLS[1:], *CASES),
        pinned=False,
        float32="in place of float64",
        particles={"type": int, "nargs": "+", "default": [250, 1000, 4000], "help": "the numbers to try"},
    )
    costs = ("samples a second", "first call s", "distance", "runs not ok")
    shares = ("substeps", "useful, waiting at each sample", "useful, waiting at the end")
    row("case", "filter", *costs, *shares, header=True)
    for name in options.scenarios:
        ys = np.asarray(build(name).simulate(options.runs).ys)
        reference = reference_estimate(name, ys[:_COMPARED], 1)
        with jax.enable_x64(not options.float32):
            system, sensor, prior, ts, t0 = scenario = build(name)
            flt = mj.MomentFilter(system, sensor)
            own = functools.partial(mj.run_batch, flt, prior, ts, t0=t0, devices=jax.devices()[:1], keep=_KEPT)
            peers = {f"{n:,} particles": _particle_batch(particle_peer(name), scenario, n) for n in options.particles}
            for label, function in ({"memjax": own} | peers).items():
                first, _ = metrics.fastest(function, ys, seconds=0)
                seconds, found = metrics.fastest(function, ys, seconds=_TIMED_SECONDS)
                distance = metrics.distances(found.mean[:_COMPARED], reference.mean, reference.cov).max()
                substeps = np.asarray(found.substeps) if function is own else None
                work = [None] * 3 if substeps is None else [float(substeps.mean()), *useful_shares(substeps)]
                row(name, label, len(ys) * len(ts) / seconds, first, distance, int(np.sum(~found.ok)), *work)


def _bytes(shape: str) -> int:
    """Give the size of an array or a tuple, from its type as HLO prints it."""
    return sum(
        math.prod(map(int, filter(None, axes.split(",")))) * (int(bits) // 8 if bits else 1)
        for bits, axes in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    )


def turn_cost(text: str) -> Counter[str]:
    """Count the kernels, matrix products, inner loops and bytes moved in the largest loop of a compiled program.

    An inner loop counts once, and so does each side of a choice.
    """
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    computations = {name: list(filter(None, map(_INSTRUCTION.match, body.splitlines()))) for name, body in blocks}

    def cost(name: str) -> Counter[str]:
        total, sizes = Counter[str](), {line["name"]: _bytes(line["shape"]) for line in computations[name]}
        for line in computations[name]:
            if line["op"] in ("while", "conditional", "call"):
                for inner in _NAME.findall(" ".join(_CALLED.findall(line["rest"]))):
                    total += cost(inner)
                total["loops"] += line["op"] == "while"
            elif line["op"] not in _NO_KERNEL:
                total["kernels"] += 1
                total["products"] += "gemm" in line["rest"] or "cublas" in line["rest"]
                moved = [sizes[line["name"]], *(sizes.get(each, 0) for each in _NAME.findall(line["operands"]))]
                # The inputs and results of all samples are only sliced or updated in place.
                whole = re.search(rf"\[(?:[\d,]*,)?{_SAMPLES}[,\]]", line["shape"]) or "dynamic" in line["name"]
                total["bytes"] += 2 * min(moved) if whole else sum(moved)
        return total

    return max(map(cost, re.findall(r"body=%([^\s,]+)", text)), key=lambda total: total["kernels"])


def _compile_for(device: Any, name: str, runs: int, gradient: bool) -> Any:
    system, sensor, prior, ts, t0 = build(name)
    shape = (runs, _SAMPLES, *sensor.noise.std.shape)

    (first, *others), structure = jax.tree.flatten(system)

    def value(first: Any, ys: Any) -> Any:
        flt = mj.MomentFilter(structure.unflatten([first, *others]), sensor)
        result = flt.run(prior, ts[0] * np.arange(1, _SAMPLES + 1), ys, t0=t0)
        return result.log_likelihood, (result.mean, result.ok)

    run = functools.partial(jax.value_and_grad(value, has_aux=True) if gradient else value, first)

    ys = jax.ShapeDtypeStruct(shape, float, sharding=jax.sharding.SingleDeviceSharding(device))
    return jax.jit(jax.vmap(run)).lower(ys).compile({"xla_gpu_autotune_level": "0"})


def kernels(argv: Sequence[str]) -> None:
    """The kernels and bytes in one turn of a batch's main loop on an H100, counted with no device.

    XLA's own GPU compiler runs, so this needs JAX's plugin for CUDA 13. Nothing is executed, and no time is measured.
    """
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    shown = ("camera", "hockey", "rod")
    others = [name for name in (*BALLS, *CASES) if name not in shown]
    gradient = "count the gradient in the first parameter"
    options = start(kernels.__doc__, shown, 16_384, argv=argv, others=others, pinned=False, gradient=gradient)
    try:
        device = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1").devices[0]
    except RuntimeError as error:
        raise SystemExit(f'The GPU compiler is missing; run `pip install "jax[cuda13]"`. JAX says: {error}') from None
    counts = ("kernels", "matrix products", "inner loops", "kB moved for a run", "kB of scratch for a run")
    row("case", *counts, "compile s", header=True)
    for name in options.scenarios:
        began = time.process_time()
        program = _compile_for(device, name, options.runs, options.gradient)
        seconds, turn = time.process_time() - began, turn_cost(program.as_text())
        sizes = (size / options.runs / 1e3 for size in (turn["bytes"], program.memory_analysis().temp_size_in_bytes))
        row(name, turn["kernels"], turn["products"], turn["loops"], *sizes, seconds)


if __name__ == "__main__":
    run_study(__doc__, throughput, kernels)
