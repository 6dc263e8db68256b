"""Values of a model that differ by recording."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from memjax._arrays import as_numpy
from memjax.filtering._filter import MomentFilter
from memjax.filtering.batch._names import Leaf, Model, find, learnable
from memjax.model._prior import Prior


class Known(NamedTuple):
    """What `known` gave. Both fields are keyed by the place of an array among the leaves of a `Model`."""

    arrays: dict[int, np.ndarray]
    """The whole array, with a leading axis of recordings."""
    names: dict[int, dict[int, str]]
    """For each flat element that was given, the name that gave it."""


def with_arrays(flt: MomentFilter, prior: Prior, arrays: Mapping[int, Any]) -> tuple[MomentFilter, Prior]:
    """Replace some leaves of a model, and keep the filter's options."""
    if not arrays:
        return flt, prior
    leaves, structure = jax.tree.flatten(Model(flt.system, flt.sensor, prior))
    system, sensor, prior = structure.unflatten([arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
    return eqx.tree_at(lambda f: (f.system, f.sensor), flt, (system, sensor), is_leaf=lambda node: node is None), prior


def for_each(model: Model, leaf: Leaf) -> np.ndarray:
    """Give an array of a model, whose prior has a leading axis of recordings, with that axis."""
    count = len(jax.tree.leaves(model.prior)[0])
    return np.broadcast_to(jax.tree.leaves(model)[leaf.position], (count, *leaf.shape))


def read_known(known: Any, model: Model) -> Known:
    """Check `known` against a model whose prior has a leading axis of recordings."""
    if not isinstance(known, Mapping | None):
        raise TypeError(f'`known` is {known!r}; pass a dict such as {{"mass": masses}}.')
    found = Known({}, {})
    if not known:
        return found
    leaves = learnable(model._replace(prior=jax.tree.map(lambda leaf: leaf[0], model.prior)))
    for name, given in known.items():
        leaf, elements = find(name, leaves, "known")
        array, names = found.arrays.get(leaf.position, for_each(model, leaf)), found.names.setdefault(leaf.position, {})
        if other := next((names[element] for element in elements.flat if element in names), None):
            raise ValueError(f"{other!r} and {name!r} in `known` overlap; name each number once.")
        values = _table(name, given, len(array))
        # A system's vector, such as a schedule, may be longer or shorter than the one that it came with.
        resized = leaf.path.startswith("system.") and elements.ndim == len(leaf.shape) == values.ndim - 1 == 1
        if resized:
            array, elements = values, np.arange(max(values.shape[1], elements.size))
        elif values.shape[1:] == elements.shape:
            array = np.array(array, values.dtype)
            array.reshape(len(array), -1)[:, elements] = values
        else:
            raise ValueError(
                f"`known` of {name!r} has shape {values.shape}; give {(len(array), *elements.shape)}, with the "
                "recordings first."
            )
        _check_values(name, values, leaf)
        found.arrays[leaf.position] = array
        names |= dict.fromkeys(elements.ravel().tolist(), name)
    return found


def _table(name: str, given: Any, count: int) -> np.ndarray:
    """Read a value for each recording. Vectors of different lengths are padded with NaN."""
    dtype = jnp.result_type(float)
    try:
        if isinstance(given, list | tuple) and given and all(np.ndim(row) == 1 for row in given):
            width = max(map(len, given))
            given = [np.r_[as_numpy(row), np.full(width - len(row), math.nan)] for row in given]
        values = as_numpy(given, dtype)
    except (TypeError, ValueError):
        raise ValueError(f"`known` of {name!r} is no table of numbers; give a value for each recording.") from None
    if values.shape[:1] != (count,):
        held = f"{len(values)} values" if values.ndim else "a single number"
        raise ValueError(f"`known` of {name!r} has {held}, but there are {count} recordings; give one for each.")
    return values


def _check_values(name: str, values: np.ndarray, leaf: Leaf) -> None:
    """Refuse what is out of bounds. A system's NaN may pad a schedule, so the system's own checks judge it."""
    wrong = np.isinf(values) | (values < leaf.lower) | (values > leaf.upper)
    if not leaf.path.startswith("system."):
        wrong |= np.isnan(values)
    if wrong.any():
        k = np.argwhere(wrong)[0, 0]
        raise ValueError(
            f"Recording {k}: `known` of {name!r} is {values[k]}; use finite values from {leaf.lower:g} to "
            f"{leaf.upper:g}."
        )
