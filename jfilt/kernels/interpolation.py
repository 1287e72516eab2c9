"""Write every row of a matrix as a combination of a few of them.

With a row for each input and a column for each sample of a family of functions, this is the
empirical interpolation of Barrault, Maday, Nguyen and Patera.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.linalg import matmul, nonzero, outer


def pivot(rows: Array, count: int, tolerance: float) -> tuple[Array, Array]:
    """Choose rows one by one, each the furthest from the span of those before it.

    Returns their indices, and a matrix that turns any row into the weights of its least-squares
    fit by them. A choice that is nearer than `tolerance` to that span gets no weight.
    """
    size = rows.shape[1]

    def choose(carry: Any, place: Array) -> tuple[Any, Array]:
        rest, basis, recipes = carry
        index = jnp.argmax(jnp.sum(rest**2, axis=1))
        # Once more against the basis, or rounding would leave them far from orthogonal.
        fresh = rest[index] - matmul(matmul(basis, rest[index]), basis)
        length = jnp.linalg.norm(fresh)
        factor = jnp.where(length > tolerance, 1 / nonzero(length), 0)
        own = (jnp.arange(count, dtype=place.dtype) == place).astype(rows.dtype)
        recipe = factor * (own - matmul(matmul(basis, rows[index]), recipes))
        fresh *= factor
        rest = rest - outer(matmul(rest, fresh), fresh)
        return (rest, basis.at[place].set(fresh), recipes.at[place].set(recipe)), index

    # Each row of `recipes` makes a row of the orthonormal `basis` from the chosen rows.
    start = rows, jnp.zeros((count, size), rows.dtype), jnp.zeros((count, count), rows.dtype)
    (_, basis, recipes), chosen = lax.scan(choose, start, jnp.arange(count, dtype=jnp.int32))
    return chosen, matmul(basis.T, recipes)
