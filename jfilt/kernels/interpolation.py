"""Write each of many functions' values as a combination of their values at a few places.

This is empirical interpolation, as in Barrault, Maday, Nguyen and Patera, with the places chosen
by Gaussian elimination, as in Chaturantabut and Sorensen.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.linalg import matmul


def interpolate(
    values: Array, scales: Array, weights: Array, count: int, ridge: float
) -> tuple[Array, Array]:
    """Choose `count` columns, and fit every column by them.

    `values` has a row for each function and a column for each place. Functions matter as much as
    their `scales`, and `weights` are the places' claims to be chosen. Scaled values as small as
    `ridge` count as noise. Returns `chosen` and `mix`, with values ≈ values[:, chosen] @ mix.
    """
    sketch = np.random.default_rng(1).normal(size=(count, len(values)))
    sketched = matmul(jnp.asarray(sketch, values.dtype) * scales[None, :], values)
    # Pivoting over all the places keeps the entries of `mix` small.
    chosen = _pivot_rows((sketched * weights[None, :]).T)
    identity = jnp.eye(count, dtype=values.dtype)
    damped = jnp.concatenate([scales[:, None] * values[:, chosen], ridge * identity])
    rotation, upper = jnp.linalg.qr(damped)
    fit = matmul(jnp.linalg.inv(upper), rotation[: len(values)].T)
    # The ridge must not wear down a place that is chosen again and again.
    return chosen, matmul(fit * scales[None, :], values).at[:, chosen].set(identity)


def _pivot_rows(tall: Array) -> Array:
    """The rows that elimination takes. Undoing its swaps for these alone is the quick way."""
    swaps = lax.linalg.lu(tall)[1]
    steps = jnp.arange(len(swaps), dtype=swaps.dtype)

    def undo(rows: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(rows == swap[0], swap[1], jnp.where(rows == swap[1], swap[0], rows)), None

    return lax.scan(undo, steps, (steps, swaps), reverse=True)[0]
