"""The unscented Kalman filter."""

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import dense_root
from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.running.algorithm import Algorithm
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.filters.gaussian.smoother import Forecast
from jfilt.filters.gaussian.step import gaussian_filter
from jfilt.kernels.gaussian import Gaussian


def unscented_filter(
    model: GaussianModel, *, alpha: Scalar | None = None, beta: Scalar = 2.0, kappa: Scalar = 0.0
) -> Algorithm:
    """`kalman_filter` with moments from 2d + 1 sigma points in place of Jacobians.

    The update draws new points from the predicted belief, process noise included. See Julier
    and Uhlmann, "Unscented filtering and nonlinear estimation".

    Args:
        model: A `GaussianModel`. Its functions need no derivatives. Leave angles in the state
            unwrapped, and wrap them in its `residual`.
        alpha: As in `ukf_ipm`, like `beta` and `kappa`.

    Returns:
        An algorithm with `init()`.

    >>> import jfilt
    >>> squaring = jfilt.GaussianModel(0, 1, lambda x, u: x**2, 0, 1, 1)
    >>> algo = jfilt.unscented_filter(squaring)
    >>> forecast = algo.step(algo.init(), float("nan"))
    >>> print(f"{forecast.estimate:.2f} ± {forecast.std:.2f}")
    1.00 ± 1.41
    """
    flat, points = FlatModel(model), SigmaPoints(alpha, beta, kappa)

    def predict(belief: Gaussian, u: PyTree) -> Forecast:
        mean, slopes, factor = points.transform(lambda x: flat.move(x, u), belief)
        linear, scatter = jnp.split(slopes, 2, axis=1)
        noise = jnp.hstack([scatter, dense_root(flat.process_cov(u))])
        return Forecast(mean, factor[:, : flat.size], linear, noise)

    def update(prior: Gaussian, y: Array, u: PyTree) -> Outcome:
        centre = flat.nearest(flat.expect(prior.mean, u, y.shape), y)

        def expect(x: Array) -> Array:
            return flat.nearest(flat.expect(x, u, y.shape), centre).reshape(1, -1)

        return points.condition(prior, y[None], expect, flat.noise(u))

    return gaussian_filter(flat, predict, update)
