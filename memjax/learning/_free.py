"""The free parameters as one vector between bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from memjax.filtering.batch._known import Known, for_each
from memjax.filtering.batch._names import Leaf, Model, expand, find, labels, learnable
from memjax.learning import _codes
from memjax.learning._codes import Code
from memjax.model._noise_shapes import GaussianShape
from memjax.model._prior import Gaussian

# The standard errors need a dense matrix of this many rows.
MAX_PARAMETERS = 5000
# A message lists this many names at most.
_LISTED = 20
_CODES = {
    (Gaussian, "cov"): _codes.covariance,
    (Gaussian, "mode_probabilities"): _codes.probabilities,
    (GaussianShape, "correlation"): _codes.correlation,
}


class Block(NamedTuple):
    """What one name in `free` stands for."""

    name: str
    leaf: Leaf
    elements: np.ndarray
    """The flat positions in the leaf."""
    code: Code
    places: np.ndarray
    """Where it is in the vector: one row, or with `own` a row for each group of recordings."""
    own: bool
    groups: np.ndarray
    """Each recording's row of `places`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value."""
        return (len(self.places),) * self.own + self.elements.shape


class Free:
    """The free parameters of a model whose prior has a leading axis of recordings.

    Attributes:
        blocks: One for each name.
        start: The vector that the model came with. `lower` and `upper` bound it.
        table: For each recording, the places in the vector of the parameters that act on it. A column
            repeats one place for a shared parameter.
        leaves: Every array that could have been set free.
    """

    def __init__(self, model: Model, own_priors: bool, free: Any, bounds: Any, by: Any, known: Known) -> None:
        count = len(jax.tree.leaves(model.prior)[0])
        self.leaves = learnable(model._replace(prior=jax.tree.map(lambda leaf: leaf[0], model.prior)))
        named = _resolve(free, self.leaves, known)
        limits, grouped = _limits(bounds, named, self.leaves), _groups(by, named, self.leaves, count)
        self._given = {leaf.position: known.arrays.get(leaf.position, for_each(model, leaf)) for _, leaf, _ in named}
        self.blocks: list[Block] = []
        starts, size = [], 0
        for name, leaf, elements in named:
            code = _code(name, leaf, elements, *limits[leaf.position])
            own = name in grouped or (own_priors and leaf.path.startswith("prior."))
            groups = grouped.get(name, np.arange(count) * own)
            firsts = self._given[leaf.position][np.unique(groups, return_index=True)[1]]
            start = code.encode(firsts.reshape(len(firsts), -1)[:, elements.ravel()].astype(np.float64))
            if not np.all((start >= _rounded(code.lower, -1)) & (start <= _rounded(code.upper, 1))):
                raise ValueError(
                    f"{name!r} starts at {start.squeeze()}, outside its bounds {code.lower.squeeze()} to "
                    f"{code.upper.squeeze()}; move the start or widen the bounds."
                )
            index = size + np.arange(start.size).reshape(start.shape)
            self.blocks.append(Block(name, leaf, elements, code, index, own, groups))
            starts.append(start.ravel())
            size += start.size
        if not 0 < size <= MAX_PARAMETERS:
            raise ValueError(
                f"`free` names {size} numbers; use from 1 to {MAX_PARAMETERS}. For more, pass the gradient "
                "of `flt.run(...).log_likelihood` to an optimiser yourself."
            )
        self.lower = np.concatenate([np.tile(b.code.lower, len(b.places)) for b in self.blocks])
        self.upper = np.concatenate([np.tile(b.code.upper, len(b.places)) for b in self.blocks])
        self.start = np.clip(np.concatenate(starts), self.lower, self.upper)
        self.table = np.hstack([block.places[block.groups] for block in self.blocks])

    def arrays(self, vector: np.ndarray) -> dict[int, np.ndarray]:
        """Give each recording's value of the arrays that hold a free number, by their positions in the model."""
        arrays = {position: np.array(array, order="C") for position, array in self._given.items()}
        for block in self.blocks:
            flat = arrays[block.leaf.position].reshape(len(self.table), -1)
            flat[:, block.elements.ravel()] = block.code.decode(vector[block.places])[block.groups]
        return arrays

    def push(self, vector: np.ndarray, directions: Mapping[int, np.ndarray]) -> None:
        """Fill in how the arrays move with each column of `table`. `directions` are by recording and column."""
        end = 0
        for block in self.blocks:
            flat, end = directions[block.leaf.position], end + block.places.shape[1]
            flat = flat.reshape(*flat.shape[:2], -1)[:, end - block.places.shape[1] : end]
            flat[..., block.elements.ravel()] = block.code.jacobian(vector[block.places]).mT[block.groups]

    def pull(self, vector: np.ndarray, gradients: Mapping[int, np.ndarray]) -> np.ndarray:
        """Turn each recording's gradient in the arrays, by position, into one in the columns of `table`."""
        columns = []
        for block in self.blocks:
            gradient = gradients[block.leaf.position].reshape(len(self.table), -1)[:, block.elements.ravel()]
            if block.code.decode is not np.asarray:
                gradient = (gradient[:, None] @ block.code.jacobian(vector[block.places])[block.groups])[:, 0]
            columns.append(gradient)
        return np.hstack(columns).astype(np.float64)

    def labels(self) -> list[str]:
        """Name every element of every value."""
        return [label for block in self.blocks for label in labels(block.name, block.shape)]

    def locate(self, name: Any) -> tuple[int, int]:
        """Find one number, by its label or another name of it, among the elements and in the vector."""
        names, first = self.labels(), 0
        wanted = None if name in names else name
        if isinstance(wanted, str) and not any(wanted.startswith(f"{block.name}[") for block in self.blocks):
            wanted = find(name, self.leaves, "profile")
        for block in self.blocks:
            own = names[first : first + math.prod(block.shape)]
            same = isinstance(wanted, tuple) and wanted[0] is block.leaf and len(own) == wanted[1].size == 1
            if name in own or (same and block.elements.item() == wanted[1].item()):  # pyright: ignore[reportOptionalSubscript, reportAttributeAccessIssue]
                if block.code.decode is not np.asarray:
                    raise ValueError(f"The elements of {block.name!r} constrain each other, so they have no profile.")
                k = own.index(name) if name in own else 0
                return first + k, int(block.places.flat[k])
            first += len(own)
        raise ValueError(f"{name!r} is not one number of the fit; profile one of {', '.join(names[:_LISTED])}.")

    def elements(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the elements that `labels` names, and their Jacobian in the vector."""
        values, rows = [], []
        for block in self.blocks:
            for index in block.places:
                values.append(block.code.decode(vector[index]))
                rows.append(np.zeros((block.elements.size, len(vector))))
                rows[-1][:, index] = block.code.jacobian(vector[index])
        return np.concatenate(values), np.vstack(rows)

    def by_name(self, elements: np.ndarray) -> dict[str, Any]:
        """Split one number for each element into a float or an array for each name."""
        parts = np.split(elements, np.cumsum([math.prod(block.shape) for block in self.blocks])[:-1])
        return {
            block.name: part.reshape(block.shape) if block.shape else part.item()
            for block, part in zip(self.blocks, parts, strict=True)
        }


def _rounded(bound: np.ndarray, side: int) -> np.ndarray:
    """Widen a bound by what a start on it may have lost to float32."""
    return bound + side * float(np.finfo(np.float32).eps) * np.where(np.isfinite(bound), np.abs(bound), 0)


def _resolve(free: Any, leaves: list[Leaf], known: Known) -> list[tuple[str, Leaf, np.ndarray]]:
    free = [free] if isinstance(free, str) else free
    if not isinstance(free, Sequence) or not free:
        raise ValueError(
            f"`free` is {free!r}; pass a list of the names to learn. The choices are "
            f"{', '.join(leaf.path for leaf in leaves)}."
        )
    named = [(name, *find(name, leaves, "free")) for given in free for name in expand(given, leaves, "free")]
    taken: dict[tuple[int, int], str] = {}
    for name, leaf, elements in named:
        for element in elements.flat:
            if other := known.names.get(leaf.position, {}).get(element):
                raise ValueError(f"{name!r} in `free` and {other!r} in `known` overlap; drop one, or use `by`.")
            if (leaf.position, element) in taken:
                raise ValueError(
                    f"{taken[leaf.position, element]!r} and {name!r} in `free` overlap; name each number once."
                )
            taken[leaf.position, element] = name
    return named


def _groups(by: Any, named: list[tuple[str, Leaf, np.ndarray]], leaves: list[Leaf], count: int) -> dict[str, Any]:
    """Give, for each name of `free` that is in `by`, the place of each recording's label among the sorted labels."""
    if not isinstance(by, Mapping | None):
        raise TypeError(f'`by` is {by!r}; pass a dict such as {{"drag": labels}}.')
    groups = {}
    for name, given in [(name, given) for key, given in (by or {}).items() for name in expand(key, leaves, "by")]:
        leaf, elements = find(name, leaves, "by")
        inside = {key: chosen for key, other, chosen in named if other is leaf and np.isin(chosen, elements).all()}
        if sum(chosen.size for chosen in inside.values()) < elements.size:
            raise ValueError(f"`by` names {name!r}, which is not in `free`; add it there or drop it here.")
        if twice := inside.keys() & groups:
            raise ValueError(f"`by` names {min(twice)!r} twice; give it one list of labels.")
        each = list(given) if np.iterable(given) and not isinstance(given, str | Mapping | set) else [given]
        if len(each) != count:
            raise ValueError(f"`by` of {name!r} has {len(each)} labels, but there are {count} recordings.")
        each: list[Any] = [label.tolist() if isinstance(label, jax.Array) else label for label in each]
        try:
            missing = [k for k, label in enumerate(each) if label is None or label != label]
            order = {} if missing else {label: k for k, label in enumerate(sorted(set(each)))}
        except (TypeError, ValueError):
            raise TypeError(
                f"`by` of {name!r} has labels that cannot be sorted; use all numbers or all text."
            ) from None
        if missing:
            raise ValueError(f"Recording {missing[0]}: its label in `by` of {name!r} is {each[missing[0]]}; give one.")
        groups |= dict.fromkeys(inside, np.array([order[label] for label in each]))
    return groups


def _limits(
    bounds: Any, named: list[tuple[str, Leaf, np.ndarray]], leaves: list[Leaf]
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Give the bounds of each element of the free leaves: the declared ones, narrowed by `bounds`."""
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f'`bounds` is {bounds!r}; pass a dict such as {{"drag": (0, 2)}}.')
    limits = {
        leaf.position: (
            np.full(leaf.shape, leaf.lower, float).ravel(),
            np.full(leaf.shape, leaf.upper, float).ravel(),
        )
        for _, leaf, _ in named
    }
    pairs = [(name, pair) for given, pair in (bounds or {}).items() for name in expand(given, leaves, "bounds")]
    for name, pair in pairs:
        leaf, elements = find(name, leaves, "bounds")
        if not any(other is leaf and np.isin(elements, chosen).any() for _, other, chosen in named):
            raise ValueError(f"`bounds` names {name!r}, which is not in `free`; add it there or drop it here.")
        try:
            low, high = (
                np.broadcast_to(np.asarray(default if end is None else end, float), elements.shape)
                for end, default in zip(pair, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"`bounds` of {name!r} is {pair!r}; pass `(lower, upper)`, each a number, an array of shape "
                f"{elements.shape} or None."
            ) from None
        lower, upper = limits[leaf.position]
        lower[elements], upper[elements] = np.maximum(lower[elements], low), np.minimum(upper[elements], high)
        if not np.all(lower < upper):
            raise ValueError(
                f"`bounds` of {name!r} is {pair!r}, which leaves no room; `lower` must be below `upper`, and "
                f"the parameter itself runs from {leaf.lower:g} to {leaf.upper:g}."
            )
    return limits


def _code(name: str, leaf: Leaf, elements: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Code:
    lower, upper = lower[elements.ravel()], upper[elements.ravel()]
    build = _CODES.get((leaf.owner, leaf.path.rsplit(".", 1)[-1]))  # pyright: ignore[reportArgumentType]
    if build is None:
        return _codes.plain(lower, upper)
    variances = build is _codes.covariance
    if variances and not np.any(elements % (leaf.shape[0] + 1)):
        return _codes.plain(np.maximum(lower, 0), upper)
    if elements.shape != leaf.shape or np.isfinite([lower, upper]).any():
        raise ValueError(
            f"The elements of {leaf.path} constrain each other, so {name!r} cannot be free alone or have "
            f"`bounds`; free all of {leaf.path} without bounds"
            + (f', or single variances such as "{leaf.path}[0, 0]".' if variances else ".")
        )
    return build(leaf.shape[0])
