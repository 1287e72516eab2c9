"""The fast way through many rows for the extended Kalman update.

On a CPU a step's time goes into launching its many small operations, and most of those guard
against events that are rare. So a window of rows first runs through the bare update. The
guards then check the whole window at once, and only a window that fails them is redone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import Batch, PyTree, count_rows, slice_rows
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.running.algorithm import Step, Sweep, step_through
from jfilt.core.states.belief import Outcome
from jfilt.kernels.control import all_finite, anywhere
from jfilt.kernels.gaussian import SHARPNESS_LIMIT, Gaussian, log_normal, potter_update
from jfilt.kernels.linalg import safe_sqrt
from jfilt.optimizers.gaussian.states import RegressionState

_WINDOW = 250
_SHORTEST_SWEEP = 32


class Pauses(NamedTuple):
    """Work that a method does between rows, once in a while.

    Attributes:
        period: The most rows between two pauses.
        extra: A bound on the number of pauses that come sooner.
        rows_left: `rows_left(state)` until the next pause.
        resume: `resume(state, ys, met, used)` follows `met` of the rows `ys`, `used` of them
            informative, and does the work if it is due.
    """

    period: int
    extra: int
    rows_left: Callable[[Any], Array | int]
    resume: Callable[[Any, Array, Array, Array], Any]


_NO_PAUSES = Pauses(_WINDOW, 0, lambda _: _WINDOW, lambda state, *_: state)


def extended_sweep(model: Regression, step: Step, pauses: Pauses = _NO_PAUSES) -> Sweep:
    """A sweep for a `step` that makes one extended update, with no drift."""

    def sweep(state: RegressionState, data: PyTree, batch_size: int | None) -> RegressionState:
        count = count_rows(data, "data")
        size = min(count, pauses.period)
        rows = model.rows(state.mean, Batch(data))
        if batch_size or size < _SHORTEST_SWEEP or rows.ys.size > count or rows.likelihood:
            return step_through(step, state, data, batch_size)

        def window(state: RegressionState, start: Array) -> tuple[RegressionState, Array]:
            stop = start + jnp.minimum(pauses.rows_left(state), count - start)
            first = jnp.minimum(start, count - size)
            index = first + jnp.arange(size, dtype=jnp.int32)
            met = (index >= start) & (index < stop)
            xs, ys = slice_rows((rows.xs, rows.ys), first, size)
            # Rows outside the window pass as missing, which changes nothing.
            part = rows._replace(xs=xs, ys=jnp.where(met.reshape(ys.shape), ys, jnp.nan))
            outcome = _absorb_window(part, state.belief)
            used = jnp.sum(part.observed() & (outcome.statuses == 0), dtype=jnp.int32)
            return pauses.resume(state.after(outcome, met), ys, stop - start, used), stop

        def next_window(_: Array, now: tuple[RegressionState, Array]) -> Any:
            return lax.cond(anywhere(now[1] < count), window, lambda *now: now, *now)

        windows = count // size + 2 + pauses.extra
        return lax.fori_loop(0, windows, next_window, (state, jnp.int32(0)))[0]

    return sweep


def _absorb_window(rows: Rows, prior: Gaussian) -> Outcome:
    outcome, trusted = _unguarded(rows, prior)
    return lax.cond(anywhere(~trusted), lambda: _guarded(rows, prior), lambda: outcome)


def _unguarded(rows: Rows, prior: Gaussian) -> tuple[Outcome, Array]:
    """The outcome of Potter's update on each row, and whether no row needed more care."""
    noise_var = rows.noise.over(rows.ys[0]).reshape(())
    noise_std, ys = safe_sqrt(noise_var), rows.ys.ravel()

    def absorb(belief: Gaussian, row: tuple[PyTree, Array]) -> tuple[Gaussian, Array]:
        x, y = row
        predicted, gradient = jax.value_and_grad(lambda p: rows.predict(p, x)[0])(belief.mean)
        residual = jnp.where(jnp.isnan(y), 0, y - predicted)
        gradient = jnp.where(jnp.isnan(y), 0, gradient)
        belief, variance = potter_update(belief, gradient, residual, noise_std)
        return belief, jnp.stack([residual, variance])

    belief, innovations = lax.scan(absorb, prior, (rows.filled().xs, ys), unroll=4)
    residuals, variances = innovations.T
    log_likelihood = jnp.sum(jnp.where(jnp.isnan(ys), 0, log_normal(residuals, variances)))
    gentle = jnp.all(variances <= SHARPNESS_LIMIT * noise_var)
    trusted = gentle & all_finite((belief, log_likelihood))
    return Outcome(belief, log_likelihood, jnp.zeros(len(ys), jnp.int32)), trusted


def _guarded(rows: Rows, prior: Gaussian) -> Outcome:
    def absorb(belief: Gaussian, row: PyTree) -> tuple[Gaussian, Any]:
        xs, ys = jax.tree.map(lambda leaf: leaf[None], row)
        outcome = rows._replace(xs=xs, ys=ys).extended_update(belief).or_else(belief)
        return outcome.belief, (outcome.log_likelihood, outcome.statuses[0])

    belief, (terms, statuses) = lax.scan(absorb, prior, (rows.xs, rows.ys))
    return Outcome(belief, jnp.sum(terms), statuses)
