"""The step that the Kalman and unscented filters share: predict, then update."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import dense_root
from jfilt.core.arguments.inputs import PyTree, single, split_datum
from jfilt.core.arguments.memory import check_covariance_fits
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.states.belief import GaussianState, Outcome
from jfilt.filters.gaussian.plain import Tangents
from jfilt.filters.gaussian.smoother import Predict, rts_smoother
from jfilt.filters.gaussian.windows import Windows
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
