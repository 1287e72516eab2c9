"""What an array holds. Anything with a `dtype` will do for one."""

from typing import Any

import jax
import jax.numpy as jnp


def is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def is_key(leaf: Any) -> bool:
    """Whether it holds typed random keys. A leaf that is no array does not."""
    return hasattr(leaf, "dtype") and bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def as_bits(leaf: Any) -> Any:
    """Random keys as their integers, and anything else as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf
