"""Let `flax.serialization`, which reads only the types that it is told of, read states."""

import contextlib
import importlib
import sys
from typing import Any

import jax
import jax.numpy as jnp

from jfilt.kernels.kinds import as_bits, is_key

_UNTOLD: list[type] = []


def add_state_type(cls: type) -> None:
    _UNTOLD.append(cls)
    tell_flax()


def tell_flax(load: bool = False) -> None:
    """Register the states if Flax has been imported, or with `load` if it can be."""
    if load and _UNTOLD:
        with contextlib.suppress(Exception):  # it is optional, and may not suit this JAX
            importlib.import_module("flax.serialization")
    register = getattr(sys.modules.get("flax.serialization"), "register_serialization_state", None)
    while register and _UNTOLD:
        register(_UNTOLD.pop(), _to_dict, _from_dict, override=True)


def _to_dict(state: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path): as_bits(leaf) for path, leaf in jax.tree.leaves_with_path(state)
    }


def _from_dict(like: Any, stored: dict[str, Any]) -> Any:
    if unmatched := set(stored) ^ set(_to_dict(like)):
        raise ValueError(f"the stored state and this one differ in {sorted(unmatched)}")

    def restore(path: Any, leaf: Any) -> Any:
        value = jnp.asarray(stored[jax.tree_util.keystr(path)])
        if is_key(leaf):
            return jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
        return value

    return jax.tree.map_with_path(restore, like)
