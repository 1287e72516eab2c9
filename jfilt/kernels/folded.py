"""Coordinates without bounds for parameters that have them.

A parameter is its bound plus a square, or between two bounds a squared sine. Unlike a logarithm
that reaches the bound, where a best value is then an ordinary smooth minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Folded(NamedTuple):
    lower: Array
    upper: Array

    @property
    def has_both(self) -> Array:
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper)

    def params(self, point: Array) -> Array:
        between = self.lower + (self.upper - self.lower) * jnp.sin(point) ** 2
        beyond = self.lower + point**2, self.upper - point**2
        return self._by_kind(jnp.minimum(between, self.upper), *beyond, point)

    def slopes(self, point: Array) -> Array:
        between = (self.upper - self.lower) * jnp.sin(2 * point)
        return self._by_kind(between, 2 * point, -2 * point, jnp.ones_like(point))

    def point(self, params: Array) -> Array:
        above, below = params - self.lower, self.upper - params
        between = jnp.arctan2(jnp.sqrt(above), jnp.sqrt(below))
        return self._by_kind(between, jnp.sqrt(above), jnp.sqrt(below), params)

    def nearest_fold(self, point: Array) -> Array:
        """The nearest point at which each parameter is on a bound; infinite if it has none."""
        zero = jnp.zeros_like(point)
        quarter = jnp.round(point / (jnp.pi / 2)) * (jnp.pi / 2)
        return self._by_kind(quarter, zero, zero, zero + jnp.inf)

    def _by_kind(self, both: Array, lower: Array, upper: Array, neither: Array) -> Array:
        one = jnp.where(jnp.isfinite(self.upper), upper, neither)
        return jnp.where(self.has_both, both, jnp.where(jnp.isfinite(self.lower), lower, one))
