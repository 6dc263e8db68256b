"""Array operations applied to every leaf of a pytree."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_RUNS = 8  # XLA fuses no longer concatenation


def stack(trees: Sequence[Any]) -> Any:
    """Stack pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def take(tree: Any, index: Any) -> Any:
    """Index every leaf of a pytree.

    Known indices that make a few runs are taken as slices. The derivative of a gather is a scatter, which is slow.
    """
    runs = _runs(index)

    def taken(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and 0 < len(runs) <= _RUNS):
            return leaf[index]
        return jnp.concatenate([leaf[run] for run in runs]).reshape(*index.shape, *leaf.shape[1:])

    return jax.tree.map(taken, tree)


def _runs(index: Any) -> list[slice]:
    """Give the slices that a known array of indices is made of, and none for any other index."""
    if not (isinstance(index, np.ndarray) and index.dtype.kind == "i" and index.size and index.min() >= 0):
        return []
    runs = np.split(index.ravel(), 1 + np.flatnonzero(np.diff(index.ravel()) != 1))
    return [slice(run[0], run[-1] + 1) for run in runs]


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """Choose between two pytrees by one condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def concatenate(trees: Sequence[Any]) -> Any:
    """Join pytrees along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def grouped(tree: Any, size: int) -> Any:
    """Cut the first axis of every leaf into groups of `size`, along a new second axis."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), tree)


def ungrouped(tree: Any) -> Any:
    """Join the first two axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)
