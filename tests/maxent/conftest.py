import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """Compile without optimisation: these tests run many programs, each only briefly."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
