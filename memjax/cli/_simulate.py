"""`memjax simulate`."""

import argparse

import jax
import numpy as np

from memjax.cli._compiling import running_once
from memjax.cli._model import load_system, read_settings
from memjax.cli._outputs import check_outputs, figure_bytes
from memjax.cli._text import as_json, lines, tell
from memjax.filtering.batch._names import Model
from memjax.io._limits import ROWS
from memjax.io._writing import csv_text, printable, write_files
from memjax.model._hybrid import AbstractSystem
from memjax.model._prior import Gaussian
from memjax.plot._canvas import SAMPLES, TRUTH, add_legend, literal, panels
from memjax.simulation._simulate import simulate
from memjax.systems import BouncingBall, LaggedThermostat, Neuron, PlanarBall, Thermostat, WallPendulum
from memjax.tracks import _model
from memjax.tracks._problem import saved_sign

# The sensor's deviation, unless it is set.
_NOISE = 0.01
# Without --start-std the start is as good as exact.
_EXACT = 1e-9
# A ball is dropped from this height.
_HEIGHT = 1.5
# The last sample is kept although rounding puts it this share of a step past the end.
_ROUNDING = 1e-9


def simulate_command(args: argparse.Namespace) -> str:
    """Draw one recording, and return what to print."""
    check_outputs(args)
    if not args.duration * args.rate < ROWS:
        raise ValueError(f"--duration times --rate is {args.duration * args.rate:g}; the limit is {ROWS:,} rows.")
    ts = np.arange(int(args.duration * args.rate + _ROUNDING) + 1) / args.rate
    (system, saved), settings = load_system(args), read_settings(args)
    names, sign = _model.state_names(system, settings, saved), saved_sign(saved)
    residual, signs = _model.readout(system, settings, saved, None), _model.axis_signs(system, len(names), sign)
    measured = _model.measured_states(residual)
    sensor = _model.make_sensor(residual, np.full(len(measured), _NOISE), settings, saved)
    model = _model.assign(Model(system, sensor, None), settings.values, sign)
    if saved is None:
        start = np.zeros(len(names)) if args.start else _usual_start(model.system)
        default = Gaussian(start, _EXACT**2 * np.eye(len(names)))
    else:
        default = saved.prior
    prior = _model.make_prior(model.system, default, signs, settings)
    start = _model.with_commas(signs * np.asarray(prior.mean))
    tell(f"The model has {_model.describe_values(model, sign)}; --set overrides this.")
    tell(f"The state ({', '.join(names)}) starts near {start}; --start overrides this.")

    with running_once(len(ts)):
        path = simulate(model.system, model.sensor, prior, ts, key=jax.random.key(args.seed))
    if not path.ok:
        raise ValueError(path.explain())
    ys, states, modes = (
        np.asarray(path.ys).reshape(len(ts), -1),
        np.asarray(path.states) * signs,
        np.asarray(path.modes),
    )
    header, parts = ["time", *(names[k] for k in measured)], [ts, ys]
    if args.truth:
        header, parts = [*header, *(f"true {name}" for name in names), "mode"], [*parts, states, modes]
    numbers = np.column_stack(parts)
    text = csv_text(header, numbers.tolist())
    files = {args.output: text.encode()} if args.output else {}
    if args.figure:
        figure, axes = panels(len(names), 1, (8, 2.2), sharex=True)
        for axis, name, values, factor in zip(axes, names, states.T, signs, strict=True):
            axis.plot(ts, values, color=TRUTH, lw=1, label="truth")
            axis.set_ylabel(literal(printable(name)))
            axis.yaxis.set_inverted(factor < 0)
        for k, values in zip(measured, ys.T, strict=True):
            axes[k].plot(ts, values, ".", color=SAMPLES, ms=4, label="samples")
        axes[-1].set_xlabel("time")
        add_legend(figure)
        files[args.figure] = figure_bytes(figure, args.figure)
    write_files(files)
    if args.json:
        return as_json({"columns": header, "rows": numbers})
    return lines(f"Wrote {path}" for path in files) if args.output else text


def _usual_start(system: AbstractSystem) -> list[float]:
    match system:
        case BouncingBall():
            return [float(system.floor) + _HEIGHT, 0]
        case PlanarBall():
            return [0, float(system.floor) + _HEIGHT, 1, 0]
        case WallPendulum():
            return [float(system.wall) + 1, 0]
        case Thermostat():
            return [(float(system.low) + float(system.high)) / 2]
        case LaggedThermostat():
            return [(float(system.low) + float(system.high)) / 2] * 2 + [0]
        case Neuron():
            return [float(system.reset)]
    raise ValueError(f"{type(system).__name__} has no usual starting state. Give --start.")
