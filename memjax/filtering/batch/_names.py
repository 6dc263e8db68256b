"""The arrays of a model that can be learned, and finding them by name."""

import dataclasses
import difflib
import math
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from memjax.maxent._density import MaxEntDensity
from memjax.model._noise_maxent import MaxEntShape
from memjax.model._parameters import declared_bounds

_ELEMENT = re.compile(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")


class Model(NamedTuple):
    """What `fit` can learn. The paths of its leaves are the parameters' full names."""

    system: Any
    sensor: Any
    prior: Any


class Leaf(NamedTuple):
    """One floating-point array of a model."""

    path: str
    position: int
    """Its place in `jax.tree.leaves(model)`."""
    shape: tuple[int, ...]
    lower: float
    upper: float
    owner: type
    """The class of the module that holds it."""


def learnable(model: Model) -> list[Leaf]:
    """List the floating-point arrays of a model, but for those whose change would leave no density."""
    leaves = []
    for position, (keys, value) in enumerate(jax.tree.flatten_with_path(model)[0]):
        if not eqx.is_inexact_array(value):
            continue
        node, owner, bounds, parts = model, None, (-math.inf, math.inf), []
        for key in keys:
            part = next(getattr(key, kind) for kind in ("name", "idx", "key") if hasattr(key, kind))
            if isinstance(node, eqx.Module) or dataclasses.is_dataclass(node):
                declared = {name: rest for name, *rest in declared_bounds(node)}  # pyright: ignore[reportArgumentType]
                owner, bounds = type(node), declared.get(part, (-math.inf, math.inf))
            node = _child(node, key, part)
            parts.append(str(part))
        if (
            parts[:2] != ["sensor", "draw"]
            and owner is not MaxEntShape
            and (owner is not MaxEntDensity or parts[-1] in ("center", "frame"))
        ):
            leaves.append(Leaf(".".join(parts), position, value.shape, bounds[0], bounds[1], owner or Model))
    return leaves


def _child(node: Any, key: Any, part: Any) -> Any:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return getattr(node, part, None)
    return node[part] if isinstance(node, list | tuple | dict) else None


def find(name: Any, leaves: list[Leaf], argument: str) -> tuple[Leaf, np.ndarray]:
    """Resolve a dotted path, or an unambiguous end of one, with an optional index such as `[0, 1]`.

    Returns:
        The leaf, and the flat positions of the named elements, in the shape of their values.
    """
    if not isinstance(name, str):
        raise TypeError(f'`{argument}` holds {name!r}; use names such as "drag" or "prior.mean[0]".')
    matches, index = _ending(name, leaves), ()
    if not matches and (element := _ELEMENT.fullmatch(name)):
        matches, index = _ending(element[1], leaves), tuple(map(int, element[2].split(",")))
    if len(matches) > 1:
        raise ValueError(
            f"{name!r} in `{argument}` is ambiguous; use one of {', '.join(leaf.path for leaf in matches)}."
        )
    if not matches:
        ends = [leaf.path.split(".", k)[-1] for leaf in leaves for k in range(leaf.path.count(".") + 1)]
        close = "".join(f" Did you mean {end!r}?" for end in difflib.get_close_matches(name, ends, 1))
        raise ValueError(
            f"{name!r} in `{argument}` is not a parameter.{close} The choices are "
            f"{', '.join(leaf.path for leaf in leaves)}. To learn a field of your own module, declare it "
            "with an annotation, as `name: jax.Array = parameter(1.0)`."
        )
    (leaf,) = matches
    try:
        return leaf, np.asarray(np.arange(math.prod(leaf.shape)).reshape(leaf.shape)[index])
    except IndexError:
        raise ValueError(f"{name!r} in `{argument}` is out of range: {leaf.path} has shape {leaf.shape}.") from None


def expand(name: Any, leaves: list[Leaf], argument: str) -> list[Any]:
    """Turn the name of a module, a list or a dict into a name for each array in it. Leave any other as it is."""
    if not isinstance(name, str) or _ending(name, leaves):
        return [name]
    part = "." + _dotted(name) + "."
    inside = [(leaf, *f".{leaf.path}".partition(part)[::2]) for leaf in leaves if part in f".{leaf.path}"]
    owners = dict.fromkeys((before + part).strip(".") for _, before, _ in inside)
    if _dotted(name) in owners:
        inside = [entry for entry in inside if not entry[1]]
    elif len(owners) > 1:
        raise ValueError(f"{name!r} in `{argument}` is ambiguous; use one of {', '.join(owners)}.")
    return [f"{name}.{after}" for _, _, after in inside] or [name]


def _dotted(name: str) -> str:
    return re.sub(r"\[(\d+)\]", r".\1", name)


def _ending(name: str, leaves: list[Leaf]) -> list[Leaf]:
    """Match whole parts of a path. An item of a list is `layers.0` or `layers[0]`."""
    name = _dotted(name)
    exact = [leaf for leaf in leaves if leaf.path == name]
    return exact or [leaf for leaf in leaves if leaf.path.endswith("." + name)]


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each element of an array."""
    return [f"{name}[{', '.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]
