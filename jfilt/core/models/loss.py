"""Sum a user's loss over a datum or a batch, leaving out missing and broken rows."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import (
    Batch,
    PyTree,
    as_rows,
    count_rows,
    is_observed,
    ones_unless,
    split_pair,
)
from jfilt.core.states.state import State
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import select

S = TypeVar("S", bound=State)
Loss = Callable[[PyTree, PyTree], Array]


class Objective(NamedTuple):
    """`total(params)` sums the loss over `used` rows; `statuses` has an entry for every row."""

    total: Callable[[PyTree], Array]
    used: Array
    statuses: Array

    def conclude(self, old: S, new: S, status: Array) -> S:
        """Count the rows, and keep `new` unless no row was used or its `status` is bad."""
        status = jnp.where(self.used > 0, status, 0)
        state = select((self.used > 0) & (status == 0), new, old)
        return state.tally(self.statuses | status)


def objective(loss: Loss, params: PyTree, datum: PyTree) -> Objective:
    """The sum of `loss` over the rows that are observed and have a finite loss at `params`."""
    rows = as_rows(datum)
    size = count_rows(rows, "Batch.data") if isinstance(datum, Batch) else 1
    dtype = jax.tree.leaves(params)[0].dtype

    def losses(params: PyTree, rows: PyTree) -> Array:
        return jax.vmap(loss, (None, 0), axis_size=size)(params, rows).astype(dtype)

    observed = jax.vmap(is_observed, axis_size=size)(split_pair(rows)[1])
    usable = observed & jnp.isfinite(losses(lax.stop_gradient(params), rows))
    rows = with_stand_ins(rows, usable)
    return Objective(
        lambda params: jnp.sum(jnp.where(usable, losses(params, rows), 0)),
        jnp.sum(usable, dtype=dtype),
        status_if(observed & ~usable, Status.NONFINITE),
    )


def with_stand_ins(rows: PyTree, usable: Array) -> PyTree:
    """The rows, with a usable one in place of each other: masked NaN would reach gradients."""
    if len(usable) > 1:
        index = jnp.where(usable, jnp.arange(len(usable)), jnp.argmax(usable))
        rows = jax.tree.map(lambda leaf: leaf[index], rows)
    return ones_unless(jnp.any(usable), rows)
