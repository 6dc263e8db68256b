"""A system's sensor, parameters and prior, as a user names them and along the axis of the user's files."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from memjax.filtering.batch._names import Leaf, Model, find, learnable
from memjax.io._model import SavedModel, with_leaves
from memjax.io._model_parts import LinearResidual
from memjax.model._hybrid import AbstractSystem
from memjax.model._noise import Noise
from memjax.model._prior import Gaussian, Prior
from memjax.model._sensor import Sensor
from memjax.systems._ball import BouncingBall
from memjax.systems._planar_ball import PlanarBall
from memjax.tracks._settings import Settings

NOISE = "sensor.noise.std"
# Even a clean track has a few samples, as at impacts, that the model does not explain.
_OUTLIER_PROBABILITY = 0.005
# A sentence lists no array with more elements than this.
_LISTED = 8


def state_names(system: AbstractSystem, settings: Settings, saved: SavedModel | None) -> list[str]:
    """Name the states. Without names from the system, a prior has to tell their number."""
    if system.state_names is not None:
        return list(system.state_names)
    start = settings.start if saved is None else saved.prior.mean
    if start is None:
        raise ValueError(f"The number of states of {type(system).__name__} is unknown. Give `start`, or `state_names`.")
    return [f"state {k + 1}" for k in range(len(start))]


def vertical(system: AbstractSystem) -> tuple[int, int] | None:
    """Give the places of a ball's height and vertical velocity, or `None` for any other system."""
    if isinstance(system, BouncingBall | PlanarBall):
        return (0, 1) if isinstance(system, BouncingBall) else (1, 3)
    return None


def axis_signs(system: AbstractSystem, size: int, sign: int) -> np.ndarray:
    """Give the factors between the states, in which a ball's height points up, and the file's axis."""
    return np.where(np.isin(np.arange(size), vertical(system) or ()), float(sign), 1.0)


def readout(system: AbstractSystem, settings: Settings, saved: SavedModel | None, count: int | None) -> LinearResidual:
    """Work out which states are measured, by `count` columns if that is known. A new axis points up."""
    if saved is not None:
        if settings.measure is not None:
            raise ValueError("`measure` cannot be combined with a saved model, which has its own sensor.")
        residual: Any = cast(Sensor, saved.filter.sensor).residual
    else:
        names = state_names(system, settings, None)
        if settings.measure is not None:
            measured = [_state(str(word), names) for word in settings.measure]
        elif isinstance(system, PlanarBall) and count in (1, None):
            measured = [1] if count else [0, 1]
        else:
            measured = list(range(min(count or 1, len(names))))
        residual = LinearResidual(np.eye(len(names))[measured], np.zeros(len(measured)))
    if count is not None and count != len(residual.offset):
        raise ValueError(
            f"The sensor measures {len(residual.offset)} state(s), but {count} column(s) were read. "
            "Give one `value` for each state in `measure`."
        )
    return residual


def measured_states(residual: LinearResidual) -> list[int]:
    """Give the state that weighs most in each channel."""
    return np.abs(np.asarray(residual.matrix)).argmax(1).tolist()


def _state(word: str, names: list[str]) -> int:
    for k, name in enumerate(names):
        if word.lower() in (name.lower(), str(k + 1)):
            return k
    raise ValueError(f"`measure` has {word!r}; use numbers from 1 to {len(names)}, or {', '.join(names)}.")


def make_sensor(residual: LinearResidual, stds: Any, settings: Settings, saved: SavedModel | None) -> Sensor:
    """Build a sensor with the saved noise, or else with the deviations `stds`."""
    old = None if saved is None else cast(Sensor, saved.filter.sensor)
    noise = Noise.gaussian(np.squeeze(stds)) if old is None else old.noise
    noise = noise if settings.dof is None else Noise.student_t(noise.std, settings.dof)
    chance = _OUTLIER_PROBABILITY if old is None else old.outlier_probability
    return Sensor(residual, noise, outlier_probability=chance)


def parameters(model: Model) -> list[Leaf]:
    """List what a user can name."""
    hidden = ("sensor.residual.", "sensor.noise.shape.mean")
    return [leaf for leaf in learnable(model._replace(prior=None)) if not leaf.path.startswith(hidden)]


def resolve(name: str, model: Model, option: str) -> tuple[Leaf, np.ndarray]:
    """Find a parameter that `option` names, and the elements of it that `name` picks."""
    leaves = parameters(model)
    if name == "noise" and not any(leaf.path == "system.noise" for leaf in leaves):
        name = NOISE
    return find(name, leaves, option)


def file_sign(model: Model, path: str, sign: int) -> int:
    """Give the factor between a parameter and what the user sees: a ball's floor follows the file's axis."""
    return sign if path == "system.floor" and vertical(model.system) else 1


def assign(model: Model, given: Mapping[str, Any], sign: int) -> Model:
    """Give parameters the values that a user with an axis of this sign means."""
    leaves, changes = jax.tree.leaves(model), {}
    for name, value in given.items():
        leaf, elements = resolve(name, model, "values")
        numbers = np.ravel(np.asarray(value, float))
        if numbers.size not in (1, elements.size):
            raise ValueError(f"{name} takes {elements.size} number(s), and is given {numbers.size}.")
        array = changes.setdefault(leaf.position, np.array(leaves[leaf.position]))
        array.flat[elements.ravel()] = numbers * file_sign(model, leaf.path, sign)
    return with_leaves(model, changes)


def make_prior(system: AbstractSystem, default: Prior, signs: np.ndarray, settings: Settings) -> Prior:
    """Let the settings replace parts of a default prior."""
    start, stds, mode = settings.start, settings.start_std, settings.start_mode
    if start is None and stds is None and mode is None:
        return default
    for option, numbers in (("start", start), ("start_std", stds)):
        if numbers is not None and np.shape(numbers) != signs.shape:
            raise ValueError(f"`{option}` has {np.size(numbers)} number(s); give one for each of {len(signs)} states.")
    if stds is not None and min(stds) <= 0:
        raise ValueError(f"`start_std` has {min(stds):g}; each deviation must be above zero.")
    modes, count = getattr(default, "mode_probabilities", None), len(system.modes())
    if mode is not None:
        if mode not in range(count):
            raise ValueError(f"`start_mode` is {mode}; the modes go from 0 to {count - 1}.")
        modes = np.eye(count)[mode]
    return Gaussian(
        default.mean if start is None else signs * start,
        default.cov if stds is None else np.diag(np.square(np.asarray(stds, float))),
        mode_probabilities=modes,
    )


def label(path: str) -> str:
    """Shorten a parameter's full name."""
    return path.partition(".")[2].replace("noise.shape.", "noise.")


def with_commas(array: Any, digits: int = 5) -> str:
    """Write numbers as the command line takes them."""
    return ",".join(f"{x + 0:.{digits}g}" for x in np.ravel(array))


def describe_values(model: Model, sign: int) -> str:
    """List the parameters, but for large arrays."""
    leaves = jax.tree.leaves(model)
    values = {leaf.path: leaves[leaf.position] * file_sign(model, leaf.path, sign) for leaf in parameters(model)}
    return ", ".join(f"{label(path)}={with_commas(v)}" for path, v in values.items() if np.size(v) <= _LISTED)
