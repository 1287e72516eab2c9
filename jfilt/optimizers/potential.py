"""A loss as a potential on particles: log G = -Σ loss / temperature, over a step's rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.inputs import Batch, PyTree, as_rows, count_rows, is_observed, split_pair
from jfilt.core.loss import Loss, with_stand_ins
from jfilt.core.options import Scalar
from jfilt.core.status import Status, status_if
from jfilt.kernels.control import all_finite


class Potential(NamedTuple):
    """The log-potential of each particle, whether any row counted, and each row's status."""

    log_values: Array
    informative: Array
    statuses: Array


def potential(loss: Loss, temperature: Scalar, datum: PyTree, particles: PyTree) -> Potential:
    """Evaluate the loss for every particle and row.

    An infinite loss rules a particle out. So does NaN, which is flagged. A row that holds NaN or
    infinity itself and rules out every particle is left out, so that its batch still counts.
    """
    rows, dtype = as_rows(datum), jax.tree.leaves(particles)[0].dtype
    size = count_rows(rows, "Batch.data") if isinstance(datum, Batch) else 1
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
