"""The step that the Kalman and unscented filters share: predict, then update."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jfilt.core.algorithm import Algorithm, assemble
from jfilt.core.belief import GaussianState, Outcome
from jfilt.core.covariance import dense_root
from jfilt.core.gaussian_model import FlatModel
from jfilt.core.inputs import PyTree, single, split_datum
from jfilt.core.memory import check_covariance_fits
from jfilt.filters.plain import Tangents
from jfilt.filters.rts import Predict, rts_smoother
from jfilt.filters.windows import Windows
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import compress

Update = Callable[[Gaussian, Array, PyTree], Outcome]  # (prior, y, u)


def gaussian_filter(
    model: FlatModel, predict: Predict, update: Update, tangents: Tangents | None = None
) -> Algorithm:
    """The filter made of two halves. `tangents` let it take long data by faster ways."""

    def init() -> GaussianState:
        check_covariance_fits(model.mean, "Use ensemble_filter.")
        return GaussianState.believing(model.mean, dense_root(model.initial_cov))

    def advance(belief: Gaussian, datum: PyTree) -> Outcome:
        u, y = split_datum(single(datum), model.dtype)
        forecast = predict(belief, u)
        prior = Gaussian(forecast.mean, compress(jnp.hstack([forecast.slopes, forecast.noise])))
        return update(prior, y, u).or_else(belief)

    def step(state: GaussianState, datum: PyTree) -> GaussianState:
        return state.after(advance(state.belief, datum))

    windows = Windows(model, advance, tangents)
    sweep = windows.sweep(step) if tangents else None
    return assemble(GaussianState, init, step, sweep, rts_smoother(windows, predict))
