"""A differentiable max-entropy moment filter for stochastic hybrid systems."""

from memjax._status import Status
from memjax.io._recording import Recording, read_recording
from memjax.systems._ball import BouncingBall
from memjax.systems._guards import Plane, Rate, Surface
from memjax.systems._hybrid import AbstractSystem, Jump, Mode
from memjax.systems._neuron import Neuron
from memjax.systems._parameters import parameter
from memjax.systems._pendulum import WallPendulum
from memjax.systems._planar_ball import PlanarBall
from memjax.systems._prior import Gaussian
from memjax.systems._thermostat import Thermostat

__all__ = [
    "AbstractSystem",
    "BouncingBall",
    "Gaussian",
    "Jump",
    "Mode",
    "Neuron",
    "PlanarBall",
    "Plane",
    "Rate",
    "Recording",
    "Status",
    "Surface",
    "Thermostat",
    "WallPendulum",
    "parameter",
    "read_recording",
]
