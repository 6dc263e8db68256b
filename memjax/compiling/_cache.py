"""Looking after JAX's folder of compiled programs, which JAX neither repairs nor prunes."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_DAMAGED = r"Error reading persistent compilation cache entry for '([\w.-]+)'"
# The files that JAX and `_store.py` write. Nothing else is ever removed.
_ENTRIES = ("*-cache", "memjax-traced/traced-*")


def cache_folder() -> str | None:
    """Give JAX's cache folder, if it has a local one in use."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    return str(folder) if folder and config.jax_enable_compilation_cache and "://" not in str(folder) else None


@contextlib.contextmanager
def repairing() -> Iterator[None]:
    """Remove an entry that JAX finds damaged, so that it stores the program anew once it has compiled it.

    JAX names only the function, so all programs of that name go.
    """
    if (folder := cache_folder()) is None:
        yield
        return
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, *rest: Any, **named: Any) -> None:
            damaged = re.match(_DAMAGED, str(message))
            removed = [_removed(file) for file in Path(folder).glob(f"{damaged[1]}-*-cache")] if damaged else []
            if not (removed and all(removed)):
                usual(message, *rest, **named)

        warnings.filterwarnings("always", _DAMAGED)
        warnings.showwarning = show
        yield


def prune(folder: Path, most_bytes: int) -> None:
    """Remove the entries that have gone unused for longest, until the rest take `most_bytes` at most."""
    entries = []
    for file in (file for pattern in _ENTRIES for file in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            status = file.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    for _, size, file in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            _removed(file)


def _removed(file: Path) -> bool:
    try:
        file.unlink(missing_ok=True)
    except OSError:
        return False
    return True
