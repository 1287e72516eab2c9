"""Branches that still skip their work under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.reductions import all_of, any_of

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set, in any member of an enclosing `vmap`.

    `lax.cond` runs both branches once its predicate is batched. This predicate never is.
    """
    return any_of(jnp.asarray(flags))


@anywhere.def_vmap
def _anywhere_batched(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(
        lambda a, b: a if a is b else lax.select(condition, a, b), if_true, if_false
    )


def select_rows(conditions: Array, if_true: T, if_false: T) -> T:
    """`select` for each row of the arrays."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(conditions.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, if_true, if_false)


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`, at almost no cost."""
    return lax.cond(
        anywhere(condition), lambda: select(condition, change(value), value), lambda: value
    )


def all_finite(tree: object) -> Array:
    """Whether a pytree is free of NaN and infinity."""
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            # On a CPU, a long sum of floats is several times faster than one of flags.
            is_long = leaf.size > 10_000
            finite &= jnp.sum(leaf * 0) == 0 if is_long else all_of(jnp.isfinite(leaf))
    return finite
