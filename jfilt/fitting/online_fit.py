"""Fit a model in one pass over a stream, to the answer of a batch fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.inputs import Batch, PyTree, as_data, as_params, as_rows, is_traced
from jfilt.core.arguments.options import Scalar, as_scalar, as_size
from jfilt.core.models.regression import Predict, Regression
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.fitting.summary.residuals import Model
from jfilt.fitting.summary.start import empty_state
from jfilt.fitting.summary.state import OnlineFitState
from jfilt.fitting.summary.sweep import sweep


def online_fit(
    predict: Predict,
    *,
    noise_var: PyTree = None,
    likelihood: Any = None,
    forgetting: Scalar = 1.0,
    bounds: Any = None,
    num_anchors: int = 32,
    block_size: int = 1024,
) -> Algorithm:
    regression = Regression(predict, 1.0 if noise_var is None else noise_var, likelihood)
    regression.noise.check_positive("in online_fit")
    has_noise = regression.likelihood is None or regression.likelihood.has_scale
    learns_noise = noise_var is None and has_noise
    forgetting = as_scalar(forgetting, "forgetting", lambda v: (v > 0) & (v <= 1), "in (0, 1]")
    limits = Bounds((None, None) if bounds is None else bounds)
    num_anchors, block_size = as_size(num_anchors, "num_anchors"), as_size(block_size, "block_size")

    def init(params: PyTree, example: PyTree, cov: PyTree = None) -> OnlineFitState:
        mean = as_params(params)
        def shaped(example):
            rows = regression.rows(mean, example)
            return rows.xs, rows.ys.reshape(len(rows.ys), -1)
        row = jax.eval_shape(shaped, as_data(example, "example"))
        noise = jax.tree.map(lambda a: jnp.asarray(a, row[1].dtype), np.inf if learns_noise else regression.noise.value)
        return empty_state(mean, cov, row, noise, num_anchors, max(block_size // row[1].shape[1], 1))

    def step(state: OnlineFitState, datum: PyTree) -> OnlineFitState:
        rows = regression.rows(state.mean, datum)
        model = Model(rows.predict, rows.noise.over(rows.ys[0]), rows.likelihood, learns_noise)
        lower, upper = limits.over(state.mean)
        prior = state.prior
        box = jnp.where(prior.free, lower, prior.mean), jnp.where(prior.free, upper, prior.mean)
        data = rows.xs, rows.ys.reshape(len(rows.ys), -1)
        return sweep(model, jnp.asarray(forgetting, lower.dtype), box, state, data, len(rows.ys))

    return assemble(OnlineFitState, init, step, lambda state, rows, _: step(state, Batch(rows)))
