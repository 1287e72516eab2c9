"""Predictions with error bars."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.belief import GaussianState
from jfilt.core.covariance import Covariance, variances
from jfilt.core.inputs import PyTree, as_data, cast_floats, count_rows
from jfilt.core.measurement import linearize
from jfilt.core.options import check_callable
from jfilt.core.state import flatten, per_member, unflattener
from jfilt.kernels.linalg import matmul, safe_sqrt


class Estimate(NamedTuple):
    """Values and their standard deviations, of one shape."""

    estimate: PyTree
    std: PyTree

    def followed_by(self, last: "Estimate") -> "Estimate":
        """These stacked frames, and one more."""
        return jax.tree.map(lambda many, one: jnp.concatenate([many, one[None]]), self, last)


def predict(
    state: GaussianState,
    model: Callable[[Any, Any], Any],
    xs: PyTree,
    *,
    noise_var: PyTree = 0.0,
) -> Estimate:
    """`model(state.estimate, x)` for each row x of `xs`, with its standard deviation.

    With J the model's Jacobian and V the state's covariance, the variance is
    `diag(J V Jᵀ) + noise_var`: exact for a linear model, and a first-order value otherwise.

    Args:
        state: A state with a Gaussian belief.
        model: `model(params, x)`: the fitted `predict`, or any other function of the
            parameters. For `kf_ipm` with a vector of parameters it is `jnp.dot`.
        xs: Inputs, one per row.
        noise_var: With 0 the error bar is the curve's; with the noise's variance, a new
            observation's.

    >>> import jax.numpy as jnp, jfilt
    >>> algo = jfilt.kf_ipm()
    >>> state = algo.step(algo.init([0.0]), ([1.0], 3.0))
    >>> forecast = jfilt.predict(state, jnp.dot, [[2.0]], noise_var=1.0)
    >>> print(f"{forecast.estimate[0]:.2f} ± {forecast.std[0]:.2f}")
    3.00 ± 1.73
    """
    if not isinstance(state, GaussianState):
        raise TypeError(f"state must hold a Gaussian belief, got {type(state).__name__}")
    check_callable(model, "model")
    noise = Covariance(noise_var, "noise_var")
    xs = cast_floats(as_data(xs, "xs"), state.root.dtype)
    count_rows(xs, "xs")

    def from_one(state: GaussianState) -> Estimate:
        (mean, root), unflatten = state.reported(), unflattener(state.mean)

        def output(flat: Array, x: PyTree) -> PyTree:
            return jax.tree.map(lambda v: jnp.asarray(v, flat.dtype), model(unflatten(flat), x))

        def at(x: PyTree) -> Estimate:
            value = output(mean, x)
            _, jacobian = linearize(lambda flat: flatten(output(flat, x)), mean)
            variance = jnp.sum(matmul(jacobian, root) ** 2, axis=1) + variances(noise.over(value))
            return Estimate(value, unflattener(value)(safe_sqrt(variance)))

        return jax.vmap(at)(xs)

    return per_member(from_one, state)
