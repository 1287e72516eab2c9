"""What the Kalman-type optimizers share: their `init`, and the frame around their update."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import Batch, PyTree, as_params
from jfilt.core.arguments.memory import check_covariance_fits, check_fits
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.running.algorithm import Algorithm, Step, Sweep, assemble, step_through
from jfilt.core.states.belief import Belief, Outcome
from jfilt.kernels.linalg import safe_sqrt
from jfilt.kernels.low_rank import Factors
from jfilt.optimizers.gaussian.drift import Drift
from jfilt.optimizers.gaussian.states import LowRankState, RegressionState

Update = Callable[[Rows, Belief], Outcome]


def kalman_optimizer(
    model: Regression,
    drift: Drift,
    update: Update,
    make_sweep: Callable[[Regression, Step], Sweep] | None = None,
) -> Algorithm:
    """The optimizer that drifts and then updates. `make_sweep` serves where nothing drifts."""

    def init(params: PyTree, cov: PyTree = 1.0) -> RegressionState:
        return RegressionState.believing(**prior_fields(params, cov, drift))

    step = with_batches(_absorber(model, drift, update), drift.active)
    sweep = make_sweep(model, step) if make_sweep and not drift.active else None
    return assemble(RegressionState, init, step, sweep)


def low_rank_optimizer(model: Regression, drift: Drift, update: Update, rank: int) -> Algorithm:
    """`kalman_optimizer` with a precision that is a diagonal plus `rank` directions."""
    model.noise.check_positive("with a rank")

    def init(params: PyTree, cov: PyTree = 1.0) -> LowRankState:
        mean = as_params(params)
        variances = Covariance(cov, "cov").variances_over(mean, "with a rank")
        shape = min(rank, len(variances)), len(variances)
        check_fits(shape[0] * variances.nbytes, "the covariance", "Lower rank.")
        root = Factors.of(safe_sqrt(variances), jnp.zeros(shape, variances.dtype))
        return LowRankState.believing(mean, root, ceiling=drift.ceiling(mean, variances))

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
    root = Covariance(cov, "cov").root(mean)
    ceiling = drift.ceiling(mean, jnp.sum(root**2, axis=1))
    return {"mean": mean, "root": root, "ceiling": ceiling}


def with_batches(absorb: Step, row_by_row: bool) -> Step:
    """A step that takes a batch at once, or row by row as when parameters drift between rows."""

    def step(state: Any, datum: PyTree) -> Any:
        if isinstance(datum, Batch) and row_by_row:
            return step_through(absorb, state, datum.data)
        return absorb(state, datum)

    return step
