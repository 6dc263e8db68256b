"""A differentiable max-entropy moment filter for stochastic hybrid systems."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from memjax import plot
    from memjax._status import Status
    from memjax.checking._check import Check, check
    from memjax.filtering._belief import Belief
    from memjax.filtering._filter import MomentFilter
    from memjax.filtering._result import Result
    from memjax.filtering.batch._batch import run_batch
    from memjax.filtering.grid._equation import MomentEquation
    from memjax.filtering.smoothing._smoothed import Smoothed
    from memjax.io._model import SavedModel, load_model, save_model
    from memjax.io._recording import Recording, read_recording
    from memjax.learning._fit import fit
    from memjax.learning._result import Fit, FitWarning
    from memjax.maxent._density import MaxEntDensity
    from memjax.maxent._dual import LBFGS, Newton
    from memjax.maxent._relaxation import global_map
    from memjax.model._events import Events
    from memjax.model._guards import At, Plane, Rate, Surface
    from memjax.model._hybrid import AbstractSystem, Jump, Mode
    from memjax.model._likelihood import Likelihood
    from memjax.model._noise import Noise
    from memjax.model._parameters import parameter
    from memjax.model._prior import Gaussian
    from memjax.model._sensor import Sensor
    from memjax.simulation._simulate import Simulation, simulate
    from memjax.systems._ball import BouncingBall
    from memjax.systems._lagged_thermostat import LaggedThermostat
    from memjax.systems._neuron import Neuron
    from memjax.systems._pendulum import WallPendulum
    from memjax.systems._planar_ball import PlanarBall
    from memjax.systems._thermostat import Thermostat
    from memjax.tracks._learn import fit_recording
    from memjax.tracks._report import RecordingFit

__all__ = [
    "LBFGS",
    "AbstractSystem",
    "At",
    "Belief",
    "BouncingBall",
    "Check",
    "Events",
    "Fit",
    "FitWarning",
    "Gaussian",
    "Jump",
    "LaggedThermostat",
    "Likelihood",
    "MaxEntDensity",
    "Mode",
    "MomentEquation",
    "MomentFilter",
    "Neuron",
    "Newton",
    "Noise",
    "PlanarBall",
    "Plane",
    "Rate",
    "Recording",
    "RecordingFit",
    "Result",
    "SavedModel",
    "Sensor",
    "Simulation",
    "Smoothed",
    "Status",
    "Surface",
    "Thermostat",
    "WallPendulum",
    "check",
    "fit",
    "fit_recording",
    "global_map",
    "load_model",
    "parameter",
    "plot",
    "read_recording",
    "run_batch",
    "save_model",
    "simulate",
]

# The module of each name. It is imported when the name is first used (PEP 562), since some need heavy libraries.
_HOMES = {
    "_status": ("Status",),
    "checking._check": ("Check", "check"),
    "filtering._belief": ("Belief",),
    "filtering._filter": ("MomentFilter",),
    "filtering._result": ("Result",),
    "filtering.grid._equation": ("MomentEquation",),
    "filtering.smoothing._smoothed": ("Smoothed",),
    "filtering.batch._batch": ("run_batch",),
    "io._model": ("SavedModel", "load_model", "save_model"),
    "io._recording": ("Recording", "read_recording"),
    "learning._fit": ("fit",),
    "learning._result": ("Fit", "FitWarning"),
    "maxent._density": ("MaxEntDensity",),
    "maxent._dual": ("LBFGS", "Newton"),
    "maxent._relaxation": ("global_map",),
    "model._events": ("Events",),
    "model._guards": ("At", "Plane", "Rate", "Surface"),
    "model._hybrid": ("AbstractSystem", "Jump", "Mode"),
    "model._likelihood": ("Likelihood",),
    "model._noise": ("Noise",),
    "model._parameters": ("parameter",),
    "model._prior": ("Gaussian",),
    "model._sensor": ("Sensor",),
    "simulation._simulate": ("Simulation", "simulate"),
    "systems._ball": ("BouncingBall",),
    "systems._lagged_thermostat": ("LaggedThermostat",),
    "systems._neuron": ("Neuron",),
    "systems._pendulum": ("WallPendulum",),
    "systems._planar_ball": ("PlanarBall",),
    "systems._thermostat": ("Thermostat",),
    "tracks._learn": ("fit_recording",),
    "tracks._report": ("RecordingFit",),
}

# Hidden from type checkers, which would otherwise accept any name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return importlib.import_module("memjax.plot")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"memjax.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'memjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
