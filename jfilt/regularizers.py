"""Penalties for `pipg` and `ipm`. Each returns a function from parameters to a scalar.

They act on all entries of a pytree, in the order of `jax.tree.leaves`. To penalise a part,
write `lambda params: penalty(params["weights"])`; to combine two, add their values.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jfilt.core.arguments.inputs import PyTree, as_data, as_params, is_traced
from jfilt.core.arguments.options import Scalar, as_nonnegative, as_positive
from jfilt.core.arguments.values import function_factory
from jfilt.core.states.state import flatten
from jfilt.kernels.linalg import matmul

__all__ = ["elastic_net", "log_penalty", "ridge", "smoothed_l1", "total_variation"]

_Regularizer = Callable[[PyTree], Array]


@function_factory
def ridge(strength: Scalar = 1.0, A: ArrayLike | None = None) -> _Regularizer:
    """strength · |A θ|² / 2, where A has one column per parameter and defaults to the identity.

    >>> float(ridge(2.0, A=[[1, -1]])([3.0, 1.0]))
    4.0
    """
    if A is None:
        return _summed(strength, lambda theta: theta**2 / 2)
    matrix = as_data(A, "A")
    if jnp.ndim(matrix) != 2:
        raise ValueError(f"A must be a matrix, got shape {jnp.shape(matrix)}")
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise ValueError("A must be finite, got NaN or infinity")

    def squares(theta: Array) -> Array:
        if matrix.shape[1] != len(theta):
            raise ValueError(
                f"A must have {len(theta)} columns, one per parameter; got shape {matrix.shape}"
            )
        return matmul(jnp.asarray(matrix, theta.dtype), theta) ** 2 / 2

    return _summed(strength, squares)


@function_factory
def smoothed_l1(strength: Scalar, delta: Scalar) -> _Regularizer:
    """strength · Σ (√(1 + θ²/δ²) - 1), which favours sparse parameters.

    It is a parabola within δ of zero, and has slope `strength / delta` far outside.

    >>> float(smoothed_l1(1.0, 4.0)([3.0]))
    0.25
    """
    delta = as_positive(delta, "delta")
    return _summed(strength, lambda theta: _rounded_abs(theta, delta))


@function_factory
def elastic_net(l1_strength: Scalar, l2_strength: Scalar, delta: Scalar) -> _Regularizer:
    """`smoothed_l1(l1_strength, delta)` plus `ridge(l2_strength)`.

    >>> float(elastic_net(1.0, 2.0, 4.0)([3.0]))
    9.25
    """
    sparse = smoothed_l1(as_nonnegative(l1_strength, "l1_strength"), delta)
    small = ridge(as_nonnegative(l2_strength, "l2_strength"))
    return lambda params: sparse(params) + small(params)


@function_factory
def total_variation(strength: Scalar, delta: Scalar) -> _Regularizer:
    """`smoothed_l1` of the differences between neighbours, which favours flat stretches.

    >>> float(total_variation(1.0, 4.0)([1.0, 1.0, 4.0]))
    0.25
    """
    delta = as_positive(delta, "delta")
    return _summed(strength, lambda theta: _rounded_abs(jnp.diff(theta), delta))


@function_factory
def log_penalty(strength: Scalar, delta: Scalar) -> _Regularizer:
    """strength · Σ log(1 + θ²/δ²) / 2: sparse with little pull on large entries, but not convex.

    >>> round(float(log_penalty(2.0, 1.0)([1.0])), 4)
    0.6931
    """
    delta = as_positive(delta, "delta")
    return _summed(strength, lambda theta: jnp.log1p(_squared_ratio(theta, delta)) / 2)


def _summed(strength: Scalar, terms: Callable[[Array], Array]) -> _Regularizer:
    strength = as_nonnegative(strength, "strength")

    def regularizer(params: PyTree) -> Array:
        theta = flatten(as_params(params))
        return jnp.asarray(strength, theta.dtype) * jnp.sum(terms(theta))

    return regularizer


def _squared_ratio(theta: Array, delta: Scalar) -> Array:
    return (theta / jnp.asarray(delta, theta.dtype)) ** 2


def _rounded_abs(theta: Array, delta: Scalar) -> Array:
    return jnp.sqrt(1 + _squared_ratio(theta, delta)) - 1
