"""What `fit` minimises: the data's cost, the prior's and the regularizer's.

The search is over z. That is the parameters themselves or, with a prior, their distance from its
mean in its own units, so that a prior may be singular.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import scalar_valued
from jfilt.core.states.state import flatten, unflattener
from jfilt.fitting.passes.expansion import Expansion
from jfilt.kernels.linalg import convex_root, epsilon, matmul, nonzero


class Quadratic(NamedTuple):
    """The objective's gradient in z, and a root (d, k) of its curvature."""

    gradient: Array
    root: Array


class Visit(NamedTuple):
    """A point, and the data's expansion there. `scale_var` is that of Student-t noise."""

    z: Array
    data: Expansion
    scale_var: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`estimates` says what noise is unknown: "variance" (Gaussian), "scale" (Student-t) or "".

    An unknown variance only scales the data's cost, so that is summed with a variance of 1 and
    the prior's cost is scaled instead.
    """

    start: PyTree
    prior_root: Array | None
    regularizer: Callable[[Any], Any] | None = dataclasses.field(metadata={"static": True})
    estimates: str = dataclasses.field(metadata={"static": True})
    has_link: bool = dataclasses.field(metadata={"static": True})

    def first_z(self) -> Array:
        return flatten(self.start) * (self.prior_root is None)

    def params(self, z: Array) -> Array:
        return z if self.prior_root is None else flatten(self.start) + self.from_z(z)

    def from_z(self, changes: Array) -> Array:
        return changes if self.prior_root is None else matmul(self.prior_root, changes)

    def to_z(self, slopes: Array) -> Array:
        return slopes if self.prior_root is None else matmul(self.prior_root.T, slopes)

    def freedom(self, at: Visit) -> Array:
        """Observed entries, less the parameters that are free."""
        if self.prior_root is None:
            return at.data.sums.entries - len(at.z)
        return at.data.sums.entries - jnp.sum(
            jnp.any(self.prior_root != 0, axis=0), dtype=at.z.dtype
        )

    def unit(self, at: Visit) -> Array:
        """The variance of the whitened residuals."""
        if self.estimates != "variance":
            return jnp.ones_like(at.scale_var)
        return 2 * at.data.sums.cost / jnp.maximum(self.freedom(at), 1)

    def next_scale_var(self, at: Visit) -> Array:
        if self.estimates != "scale":
            return at.scale_var
        squares, weights = at.data.sums.scale_sums
        # If most rows fit exactly the likelihood has no maximum, so stop at rounding.
        least = epsilon(squares) ** 2 * at.scale_var * at.data.sums.size / nonzero(weights)
        better = jnp.maximum(squares / nonzero(weights), least)
        return jnp.where(better > 0, better, at.scale_var)

    def penalty(self, z: Array, at: Visit) -> Array:
        """The prior's and the regularizer's cost at z, weighted as they are at `at`."""
        prior = jnp.zeros_like(at.scale_var) if self.prior_root is None else matmul(z, z) / 2
        return self.unit(at) * prior + self._regularized(z, at)

    def quadratic(self, at: Visit) -> Quadratic:
        roots = [self.to_z(at.data.root)]
        if self.prior_root is not None:
            roots.append(jnp.sqrt(self.unit(at)) * jnp.eye(len(at.z), dtype=at.z.dtype))
        if self.regularizer is not None:
            roots.append(convex_root(jax.hessian(self._regularized)(at.z, at)))
        gradient = self.to_z(at.data.sums.gradient) + jax.grad(self.penalty)(at.z, at)
        return Quadratic(gradient, jnp.hstack(roots))

    def rounding(self, at: Visit) -> Array:
        """A generous bound on the rounding error of the cost."""
        sums, eps = at.data.sums, epsilon(at.z)
        size = sums.size + matmul(self.params(at.z) ** 2, jnp.sum(at.data.root**2, axis=1))
        cost = jnp.abs(sums.cost) + jnp.abs(self.penalty(at.z, at))
        if self.has_link or self.estimates == "scale":
            cost += sums.entries  # log-densities of either sign may cancel
        terms = cost + jnp.sqrt(cost) * jnp.sqrt(size) + eps * size + self.has_link * sums.size
        return 8 * eps * terms

    def _regularized(self, z: Array, at: Visit) -> Array:
        if self.regularizer is None:
            return jnp.zeros_like(at.scale_var)
        params, sums = unflattener(self.start)(self.params(z)), at.data.sums
        value = scalar_valued(self.regularizer, "regularizer")(params).astype(z.dtype)
        return sums.rows * (sums.rows / nonzero(sums.noise_var)) * value
