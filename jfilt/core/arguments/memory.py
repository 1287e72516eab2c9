"""Refuse at once what cannot fit in memory, before the system kills the process for it."""

import contextlib
import math
import os
from pathlib import Path

import jax

from jfilt.core.arguments.inputs import PyTree

_COPIES = 4  # a step holds the old state, the new one and working space
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_fits(size: int, what: str, remedy: str, copies: int = _COPIES) -> None:
    """Refuse `size` bytes unless so many copies fit on one device."""
    if size > 2**20 and copies * size > (limit := _device_bytes()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and at most {limit / copies / 1e9:,.1f} GB "
            f"can be worked on in this device's memory. {remedy}"
        )


def check_covariance_fits(mean: PyTree, remedy: str = "Use ekf_ipm with a rank, say 10.") -> None:
    leaves = jax.tree.leaves(mean)
    size = sum(leaf.size for leaf in leaves)
    check_fits(size**2 * leaves[0].dtype.itemsize, f"the covariance of {size:,} entries", remedy)


def check_state_fits(state: PyTree, option: str, devices: int = 1) -> None:
    """`check_fits` for the shapes of a state, whose size `option` sets."""
    check_fits(bytes_of(state) // devices, "the state", f"Lower {option}.")


def _device_bytes() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
