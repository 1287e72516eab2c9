"""Reuse a factorisation while the covariance stands still.

With fixed matrices the covariance does not depend on the data, and between gaps it converges.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import anywhere
from jfilt.kernels.linalg import epsilon


class Memo(NamedTuple):
    """What was worked out from a root and from which readings were there."""

    root: Array
    tolerance: Array
    observed: Array
    result: Any


def recalled(memo: Memo | None, root: Array, observed: Array, work_out: Callable[[], Any]) -> Memo:
    """`memo` if the root has moved by no more than a step's own rounding, or else a new one."""

    def anew() -> Memo:
        rounding = 0.4 * epsilon(root) ** 0.9  # 2 roundings in float32, and 15 in float64
        return Memo(root, rounding * jnp.max(jnp.abs(root), axis=1), observed, work_out())

    if memo is None:
        return anew()
    has_moved = jnp.any(
        ~(jnp.abs(root - memo.root) < memo.tolerance[:, None]) & (root != memo.root)
    )
    is_blank = ~jnp.any(memo.tolerance > 0)
    return lax.cond(
        anywhere(has_moved | is_blank | (observed != memo.observed)), anew, lambda: memo
    )
