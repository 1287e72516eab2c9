"""Derivatives of the results of searches, which cannot be traced back step by step."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.derivatives import jvp_in, linearize, opened
from jfilt.kernels.linalg import matmul
from jfilt.kernels.rules import moves, ruled

T = TypeVar("T")


def constant(compute: Callable[[], T]) -> T:
    """`compute()`, with no derivative taken inside it, even in what it closes over."""
    evaluate, values, structure = opened(compute)
    return structure.unflatten(evaluate(*lax.stop_gradient(values)))


def as_solution(function: Callable[[T], Any], point: T, respond: Callable[..., T], *aids: Any) -> T:
    """`point`, with the derivatives of a solution of some equation in `function`, to any order.

    `respond(function, point, change, *aids)` is how the solution moves when what `function` reads
    changes its value at the point by `change`. It may close over no tracer. `lax.custom_root`
    will not do, for the reason that `rules` gives.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(point)
    program, structure = closed.jaxpr, jax.tree.structure(shapes)

    def evaluate(read: list[Any], point: T) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(program, read, *jax.tree.leaves(point))
        )

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        point, (read, _, aids) = solved(*primals), primals
        moving = [i for i, tangent in enumerate(tangents[0]) if moves(tangent)]

        change = jvp_in(lambda read: evaluate(read, point), read, tangents[0], moving)[1]
        return point, respond(functools.partial(evaluate, read), point, change, *aids)

    solved = ruled(lambda read, point, aids: point)
    solved.defjvp(rule, skips_zeros=True)
    return solved(list(closed.consts), *lax.stop_gradient((point, aids)))


def as_minimum(gradient: Callable[[Array], Array], point: Array, root: Array) -> Array:
    """`point`, with the derivatives that keep `gradient` zero there.

    It moves only along the nonzero columns of `root`, a rough root of the inverse Hessian.
    """
    return as_solution(gradient, point, _newton_step, root)


def _newton_step(gradient: Any, point: Array, change: Array, root: Array) -> Array:
    idle = jnp.diag(jnp.all(root == 0, axis=0).astype(root.dtype))
    whitened = linearize(
        lambda z: matmul(gradient(point + matmul(root, z)), root), 0 * point, mend=False
    )[1]
    return -matmul(root, matmul(jnp.linalg.inv(whitened + idle), matmul(change, root)))
