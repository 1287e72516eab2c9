"""What the Kalman-type optimizers share: their `init`, and the frame around their update."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance, tracked_root, variances
from jfilt.core.arguments.inputs import Batch, PyTree, as_params
from jfilt.core.arguments.memory import check_covariance_fits, check_fits
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.running.parts import Step, step_through
from jfilt.core.states.belief import Belief, Outcome
from jfilt.kernels.control import anywhere, select
from jfilt.kernels.derivatives import linearize
from jfilt.kernels.gaussian import SHARPNESS_LIMIT, Gaussian, log_normal, potter_shrink
from jfilt.kernels.linalg import matmul, outer, safe_sqrt
from jfilt.kernels.low_rank import Factors
from jfilt.optimizers.gaussian.drift import Drift
from jfilt.optimizers.gaussian.states import LowRankState, RegressionState

HASTY_UNROLL = 4
Update = Callable[[Rows, Belief], Outcome]


def kalman_optimizer(model: Regression, drift: Drift, update: Update, **still: Any) -> Algorithm:
    """The optimizer that drifts and then updates. `still` has further parts, for no drift."""

    def init(params: PyTree, cov: PyTree = 1.0) -> RegressionState:
        return RegressionState.believing(**prior_fields(params, cov, drift))

    step = with_batches(_absorber(model, drift, update), drift.active)
    still["unroll"] = HASTY_UNROLL
    if "sweep" in still:
        still["sweep"] = functools.partial(still["sweep"], step)
    return assemble(RegressionState, init, step, **({} if drift.active else still))


def hasty_step(
    model: Regression, state: RegressionState, datum: PyTree, allowed: Array
) -> tuple[Any, Array] | None:
    """Potter's update for one reading that is neither sharp nor broken, as `Parts.hasty`.

    On a CPU a step's time goes into launching its operations, and most of those guard against
    events that are rare.
    """
    rows, (mean, root) = model.rows(state.mean, datum), state.belief
    if rows.ys.size > 1 or rows.likelihood:
        return None
    x, y = jax.tree.map(lambda leaf: leaf[0], rows.xs), rows.ys.reshape(())
    noise_var, seen = rows.noise.over(rows.ys[0]).reshape(()), ~jnp.isnan(y)
    predicted, slopes = linearize(lambda flat: rows.predict(flat, x), mean, mend=False)
    projected = matmul(jnp.where(seen, slopes[0], 0), root)
    cross, variance = matmul(root, projected), noise_var + matmul(projected, projected)
    residual = jnp.where(seen, y - predicted[0], 0)
    term = jnp.where(seen, log_normal(residual, variance), 0)
    taken = ~anywhere(~(allowed & jnp.isfinite(term) & (variance < SHARPNESS_LIMIT * noise_var)))
    shrunk = root - outer(potter_shrink(cross, variance, jnp.sqrt(noise_var)), projected)
    moved = state.holding(Gaussian(mean + cross * (residual / variance), shrunk))
    moved = moved.replace(count=state.next_count(), evidence=state.evidence.add(term))
    return select(taken, moved, state), taken


def low_rank_optimizer(model: Regression, drift: Drift, update: Update, rank: int) -> Algorithm:
    """`kalman_optimizer` with a precision that is a diagonal plus `rank` directions."""
    model.noise.check_positive("with a rank")

    def init(params: PyTree, cov: PyTree = 1.0) -> LowRankState:
        mean = as_params(params)
        diagonal = Covariance(cov, "cov").variances_over(mean, "with a rank")
        shape = min(rank, len(diagonal)), len(diagonal)
        check_fits(shape[0] * diagonal.nbytes, "the covariance", "Lower rank.")
        root = Factors.of(safe_sqrt(diagonal), jnp.zeros(shape, diagonal.dtype))
        return LowRankState.believing(mean, root, ceiling=drift.ceiling(mean, diagonal))

    # Taken at once, a batch would cost the square of its rows.
    return assemble(LowRankState, init, with_batches(_absorber(model, drift, update), True))


def _absorber(model: Regression, drift: Drift, update: Update) -> Step:
    def absorb(state: RegressionState, datum: PyTree) -> RegressionState:
        prior = drift.widen(state.belief, state)
        outcome = update(model.rows(state.mean, datum), prior)
        return state.after(outcome.or_else(state.belief))

    return absorb


def prior_fields(params: PyTree, cov: PyTree, drift: Drift) -> dict[str, Any]:
    """The fields of a `RegressionState` that believes N(params, cov)."""
    mean = as_params(params)
    check_covariance_fits(mean)
    prior = Covariance(cov, "cov").over(mean)
    ceiling = drift.ceiling(mean, variances(prior))
    return {"mean": mean, "root": tracked_root(prior), "ceiling": ceiling}


def with_batches(absorb: Step, row_by_row: bool) -> Step:
    """A step that takes a batch at once, or row by row as when parameters drift between rows."""

    def step(state: Any, datum: PyTree) -> Any:
        if isinstance(datum, Batch) and row_by_row:
            return step_through(absorb, state, datum.data)
        return absorb(state, datum)

    return step
