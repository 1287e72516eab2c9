"""Box constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree, as_numbers, is_traced, same_structure, shapes


class Bounds:
    """A checked `(lower, upper)`. Each is a scalar, is shaped like its subject, or is `None`."""

    def __init__(self, bounds: Any) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
        sides = zip(bounds, (-np.inf, np.inf), strict=True)
        self.sides = [
            as_numbers(open_ if side is None else side, "bounds") for side, open_ in sides
        ]
        self.traced = is_traced(self.sides)
        if not self.traced:
            self.sides = jax.tree.map(np.asarray, self.sides)

    def over(self, subject: PyTree) -> tuple[Array, Array]:
        """The lower and upper bounds of the subject's flattened entries."""
        lower, upper = (self._flat(side, subject) for side in self.sides)
        if not self.traced and not np.all(lower < upper):
            raise ValueError(f"bounds must have lower < upper throughout, got {lower} and {upper}")
        dtype = jax.tree.leaves(subject)[0].dtype
        return jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)

    def _flat(self, side: PyTree, subject: PyTree) -> Any:
        leaves, parts = jax.tree.leaves(subject), jax.tree.leaves(side)
        if isinstance(side, jax.Array | np.ndarray) and side.ndim == 0:
            parts = parts * len(leaves)
        elif not same_structure(side, subject) or any(
            part.shape not in ((), leaf.shape) for part, leaf in zip(parts, leaves, strict=True)
        ):
            raise ValueError(
                f"bounds must be scalars or have shape {shapes(subject)}, got {shapes(side)}"
            )
        xp: Any = jnp if self.traced else np
        return xp.concatenate(
            [xp.broadcast_to(p, leaf.shape).ravel() for p, leaf in zip(parts, leaves, strict=True)]
        )
