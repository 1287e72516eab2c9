"""A loss as a potential on particles: log G = -Σ loss / temperature, over a step's rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import Batch, PyTree, as_rows, count_rows, is_observed, split_pair
from jfilt.core.arguments.options import Scalar, as_size
from jfilt.core.models.loss import Loss, with_stand_ins
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite
from jfilt.kernels.rows import between

_LOSSES_AT_ONCE = 2**22


class Potential(NamedTuple):
    """The log-potential of each particle, whether any row counted, and each row's status."""

    log_values: Array
    informative: Array
    statuses: Array


def as_rows_at_once(value: int | None, particles: int) -> int:
    return max(1, _LOSSES_AT_ONCE // particles) if value is None else as_size(value, "rows_at_once")


def potential(
    loss: Loss, temperature: Scalar, rows_at_once: int, datum: PyTree, particles: PyTree
) -> Potential:
    """Evaluate the loss for every particle and row, so many rows at a time.

    An infinite loss rules a particle out. So does NaN, which is flagged. A row that holds NaN or
    infinity itself and rules out every particle is left out, so that its batch still counts.
    """
    rows = as_rows(datum)
    size = count_rows(rows, "Batch.data") if isinstance(datum, Batch) else 1
    if size <= rows_at_once:
        return _at_once(loss, temperature, rows, size, particles)

    @jax.checkpoint  # or a gradient would keep every piece
    def add_piece(total: Array, piece: PyTree) -> tuple[Array, tuple[Array, Array]]:
        found = _at_once(loss, temperature, piece, rows_at_once, particles)
        return total + found.log_values, (found.informative, found.statuses)

    odd = (size - 1) % rows_at_once + 1
    first = _at_once(loss, temperature, between(rows, 0, odd), odd, particles)
    shape = (size - odd) // rows_at_once, rows_at_once
    pieces = jax.tree.map(lambda leaf: leaf[odd:].reshape(*shape, *leaf.shape[1:]), rows)
    total, (informative, statuses) = lax.scan(add_piece, first.log_values, pieces)
    statuses = jnp.concatenate([first.statuses, statuses.ravel()])
    return Potential(total, first.informative | jnp.any(informative), statuses)


def _at_once(
    loss: Loss, temperature: Scalar, rows: PyTree, size: int, particles: PyTree
) -> Potential:
    dtype = jax.tree.leaves(particles)[0].dtype
    observed = jax.vmap(is_observed, axis_size=size)(split_pair(rows)[1])

    def on_row(row: PyTree) -> Array:
        return jax.vmap(loss, (0, None))(particles, row).astype(dtype)

    losses = jax.vmap(on_row, axis_size=size)(with_stand_ins(rows, observed))
    invalid = ~(losses > -jnp.inf)
    hopeless = ~jnp.any(jnp.isfinite(losses), axis=1)
    broken = observed & hopeless & ~jax.vmap(all_finite, axis_size=size)(rows)
    has_invalid, used = observed & jnp.any(invalid, axis=1), observed & ~broken
    statuses = status_if(has_invalid, Status.NONFINITE)
    statuses |= status_if(broken & ~has_invalid, Status.WEIGHTS_VANISHED)
    # Dividing only finite numbers keeps the gradient in the temperature finite.
    scaled = jnp.where(jnp.isfinite(losses), losses, 0) / jnp.asarray(temperature, dtype)
    terms = jnp.where(jnp.isfinite(losses), -scaled, -jnp.inf)
    return Potential(jnp.sum(jnp.where(used[:, None], terms, 0), axis=0), jnp.any(used), statuses)
