"""Covariances held as square roots, and differentiated as covariances.

A root S of V keeps V = S Sᵀ accurate and positive semidefinite. But where V is singular, S has
no derivative in some of the directions that V can move in. So a Gaussian belief holds a *tracked*
root: an array with the value of S and the derivatives of V. Read it only through this module.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels import cholesky
from jfilt.kernels.control import all_finite, anywhere
from jfilt.kernels.linalg import diagonal, gram, matmul, nonzero, safe_sqrt, small_matmul
from jfilt.kernels.reductions import largest, total
from jfilt.kernels.rules import ruled


class Spread(NamedTuple):
    """A covariance, which has the derivatives, and a root of any width, which has none."""

    cov: Array
    root: Array

    @classmethod
    def of(cls, cov: Array, root: Array) -> "Spread":
        """A negative variance shows only in the root, which passes it on."""
        root = lax.stop_gradient(root)
        return cls(jnp.where(all_finite(root), cov, jnp.nan), root)

    def plus(self, plain_root: Array) -> "Spread":
        root = jnp.hstack([lax.stop_gradient(plain_root), self.root])
        return Spread(self.cov + small_matmul(plain_root, plain_root.T), root)


@ruled
def tracking(root: Array, cov: Array) -> Array:
    """The tracked root of `cov`, given the value of one."""
    return root


tracking.defjvp(lambda primals, tangents: (tracking(*primals), tangents[1]))


def tracked(plain_root: Array) -> Array:
    """A square root with derivatives of its own, as a tracked one."""
    return tracking(plain_root, matmul(plain_root, plain_root.T))


@ruled
def cov_of(root: Array) -> Array:
    return gram(root)


@cov_of.defjvp
def _cov_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return cov_of(*primals), (tangents[0] + tangents[0].T) / 2


@ruled
def std_of(root: Array) -> Array:
    """The standard deviations, also where their squares are out of range."""
    if root.dtype == jnp.float64:  # whose range needs no such care
        return safe_sqrt(total(root * root, axis=1))
    scale = nonzero(largest(jnp.abs(root), axis=1))
    return scale * safe_sqrt(total((root / scale[:, None]) ** 2, axis=1))


@std_of.defjvp
def _std_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    std = std_of(*primals)
    return std, jnp.where(std == 0, 0, diagonal(tangents[0]) / (2 * nonzero(std)))


def times(root: Array, vector: Array) -> Array:
    """The covariance times a vector."""
    value = lax.stop_gradient(root)
    return matmul(value, matmul(vector, value)) + matmul(
        tracking(jnp.zeros_like(root), root), vector
    )


def scaled(root: Array, factor: Array) -> Array:
    """The root of the covariance times a number."""
    return tracking(root * jnp.sqrt(factor), cov_of(root) * factor)


def transformed(root: Array, matrix: Array) -> Array:
    """The root of the covariance of `matrix @ x`, for a square matrix."""
    cov = small_matmul(small_matmul(matrix, cov_of(root)), matrix.T)
    return tracking(small_matmul(matrix, root), cov)


@ruled
def lower_factor(spread: Spread) -> Array:
    """The Cholesky factor, with derivatives of its own. Those hold while the rank does."""
    return cholesky.factor(
        spread.cov, lambda: cholesky.triangularized(cholesky.Rows.of(spread.root))
    )


@ruled
def lower_factor_of(root: Array) -> Array:
    """`lower_factor` from a tracked root, which often is that already."""
    return lax.cond(
        anywhere(~is_lower(root)), lambda: lower_factor(Spread(gram(root), root)), lambda: root
    )


def is_lower(root: Array) -> Array:
    """For each entry, whether it is as in a Cholesky factor."""
    below = np.tri(len(root), dtype=bool)
    return (root == 0) | (below & (diagonal(root) > 0)[None, :])


def whitening(lower: Array) -> Array:
    """The inverse of a lower factor, with zeros in the rows of entries that have no variance."""
    return jnp.where((diagonal(lower) != 0)[:, None], cholesky.inverse(lower), 0)


def _lower_change(lower: Array, change: Array) -> tuple[Array, Array]:
    inverse = whitening(lower)
    half = small_matmul(change, inverse.T)
    return lower, half - small_matmul(lower, cholesky.lower_half(small_matmul(inverse, half)).T)


lower_factor.defjvp(lambda p, t: _lower_change(lower_factor(*p), t[0].cov))
lower_factor_of.defjvp(lambda p, t: _lower_change(lower_factor_of(*p), t[0]))


@ruled
def blurred_factor(root: Array, sizes: Array) -> Array:
    """`lower_factor_of` a root whose rows hold the rounding errors of numbers of these sizes.

    A pivot that is only such an error would blow up the derivatives, so they pass over it.
    """
    return lower_factor_of(root)


@blurred_factor.defjvp
def _blurred_factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    lower, change = jax.jvp(_without_blur, primals, tangents)
    factor = blurred_factor(*primals)
    return factor, matmul(change, matmul(whitening(lower), factor))


@ruled
def _without_blur(root: Array, sizes: Array) -> Array:
    lower = lower_factor_of(root)
    pivots, rows = diagonal(lower), cholesky.Rows(lower, jnp.abs(lower) + sizes[:, None])
    is_blur = cholesky.without_rounding(pivots, sizes) != pivots
    return lax.cond(anywhere(is_blur), lambda: cholesky.triangularized(rows), lambda: lower)


_without_blur.defjvp(lambda p, t: _lower_change(_without_blur(*p), t[0]))


@ruled
def plain(root: Array) -> Array:
    """A tracked root with derivatives of its own. Those hold while the rank does."""
    return root


@plain.defjvp
def _plain_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    lower, change = jax.jvp(lower_factor_of, primals, tangents)
    root = plain(*primals)
    return root, matmul(change, matmul(whitening(lower), root))
