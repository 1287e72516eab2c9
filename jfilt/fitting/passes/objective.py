"""What `fit` minimises: the data's cost, the prior's and the regularizer's.

The search is over z: the parameters in their `units` or, if the prior has a basis, their distance
from its mean along that. An unknown variance only scales the data's cost, so that is summed with
a variance of 1, and the prior's cost is scaled instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.options import scalar_valued
from jfilt.fitting.freedom import effective_parameters
from jfilt.fitting.passes.expansion import NO_ROW, Expansion
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.passes.readings import Place, Sums
from jfilt.kernels.levenberg_marquardt import Local, Region
from jfilt.kernels.linalg import (
    convex_root,
    epsilon,
    matmul,
    nonzero,
    safe_sqrt,
    triangular_root,
)
from jfilt.kernels.reductions import total


class Visit(NamedTuple):
    """A point, and the data's expansion there in `y_unit`. `variance` is that of its residuals."""

    z: Array
    data: Expansion
    y_unit: Array
    variance: Array


class Objective(NamedTuple):
    problem: Problem
    units: Array

    def first_z(self) -> Array:
        start = self.problem.start
        return start / self.units if self.problem.basis is None else jnp.zeros_like(start)

    def params(self, z: Array) -> Array:
        return self.from_z(z) + (0 if self.problem.basis is None else self.problem.start)

    def from_z(self, changes: Array) -> Array:
        if self.problem.basis is None:
            return changes * self.units.reshape(-1, *[1] * (changes.ndim - 1))
        return matmul(self.problem.basis, changes)

    def to_z(self, slopes: Array) -> Array:
        return slopes if self.problem.basis is None else matmul(self.problem.basis.T, slopes)

    def place(self, z: Array, y_unit: Array, earlier_y_unit: Array) -> Place:
        return Place(self.params(z), self.units, y_unit, earlier_y_unit)

    @property
    def region(self) -> Region:
        zeros, problem = jnp.zeros_like(self.units), self.problem
        region = Region(None, None, zeros, from_afar=True, small=problem.is_small)
        if problem.basis is not None:
            side = jnp.where(jnp.any(problem.basis != 0, axis=0), jnp.inf, zeros)
            return region._replace(lower=-side, upper=side)
        if problem.box is None:
            return region
        return region._replace(lower=problem.box[0] / self.units, upper=problem.box[1] / self.units)

    def visit(self, z: Array, data: Expansion, y_unit: Array) -> Visit:
        if not self.problem.learns_variance:
            return Visit(z, data, y_unit, jnp.ones_like(y_unit))
        sums, free = data.sums(self.problem), self.region.inside(z)
        variance = variance_of(sums, total(free.astype(z.dtype)))
        if self.problem.prior is not None:
            roots = self.to_z(data.root), self.prior_root
            used = effective_parameters(*roots, free, 2 * sums.cost, sums.entries, variance)
            variance = variance_of(sums, used)
        return Visit(z, data, y_unit, variance)

    def next_y_unit(self, at: Visit) -> Array:
        if not self.problem.learns_scale:
            return at.y_unit
        sums = at.data.sums(self.problem)
        # If most rows fit exactly the likelihood has no maximum, so stop at rounding.
        squares = jnp.maximum(sums.squares, epsilon(at.z) ** 2 * sums.size)
        return at.y_unit * jnp.where(squares > 0, jnp.sqrt(squares / nonzero(sums.weights)), 1)

    def penalty(self, z: Array, sums: Sums, y_unit: Array, variance: Array) -> Array:
        """The prior's and the regularizer's cost."""
        cost = self._regularized(z, sums, y_unit)
        if self.problem.prior is None:
            return cost
        return cost + variance * jnp.sum(matmul(z - self.first_z(), self.prior_root) ** 2) / 2

    def penalty_curvature(self, z: Array, sums: Sums, y_unit: Array, variance: Array) -> Array:
        root = self._penalty_root(z, sums, y_unit, variance)
        return matmul(root, root.T)

    def _penalty_root(self, z: Array, sums: Sums, y_unit: Array, variance: Array) -> Array:
        roots = []
        if self.problem.prior is not None:
            roots.append(safe_sqrt(variance) * self.prior_root)
        if self.problem.regularizer is not None:
            roots.append(convex_root(jax.hessian(self._regularized)(z, sums, y_unit)))
        return jnp.hstack(roots)

    def local(self, at: Visit) -> Local:
        problem, sums = self.problem, at.data.sums(self.problem)
        gradient, root = self.to_z(at.data.gradient), self.to_z(at.data.root)
        penalty = jnp.zeros_like(sums.cost)
        if problem.prior is not None or problem.regularizer is not None:
            weighted = at.z, sums, at.y_unit, at.variance
            penalty, slope = jax.value_and_grad(self.penalty)(*weighted)
            root = triangular_root(jnp.hstack([root, self._penalty_root(*weighted)]))
            gradient += slope
        cost = jnp.where(at.data.first_broken == NO_ROW, sums.cost + penalty, jnp.inf)
        moved = root * at.z[:, None]
        if problem.basis is not None:
            moved = at.data.root * self.params(at.z)[:, None]
        return Local(cost, gradient, root, self._rounding(sums, penalty, total(moved**2)))

    @property
    def prior_root(self) -> Array:
        """A root of the prior's curvature in z."""
        assert self.problem.prior is not None
        return self.problem.prior.weights * self.units[:, None]

    def _rounding(self, sums: Sums, penalty: Array, moved: Array) -> Array:
        """A generous bound on the cost's rounding error, with that of the parameters."""
        eps, size = epsilon(penalty), sums.size + moved
        cost = jnp.abs(sums.cost) + jnp.abs(penalty)
        if self.problem.likelihood is not None:
            cost += sums.entries  # log-densities of either sign may cancel
        terms = cost + jnp.sqrt(cost) * jnp.sqrt(size) + eps * size
        return 8 * eps * (terms + sums.size if self.problem.has_link else terms)

    def _regularized(self, z: Array, sums: Sums, y_unit: Array) -> Array:
        if self.problem.regularizer is None:
            return jnp.zeros_like(y_unit)
        params = self.problem.layout.form.unflatten(self.params(z))
        value = scalar_valued(self.problem.regularizer, "regularizer")(params).astype(z.dtype)
        return sums.rows * (sums.rows / nonzero(sums.noise_var)) * (value / y_unit / y_unit)


def variance_of(sums: Sums, used: Array) -> Array:
    """Of residuals, from which parameters have `used` up so many entries."""
    return 2 * sums.cost / jnp.maximum(sums.entries - used, 1)
