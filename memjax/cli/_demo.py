"""`memjax demo`."""

import argparse
from typing import Any

import jax
import numpy as np

from memjax import plot
from memjax.cli._estimates import estimate
from memjax.cli._fit import parameters
from memjax.cli._outputs import check_outputs, figure_bytes
from memjax.cli._text import as_flags, as_json, lines
from memjax.compiling._region import compiled
from memjax.io._model_parts import LinearResidual
from memjax.io._recording import Recording
from memjax.io._writing import aligned, write_files
from memjax.learning._result import digits
from memjax.model._noise import Noise
from memjax.model._prior import Gaussian
from memjax.model._sensor import Sensor
from memjax.simulation._simulate import simulate
from memjax.systems._ball import BouncingBall
from memjax.tracks._learn import free_names, learn
from memjax.tracks._problem import prepare
from memjax.tracks._settings import Settings
from memjax.tracks._track import as_track

# A lively ball, filmed for three seconds with enough noise for the filter to show its worth.
_BALL: dict[str, Any] = {"gravity": 9.81, "restitution": 0.85, "drag": 0.2, "diffusion": 0.2, "floor": 0.0}
_NOISE = 0.02
_MAX_STEPS = 1000
_TIMES = np.arange(181) / 60


def demo(args: argparse.Namespace) -> str:
    """Simulate a ball, treat its samples as `memjax fit` would a file, and return what to print."""
    from tqdm import tqdm

    check_outputs(args)
    layout = "{desc:<32}{bar} {n}/{total} [{elapsed}]"
    with tqdm(total=4, desc="simulating", bar_format=layout, disable=args.quiet, mininterval=0) as bar:

        def advance(stage: str) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update()

        sensor = Sensor(LinearResidual([[1, 0]], [0]), Noise.gaussian(_NOISE))
        prior = Gaussian([1.5, 0], np.diag([0.1, 0.2]) ** 2)
        film = compiled(lambda ball, sensor, prior, key: simulate(ball, sensor, prior, _TIMES, key=key), brief=True)
        path = film(BouncingBall(**_BALL), sensor, prior, jax.random.key(args.seed))
        states, ys = np.asarray(path.states), np.asarray(path.ys)
        advance("compiling and learning")
        recording = Recording(_TIMES, ys, 1 + np.arange(len(ys)), "time", "s", ("height",), ("m",), ())
        settings = Settings(since=0.0, until=float(_TIMES[-1]))
        problem = prepare([as_track(recording, "the simulation", settings)], BouncingBall(), settings, None)
        result, problem = learn(
            problem, free_names(problem, settings), _MAX_STEPS, progress=False if args.quiet else None
        )
        advance("compiling and filtering")
        found = estimate(problem, problem.tracks[0], problem.priors[0], smooth=False)
        advance("drawing")
        figure = plot.states(_TIMES, found, truth=states, samples=ys, names=["height (m)", "velocity (m/s)"])
        figure.axes[-1].set_xlabel("time (s)")
        write_files({args.figure: figure_bytes(figure, args.figure)})
        advance("done")

    truth = _BALL | {"noise.std": _NOISE, "start.height": states[0, 0], "start.velocity": states[0, 1]}
    errors = np.sqrt([np.mean((x - states[:, 0]) ** 2) for x in (ys, found.mean[:, 0])])
    doubts = [as_flags(doubt) for doubt in result.warnings]
    if args.json:
        kept = {"parameters": parameters(result), "converged": result.fit.converged, "warnings": doubts}
        return as_json(kept | {"truth": truth, "height_error": {"samples": errors[0], "filter": errors[1]}})
    cells = [(name, f"{truth[name]:.4g}", *digits(x, result.stderr[name]), "") for name, x in result.values.items()]
    return lines(
        [
            f"A simulated ball, and what {len(ys)} noisy samples of its height tell of it:",
            *aligned([("parameter", "truth", "learned", "std. error", ""), *cells]),
            f"The height's RMS error is {errors[0]:.4f} m in the samples and {errors[1]:.4f} m filtered.",
            *(f"Warning: {doubt}" for doubt in doubts),
            f"Wrote {args.figure}",
        ]
    )
