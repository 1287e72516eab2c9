"""The Kalman filter: linear, extended and iterated."""

from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import as_size
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.belief import Outcome
from jfilt.filters.gaussian.linearised import Forecast, tangent_forecast
from jfilt.filters.gaussian.step import gaussian_filter, tangent_update


@method
def kalman_filter(model: GaussianModel, *, iterations: int = 1) -> Algorithm:
    """The exact filter of a linear model, and the extended filter of a nonlinear one.

    With f and h the transition and the observation, and F and H their Jacobians,

        m ← f(m),                  P ← F P Fᵀ + Q
        m ← m + K (y - h(m)),      P ← P - K H P,      K = P Hᵀ (H P Hᵀ + R)⁻¹

    Args:
        model: A `GaussianModel`. Any of its covariances may be singular.
        iterations: Times to linearise h, each at the latest estimate and against the same
            prior. More than one helps when a sharp datum meets a wide belief.

    Returns:
        An algorithm with `init()`.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    >>> state = algo.step(algo.init(), 3.0)
    >>> print(f"{state.estimate:.2f} ± {state.std:.2f}")
    2.00 ± 0.82
    """
    flat, iterations = FlatModel(model), as_size(iterations, "iterations")

    def update(model: FlatModel, forecast: Forecast, y: Array, u: PyTree) -> Outcome:
        def refined(_: Array, point: Array) -> Array:
            return tangent_update(model, forecast, y, u, point).belief.mean

        point = lax.fori_loop(1, iterations, refined, forecast.mean)
        return tangent_update(model, forecast, y, u, point)

    return gaussian_filter(flat, tangent_forecast, update if iterations > 1 else tangent_update)
