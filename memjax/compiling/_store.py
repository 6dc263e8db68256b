"""Traced programs kept on disk. JAX's own cache spares a new process the compiling, but not the tracing.

A program is known by its outline: a cheap function of the same arguments, which gives them back with each of the
user's functions replaced by a call of it. Tracing that shows the user's code and constants, the options and the types.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from memjax.compiling._cache import cache_folder
from memjax.compiling._effort import STORED_COUNTS, counted, lean_tracing
from memjax.compiling._fingerprint import LIBRARIES, described

_DIGEST = 32
# Settings with these words in their names change no traced program.
_IDLE_SETTINGS = ("cache", "_log", "most_optimizations")
# Under a new value, `jit` traces every function again. An earlier trace may hold a global that has changed since.
_afresh = jax.make_user_context()


def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


# The files can change under a running process, so the key has them as they were and as they are.
_AT_IMPORT = _source(), jax.__version__, os.environ.get("MEMJAX_NO_KERNELS")


def kept(function: Callable[..., Any], outline: Callable[..., Any], name: Any, *arguments: Any) -> Callable[..., Any]:
    """Give `function` for pytrees of arrays like `arguments`, from disk if it was traced before.

    The result has no derivatives, and is for the default device. Where it cannot be kept, it is `function` itself.
    `name` and the `outline` together have to tell the function from all others.
    """
    folder, settings, (leaves, structure) = cache_folder(), jax.config.values, jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    debugging = any(settings[f"jax_{switch}"] for switch in ("debug_nans", "debug_infs", "disable_jit"))
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    if folder is None or debugging or not all(mesh.empty for mesh in meshes):
        return function
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    with _afresh(object()), lean_tracing():
        try:
            path = Path(folder, "memjax-traced", _key(lambda *xs: outline(*structure.unflatten(xs)), name, shapes))
        except Exception:  # If this is a mistake in the model, tracing the function words it better.
            return function
        entry = _read(path) or _write(path, lambda *xs: function(*structure.unflatten(xs)), shapes)
    if entry is None:
        return function
    program, results, counts = entry
    exported = jax.export.deserialize(program)
    STORED_COUNTS[exported] = counts
    return lambda *arguments: jax.tree.structure(results).unflatten(exported.call(*jax.tree.leaves(arguments)))


def _key(outline: Callable[..., Any], name: Any, shapes: list[Any]) -> str:
    parts = [name]

    def arrays(*leaves: Any) -> list[Any]:
        parts.append(described(outlined := outline(*leaves)))
        return [leaf for leaf in jax.tree.leaves(outlined) if isinstance(leaf, jax.Array)]

    program = described(jax.make_jaxpr(arrays)(*shapes))
    settings = sorted(item for item in jax.config.values.items() if not any(w in item[0] for w in _IDLE_SETTINGS))
    key = repr((_AT_IMPORT, _source(), _versions(), jax.default_backend(), settings, parts, program))
    return f"traced-{hashlib.sha256(key.encode()).hexdigest()}"


@functools.cache
def _versions() -> list[str]:
    return [each.version for name in LIBRARIES for each in metadata.distributions(name=name)]


def _read(path: Path) -> Any:
    """Read an entry, or give `None` if it is missing or damaged."""
    with contextlib.suppress(OSError, AttributeError, ImportError):  # The last two are for a class that is gone.
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            return pickle.loads(content[_DIGEST:])
    return None


def _write(path: Path, function: Callable[..., Any], shapes: list[Any]) -> Any:
    """Trace a function and store it whole, or give `None`. A folder that cannot be written costs only time."""
    results = []

    @jax.jit
    def stored(*leaves: Any) -> list[Any]:
        arrays, structure = jax.tree.flatten(function(*leaves))
        results.append(structure.unflatten(range(len(arrays))))
        return arrays

    counts = counted(stored.trace(*shapes).jaxpr.jaxpr)
    try:
        content = pickle.dumps(entry := (jax.export.export(stored)(*shapes).serialize(), results[0], counts))
    except Exception:  # JAX exports only some operations, and refuses the others in many ways.
        return None
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix="traced-", delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    return entry
