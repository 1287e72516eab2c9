"""Drop data that are too far from their forecast, but never all that follow."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jfilt.core.arguments.options import Scalar, as_scalar
from jfilt.filters.gaussian.state import Rejections
from jfilt.kernels.reductions import total

PATIENCE = 10  # data dropped in a row, after which the fault is taken to be the filter's


def as_gate(value: Any) -> Scalar | None:
    if value is None:
        return None
    return as_scalar(value, "gate", lambda v: (v > 0) & (v < 1), "a probability in (0, 1)")


def judged(
    before: Rejections, gate: Scalar, squares: Array, degrees: Array, most_degrees: int
) -> tuple[Rejections, Array]:
    """The rejections after a datum, and whether the track is lost: then all data are let in."""
    tail = chi_squared_tail(squares, degrees, most_degrees)
    beyond = (degrees > 0) & (tail < jnp.asarray(1 - gate, tail.dtype))
    lost = beyond & (before.in_a_row >= PATIENCE)
    dropped = (beyond & ~lost).astype(jnp.int32)
    in_a_row = jnp.where(beyond | (degrees == 0), before.in_a_row + dropped, 0)
    return Rejections(dropped > 0, before.total + dropped, in_a_row), lost


def chi_squared_tail(value: Array, degrees: Array, most_degrees: int) -> Array:
    """The chance of a larger value, by the finite sum that whole degrees of freedom allow."""
    half, counts = value / 2, np.arange(most_degrees, dtype=np.int32)
    powers = (counts / 2).astype(value.dtype)
    constants = np.array([math.lgamma(power + 1) for power in powers], value.dtype)
    terms = jnp.exp(
        powers * jnp.log(jnp.maximum(half, jnp.finfo(half.dtype).tiny)) - half - constants
    )
    counted = (counts < degrees - 1) & (counts % 2 == degrees % 2)
    return total(jnp.where(counted, terms, 0)) + jnp.where(
        degrees % 2 == 1, erfc(jnp.sqrt(half)), 0
    )
