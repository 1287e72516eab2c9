"""The Kalman filter: linear, extended and iterated."""

from jax import Array, lax

from jfilt.core.arguments.covariance import dense_root
from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import as_size
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.running.algorithm import Algorithm
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.conditioning import condition, linearize
from jfilt.filters.gaussian.plain import Tangents
from jfilt.filters.gaussian.smoother import Forecast
from jfilt.filters.gaussian.step import gaussian_filter
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import matmul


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

    def move(x: Array, u: PyTree) -> tuple[Array, Array]:
        if flat.transition_matrix is None:
            return linearize(lambda x: flat.move(x, u), x)
        return flat.move(x, u), flat.transition_matrix

    def view(x: Array, y: Array, u: PyTree) -> tuple[Array, Array]:
        value, jacobian = flat.expect(x, u, y.shape).ravel(), flat.observation_matrix
        if jacobian is None:
            value, jacobian = linearize(lambda x: flat.expect(x, u, y.shape).ravel(), x)
        return flat.nearest(value.reshape(y.shape), y).ravel(), jacobian

    def predict(belief: Gaussian, u: PyTree) -> Forecast:
        (mean, jacobian), noise = move(belief.mean, u), dense_root(flat.process_cov(u))
        return Forecast(mean, belief.root, matmul(jacobian, belief.root), noise)

    def update(prior: Gaussian, y: Array, u: PyTree) -> Outcome:
        def at(point: Array) -> Outcome:
            value, jacobian = view(point, y, u)
            if point is not prior.mean:
                value += matmul(jacobian, prior.mean - point)
            return condition(prior, y[None], value[None], jacobian[None], flat.noise(u))

        if iterations == 1:
            return at(prior.mean)
        return at(lax.fori_loop(1, iterations, lambda _, point: at(point).belief.mean, prior.mean))

    return gaussian_filter(flat, predict, update, Tangents(move, view) if iterations == 1 else None)
