import jax
import pytest


@pytest.fixture(autouse=True)
def _quick_compilation():
    """These programs are many and tiny, so optimising them costs more than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
