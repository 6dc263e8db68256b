"""JAX's settings for a process that runs one command."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from memjax.cli._text import tell
from memjax.compiling._cache import prune

# Up to this many rows, optimising a program that runs once takes longer than it saves.
_QUICK_ROWS = 20_000
# The command's own cache is cut to this many bytes as it starts.
_CACHE_BYTES = 2**29


def configure(*, cache: bool) -> None:
    """Compute in float64, and keep compiled programs in the user's cache folder unless JAX has another."""
    jax.config.update("jax_enable_x64", True)
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = _cache_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError) as error:
            tell(f"Warning: compiled programs will not be kept: {error}")
            return
        prune(folder, _CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder() -> Path:
    given = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(given or Path.home() / usual) / "memjax"


@contextlib.contextmanager
def running_once(rows: int) -> Iterator[None]:
    """Compile without optimising, if the program is for few rows."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", before or rows <= _QUICK_ROWS)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
