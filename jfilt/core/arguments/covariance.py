"""Covariance arguments: a scalar, a diagonal or a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import (
    PyTree,
    as_data,
    as_jax,
    as_numbers,
    float_type,
    is_traced,
    same_structure,
    shapes,
)
from jfilt.kernels.linalg import matmul, psd_root, safe_sqrt
from jfilt.kernels.roots import Spread, tracking


class Covariance:
    """A checked covariance argument, whose form is settled once its subject is known."""

    def __init__(self, value: PyTree, name: str) -> None:
        if value is None:
            raise TypeError(f"{name} must be a scalar, a diagonal or a matrix, got None")
        self.name = name
        self.value = as_numbers(value, name)
        self.traced = is_traced(self.value)
        if not self.traced:
            # NumPy arrays stay concrete inside `jit`, where the checks of shape run.
            self.value = jax.tree.map(np.asarray, self.value)
            for leaf in jax.tree.leaves(self.value):
                _check_values(leaf, name)

    @property
    def is_zero(self) -> bool:
        """Whether it is known to be zero."""
        return not self.traced and not any(leaf.any() for leaf in jax.tree.leaves(self.value))

    @property
    def may_be_singular(self) -> bool:
        leaves = jax.tree.leaves(self.value)
        return self.traced or any(leaf.ndim > 1 or not leaf.all() for leaf in leaves)

    def over(self, subject: PyTree) -> Array:
        """The variances (d,) or the matrix (d, d) over the d entries of `subject`."""
        return as_jax(self.checked_for(subject)())

    def checked_for(self, subject: PyTree) -> Callable[[], Any]:
        """Refuse what does not suit `subject`. The result works `over` out, in NumPy if it can."""
        leaves, parts = jax.tree.leaves(subject), jax.tree.leaves(self.value)
        size, dtype = sum(leaf.size for leaf in leaves), leaves[0].dtype
        for part in [] if self.traced else parts:
            _check_range(part, dtype, self.name)
        pairs = list(zip(parts, leaves, strict=True)) if same_structure(self.value, subject) else []
        if pairs and all(part.shape in ((), leaf.shape) for part, leaf in pairs):
            return self._diagonal([(part, leaf.size) for part, leaf in pairs], dtype)
        if isinstance(self.value, list) and all(part.ndim == 0 for part in parts):
            return Covariance(as_data(self.value, self.name), self.name).checked_for(subject)
        if isinstance(self.value, jax.Array | np.ndarray):
            if self.value.shape in ((), (size,)):
                return self._diagonal([(self.value, size)], dtype)
            if self.value.shape == (size, size):
                if not self.traced:
                    _check_matrix(np.asarray(self.value), self.name)
                return lambda: _symmetric(self.value.astype(dtype))
        raise ValueError(
            f"{self.name} must be a scalar, a diagonal of shape {shapes(subject)} or a matrix "
            f"of shape {(size, size)}; got shape {shapes(self.value)}"
        )

    def variances_over(self, subject: PyTree, when: str) -> Array:
        """`over`, where a matrix is not allowed."""
        variances = self.over(subject)
        if variances.shape[1:] not in ((), (1,)):
            raise ValueError(f"{when}, {self.name} must be a scalar or a diagonal, got a matrix")
        return variances.ravel()

    def check_positive(self, when: str) -> None:
        """Refuse a variance that is known to be zero."""
        for leaf in [] if self.traced else jax.tree.leaves(self.value):
            if not _given_variances(leaf).all():
                raise ValueError(f"{when}, {self.name} must be positive, got {self.value}")

    def root(self, subject: PyTree) -> Array:
        """A square root, as a (d, d) matrix."""
        return dense_root(self.over(subject))

    def _diagonal(self, parts: list[tuple[PyTree, int]], dtype: np.dtype) -> Callable[[], Any]:
        if not self.traced and any((part < 0).any() for part, _ in parts):
            raise ValueError(f"{self.name} must not hold negative variances, got {self.value}")
        xp: Any = jnp if self.traced else np  # NumPy has nothing to compile
        return lambda: xp.concatenate(
            [xp.broadcast_to(xp.asarray(part, dtype).ravel(), size) for part, size in parts]
        )


def _symmetric(matrix: Any) -> Any:
    return matrix / 2 + matrix.T / 2


def variances(covariance: Array) -> Array:
    """The diagonal of what `Covariance.over` returns."""
    return covariance if covariance.ndim == 1 else jnp.diag(covariance)


def dense_root(covariance: Array) -> Array:
    """A root of what `Covariance.over` returns, as a matrix."""
    return jnp.diag(safe_sqrt(covariance)) if covariance.ndim == 1 else psd_root(covariance)


def spread_of(covariance: Array) -> Spread:
    """What `Covariance.over` returns, as a matrix with a root."""
    matrix = covariance if covariance.ndim == 2 else jnp.diag(covariance)
    return Spread.of(matrix, dense_root(jax.lax.stop_gradient(covariance)))


def tracked_root(covariance: Array) -> Array:
    """The root of a Gaussian belief, from what `Covariance.over` returns."""
    if is_traced(covariance):
        return _tracked_root(covariance)
    given = np.asarray(covariance)
    if given.ndim == 1 or np.array_equal(given, np.diag(np.diag(given))):  # with no compiling
        return as_jax(np.diag(np.sqrt(_given_variances(given))))
    return _tracked_root(covariance)


@jax.jit
def _tracked_root(covariance: Array) -> Array:
    spread = spread_of(covariance)
    return tracking(spread.root, spread.cov)


def scale_by_root(covariance: Array, vector: Array) -> Array:
    """`dense_root(covariance) @ vector`, with no matrix for a diagonal."""
    if covariance.ndim == 1:
        return safe_sqrt(covariance) * vector
    return matmul(psd_root(covariance), vector)


def draw(key: Array, covariance: Array) -> Array:
    """A sample of N(0, covariance)."""
    return scale_by_root(covariance, jax.random.normal(key, (len(covariance),), covariance.dtype))


def is_ordinary_covariance(value: np.ndarray) -> bool:
    """Whether `Covariance.over` has nothing against these values, whatever their subject."""
    try:
        _check_range(value, np.dtype(np.float32), "")
        if _is_square(value):
            _check_matrix(value, "")
    except ValueError:
        return False
    return not (value < 0).any() or _is_square(value)


def _is_square(value: np.ndarray) -> bool:
    return value.ndim == 2 and value.shape[0] == value.shape[1]


def _given_variances(value: np.ndarray) -> np.ndarray:
    return np.diag(value) if _is_square(value) else value


def _check_values(value: np.ndarray, name: str) -> None:
    if not np.isfinite(value).all():
        raise ValueError(f"{name} must be finite, got {value}")
    if (value < 0).any():
        if not _is_square(value):
            raise ValueError(f"{name} must not hold negative variances, got {value}")
        _check_matrix(value, name)


def _check_range(value: np.ndarray, dtype: np.dtype, name: str) -> None:
    sizes, limits = np.abs(_given_variances(value)).astype(float), np.finfo(dtype)
    if (sizes > float(limits.max)).any() or ((sizes > 0) & (sizes < float(limits.tiny))).any():
        raise ValueError(
            f"{name} is beyond the range of {dtype}, got {value}. Change units, or use float64."
        )


def _check_matrix(matrix: np.ndarray, name: str) -> None:
    tolerance = np.finfo(float_type([matrix])).eps ** 0.5
    scale = np.sqrt(np.abs(np.diag(matrix).astype(float)))
    bound = np.outer(scale, scale)
    if (np.abs(matrix.astype(float) - matrix.T) > tolerance * bound).any():
        raise ValueError(f"{name} must be a symmetric matrix, got {matrix}")
    correlation = matrix / np.where(bound == 0, 1, bound)
    if matrix[bound == 0].any() or np.linalg.eigvalsh(correlation)[0] < -tolerance:
        raise ValueError(f"{name} must be positive semidefinite, got {matrix}")
