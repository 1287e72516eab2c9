"""What the Kalman-type optimizers share: their `init`, and the frame around their update."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jfilt.core.algorithm import Algorithm, Step, Sweep, assemble, step_through
from jfilt.core.belief import Outcome
from jfilt.core.covariance import Covariance
from jfilt.core.inputs import Batch, PyTree, as_params
from jfilt.kernels.gaussian import Gaussian
from jfilt.optimizers.drift import Drift
from jfilt.optimizers.regression import Regression, RegressionState, Rows

Update = Callable[[Rows, Gaussian], Outcome]


def kalman_optimizer(
    model: Regression,
    drift: Drift,
    update: Update,
    make_sweep: Callable[[Regression, Step], Sweep] | None = None,
) -> Algorithm:
    """The optimizer that drifts and then updates. `make_sweep` serves where nothing drifts."""

    def init(params: PyTree, cov: PyTree = 1.0) -> RegressionState:
        return RegressionState.believing(**prior_fields(params, cov, drift))

    def absorb(state: RegressionState, datum: PyTree) -> RegressionState:
        prior = drift.widen(state.belief, state)
        outcome = update(model.rows(state, datum), prior)
        return state.after(outcome.or_else(state.belief))

    step = with_batches(absorb, drift)
    sweep = make_sweep(model, step) if make_sweep and not drift.active else None
    return assemble(RegressionState, init, step, sweep)


def prior_fields(params: PyTree, cov: PyTree, drift: Drift) -> dict[str, Any]:
    """The fields of a `RegressionState` that believes N(params, cov)."""
    mean = as_params(params)
    root = Covariance(cov, "cov").root(mean)
    ceiling = drift.ceiling(mean, jnp.sum(root**2, axis=1))
    return {"mean": mean, "root": root, "ceiling": ceiling}


def with_batches(absorb: Step, drift: Drift) -> Step:
    """A step that takes a batch at once, unless the parameters drift between its rows."""

    def step(state: Any, datum: PyTree) -> Any:
        if isinstance(datum, Batch) and drift.active:
            return step_through(absorb, state, datum.data)
        return absorb(state, datum)

    return step
