"""PIPG: the extended Kalman optimizer with a regularizer."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import as_size, check_choice, scalar_valued
from jfilt.core.models.regression import Predict, Regression
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.compiled import compiled
from jfilt.core.running.parts import Slope
from jfilt.core.states.state import flatten, state_class, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite, select, when
from jfilt.kernels.gaussian import Gaussian
from jfilt.optimizers.gaussian.cost_slope import cost_slope
from jfilt.optimizers.gaussian.drift import Drift
from jfilt.optimizers.gaussian.regularizer_steps import (
    Penalty,
    Quadratic,
    expansion_point,
    explicit_step,
    implicit_step,
)
from jfilt.optimizers.gaussian.states import RegressionState
from jfilt.optimizers.gaussian.step import HASTY_UNROLL, hasty_step, prior_fields, with_batches

_DEFAULT_PERIOD = 512


@method
def pipg(
    predict: Predict,
    regularizer: Callable[[Any], Any],
    *,
    noise_var: PyTree = 1.0,
    process_var: PyTree = 0.0,
    scheme: str = "implicit",
    regularize_every: int | None = None,
    likelihood: Any = None,
) -> Algorithm:
    """Minimise Σ (y - predict(θ, x))²/2 + n·g(θ) over n observed data, with error bars.

    The regularizer g counts once per datum, so divide it by n to have it count once in all.
    Data are absorbed as in `ekf_ipm`. With γ = 1 / noise_var, and b data since its last turn,
    the regularizer takes one of two steps:

        implicit:  V⁻¹ ← V⁻¹ + bγ ∇²g,  then  θ ← θ - bγ V ∇g
        explicit:  θ ← θ - bγ V ∇g,  V ← M V Mᵀ,  with  M = I - bγ V ∇²g

    `scheme="explicit"` is equations (22)-(25) of Akyildiz, Chouzenoux, Elvira and Míguez, "A
    probabilistic incremental proximal gradient method". Where it would overshoot, the step is
    left out and `Status.UNSTABLE` is set. The implicit step clips negative curvature, and gives
    exact ridge regression after any number of data. Where g bends so sharply that it too would
    overshoot, g is expanded about the proximal point instead of θ.

    Each row is linearised once. If early rows meet a poor estimate, as they do in time order, the
    end can be many standard errors off, with error bars that do not show it. `run` warns of that
    where it can; `online_fit` and `fit` avoid it.

    Args:
        predict: `predict(params, x)` for one datum, shaped like y.
        regularizer: `regularizer(params)`, twice differentiable: see `jfilt.regularizers`.
        noise_var: The variance of y. If it is not a scalar, γ is one over its mean variance.
        process_var: The paper's Q, added before each datum.
        scheme: "implicit" or "explicit".
        regularize_every: Data between the regularizer's turns, which cost O(d³) against a
            datum's O(d²). By default the explicit scheme takes every turn, as published, and
            the implicit one follows data 1, 2, 4, ..., 512 and then every 512th.
        likelihood: As in `ekf_ipm`. Without a `noise_var`, the cost is Σ -log p(y) + n·g(θ).

    Returns:
        An algorithm with `init(params, cov=1.0)`.

    >>> import jfilt
    >>> algo = jfilt.pipg(lambda theta, x: theta * x, jfilt.regularizers.ridge(1.0))
    >>> state, _ = jfilt.run(algo, algo.init(0.0), ([1, 1, 1], [7.0, 7.0, 7.0]))
    >>> print(f"{state.estimate:.2f} ± {state.std:.2f}")
    3.00 ± 0.38
    """
    check_choice(scheme, "scheme", ("implicit", "explicit"))
    model, drift = Regression(predict, noise_var, likelihood), Drift(process_var)
    if model.noise.is_zero:
        raise ValueError("noise_var must be positive, as pipg's step size is 1 / noise_var; got 0")
    regularizer = scalar_valued(regularizer, "regularizer")
    period = None if regularize_every is None else as_size(regularize_every, "regularize_every")
    if scheme == "explicit":
        return _explicit(model, drift, regularizer, period or 1)
    return _implicit(model, drift, regularizer, period)


@state_class
class PIPGState(RegressionState):
    """`weight` is the bγ that the regularizer is owed; its turn is in `rows_left` data."""

    weight: Array
    rows_left: Array

    def owing(self, met: Array | int, weight: Array) -> Self:
        return self.replace(rows_left=self.rows_left - met, weight=self.weight + weight)

    def paid(self, belief: Gaussian, status: Array, index: Array, rows_left: Array | int) -> Self:
        """The state after the regularizer's turn at datum `index`, if that gave a sound belief."""
        status |= status_if(~all_finite(belief), Status.NONFINITE)
        state = self.holding(select(status == 0, belief, self.belief)).flag(status, index)
        return state.replace(weight=jnp.zeros_like(self.weight), rows_left=jnp.int32(rows_left))


@state_class
class ImplicitPIPGState(PIPGState):
    """Between turns, what users read includes the weight owed, on the last `local` quadratic."""

    local: Quadratic

    def reported(self) -> Gaussian:
        settled = implicit_step(self.belief, self.local, self.weight)
        return select((self.weight > 0) & all_finite(settled), settled, self.belief)


def _explicit(model: Regression, drift: Drift, regularizer: Penalty, period: int) -> Algorithm:
    def init(params: PyTree, cov: PyTree = 1.0) -> PIPGState:
        return PIPGState.believing(**_start(params, cov, drift, period))

    def regularize(state: PIPGState) -> PIPGState:
        belief, unstable = explicit_step(state.belief, _flat(regularizer, state.mean), state.weight)
        return state.paid(belief, status_if(unstable, Status.UNSTABLE), state.count, period)

    def absorb(state: PIPGState, datum: PyTree) -> PIPGState:
        rows = model.rows(state.mean, datum)
        owing = state.owing(len(rows.ys), _weight(model, rows.ys, jnp.sum(rows.observed())))
        moved = when(owing.rows_left <= 0, regularize, owing)  # (22), and M V Mᵀ of (23)
        prior = drift.widen(moved.belief, state)  # + Q
        outcome = rows.extended_update(prior).or_else(state.belief)  # (24)-(25)
        sound = jnp.any(outcome.statuses == 0)
        return select(sound, moved, owing.replace(weight=state.weight)).after(outcome)

    slope = None if drift.active else _slope(model, regularizer)
    return assemble(PIPGState, init, with_batches(absorb, drift.active), slope=slope)


def _implicit(
    model: Regression, drift: Drift, regularizer: Penalty, period: int | None
) -> Algorithm:
    @compiled
    def start(fields: dict[str, Any]) -> ImplicitPIPGState:
        local = Quadratic.of(_flat(regularizer, fields["mean"]), flatten(fields["mean"]))
        return ImplicitPIPGState.believing(**fields, local=local)

    def init(params: PyTree, cov: PyTree = 1.0) -> ImplicitPIPGState:
        return start(_start(params, cov, drift, period or 1))

    def regularize(state: ImplicitPIPGState) -> ImplicitPIPGState:
        penalty = _flat(regularizer, state.mean)
        local = Quadratic.of(penalty, expansion_point(state.belief, penalty, state.weight))
        belief = implicit_step(state.belief, local, state.weight)
        status = status_if(~all_finite(local), Status.NONFINITE)
        wait = period or jnp.minimum(state.count, _DEFAULT_PERIOD)
        state = state.replace(local=select(status == 0, local, state.local))
        return state.paid(belief, status, state.count - 1, wait)

    def absorb(state: ImplicitPIPGState, datum: PyTree) -> ImplicitPIPGState:
        rows = model.rows(state.mean, datum)
        outcome = rows.extended_update(drift.widen(state.belief, state)).or_else(state.belief)
        used = jnp.sum(rows.observed() & (outcome.statuses == 0))
        state = state.after(outcome).owing(len(rows.ys), _weight(model, rows.ys, used))
        return when(state.rows_left <= 0, regularize, state)

    def hasty(state: ImplicitPIPGState, datum: PyTree, allowed: Array) -> Any:
        if (found := hasty_step(model, state, datum, allowed & (state.rows_left > 1))) is None:
            return None
        (state, taken), rows = found, model.rows(state.mean, datum)
        weight = _weight(model, rows.ys, taken & rows.observed()[0])
        return state.owing(taken.astype(jnp.int32), weight), taken

    still = (
        {}
        if drift.active
        else {"hasty": hasty, "unroll": HASTY_UNROLL, "slope": _slope(model, regularizer)}
    )
    return assemble(ImplicitPIPGState, init, with_batches(absorb, drift.active), **still)


def _slope(model: Regression, regularizer: Penalty) -> Slope:
    return cost_slope(
        model, lambda params, ys, count: _weight(model, ys, count) * regularizer(params)
    )


def _start(params: PyTree, cov: PyTree, drift: Drift, rows_left: int) -> dict[str, Any]:
    fields = prior_fields(params, cov, drift)
    weight = jnp.zeros((), fields["root"].dtype)
    return {**fields, "weight": weight, "rows_left": jnp.int32(rows_left)}


def _flat(regularizer: Penalty, like: PyTree) -> Penalty:
    return lambda flat: regularizer(unflattener(like)(flat))


def _weight(model: Regression, ys: Array, count: Array) -> Array:
    """bγ for b = `count` rows like those of `ys`."""
    return count.astype(ys.dtype) / jnp.mean(variances(model.noise.over(ys[0])))
