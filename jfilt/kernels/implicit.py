"""Derivatives of the results of searches, which cannot be traced back step by step."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.linalg import matmul

T = TypeVar("T")


def constant(compute: Callable[[], T]) -> T:
    """`compute()`, with no derivative taken inside it, even in what it closes over."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves = jax.core.eval_jaxpr(program.jaxpr, lax.stop_gradient(program.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def as_minimum(gradient: Callable[[Array], Array], point: Array, root: Array) -> Array:
    """`point`, with the derivatives that keep `gradient` zero there, to any order.

    It moves only along the nonzero columns of `root`, a rough root of the inverse Hessian.
    """
    idle = jnp.diag(jnp.all(root == 0, axis=0).astype(root.dtype))

    def solve(hessian_times: Callable[[Array], Array], target: Array) -> Array:
        whitened = matmul(root.T, jax.vmap(hessian_times, 1, 1)(root))
        return matmul(root, jnp.linalg.solve(whitened + idle, matmul(target, root)))

    return lax.custom_root(gradient, point, lambda _, found: found, solve)
