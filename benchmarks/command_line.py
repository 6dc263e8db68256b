"""Time `memjax fit` on a track of 300 samples, and `memjax demo`, with a cold and a warm compile cache.

Run it as `python -m benchmarks.command_line`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_BALL = {"restitution": 0.9, "drag": 0.3, "diffusion": 0.05, "noise": 0.002}


def run(arguments: list[str], folder: str, cache: str) -> tuple[str, float, float]:
    """Run the command in a new process. Return its output, the seconds it took and its processor seconds."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "memjax", *arguments],
        cwd=folder,
        env=environment | {"XDG_CACHE_HOME": str(Path(folder, cache))},
        capture_output=True,
        text=True,
    )
    seconds, after = time.perf_counter() - start, os.times()
    if done.returncode:
        raise SystemExit(done.stderr)
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    return done.stdout, seconds, busy


def main() -> None:
    """Print a row for each command and cache. The warm fit is of another file than the cold one."""
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"--set={name}={value}" for name, value in _BALL.items()]
        for seed in (0, 1):
            track = ["--rate=100", "--duration=2.99", f"--seed={seed}", f"--output={seed}.csv"]
            run(["simulate", *settings, *track], folder, "simulate")
        print("| command | cache | seconds | processor seconds | restitution |\n|---|---|---|---|---|")
        for command in ("fit", "demo"):
            for seed, cache in enumerate(("cold", "warm")):
                source = f"{seed}.csv" if command == "fit" else f"--seed={seed}"
                output, seconds, busy = run([command, source, "--json"], folder, command)
                found = json.loads(output)["parameters"]["restitution"]
                estimate = f"{found['value']:.4f} +- {found['stderr']:.4f}"
                print(f"| {command} | {cache} | {seconds:.1f} | {busy:.1f} | {estimate} |", flush=True)


if __name__ == "__main__":
    main()
