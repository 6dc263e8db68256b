"""Saving a filter and its prior as JSON. A file holds numbers and names, and never code."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from memjax._arrays import as_float, floats_to_arrays
from memjax.filtering._filter import MomentFilter
from memjax.filtering.batch._names import Model, learnable
from memjax.io import _limits
from memjax.io._model_parts import listed, numbers, prior_data, read_prior, read_sensor, sensor_data
from memjax.io._writing import write_files
from memjax.maxent._dual import LBFGS, Newton
from memjax.model._hybrid import AbstractSystem
from memjax.model._likelihood import Likelihood
from memjax.model._prior import Prior
from memjax.systems import BUILT_IN, LaggedThermostat

# Version 2 adds `parts`, `max_step`, the method "moment_ode" and `LaggedThermostat`, and version 3 adds `Likelihood`. A
# model is written in the first version that can hold it, so that older releases read it.
FORMAT, VERSION = "memjax-model", 3
_SOLVERS = {cls.__name__: cls for cls in (LBFGS, Newton)}
_OPTIONS = ("order", "sheets", "method", "nodes", "max_substeps")


class SavedModel(NamedTuple):
    """What `load_model` returns: the filter, its prior, and the notes that were saved with them."""

    filter: MomentFilter
    prior: Prior
    notes: dict[str, Any]


def save_model(
    path: str | os.PathLike[str], flt: MomentFilter, prior: Prior, *, notes: Mapping[str, Any] | None = None
) -> None:
    """Write a filter and a prior as JSON. If that fails, an existing file stays as it was.

    Of a system of your own, the name and the parameters are saved. A residual of the form `y - A x - b` is
    saved as its numbers; any other, or a `Likelihood`, must be given to `load_model`, with its own parameters.

    Args:
        path: The file.
        flt: The filter, such as `fit.filter`.
        prior: The prior, such as `fit.prior`.
        notes: Anything else to keep, as plain data that JSON can hold.
    """
    write_files({Path(path): model_bytes(flt, prior, notes or {})})


def model_bytes(flt: MomentFilter, prior: Prior, notes: Mapping[str, Any]) -> bytes:
    """Give the content of a model's file."""
    if not isinstance(flt, MomentFilter) or not isinstance(prior, Prior):
        raise TypeError(
            f"`flt` is a {type(flt).__name__} and `prior` a {type(prior).__name__}; pass a `MomentFilter` "
            "and one `Gaussian` or `MaxEntDensity`."
        )
    solver = flt.solver and {"name": type(flt.solver).__name__} | dataclasses.asdict(flt.solver)
    if flt.solver is not None and type(flt.solver) not in _SOLVERS.values():
        raise TypeError(f"The solver {type(flt.solver).__name__} cannot be saved; use `LBFGS` or `Newton`.")
    if flt._integrator is not None:
        raise TypeError(
            "An `ode_solver` or a `stepsize_controller` is code, and cannot be saved; save a filter without them."
        )
    leaves, name = jax.tree.leaves(flt.system), type(flt.system).__name__
    options = {name: getattr(flt, name) for name in _OPTIONS} | {"box": listed(flt.box), "solver": solver}
    newer = {"parts": flt.parts, "max_step": listed(flt.max_step)}
    is_new = newer != dict.fromkeys(newer) or flt.method == "moment_ode" or type(flt.system) is LaggedThermostat
    version = VERSION if isinstance(flt.sensor, Likelihood) else 2 if is_new else 1
    data = {
        "format": FORMAT,
        "version": version,
        "system": {
            "name": name,
            "built_in": BUILT_IN.get(name) is type(flt.system),
            "parameters": {name: listed(leaves[k]) for name, k in _parameters(flt.system).items()},
            "settings": _settings(flt.system),
        },
        "sensor": flt.sensor and sensor_data(flt.sensor, len(prior.mean)),
        "prior": prior_data(prior),
        "filter": options | newer if version > 1 else options,
        "notes": dict(notes),
    }
    try:
        return (json.dumps(data, indent=2, allow_nan=False) + "\n").encode()
    except (TypeError, ValueError) as error:
        raise ValueError(f"The model and `notes` must hold plain, finite data: {error}.") from None


def load_model(
    path: str | os.PathLike[str],
    *,
    system: AbstractSystem | type[AbstractSystem] | None = None,
    residual: Callable[..., Any] | Likelihood | None = None,
) -> SavedModel:
    """Read a file that `save_model` or `memjax fit` wrote. Nothing in it is imported or run.

    Args:
        path: The file.
        system: For a system that is not built in, its class or an instance. It gets the saved parameters.
        residual: The sensor's residual, if that was not linear; or its `Likelihood`.

    Raises:
        ValueError: If the file is damaged, has a newer version, or needs `system` or `residual`.
        OSError: If the file cannot be opened.
    """
    if system is not None and not issubclass(system if isinstance(system, type) else type(system), AbstractSystem):
        raise TypeError(f"`system` is {system!r}; pass a subclass of `AbstractSystem`, or an instance of one.")
    with open(os.fspath(path), "rb") as file:
        content = file.read(_limits.FILE_BYTES + 1)
    try:
        _limits.check_limit(len(content), _limits.FILE_BYTES, "bytes")
        return _read(_parse(content), system, residual)
    except KeyError as error:
        raise ValueError(f"{os.fspath(path)}: the model is damaged: {error} is missing.") from None
    except (TypeError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"{os.fspath(path)}: the model is damaged: {error}") from None
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _parse(content: bytes) -> dict[str, Any]:
    try:
        data = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"this is not JSON, or it is damaged: {error}.") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ValueError("this is not a saved model. `save_model` and `memjax fit --save-model` write them.")
    version = data["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"the model is damaged: its version is {version!r}.")
    if version > VERSION:
        raise ValueError(f"its format has version {version}, and this memjax reads {VERSION}. Upgrade memjax.")
    return data


def _read(data: dict[str, Any], system: Any, residual: Any) -> SavedModel:
    prior, options = read_prior(data["prior"]), data["filter"]
    if data["version"] == 1:
        options = options | {"parts": None, "max_step": None}
    solver = options["solver"] and dict(options["solver"])
    if solver is not None and solver["name"] not in _SOLVERS:
        raise ValueError(f"the solver {solver['name']!r} is unknown.")
    flt = MomentFilter(
        _read_system(data["system"], system),
        None if data["sensor"] is None else read_sensor(data["sensor"], len(prior.mean), residual),
        box=None if options["box"] is None else tuple(numbers(options, "box", (2, len(prior.mean)))),
        solver=None if solver is None else _SOLVERS[solver.pop("name")](**solver),
        parts=options["parts"],
        max_step=None if options["max_step"] is None else numbers(options, "max_step", ()),
        **{name: options[name] for name in _OPTIONS},
    )
    if not isinstance(data["notes"], dict):
        raise ValueError("the model is damaged: 'notes' must be an object.")
    return SavedModel(flt, prior, data["notes"])


def _read_system(data: dict[str, Any], system: Any) -> AbstractSystem:
    name, values = data["name"], {key: numbers(data["parameters"], key) for key in data["parameters"]}
    if system is None:
        if data["built_in"] is not True or name not in BUILT_IN:
            raise ValueError(f"its system {name!r} is not built in, and code is never saved. Pass `system`.")
        system = BUILT_IN[name]
    given = (system if isinstance(system, type) else type(system)).__name__
    if given != name:
        raise ValueError(f"it is a model of {name!r}, but `system` is {given}.")
    if isinstance(system, type):
        known = values | data["settings"]
        needed = [f.name for f in dataclasses.fields(system) if f.init and f.default is dataclasses.MISSING]
        try:
            system = system(**{key: known[key] for key in needed if key in known} | data["settings"])
        except TypeError as error:
            raise ValueError(f"{name} cannot be built from it ({error}). Pass an instance as `system`.") from None
    if _settings(system) != data["settings"]:
        raise ValueError(f"it was saved with {data['settings']}, but `system` has {_settings(system)}.")
    system = floats_to_arrays(system)
    leaves, places = jax.tree.leaves(system), _parameters(system)
    if set(places) != set(values):
        raise ValueError(f"it has the parameters {list(values)}, but {name} has {list(places)}.")
    changes = {k: numbers(values, key, leaves[k].shape) for key, k in places.items()}
    return with_leaves(system, changes)


def with_leaves(tree: Any, changes: Mapping[int, Any]) -> Any:
    """Replace leaves by their position, and repeat the checks that each module's constructor makes."""
    leaves, structure = jax.tree.flatten(tree)
    tree = structure.unflatten([as_float(changes[k]) if k in changes else x for k, x in enumerate(leaves)])

    def check(node: Any) -> bool:
        for cls in type(node).__mro__:
            if "__check_init__" in vars(cls):
                cls.__check_init__(node)
        return False

    jax.tree.leaves(tree, is_leaf=check)
    return tree


def _parameters(system: AbstractSystem) -> dict[str, int]:
    """Give the position among the leaves of each parameter."""
    return {leaf.path.removeprefix("system."): leaf.position for leaf in learnable(Model(system, None, None))}


def _settings(system: AbstractSystem) -> dict[str, Any]:
    """Give the fields that hold an integer, a truth value or a text."""
    fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(system) if field.init}
    return {name: value for name, value in fields.items() if isinstance(value, int | str)}
