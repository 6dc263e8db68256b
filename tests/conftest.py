"""Run every test in float64, with strict promotion, checked shapes and a compile cache shared between runs."""

from pathlib import Path

import jax
import matplotlib
import pytest
from jaxtyping import install_import_hook

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Most tests spend their time in LLVM's optimiser and almost none running.
jax.config.update("jax_disable_most_optimizations", True)
# Every call into these packages checks its annotated shapes.
install_import_hook(
    [f"memjax.{name}" for name in ("model", "systems", "simulation", "plot", "checking", "filtering")],
    "annotated_shapes.checked",
)


@pytest.fixture
def optimised(monkeypatch):
    """Compile as users do, for tests of the compiled layout and for those that run long."""
    jax.config.update("jax_disable_most_optimizations", False)
    monkeypatch.setattr("memjax.compiling._effort._LONG", 0)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
