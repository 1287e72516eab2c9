"""Sums and the like, written out where they are short.

On a CPU each of XLA's own reductions is a kernel of its own, and adds most of a microsecond to
every call of the program that holds it, even from a branch that is not taken.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_LONGEST = 24


def _reduction(pair: Callable[..., Array], whole: Callable[..., Array]) -> Callable[..., Array]:
    def reduce(array: Array, axis: int | None = None) -> Array:
        if array.size > 1000:
            return whole(array, axis)
        if axis is None:
            return reduce(reduce(array, 0)) if array.ndim else array
        if not 0 < array.shape[axis] <= _LONGEST:
            return whole(array, axis)
        parts = lax.split(array, [1] * array.shape[axis], axis)
        return lax.squeeze(functools.reduce(pair, parts), [axis])

    return reduce


total = _reduction(lax.add, jnp.sum)
largest = _reduction(lax.max, jnp.max)
any_of = _reduction(lax.bitwise_or, jnp.any)
all_of = _reduction(lax.bitwise_and, jnp.all)
