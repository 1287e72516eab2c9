"""Check the limits that a fit puts on its parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import PyTree, as_numbers, is_traced, same_structure, shapes
from jfilt.core.states.printing import as_vector, entry_names


def as_marks(fixed: PyTree, like: PyTree) -> Any:
    """For each entry of the parameters, whether it is fixed."""
    marks = as_numbers(fixed, "fixed")
    pairs = list(zip(jax.tree.leaves(marks), jax.tree.leaves(like), strict=False))
    if not same_structure(marks, like) or any(m.shape not in ((), a.shape) for m, a in pairs):
        raise ValueError(f"fixed must be shaped like params, {shapes(like)}; got {shapes(marks)}")
    if any(mark.dtype != bool for mark, _ in pairs):
        raise TypeError(f"fixed must hold True or False for each parameter, got {fixed!r}")
    xp: Any = jnp if is_traced(marks) else np
    return xp.concatenate([xp.broadcast_to(mark, leaf.shape).ravel() for mark, leaf in pairs])


def as_prior(cov: PyTree, name: str, like: PyTree) -> tuple[Array, Array]:
    """`Covariance.over` with 1 for each infinite variance, and ones that mark where those are."""
    given = as_numbers(cov, name)
    xp: Any = jnp if is_traced(given) else np

    def over(change: Callable[[Any], Any]) -> Array:
        return Covariance(jax.tree.map(change, given), name).over(like)

    finite = over(lambda a: xp.where(a == np.inf, 1, a))
    return finite, over(lambda a: xp.where(a == np.inf, 1.0, 0.0))


def check_within(mean: PyTree, bounds: Bounds) -> None:
    sides = bounds.over(mean)
    if is_traced((mean, sides)):
        return
    start, lower, upper = map(as_vector, (mean, *sides))
    if outside := np.flatnonzero((start < lower) | (start > upper)).tolist():
        index = outside[0]
        raise ValueError(
            f"params must start within bounds, but {entry_names(mean, [index])[0]} is "
            f"{start[index]:g}, outside [{lower[index]:g}, {upper[index]:g}]"
        )
