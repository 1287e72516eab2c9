"""Predictions with error bars."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance, variances
from jfilt.core.arguments.inputs import (
    PyTree,
    as_data,
    cast_floats,
    count_rows,
    float_type,
    in_parts,
)
from jfilt.core.arguments.options import check_callable
from jfilt.core.arguments.precision import warn_if_rounded
from jfilt.core.arguments.vetting import vetted
from jfilt.core.states.belief import BeliefState
from jfilt.core.states.cloud import ParticleState
from jfilt.core.states.partial_belief import PartialBelief
from jfilt.core.states.state import flatten, per_member, unflattener
from jfilt.kernels.derivatives import linearize
from jfilt.kernels.linalg import safe_sqrt


class Estimate(NamedTuple):
    """Values and their standard deviations, of one shape."""

    estimate: PyTree
    std: PyTree


class Smoothed(NamedTuple):
    """An `Estimate` of frames 0 to T, with covariances over each frame's flattened entries.

    Attributes:
        cov: Of shape (T + 1, d, d).
        lag_cov: Of shape (T, d, d). Entry t is cov(frame t + 1, frame t).
    """

    estimate: PyTree
    std: PyTree
    cov: Array
    lag_cov: Array


def predict(
    state: BeliefState | ParticleState,
    function: Callable[[Any, Any], Any],
    xs: PyTree,
    *,
    noise_var: PyTree = 0.0,
) -> Estimate:
    """`function(state.estimate, x)` for each row x of `xs`, with its standard deviation.

    With J its Jacobian and V the state's covariance, the variance is
    `diag(J V Jᵀ) + noise_var`: exact for a linear function, and a first-order value otherwise.
    It is infinite for a prediction that depends on what a fit leaves open, and only for that.
    A complex prediction's variance is the sum of its two parts'. For a cloud of particles,
    the weighted mean and variance of their own predictions are used.

    No time passes between the rows: on a filter's state, all are about the hidden state as it is
    now. For the values to come, use `jfilt.forecast`.

    Args:
        state: The result of `fit`, or a state with a Gaussian belief or one cloud of particles.
        function: `function(params, x)`: the fitted `predict`, or any other function of the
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
    if not isinstance(state, BeliefState | ParticleState):
        raise TypeError(f"state must hold a Gaussian or particles, got {type(state).__name__}")
    check_callable(function, "function")
    noise, dtype = Covariance(noise_var, "noise_var"), float_type(state.estimate)
    xs, function = as_data(xs, "xs"), vetted(function, "function", by_row=True)
    count_rows(xs, "xs")
    warn_if_rounded(xs, state, lambda x: function(state.estimate, jax.tree.map(jnp.asarray, x)))
    xs = cast_floats(xs, dtype)

    def at(state: BeliefState | ParticleState, x: PyTree) -> Estimate:
        def output(params: PyTree) -> PyTree:
            return jax.tree.map(
                lambda value: jnp.asarray(in_parts(value), dtype), function(params, x)
            )

        if isinstance(state, ParticleState):
            outputs = state.replace(particles=jax.vmap(output)(state.particles))
            value, spread = outputs.estimate, outputs.moments()[1]
        else:
            belief, unflatten = state.reported(), unflattener(state.mean)
            _, jacobian = linearize(lambda flat: flatten(output(unflatten(flat))), belief.mean)
            value, spread = output(unflatten(belief.mean)), belief.project(jacobian)
        variance = jnp.sum(spread**2, axis=1) + variances(noise.over(value))
        if isinstance(state, PartialBelief):
            variance = jnp.where(state.leaves_open(jacobian), jnp.inf, variance)
        found = Estimate(value, unflattener(value)(safe_sqrt(variance)))
        return _rejoined(found, jax.eval_shape(function, state.estimate, x))

    return per_member(lambda one: jax.vmap(lambda x: at(one, x))(xs), state)


def _rejoined(found: Estimate, like: PyTree) -> Estimate:
    def joined(join: Callable[[Array, Array], Array], tree: PyTree) -> PyTree:
        def one(kind: Any, parts: Array) -> Array:
            return join(parts[..., 0], parts[..., 1]) if kind.dtype.kind == "c" else parts

        return jax.tree.map(one, like, tree)

    return Estimate(joined(jax.lax.complex, found.estimate), joined(jnp.hypot, found.std))
