"""A map that skips the entries that need no work."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Bool

from memjax.compiling._tracing import recomputed, run, scan, trace


def map_where(needed: Bool[Array, " entry"], function: Callable[[Any], Any], entries: Any) -> Any:
    """Map `function` over the first axis of `entries` where it is `needed`, and give zeros elsewhere."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), entries)
    jaxpr, constants, structure = trace(function, one)

    def step(_: None, entry: Any) -> tuple[None, Any]:
        need, leaves = entry
        return None, jax.lax.cond(
            need,
            recomputed(lambda: run(jaxpr, constants, *leaves)),
            lambda: [ad.zeros_like_aval(var.aval) for var in jaxpr.outvars],
        )

    return structure.unflatten(scan(step, None, (needed, jax.tree.leaves(entries)))[1])


def is_map(primitive: Primitive, params: dict[str, Any], results: Sequence[Any]) -> bool:
    """Tell whether an operation with results of these types is a scan that carries nothing, as that above is."""
    if primitive.name != "scan":
        return False
    return all(whole.ndim > one.ndim for whole, one in zip(results, params["jaxpr"].out_avals, strict=True))
