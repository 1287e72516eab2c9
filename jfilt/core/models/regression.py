"""The model of y given predict(params, x), and rows of data as that model sees them."""

import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import (
    PyTree,
    Shape,
    as_prediction,
    as_rows,
    ones_unless,
    split_datum,
)
from jfilt.core.arguments.options import check_callable
from jfilt.core.arguments.vetting import WHOLE, vetted
from jfilt.core.models import laplace
from jfilt.core.models.likelihoods import Likelihood, as_likelihood
from jfilt.core.states.belief import Belief, Outcome
from jfilt.core.states.state import unflattener
from jfilt.core.updates.conditioning import condition
from jfilt.kernels.control import all_finite, when
from jfilt.kernels.derivatives import contained, linearize
from jfilt.kernels.gaussian import log_normal
from jfilt.kernels.linalg import matmul

Predict = Callable[[Any, Any], Any]
MOST_RESIDUAL = 100.0  # the square of a larger one would swamp the evidence in float32
_ON_A_SCALAR = re.compile("unsized object|0-d array|0-dimensional|at least one dimensional")


class Rows(NamedTuple):
    """Data for one step. `predict(flat_params, x)` gives a row's entries as a vector."""

    xs: PyTree
    ys: Array
    predict: Callable[[Array, PyTree], Array]
    noise: Covariance
    likelihood: Likelihood | None

    def observed(self) -> Array:
        """Which rows have an entry that is not missing."""
        return ~jnp.all(jnp.isnan(self.ys).reshape(len(self.ys), -1), axis=1)

    def filled(self) -> "Rows":
        """The same without NaN in the x of missing rows, where it would still reach gradients."""

        def fill(observed: Array, x: PyTree) -> PyTree:
            return jax.tree.map(lambda a: ones_unless(observed | jnp.isfinite(a), a), x)

        return self._replace(xs=jax.vmap(fill)(self.observed(), self.xs))

    def predictions(self, point: Array) -> Array:
        return jax.vmap(self.predict, (None, 0), axis_size=len(self.ys))(point, self.filled().xs)

    def tangents(self, point: Array) -> tuple[Array, Array]:
        """The predictions (n, m), and their Jacobians (n, m, d)."""
        return jax.vmap(lambda x: self.tangent(point, x), axis_size=len(self.ys))(self.xs)

    def tangent(self, point: Array, x: PyTree, mend: bool = True) -> tuple[Array, Array]:
        return contained(lambda: linearize(lambda flat: self.predict(flat, x), point, mend=mend))

    def row(self, y: Array) -> laplace.Row:
        """One of `ys` under a likelihood that is not Gaussian."""
        assert self.likelihood is not None
        scale_var = self.noise.variances_over(self.ys[0], "with student_t")
        return laplace.Row(self.likelihood, y.ravel(), scale_var)

    def extended_update(
        self, prior: Belief, point: Array | None = None, *, gentle: bool = False
    ) -> Outcome:
        """The Kalman update with `predict` linearised at `point`, by default the prior mean."""
        there, jacobian = self.filled().tangents(prior.mean if point is None else point)
        jacobian = when(
            ~all_finite(jacobian), lambda slopes: _unless_known(slopes, prior), jacobian
        )
        predicted = there
        if point is not None:
            predicted += matmul(jnp.where(jnp.isfinite(jacobian), jacobian, 0), prior.mean - point)
        if self.likelihood is None:
            return condition(prior, self.ys, predicted, jacobian, self.noise, gentle=gentle)

        def as_gaussian(y: Array, eta: Array, slopes: Array, there: Array) -> tuple[Array, ...]:
            row = self.row(y)
            centre = row.centre(eta, prior.project(slopes)) if point is None else there
            return _readings(row, centre, eta, slopes)

        ys, slopes, excess = jax.vmap(as_gaussian)(self.ys, predicted, jacobian, there)
        outcome = condition(prior, ys, jnp.zeros_like(ys), slopes, Covariance(1.0, "noise_var"))
        excess = jnp.sum(jnp.where(outcome.statuses == 0, excess, 0))
        return outcome._replace(log_likelihood=outcome.log_likelihood + excess)


def _unless_known(jacobian: Array, prior: Belief) -> Array:
    """A parameter that is known exactly needs no derivative."""
    return jnp.where((prior.std == 0)[None, None, :] & ~jnp.isfinite(jacobian), 0, jacobian)


def _readings(row: laplace.Row, centre: Array, eta: Array, slopes: Array) -> tuple[Array, ...]:
    """Readings with unit noise, their Jacobian, and the row's log-density less theirs."""
    both, residual = row.whitened(centre, jnp.column_stack([slopes, centre - eta]), MOST_RESIDUAL)
    theirs = jnp.where(row.usable, log_normal(residual, jnp.ones_like(residual)), 0)
    values = residual + both[:, -1]
    # NaN in y is missing, but NaN from the model is a failure.
    values = jnp.where(row.usable, jnp.where(jnp.isnan(values), jnp.inf, values), row.y)
    return values, both[:, :-1], row.log_density(centre) - jnp.sum(theirs)


def _takes_two(predict: Predict) -> bool:
    try:
        inspect.signature(predict).bind(None, None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature to tell by
    return True


class Regression:
    """A user's `predict`, with the distribution of y about it."""

    def __init__(self, predict: Predict, noise_var: PyTree, likelihood: Any = None) -> None:
        check_callable(predict, "predict")
        self.predict, self.likelihood = predict, as_likelihood(likelihood)
        self.noise = Covariance(noise_var, "noise_var")
        self._vetted = vetted(predict, "predict", by_row=True)
        if self.likelihood is None or self.noise.traced:
            return
        if self.likelihood.has_scale:
            self.noise.check_positive("with student_t")
        elif any(np.any(leaf != 1) for leaf in jax.tree.leaves(self.noise.value)):
            raise ValueError(
                f"noise_var has no meaning with likelihood={likelihood!r}: leave it unset; "
                f"got {noise_var}"
            )

    def evaluate(self, params: PyTree, x: PyTree, shape: Shape) -> Array:
        """The prediction of a y of that shape."""
        return as_prediction(self._call(params, x), shape, "predict")

    def _call(self, params: PyTree, x: PyTree) -> Any:
        try:
            return self._vetted(params, x)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError("predict is traced, so it must use jax.numpy and not numpy") from error
        except (TypeError, ValueError, IndexError) as error:
            if not _takes_two(self.predict):
                raise TypeError(
                    f"predict must have the form predict(params, x), but {error}. For SciPy's "
                    "f(x, a, b), pass lambda params, x: f(x, *params)."
                ) from error
            if _ON_A_SCALAR.search(str(error)) and any(not a.ndim for a in jax.tree.leaves(x)):
                raise type(error)(f"predict failed: {error}\n{WHOLE}") from error
            if x is None and "None" in str(error):
                raise TypeError(
                    "predict failed on x = None: the data have no inputs. Pass them as a tuple "
                    "(xs, ys); a list or a table is read as observations alone."
                ) from error
            raise

    def rows(self, like: PyTree, datum: PyTree) -> Rows:
        """The datum's rows, for parameters with the shapes and the type of `like`."""
        dtype, unflatten = jax.tree.leaves(like)[0].dtype, unflattener(like)
        xs, ys = split_datum(as_rows(datum), dtype)
        if 0 in ys.shape[1:]:
            raise ValueError(f"y must have at least one entry, got shape {ys.shape[1:]}")
        if self.likelihood is not None:
            x = jax.tree.map(lambda leaf: leaf[0], xs)
            predicted = jax.eval_shape(lambda: jnp.asarray(self._call(like, x)))
            ys = self.likelihood.encode(ys, predicted.shape)

        def predict(flat: Array, x: PyTree) -> Array:
            return self.evaluate(unflatten(flat), x, ys.shape[1:]).astype(dtype).ravel()

        return Rows(xs, ys, predict, self.noise, self.likelihood)
