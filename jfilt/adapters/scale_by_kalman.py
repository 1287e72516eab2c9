"""The extended Kalman step, from gradients alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfilt.adapters.adaptive_gain import from_gradients, running_mean
from jfilt.adapters.conventions import as_updates, constant_in, is_empty, unrounded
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
from jfilt.core.states.serialization import tell_flax
from jfilt.core.states.state import flatten
from jfilt.kernels.linalg import matmul
from jfilt.optimizers.ekf_ipm import ekf_ipm
from jfilt.optimizers.gaussian.states import LowRankState, RegressionState


class ScaleByKalmanState(NamedTuple):
    """`belief` is a state of `ekf_ipm`, and `gradient` a running mean of them, flattened."""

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

    Without it, a is along g less its running mean, and V corrects its own size: it widens while
    gradients agree with that mean, and narrows while they oppose it. Steps are then limited to
    two standard deviations, and `std` is a step size, not an error bar.

    Args:
        cov: The prior's covariance about the first parameters.
        rank: As in `ekf_ipm`, like `process_var` and `forgetting`.
        noise_var: The variance of y, or 1 if f is a negative log-likelihood. Without `value`
            it may be a hundred times too small or too large.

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
    rank = constant_in(rank)
    algo = None if is_traced(rank) else optimizer(rank)
    tell_flax(load=True)

    def init(params: PyTree) -> ScaleByKalmanState:
        if algo is None:
            raise TypeError(
                "rank must be a static integer: give optax.inject_hyperparams static_args='rank'"
            )
        if is_empty(params):
            belief = ekf_ipm(_along, rank=rank).init(0.0)
            return ScaleByKalmanState(belief.replace(mean=params), jnp.zeros(1))
        belief = algo.init(params, cov)
        return ScaleByKalmanState(belief, jnp.zeros_like(flatten(belief.mean)))

    def update(
        grads: PyTree,
        state: ScaleByKalmanState,
        params: PyTree = None,
        *,
        value: Any = None,
        **_: Any,
    ) -> tuple[PyTree, ScaleByKalmanState]:
        if is_empty(grads):
            return grads, state
        grads, mean = jax.tree.map(jnp.asarray, as_numbers(grads, "grads")), state.belief.mean
        if not same_structure(grads, mean) or shapes(grads) != shapes(mean):
            raise ValueError(f"grads must have shape {shapes(mean)}, got {shapes(grads)}")
        step, dtype = (algo or optimizer(_rank(state.belief))).step, state.gradient.dtype
        gradient, noise = flatten(grads).astype(dtype), jnp.asarray(noise_var, dtype)
        at_zero = state.belief.replace(mean=optax.tree.zeros_like(mean))
        if value is None:
            belief = from_gradients(step, at_zero, gradient, state.gradient, noise)
        else:
            residual = _residual(value, noise)
            belief = step(at_zero, (gradient / residual, residual))
        given = mean if params is None else optax.tree.cast_like(as_params(params), mean)
        # What narrow parameters have lost in rounding is made up, or small steps would stall.
        before = mean if params is None else unrounded(params, mean)
        direction = optax.tree.sub(belief.mean, optax.tree.sub(before, given))
        moved = belief.replace(mean=optax.tree.sub(before, belief.mean))
        after = ScaleByKalmanState(moved, running_mean(state.gradient, gradient))
        return optax.tree.cast_like(as_updates(direction, grads, grads), grads), after

    return optax.GradientTransformationExtraArgs(init, update)


def _rank(belief: RegressionState) -> int | None:
    return len(belief.root.directions) if isinstance(belief, LowRankState) else None


def _along(move: PyTree, slopes: Array) -> Array:
    return matmul(slopes, flatten(move))


def _residual(value: Any, noise_var: Array) -> Array:
    if jnp.ndim(value):
        raise ValueError(f"value must be the loss, a scalar; got shape {jnp.shape(value)}")
    square = 2 * jnp.asarray(value, noise_var.dtype)
    # A loss that is not positive is no square, and a NaN must fail rather than pass as missing.
    return jnp.where(jnp.isnan(square), jnp.inf, jnp.sqrt(jnp.where(square > 0, square, noise_var)))
