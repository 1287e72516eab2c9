"""The fast way through many batches for a linear model.

Several batches in turn give the posterior that they give together, so a group of them can
share one factorisation. A group that is too informative or collinear for that, or holds a
broken row, is taken a batch at a time.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import Batch, PyTree, count_rows
from jfilt.core.models.regression import Regression
from jfilt.core.running.parts import Step, step_through
from jfilt.kernels.control import anywhere, select
from jfilt.kernels.gaussian import is_block
from jfilt.kernels.loops import Count
from jfilt.kernels.rows import slice_rows
from jfilt.optimizers.gaussian.states import RegressionState

_GROUP_READINGS = 2048


def grouped_batches(
    model: Regression, step: Step, state: RegressionState, data: PyTree, size: Any, count: Count
) -> RegressionState:
    """`Parts.sweep` over batches of that size, for a `step` of a linear model with no drift."""
    room = count_rows(data, "data")
    readings = size * model.rows(state.mean, Batch(data)).ys.size // room
    batches, whole = _GROUP_READINGS // readings, count // size
    if not (is_block(readings, len(state.root)) and 1 < batches <= room // size):
        return step_through(step, state, data, size, count)

    def one_batch(index: Array, state: RegressionState) -> RegressionState:
        return step(state, Batch(slice_rows(data, index * size, size)))

    def group(index: Array, state: RegressionState) -> RegressionState:
        first, last = index * batches, jnp.minimum((index + 1) * batches, whole)
        rows = model.rows(state.mean, Batch(slice_rows(data, first * size, batches * size)))
        outcome = rows.extended_update(state.belief, gentle=True).or_else(state.belief)
        failed = anywhere(outcome.statuses != 0) | (last < first + batches)
        state = select(failed, state, state.after(outcome))
        return lax.fori_loop(jnp.where(failed, first, last), last, one_batch, state)

    state = lax.fori_loop(jnp.int32(0), jnp.int32(-(-whole // batches)), group, state)
    rest = count % size if isinstance(count, int) else 0
    return step(state, Batch(slice_rows(data, count - rest, rest))) if rest else state
