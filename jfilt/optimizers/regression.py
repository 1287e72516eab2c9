"""The model y = predict(params, x) + noise, and the state of the optimizers that fit it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.belief import GaussianState, Outcome
from jfilt.core.covariance import Covariance
from jfilt.core.inputs import PyTree, Shape, as_prediction, as_rows, split_datum
from jfilt.core.measurement import condition, linearize
from jfilt.core.options import check_callable
from jfilt.core.state import state_class, unflattener
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import matmul

Predict = Callable[[Any, Any], Any]


@state_class
class RegressionState(GaussianState):
    """A Gaussian belief about parameters. `ceiling` bounds the variances under forgetting."""

    ceiling: Array


class Rows(NamedTuple):
    """Data for one step. `predict(flat_params, x)` gives a row's entries as a vector."""

    xs: PyTree
    ys: Array
    predict: Callable[[Array, PyTree], Array]
    noise: Covariance

    def observed(self) -> Array:
        """Which rows have an entry that is not missing."""
        return ~jnp.all(jnp.isnan(self.ys).reshape(len(self.ys), -1), axis=1)

    def predictions(self, point: Array) -> Array:
        return jax.vmap(self.predict, (None, 0), axis_size=len(self.ys))(point, self.xs)

    def extended_update(
        self, prior: Gaussian, point: Array | None = None, *, gentle: bool = False
    ) -> Outcome:
        """The Kalman update with `predict` linearised at `point`, by default the prior mean."""

        def tangent(x: PyTree) -> tuple[Array, Array]:
            at = prior.mean if point is None else point
            return linearize(lambda flat: self.predict(flat, x), at)

        predicted, jacobian = jax.vmap(tangent, axis_size=len(self.ys))(self.xs)
        if point is not None:
            predicted += matmul(jacobian, prior.mean - point)
        return condition(prior, self.ys, predicted, jacobian, self.noise, gentle=gentle)


class Regression:
    """A model and its `noise_var`. `evaluate(params, x, shape)` predicts a y of that shape."""

    def __init__(
        self, evaluate: Callable[[PyTree, PyTree, Shape], Array], noise_var: PyTree
    ) -> None:
        self.evaluate = evaluate
        self.noise = Covariance(noise_var, "noise_var")

    @classmethod
    def of(cls, predict: Predict, noise_var: PyTree) -> "Regression":
        """The model of a user's `predict`, whose result is checked against each y."""
        check_callable(predict, "predict")
        return cls(
            lambda params, x, shape: as_prediction(predict(params, x), shape, "predict"), noise_var
        )

    def rows(self, state: GaussianState, datum: PyTree) -> Rows:
        dtype, unflatten = state.root.dtype, unflattener(state.mean)
        xs, ys = split_datum(as_rows(datum), dtype)
        if 0 in ys.shape[1:]:
            raise ValueError(f"y must have at least one entry, got shape {ys.shape[1:]}")

        def predict(flat: Array, x: PyTree) -> Array:
            return self.evaluate(unflatten(flat), x, ys.shape[1:]).astype(dtype).ravel()

        return Rows(xs, ys, predict, self.noise)
