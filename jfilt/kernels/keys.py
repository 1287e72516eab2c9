"""Cheap random keys for many particles.

On a CPU, JAX runs Threefry's rounds as a loop over arrays in memory, which makes a key and a
draw per particle dearer than the rest of a filter. These keys use the same cipher
(Threefry-2x32-20; Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3")
written out in full, so that it fuses with the model and stays in registers.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

from jfilt.kernels.kinds import is_key

T = TypeVar("T")
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_STANDARD = "threefry2x32"
_LONG_AXIS = 32
_PARITY = np.uint32(0x1BD11BDA)
# Each use of a key has its own counters, away from the small ones that JAX's samplers take.
_BITS, _SPLIT, _FOLD = map(np.uint32, range(2**32 - 3, 2**32))


def threefry(key: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Encrypt the counters (low, high) with a key of two words."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = low + words[0], high + words[1]
    for turn in range(20):
        a, shift = a + b, _ROTATIONS[turn % 8]
        b = ((b << shift) | (b >> (32 - shift))) ^ a
        if turn % 4 == 3:
            done = turn // 4 + 1
            a, b = a + words[done % 3], b + words[(done + 1) % 3] + np.uint32(done)
    return a, b


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def _random_bits(key: Array, width: int, shape: Any) -> Array:
    if math.prod(shape) > 1 and shape[-1] < _LONG_AXIS:
        # XLA cannot vectorise the long expression over a short last axis, and the loop wins.
        return jax.random.bits(jax.random.wrap_key_data(key, impl=_STANDARD), shape, f"uint{width}")
    a, b = threefry(key, _counters(shape), jnp.asarray(_BITS))
    bits = (a.astype(np.uint64) << 32) | b.astype(np.uint64) if width == 64 else a
    return bits.astype(f"uint{width}")


_FUSED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=_STANDARD)),
    split=lambda key, shape: jnp.stack(threefry(key, _counters(shape), jnp.asarray(_SPLIT)), -1),
    random_bits=_random_bits,
    fold_in=lambda key, data: jnp.stack(threefry(key, jnp.uint32(data), jnp.asarray(_FOLD))),
    name="fused_threefry",
    tag="ffry",
)


def standard_key(key: Array) -> Array:
    """A Threefry key derived from a key of any kind. States hold these."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=_STANDARD)


def renewed(leaf: Any) -> Any:
    """A key from a pickle has the type that it had in its own JAX, which this one cannot mix."""
    if not (isinstance(leaf, Array) and is_key(leaf)):
        return leaf
    return jax.random.wrap_key_data(jax.random.key_data(leaf), impl=jax.random.key_impl(leaf))


def fused_key(key: Array) -> Array:
    """A `standard_key` as a key whose draws are cheap. Use one of the two, never both."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_FUSED)


def fused_split(key: Array, count: int) -> Array:
    """`count` standard keys from one, in a single fused operation."""
    words = jax.random.key_data(jax.random.split(fused_key(key), count))
    return jax.random.wrap_key_data(words, impl=_STANDARD)


def map_with_keys(function: Callable[..., T], key: Array, count: int, *arrays: Any) -> T:
    """`vmap(function)(keys, *arrays)` with `count` independent keys from a `standard_key`."""
    first, second = jax.random.key_data(key)
    # A block cipher's outputs are independent even for neighbouring keys, so counting will do.
    words = jnp.stack([jnp.full(count, first), second + _counters((count,))], axis=-1)
    try:
        return jax.vmap(function)(jax.random.wrap_key_data(words, impl=_FUSED), *arrays)
    except NotImplementedError:  # some samplers, such as `poisson`, take only JAX's own keys
        return jax.vmap(function)(jax.random.wrap_key_data(words, impl=_STANDARD), *arrays)
