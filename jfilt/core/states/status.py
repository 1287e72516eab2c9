"""The bits that record numerical failures."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntFlag):
    """The bits of `state.status`. Once set, a bit stays set.

    Only `online_fit` takes back `INEXACT` and `NOT_CONVERGED`, which describe its latest estimate.
    """

    OK = 0
    NONFINITE = 1
    CONTRADICTION = 2
    UNSTABLE = 4
    NOT_CONVERGED = 8
    WEIGHTS_VANISHED = 16
    UNDETERMINED = 32
    STUCK = 64
    INEXACT = 128
    LOST = 256
    FULL = 512


def status_if(condition: Array, bit: Status) -> Array:
    return jnp.where(condition, np.int32(bit), np.int32(0))


def union(statuses: Array) -> Array:
    """The bits that any entry has. Devices cannot reduce by a bitwise or, so this counts them."""
    if len(statuses) == 1:
        return statuses[0]
    bits = np.array(list(Status), np.int32)
    found = jnp.any(statuses[:, None] & bits[None, :] != 0, axis=0)
    return jnp.sum(jnp.where(found, bits, 0), dtype=jnp.int32)
