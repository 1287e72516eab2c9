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

    It moves only along the nonzero columns of `root`, a rough root of the inverse Hessian. If
    `gradient` has only reverse derivatives, the first two orders hold.
    """
    idle = jnp.diag(jnp.all(root == 0, axis=0).astype(root.dtype))

    def solve(hessian_times: Callable[[Array], Array], target: Array) -> Array:
        whitened = matmul(root.T, jax.vmap(hessian_times, 1, 1)(root))
        return matmul(root, jnp.linalg.solve(whitened + idle, matmul(target, root)))

    try:
        return lax.custom_root(gradient, point, lambda _, found: found, solve)
    except TypeError:  # a custom_vjp, which has no forward mode
        hessian = constant(lambda: jax.jacrev(gradient)(point))
    for _ in range(2):  # a step of Newton's that goes nowhere, but gains an order of derivatives
        slope = gradient(point)
        point -= solve(lambda change: matmul(hessian, change), slope - lax.stop_gradient(slope))
    return point
