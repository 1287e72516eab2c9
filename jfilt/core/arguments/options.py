"""Checks of the options that algorithms and runners take."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import as_array, as_data, is_traced, shapes
from jfilt.core.arguments.vetting import vetted
from jfilt.kernels.kinds import is_key

Scalar = float | Array


def as_size(value: Any, name: str, minimum: int = 1) -> int:
    """A static whole number."""
    if not is_traced(value) and isinstance(value, jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a static integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def as_scalar(value: Any, name: str, valid: Callable[[Any], Any], expected: str) -> Scalar:
    """A finite number that satisfies `valid`.

    A traced number cannot be refused, so a bad one becomes NaN and shows in the status.
    """
    array = as_data(value, name) if isinstance(value, list) else as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
    if is_traced(array):
        return jnp.where(valid(array), array, jnp.nan)
    if not (np.isfinite(array) and valid(float(array))):
        raise ValueError(f"{name} must be {expected}, got {value}")
    return float(array)


def as_positive(value: Any, name: str) -> Scalar:
    return as_scalar(value, name, lambda v: v > 0, "positive and finite")


def as_nonnegative(value: Any, name: str) -> Scalar:
    return as_scalar(value, name, lambda v: v >= 0, "finite and not negative")


def as_fraction(value: Any, name: str, expected: str = "in [0, 1]") -> Scalar:
    return as_scalar(value, name, lambda v: (v >= 0) & (v <= 1), expected)


def as_forgetting(value: Any) -> Scalar:
    return as_scalar(value, "forgetting", lambda v: (v > 0) & (v <= 1), "in (0, 1]")


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_callable(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}")


def scalar_valued(function: Callable[..., Any], name: str) -> Callable[..., Array]:
    """`function`, refusing any result but a scalar."""
    check_callable(function, name)
    function = vetted(function, name)

    def checked(*args: Any) -> Array:
        value = function(*args)
        if not isinstance(value, jax.Array | np.ndarray | np.number | int | float) or np.ndim(
            value
        ):
            raise ValueError(f"{name} must return a scalar, got shape {shapes(value)}")
        return jnp.asarray(value)

    return checked


def as_key(value: Any, name: str) -> Array:
    """One typed random key, from either `jax.random.key` or `jax.random.PRNGKey`."""
    if isinstance(value, jax.Array | np.ndarray):
        if is_key(value) and value.ndim == 0:
            return jnp.asarray(value)
        if value.dtype == np.uint32 and value.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(value))
    raise TypeError(f"{name} must be one random key, such as jax.random.key(0); got {value!r}")
