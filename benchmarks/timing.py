"""How long a user waits, and what gradients cost."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from benchmarks import metrics
from benchmarks.harness import Filter, memory, ours, problem, row, run_study, start
from benchmarks.peers.tuned import differentiable_filter
from benchmarks.scenarios import SCENARIOS

_ROOT = Path(__file__).parents[1]
_PATIENCE = 300  # seconds, after which a task is given up

_TIMED = "import time\n{setup}\nstart = time.perf_counter()\n{work}\nprint(time.perf_counter() - start)"
_BALL = """
import jax, numpy as np, memjax as mj
jax.config.update("jax_enable_x64", True)
ball = mj.BouncingBall(restitution=0.8, drag=0.1, diffusion=0.3)
sensor = mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.05))
prior, ts = mj.Gaussian([1.5, 0.0], np.diag([0.1, 0.2]) ** 2), np.arange(1, 51) / 20
ys = 1.5 * 0.5**ts * np.abs(np.cos(3 * ts))
def log_likelihood(theta):
    ball = mj.BouncingBall(restitution=theta[0], drag=theta[1], diffusion=theta[2])
    return mj.MomentFilter(ball, sensor).run(prior, ts, ys, t0=0.0).log_likelihood
theta, flt = np.array([0.8, 0.1, 0.3]), mj.MomentFilter(ball, sensor)
"""
_HOCKEY = f"""
import jax, memjax as mj, numpy as np, sys
jax.config.update("jax_enable_x64", True)
sys.path.insert(0, {str(_ROOT)!r})
from benchmarks.zoo import CASES
system, sensor, prior, ts, t0 = CASES["hockey"].scenario()
ys = np.full((len(ts), 2), 0.3)
"""
_LOOP = """
def step(belief, y):
    return flt.update(flt.predict(belief, 0.05).belief, y).belief
step, first = {wrapper}(step), flt.init(prior).belief
def loop():
    belief = first
    for y in ys:
        belief = step(belief, y)
    jax.block_until_ready(belief)
loop()
"""
_TWENTY = "for _ in range(20): loop()"
_TASKS = {
    "import JAX and Equinox": ("", "import jax, equinox"),
    "import memjax": ("", "import memjax"),
    "import memjax with its filter": ("", "from memjax import MomentFilter"),
    "memjax --help": (
        "import subprocess, sys",
        "subprocess.run([sys.executable, '-m', 'memjax', '--help'], check=True, capture_output=True)",
    ),
    "first run of the ball": (_BALL, "jax.block_until_ready(flt.run(prior, ts, ys, t0=0.0))"),
    "first value and gradient": (_BALL, "jax.block_until_ready(jax.jit(jax.value_and_grad(log_likelihood))(theta))"),
    "first Hessian": (_BALL, "jax.block_until_ready(jax.jit(jax.hessian(log_likelihood))(theta))"),
    "first smoothing": (_BALL, "jax.block_until_ready(flt.smooth(prior, ts, ys, t0=0.0))"),
    "first run of hockey": (
        _HOCKEY,
        "jax.block_until_ready(mj.MomentFilter(system, sensor).run(prior, ts, ys, t0=t0))",
    ),
    "1,000 online steps": (_BALL + _LOOP.format(wrapper=""), _TWENTY),
    "1,000 online steps, each under jit": (_BALL + _LOOP.format(wrapper="jax.jit"), _TWENTY),
}
_QUICK_TASKS = 5
_SAMPLES = 250
# For each system: its true values, the samples in a unit of time, and the parameter that the table shows.
_SYSTEMS = {
    "BouncingBall": ({"restitution": 0.9, "drag": 0.3, "diffusion": 0.05, "noise": 0.002}, 80, "restitution"),
    "Thermostat": ({"diffusion": 0.2, "noise": 0.05}, 15, "high"),
    "LaggedThermostat": ({"diffusion": 0.2, "wander": 0.1, "noise": 0.02}, 10, "lag"),
    "Neuron": ({"diffusion": 0.1, "noise": 0.01}, 30, "threshold"),
}
_THETA = np.array([0.8, 0.1, 0.15])
_PARTICLES = (1000, 4000, 16_000, 64_000, 256_000)
# The reference gradient is the mean of this many of the largest filter's, of which one alone is too noisy.
_REPEATS = 16


def _python(
    arguments: list[str], folder: str, cache: str, checkout: Path = _ROOT, timeout: float | None = None
) -> tuple[str, float, float]:
    """Run Python in a new process. Return its output, the seconds it took and its processor seconds."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": str(Path(folder, cache))}
    before, began = os.times(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True, timeout=timeout
    )
    seconds, after = time.perf_counter() - began, os.times()
    if done.returncode:
        raise SystemExit(done.stderr)
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    return done.stdout, seconds, busy


def _seconds(setup: str, work: str, checkout: Path) -> float | None:
    """Time `work`, or give `None` if it takes too long."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return float(
                _python(["-c", _TIMED.format(setup=setup, work=work)], folder, "cache", checkout, _PATIENCE)[0]
            )
        except subprocess.TimeoutExpired:
            return None


def waiting(argv: Sequence[str]) -> None:
    """Imports, first calls and a Python loop. Each is timed in a new process, with no cache."""
    options = start(
        waiting.__doc__,
        runs=None,
        argv=argv,
        against={"type": Path, "help": "another checkout of memjax, on which the same code runs too"},
        tasks={"nargs": "+", "default": [""], "help": "words in the names of the tasks to run"},
    )
    if options.against and not (options.against / "memjax").is_dir():
        raise SystemExit(f"{options.against} has no folder memjax")
    row("task", "seconds", *(("the other checkout", "ratio") if options.against else ()), header=True)
    for label, task in list(_TASKS.items())[: _QUICK_TASKS if options.quick else None]:
        if any(word in label for word in options.tasks):
            times = [_seconds(*task, checkout) for checkout in (_ROOT, options.against) if checkout]
            ratio = [times[0] / times[1] if times[0] and times[1] else None] if options.against else []
            row(label, *(f"over {_PATIENCE}" if each is None else each for each in times), *ratio)


def _time_command(name: str, folder: str) -> None:
    """Print a row for each cache. The warm fit is of another file than the cold one."""
    truth, rate, shown = _SYSTEMS["BouncingBall" if name == "demo" else name]
    for seed, cache in enumerate(("cold", "warm")):
        command = ["demo", f"--seed={seed}"]
        if name != "demo":
            track = [f"--rate={rate}", f"--duration={(_SAMPLES - 1) / rate}", f"--seed={seed}", "--output=track.csv"]
            settings = [f"--system={name}", *(f"--set={key}={value}" for key, value in truth.items())]
            _python(["-m", "memjax", "simulate", *settings, *track], folder, "simulate")
            command = ["fit", "track.csv", f"--system={name}"]
        output, seconds, busy = _python(["-m", "memjax", *command, "--json"], folder, name)
        report = json.loads(output)
        found = report["parameters"][shown]
        estimate = f"{shown} {found['value']:.4f} +- {found['stderr'] or float('inf'):.4f}"
        verdict = "" if report["converged"] else ", not converged"
        row(name, cache, seconds, busy, estimate + verdict)


def commands(argv: Sequence[str]) -> None:
    """`memjax fit` on tracks of 250 samples, and `memjax demo`, with a cold and a warm compile cache."""
    options = start(commands.__doc__, (*_SYSTEMS, "demo"), None, argv=argv)
    row("command", "cache", "seconds", "processor seconds", "estimate", header=True)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.scenarios:
            _time_command(name, folder)


def _log_likelihood(function: Filter) -> Callable[..., Any]:
    """Make the log-likelihood a function of the restitution, the drag and the diffusion."""
    system, sensor, prior, *_ = SCENARIOS["camera"]()

    def log_likelihood(theta: Any, ts: Any, ys: Any, key: Any) -> Any:
        changed = eqx.tree_at(lambda s: (s.restitution, s.drag, s.diffusion), system, tuple(theta))
        return function(changed, sensor, prior, ts, ys, key=key, t0=0.0).log_likelihood

    return log_likelihood


def _costs() -> None:
    # An elastic ball with no drag goes on bouncing, so that a longer recording is more of the same work.
    system, sensor, prior, ts, _ = scenario = SCENARIOS["camera"]()
    system, theta = (
        eqx.tree_at(lambda s: (s.restitution, s.drag), system, (0.999, 0.0)),
        np.array([0.999, 0, 0.15]),
    )
    ts, key = ts[0] * np.arange(1, 1001), jax.random.key(0)
    long = np.asarray(scenario._replace(system=system, sensor=sensor, prior=prior, ts=ts).simulate(1).ys)[0]
    ys = np.asarray(scenario._replace(system=system, ts=ts[:100]).simulate(1024).ys)
    fast, grid = _log_likelihood(ours()), _log_likelihood(ours(method="grid"))
    both = jax.value_and_grad(fast)
    batched = jax.vmap(both, (None, None, 0, None))
    row("program", "runs", "samples", "us a measurement", "compile s", "memory MB", header=True)
    for label, function, samples in [
        ("value", fast, ys[0]),
        ("value", fast, long),
        ("value and gradient", both, ys[0]),
        ("value and gradient", both, long),
        ("value and gradient, vmap", batched, ys[:102]),
        ("value and gradient, vmap", batched, ys),
        ("grid, value", grid, ys[0]),
        ("grid, value and gradient", jax.value_and_grad(grid), ys[0]),
    ]:
        count = samples.shape[-1]
        timing = metrics.timed(function, theta, ts[:count], samples, key)
        microseconds = 1e6 * timing.warm_seconds / samples.size
        row(
            label,
            samples.size // count,
            count,
            microseconds,
            timing.compile_seconds,
            memory(timing.compiled) / 1e6,
        )


def _gradients(runs: int) -> None:
    case = problem("camera", 20)
    keys = jax.random.split(jax.random.key(3), (1 + _REPEATS, runs))

    def gradients(function: Filter, keys: Any) -> tuple[np.ndarray, float]:
        """Give each run's gradient, averaged over the rows of `keys`, and the time for one."""
        arguments = [jax.device_put((_THETA, case.scenario.ts, ys)) for ys in case.ys[:runs]]
        # Forward mode is the faster for the particle filter, with three parameters.
        derivative = jax.jacfwd if isinstance(function, functools.partial) else jax.grad
        timing = metrics.timed(derivative(_log_likelihood(function)), *arguments[0], keys[0, 0], seconds=0.2)
        found = [[timing.compiled(*run, key) for run, key in zip(arguments, some, strict=True)] for some in keys]
        return np.mean(found, 0), 1e6 * timing.warm_seconds / case.ys.shape[1]

    rivals = {f"{n:,} particles": functools.partial(differentiable_filter, particles=n) for n in _PARTICLES}
    exact = gradients(functools.partial(differentiable_filter, particles=_PARTICLES[-1]), keys[1:])[0]
    row("gradient", "relative RMS error, in the worst parameter", "us a measurement", header=True)
    for label, function in ({"memjax": ours()} | rivals).items():
        found, microseconds = gradients(function, keys[:1])
        row(label, float(np.max(np.sqrt(np.mean((found - exact) ** 2, 0) / np.mean(exact**2, 0)))), microseconds)


def scaling(argv: Sequence[str]) -> None:
    """The cost of gradients and batches, and a differentiable particle filter's gradient beside ours, on `camera`."""
    runs = start(scaling.__doc__, runs=5, argv=argv).runs
    _costs()
    print()
    _gradients(runs)


if __name__ == "__main__":
    run_study(__doc__, waiting, commands, scaling)
