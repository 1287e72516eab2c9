"""Check what `online_fit` is given against the rows that its state was made for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.example import like_example
from jfilt.core.arguments.inputs import Batch, PyTree, as_prediction, as_rows, split_pair
from jfilt.core.models.regression import Predict, Regression, Rows
from jfilt.fitting.observations import NO_SIGMA, as_arrays, with_real_values
from jfilt.fitting.summary.state import Block, WithSigma


def as_observations(data: PyTree, name: str) -> PyTree:
    """`as_data`, for a y that may be complex, and may be followed by its sigma."""
    if isinstance(data, Batch):
        return Batch(as_observations(data.data, name))
    xs, ys, sigma = as_arrays(data, None, name)
    xs = xs if sigma is None else WithSigma(xs, sigma)
    return ys if xs is None else (xs, ys)


def over_sigma(predict: Predict) -> Predict:
    """`predict` for the rows of `standardized`."""
    real = with_real_values(predict)

    def divided(params: PyTree, x: PyTree) -> Any:
        if not isinstance(x, WithSigma):
            return real(params, x)
        return as_prediction(real(params, x.x), x.sigma.shape, "predict") / x.sigma

    divided.__wrapped__ = predict  # type: ignore[attr-defined]
    return divided


def standardized(regression: Regression, mean: PyTree, datum: PyTree) -> Rows:
    """The datum's rows, with each y in units of its sigma. A bad sigma breaks its row."""
    datum, dtype = as_observations(datum, "datum"), jax.tree.leaves(mean)[0].dtype
    xs, ys = split_pair(as_rows(datum))
    if not isinstance(xs, WithSigma):
        return regression.rows(mean, datum)
    if regression.likelihood is not None and not regression.likelihood.has_scale:
        raise ValueError(NO_SIGMA)
    ys, sigma = (jnp.asarray(part, dtype) for part in (ys, xs.sigma))
    is_valid = (sigma > 0) & (sigma < jnp.inf)
    sigma = jnp.where(is_valid, sigma, 1)
    is_plain = is_valid & jnp.isfinite(ys)  # NaN must not meet sigma, whose gradient it would spoil
    others = jnp.where(jnp.isnan(ys), np.nan, np.inf).astype(dtype)
    ys = jnp.where(is_plain, jnp.where(is_plain, ys, 0) / sigma, others)
    return regression.rows(mean, Batch((WithSigma(xs.x, sigma), ys)))


def example_row(regression: Regression, mean: PyTree, example: PyTree) -> tuple[PyTree, Array]:
    """The shapes and types of one stored row, once `predict` and the noise are seen to suit it."""

    def stored(mean: PyTree, example: PyTree) -> tuple[PyTree, Array]:
        rows = standardized(regression, mean, example)
        xs, ys = jax.tree.map(lambda leaf: leaf[:1], (rows.xs, rows.ys))
        regression.evaluate(mean, jax.tree.map(lambda leaf: leaf[0], xs), ys.shape[1:])
        noise_of(rows)
        return xs, ys.reshape(1, -1)

    return jax.eval_shape(stored, mean, as_observations(example, "example"))


def noise_of(rows: Rows) -> Array:
    if rows.likelihood is None:
        return rows.noise.over(rows.ys[0])
    return rows.noise.variances_over(rows.ys[0], "with student_t")


def as_stored(rows: Rows, block: Block) -> tuple[PyTree, Array]:
    """The rows in the block's form, if nothing is lost by that."""
    data = rows.xs, rows.ys.reshape(len(rows.ys), -1)
    return like_example(data, (block.x, block.y), lead=1)
