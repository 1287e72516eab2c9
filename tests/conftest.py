import gc
import os
import re
from pathlib import Path

import jax
import pytest

# Compiling takes most of the suite's time, and on JAX 0.10 these flags halve it.
if jax.__version_info__ < (0, 11):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test workers already fill the cores
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of meshes
# Silent broadcasting anywhere in the library is an error under test.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def patch_library(monkeypatch):
    """`monkeypatch.setattr` for what is compiled in, as equal algorithms share their programs."""
    patched = []

    def patch(name, value):
        monkeypatch.setattr(name, value)
        patched.append(name)
        jax.clear_caches()

    yield patch
    if patched:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled program maps some memory, and Linux allows a process 65,530 such maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


# Their programs are many and tiny, so optimising them costs more than it saves.
UNOPTIMISED = re.compile("conformance|adapters|devices|limits|streaming|core|_fit|propert|new_user")


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    jax.config.update(
        "jax_disable_most_optimizations", bool(UNOPTIMISED.search(request.module.__name__))
    )
    yield
    jax.config.update("jax_disable_most_optimizations", False)
