"""A running sum that does not drift."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike


class Total(NamedTuple):
    """Kahan's compensated sum: `excess` is the rounding error that `value` carries."""

    value: Array
    excess: Array

    @classmethod
    def zero(cls, dtype: DTypeLike) -> "Total":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def add(self, term: Array | float) -> "Total":
        corrected = term - self.excess
        value = self.value + corrected
        excess = lax.stop_gradient((value - self.value) - corrected)
        return Total(value, jnp.where(jnp.isfinite(value), excess, 0))
