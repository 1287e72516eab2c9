"""The data of a fit, whose y may be complex and may each have a standard deviation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfilt.core.arguments.inputs import PyTree, as_data, in_parts, is_traced, split_pair

NO_SIGMA = "sigma has no meaning with this likelihood, which has no scale"


class Data(NamedTuple):
    """`xs` and `sigma` may be `None`. A complex y has its two parts along a last axis."""

    xs: PyTree
    ys: Any
    sigma: Any


def with_real_values(predict: Callable[..., Any]) -> Callable[..., Any]:
    def real(params: Any, x: Any) -> Any:
        return in_parts(predict(params, x))

    real.__wrapped__ = predict  # type: ignore[attr-defined]
    return real


def as_arrays(data: Any, sigma: Any, name: str = "data") -> Data:
    """From y, (x, y) or (x, y, sigma)."""
    if isinstance(data, tuple) and len(data) == 3:
        if sigma is not None:
            raise ValueError(f"sigma is given twice: as an option, and third in {name}")
        data, sigma = data[:2], data[2]
    xs, ys = split_pair(data)
    is_complex = _is_complex(ys)
    xs, ys = as_data((xs, in_parts(_unlisted(ys)) if is_complex else ys), name)
    if xs is None and isinstance(ys, tuple) and len(ys) == 2:  # a list of pairs
        xs, ys = ys
    if not isinstance(ys, np.ndarray | jax.Array):
        raise TypeError(
            f"{name} must be an array y or a tuple (x, y) whose y is an array; got the structure "
            f"{jax.tree.structure(ys)} for y"
        )
    return Data(xs, ys, None if sigma is None else _as_sigma(sigma, ys, is_complex))


def _is_complex(ys: Any) -> bool:
    if isinstance(ys, list):
        return any(map(_is_complex, ys))
    return isinstance(ys, complex) or getattr(getattr(ys, "dtype", None), "kind", "") == "c"


def _unlisted(values: Any) -> Any:
    return jnp.asarray(values) if is_traced(values) else np.asarray(values)


def _as_sigma(given: Any, ys: Any, is_complex: bool) -> Any:
    sigma, shape = as_data(given, "sigma"), ys.shape[:-1] if is_complex else ys.shape
    if getattr(sigma, "shape", None) not in ((), shape):
        found = jax.tree.map(np.shape, sigma)
        raise ValueError(f"sigma must be a number or have the shape of y, {shape}; got {found}")
    xp: Any = jnp if is_traced(sigma) else np
    sigma = xp.broadcast_to(sigma[..., None] if is_complex else sigma, ys.shape)
    if not is_traced(sigma):
        # Where y is missing, or may be, so may its sigma be.
        excused = np.isnan(sigma if is_traced(ys) else ys)
        if (bad := ~(excused | ((sigma > 0) & (sigma < np.inf)))).any():
            raise ValueError(f"sigma must be positive and finite, got {sigma[bad][0]}")
    return sigma
