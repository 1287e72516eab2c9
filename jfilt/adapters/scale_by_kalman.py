"""The extended Kalman step, from gradients alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jfilt.core.arguments.inputs import (
    PyTree,
    as_numbers,
    as_params,
    is_traced,
    same_structure,
    shapes,
)
from jfilt.core.arguments.options import Scalar, as_positive
from jfilt.core.running.algorithm import Algorithm
from jfilt.core.running.parts import Step
from jfilt.core.states.state import flatten, unflattener
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import matmul
from jfilt.optimizers.ekf_ipm import ekf_ipm
from jfilt.optimizers.gaussian.states import LowRankState, RegressionState


class ScaleByKalmanState(NamedTuple):
    """`belief` is a state of `ekf_ipm`, and `gradient` the last finite one, flattened."""

    belief: RegressionState
    gradient: Array


def scale_by_kalman(
    *,
    cov: PyTree = 1.0,
    rank: int | None = 10,
    noise_var: Scalar = 1.0,
    process_var: PyTree = 0.0,
    forgetting: Scalar = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Scale gradients by a Kalman gain. It goes where `optax.scale_by_adam` does.

    It returns a direction uphill, so follow it with `optax.scale(-1)` and no learning rate. The
    loss f is read as r²/2 for one residual r. With g its gradient, and a that of r,

        V⁻¹ ← V⁻¹ + a aᵀ / noise_var,        direction = V g / noise_var

    Given optax's `value=f`, r is √(2f) and a is g / r. For one datum's halved squared error this
    is exactly `ekf_ipm`. Leave `value` out when f is a mean over a batch, or of another kind.

    Without it, r is the size that the belief expects, and a is the change in g since the last
    step over √2 r, so a gradient that keeps pointing one way is not taken for information. The
    direction is then limited to one standard deviation, and `std` is only a rough guide.

    Args:
        cov: The prior's covariance about the first parameters.
        rank: As in `ekf_ipm`, like `process_var` and `forgetting`.
        noise_var: The variance of y, or 1 if f is a negative log-likelihood. One that is far
            too small makes the steps die out early.

    Returns:
        A transformation. Error bars and the status are on `state.belief`. A gradient that is
        not finite sets the status and gives no update.

    >>> import jax, jfilt, optax
    >>> tx = optax.chain(jfilt.scale_by_kalman(), optax.scale(-1))
    >>> value, grad = jax.value_and_grad(lambda theta: (3 - theta) ** 2 / 2)(0.0)
    >>> update, (state, _) = tx.update(grad, tx.init(0.0), value=value)
    >>> print(f"{update:.2f} ± {state.belief.std:.2f}")
    1.50 ± 0.71
    """
    noise_var = as_positive(noise_var, "noise_var")

    def optimizer(rank: int | None) -> Algorithm:
        drift = {"process_var": process_var, "forgetting": forgetting}
        return ekf_ipm(_along, noise_var=noise_var, rank=rank, **drift)

    # `inject_hyperparams` traces every number, `rank` too; `update` then reads it off the state.
    algo = None if is_traced(rank) else optimizer(rank)

    def init(params: PyTree) -> ScaleByKalmanState:
        belief = (algo or optimizer(rank)).init(params, cov)
        return ScaleByKalmanState(belief, jnp.zeros_like(flatten(belief.mean)))

    def update(
        grads: PyTree,
        state: ScaleByKalmanState,
        params: PyTree = None,
        *,
        value: Any = None,
        **_: Any,
    ) -> tuple[PyTree, ScaleByKalmanState]:
        grads, mean = as_numbers(grads, "grads"), state.belief.mean
        if not same_structure(grads, mean) or shapes(grads) != shapes(mean):
            raise ValueError(f"grads must have shape {shapes(mean)}, got {shapes(grads)}")
        step, dtype = (algo or optimizer(_rank(state.belief))).step, state.gradient.dtype
        gradient, noise = flatten(grads).astype(dtype), jnp.asarray(noise_var, dtype)
        at_zero = state.belief.replace(mean=optax.tree.zeros_like(mean))
        if value is None:
            belief = _from_gradients(step, at_zero, gradient, state.gradient, noise)
        else:
            residual = _residual(value, noise)
            belief = step(at_zero, (gradient / residual, residual))
        before = flatten(mean if params is None else as_params(params)).astype(dtype)
        moved = belief.replace(mean=unflattener(mean)(before - flatten(belief.mean)))
        last = select(all_finite(gradient), gradient, state.gradient)
        return optax.tree.cast_like(belief.mean, grads), ScaleByKalmanState(moved, last)

    return optax.GradientTransformationExtraArgs(init, update)


def _rank(belief: RegressionState) -> int | None:
    return len(belief.root.directions) if isinstance(belief, LowRankState) else None


def _from_gradients(
    step: Step, state: RegressionState, gradient: Array, last: Array, noise_var: Array
) -> RegressionState:
    """The next belief, with the direction as its mean."""
    reach = jnp.sum(state.belief.project(gradient[None] / noise_var) ** 2)
    square = noise_var * (1 + jnp.sqrt(1 + 4 * reach)) / 2  # solves r² = noise_var + aᵀ V a
    state = step(state, ((gradient - last) / jnp.sqrt(2 * square), jnp.zeros_like(square)))
    direction = state.belief.times(gradient / noise_var)
    direction /= jnp.sqrt(1 + jnp.abs(matmul(gradient / noise_var, direction)))
    return state.replace(
        mean=unflattener(state.mean)(jnp.where(all_finite(direction), direction, 0))
    )


def _along(move: PyTree, slopes: Array) -> Array:
    return matmul(slopes, flatten(move))


def _residual(value: Any, noise_var: Array) -> Array:
    if jnp.ndim(value):
        raise ValueError(f"value must be the loss, a scalar; got shape {jnp.shape(value)}")
    square = 2 * jnp.asarray(value, noise_var.dtype)
    # A loss that is not positive is no square, and a NaN must fail rather than pass as missing.
    return jnp.where(jnp.isnan(square), jnp.inf, jnp.sqrt(jnp.where(square > 0, square, noise_var)))
