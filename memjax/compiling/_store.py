"""Traced programs kept on disk. JAX's own cache spares a new process the compiling, but not the tracing."""

import contextlib
import contextvars
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "jaxopt", "numpy", "scipy")
_DIGEST = 32

_folder: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)
_loaded: dict[Path, Callable[..., Any]] = {}


@contextlib.contextmanager
def keeping_programs(folder: Path | None) -> Iterator[None]:
    """Let `kept` use `folder`. A program is known by memjax's source, so it must hold no code of the user's."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def kept(function: Callable[..., Any], description: Any, arguments: Any) -> Callable[..., Any]:
    """Give `function` of the pytree `arguments`, from disk if it was traced before. It returns a tuple of arrays.

    The `repr` of `description` has to tell it from every other function that memjax's source can make.
    """
    folder, (leaves, structure) = _folder.get(), jax.tree.flatten(arguments)
    if folder is None:
        return function
    shapes = [jax.typeof(leaf) for leaf in leaves]
    switches = jax.default_backend(), jax.config.values["jax_enable_x64"], os.environ.get("MEMJAX_NO_KERNELS")
    key = repr((_code(), switches, description, structure, shapes))
    path = folder / f"traced-{hashlib.sha256(key.encode()).hexdigest()}"
    if path not in _loaded:
        program = _read(path)
        if program is None:
            flat = jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))
            _write(path, program := bytes(jax.export.export(flat)(*leaves).serialize()))
        _loaded[path] = jax.jit(jax.export.deserialize(bytearray(program)).call)
    return lambda *arguments: _loaded[path](*jax.tree.leaves(arguments))


@functools.cache
def _code() -> tuple[str, ...]:
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(sources).hexdigest(), *map(metadata.version, _LIBRARIES)


def _read(path: Path) -> bytes | None:
    """Read a program, or give `None` if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[_DIGEST:] if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST] else None


def _write(path: Path, program: bytes) -> None:
    """Store a program whole. A folder that cannot be written costs only the next run's time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(program).digest() + program)
        os.replace(file.name, path)
