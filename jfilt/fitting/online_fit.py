"""Fit a model in one pass over a stream, to the answer of a batch fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.inputs import Batch, PyTree, as_params
from jfilt.core.arguments.memory import check_covariance_fits
from jfilt.core.arguments.options import (
    Scalar,
    as_forgetting,
    as_size,
    check_callable,
)
from jfilt.core.models.regression import Predict, Regression
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.fitting.constraints import check_within
from jfilt.fitting.summary.inputs import (
    as_observations,
    as_stored,
    example_row,
    noise_of,
    over_sigma,
    standardized,
)
from jfilt.fitting.summary.residuals import Model
from jfilt.fitting.summary.start import empty_state
from jfilt.fitting.summary.state import OnlineFitState
from jfilt.fitting.summary.sweep import sweep

_FEWEST_ROWS = 16  # in a block, however wide they are


@method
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
    """Fit y = predict(θ, x) + noise in one pass, to the estimate and error bars of a batch fit.

    It needs no prior, no noise variance and no tuning, and the rows may come in any order. The
    latest block of rows is kept whole. The squared residuals of all before it are kept as

        |R [ρ(θ, x₁), ..., ρ(θ, x_K), θ - θ₀, 1]|²

    where ρ is what the tangent of `predict` at θ₀ misses, and the anchors x₁ to x_K are past
    inputs. With no anchors this would be the extended Kalman filter. With them the past stays
    nonlinear in θ, and Levenberg-Marquardt minimises the whole.

    That is as good as exact for curves and surfaces, and less so as the inputs gain dimensions.
    A sample of past rows checks the summary, and the status is `INEXACT` while it falls short.

    Args:
        predict: `predict(params, x)` for one datum, shaped like y. NaN in y is missing, and y may
            be complex. A datum `(x, y, sigma)` gives y a standard deviation, as in `fit`.
        noise_var: The variance of y: a scalar, a diagonal or a matrix. By default one variance
            is estimated from the residuals.
        likelihood: As in `ekf_ipm`.
        forgetting: Each datum multiplies the weight of the rows before it, and of the prior,
            by this.
        bounds: `(lower, upper)`, each `None`, a number or shaped like the parameters. `predict`
            is never evaluated outside them. They do not narrow the error bars.
        num_anchors: More make the summary more exact, and slower to renew.
        block_size: The entries of y that are kept whole. More make a run more exact, and a
            single `step` slower, as each step fits them anew.

    Returns:
        An algorithm with `init(params, example, cov=None, *, fixed=None)`. `example` is one datum,
        read only for its shapes and types. `cov` makes N(params, cov) a prior, in which a zero
        freezes a parameter and infinity leaves it without one. `fixed` is as in `fit`. The state's
        `estimate`, `std`, `cov`, `noise_var`, `rss`, `dof` and `aic` are those of every row so far,
        with an infinite `std` for what these leave open.

    >>> import jfilt
    >>> algo = jfilt.online_fit(lambda p, x: p["a"] + p["b"] * x)
    >>> state = algo.init({"a": 0, "b": 0}, example=(0.0, 0.0))
    >>> print(jfilt.run(algo, state, ([0, 1, 2, 3], [1.0, 3.1, 4.9, 7.2]))[0])
    OnlineFitState: count 4, status OK, noise_var 0.021
       estimate     std
    a      0.99   0.121
    b      2.04  0.0648
    """
    check_callable(predict, "predict")
    regression = Regression(
        over_sigma(predict), 1.0 if noise_var is None else noise_var, likelihood
    )
    regression.noise.check_positive("in online_fit")
    has_noise = regression.likelihood is None or regression.likelihood.has_scale
    learns_noise = noise_var is None and has_noise
    forgetting = as_forgetting(forgetting)
    limits = Bounds((None, None) if bounds is None else bounds)
    num_anchors, block_size = as_size(num_anchors, "num_anchors"), as_size(block_size, "block_size")

    def init(
        params: PyTree, example: PyTree, cov: PyTree = None, *, fixed: PyTree = None
    ) -> OnlineFitState:
        mean = as_params(params)
        check_covariance_fits(mean)
        if bounds is not None:
            check_within(mean, limits)
        row = example_row(regression, mean, example)
        noise = np.inf if learns_noise else regression.noise.value
        size = max(block_size // row[1].shape[1], min(block_size, _FEWEST_ROWS))
        return empty_state(mean, cov, fixed, row, noise, num_anchors, size)

    def absorb(state: OnlineFitState, datum: PyTree, count: Any = None) -> OnlineFitState:
        rows = standardized(regression, state.mean, datum)
        prior, data = state.prior, as_stored(rows, state.block)
        lower, upper = (jnp.where(prior.free, side, prior.mean) for side in limits.over(state.mean))
        model = Model(rows.predict, noise_of(rows), rows.likelihood, learns_noise, (lower, upper))
        rate = jnp.asarray(forgetting, lower.dtype)
        count = len(rows.ys) if count is None else count
        return sweep(model, rate, state, data, count)

    def all_rows(state: OnlineFitState, rows: PyTree, _: int | None, count: Any) -> OnlineFitState:
        return absorb(state, Batch(rows), count)

    return assemble(
        OnlineFitState,
        init,
        absorb,
        all_rows,
        sweep_has_derivatives=True,
        as_data=as_observations,
        is_scalar=True,
    )
