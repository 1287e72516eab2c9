"""Symmetric block-tridiagonal systems: solving one, and how fast its revisions fade."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jfilt.core.arguments.inputs import as_data, float_type, shapes
from jfilt.kernels import tridiagonal


def solve_block_tridiagonal(diagonal: ArrayLike, lower: ArrayLike, rhs: ArrayLike) -> Array:
    """Solve a symmetric block-tridiagonal system, in time and memory linear in its length.

    Blocks are not exchanged, so the leading minors must be regular, as they are in a positive
    definite system.

    Args:
        diagonal: The blocks (t, t), of shape (T, n, n).
        lower: The blocks (t + 1, t), of shape (T - 1, n, n).
        rhs: Of shape (T, n), like the result.

    >>> solve_block_tridiagonal([[[2]], [[2]]], [[[1]]], [[4], [5]]).tolist()
    [[1.0], [2.0]]
    """
    diagonal, lower, rhs = _as_floats(diagonal=diagonal, lower=lower, rhs=rhs)
    if rhs.shape != diagonal.shape[:2]:
        raise ValueError(f"rhs must have shape {diagonal.shape[:2]}, got {rhs.shape}")
    return _solve(diagonal, lower, rhs)


@jax.jit
def _solve(diagonal: Array, lower: Array, rhs: Array) -> Array:
    links, _ = tridiagonal.eliminate(diagonal, lower, rhs, lambda a: (jnp.linalg.inv(a), a[0]))
    return tridiagonal.solve(links)


def decay_bound(diagonal: ArrayLike, lower: ArrayLike) -> Array:
    """A factor by which a revision shrinks with each frame further back; inf if none is proven.

    If |Hₜ/κ - I| ≤ δ for the diagonal blocks, and |Eₜ|/κ ≤ θ < (1 - δ)/2 for the lower ones, it is

        θ / (1 - ε),    with    ε = (1 + δ)/2 - √((1 - δ)²/4 - θ²).

    See Hamam and Romberg, "Streaming Solutions for Time-Varying Optimization Problems". For least
    squares, Hₜ = AₜᵀAₜ + Bₜ₊₁ᵀBₜ₊₁ + ridge I and Eₜ = Aₜ₊₁ᵀBₜ₊₁. Revisions often fade fast where
    the conditions fail: a state's `revisions` show what really happens.

    >>> print(f"{decay_bound([[[5]], [[5]]], [[[2]]]):.2f}")
    0.50
    """
    diagonal, lower = _as_floats(diagonal=diagonal, lower=lower)
    # With κ midway between the extreme eigenvalues, all but the least one cancels.
    least = jnp.min(jnp.linalg.eigvalsh(diagonal))
    coupling = jnp.max(jnp.linalg.norm(lower, 2, axis=(1, 2)), initial=0) / least
    holds = (least > 0) & (coupling < 1 / 2)
    return jnp.where(holds, coupling / (1 / 2 + jnp.sqrt(1 / 4 - coupling**2)), jnp.inf)


def _as_floats(**given: Any) -> list[Array]:
    dtype = float_type(given)
    arrays = [jnp.asarray(as_data(value, name), dtype) for name, value in given.items()]
    diagonal, lower = arrays[:2]
    square = diagonal.ndim == 3 and diagonal.size and diagonal.shape[1] == diagonal.shape[2]
    if not square or lower.shape != (len(diagonal) - 1, *diagonal.shape[1:]):
        raise ValueError(
            "diagonal and lower must have shapes (T, n, n) and (T - 1, n, n), "
            f"got {shapes((diagonal, lower))}"
        )
    return arrays
