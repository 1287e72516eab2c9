"""The fast way through many batches for a linear model.

Several batches in turn give the posterior that they give together, so a group of them can
share one factorisation. A group that is too informative or collinear for that, or holds a
broken row, is taken a batch at a time.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import Batch, PyTree, count_rows, slice_rows
from jfilt.core.models.regression import Regression
from jfilt.core.running.algorithm import Step, Sweep
from jfilt.kernels.control import anywhere, select
from jfilt.kernels.gaussian import is_block
from jfilt.optimizers.gaussian.states import RegressionState
from jfilt.optimizers.gaussian.unguarded_rows import extended_sweep

_GROUP_READINGS = 2048


def linear_sweep(model: Regression, step: Step) -> Sweep:
    """A sweep for a `step` that makes one update of a linear model, with no drift."""
    ungrouped = extended_sweep(model, step)

    def sweep(state: RegressionState, data: PyTree, batch_size: int | None) -> RegressionState:
        count, size = count_rows(data, "data"), batch_size or 1
        readings = size * model.rows(state.mean, Batch(data)).ys.size // count
        batches, (whole, rest) = _GROUP_READINGS // readings, divmod(count, size)
        if not (batch_size and is_block(readings, len(state.root)) and 1 < batches <= whole // 4):
            return ungrouped(state, data, batch_size)

        def try_group(state: RegressionState, index: Array) -> tuple[RegressionState, Array]:
            rows = model.rows(state.mean, Batch(slice_rows(data, index * size, batches * size)))
            outcome = rows.extended_update(state.belief, gentle=True).or_else(state.belief)
            failed = anywhere(outcome.statuses != 0)
            return select(failed, state, state.after(outcome)), index + jnp.where(
                failed, 0, batches
            )

        def one_batch(state: RegressionState, index: Array) -> tuple[RegressionState, Array]:
            return step(state, Batch(slice_rows(data, index * size, size))), index + 1

        def visit(index: Array, now: tuple[RegressionState, Array]) -> Any:
            starts_group = (index % batches == 0) & (index + batches <= whole)
            now = lax.cond(starts_group, try_group, lambda *now: now, *now)
            return lax.cond(now[1] == index, one_batch, lambda *now: now, *now)

        state, _ = lax.fori_loop(0, whole, visit, (state, jnp.int32(0)))
        return step(state, Batch(slice_rows(data, count - rest, rest))) if rest else state

    return sweep
