"""EKF-IPM: nonlinear least squares by extended Kalman updates."""

from jax import Array, lax

from jfilt.core.algorithm import Algorithm
from jfilt.core.belief import Outcome
from jfilt.core.inputs import PyTree
from jfilt.core.options import Scalar, as_size
from jfilt.kernels.gaussian import Gaussian
from jfilt.optimizers.drift import Drift
from jfilt.optimizers.kalman import kalman_optimizer
from jfilt.optimizers.regression import Predict, Regression, Rows
from jfilt.optimizers.sweep import extended_sweep


def ekf_ipm(
    predict: Predict,
    *,
    noise_var: PyTree = 1.0,
    process_var: PyTree = 0.0,
    forgetting: Scalar = 1.0,
    iterations: int = 1,
) -> Algorithm:
    """Fit y = predict(θ, x) + noise in one pass. With a the gradient of `predict` at θ,

        θ ← θ + V a (y - predict(θ, x)) / (noise_var + aᵀ V a)
        V ← V - V a aᵀ V / (noise_var + aᵀ V a)

    These are equations (8)-(9) of Liu, "Particle Filtering Methods for Stochastic Optimization
    with Application to Large-Scale Empirical Risk Minimization".

    Args:
        predict: `predict(params, x)` for one datum, shaped like y.
        noise_var: As in `kf_ipm`, like `process_var` and `forgetting`.
        iterations: Times to linearise. Each further one linearises at the latest estimate and
            updates the same prior, so the datum still counts once. That is Gauss-Newton on
            the proximal step. It helps when one datum or batch moves the estimate far.

    Returns:
        An algorithm with `init(params, cov=1.0)`. A batch is linearised at one point.

    >>> import jax.numpy as jnp, jfilt
    >>> algo = jfilt.ekf_ipm(lambda p, t: p["size"] * jnp.exp(-p["rate"] * t), noise_var=1e-4)
    >>> times = jnp.linspace(0, 4, 200)
    >>> start = algo.init({"size": 1.0, "rate": 1.0})
    >>> state, _ = jfilt.run(algo, start, (times, 2 * jnp.exp(-0.5 * times)))
    >>> print(f"{state.estimate['rate']:.3f} ± {state.std['rate']:.3f}")
    0.500 ± 0.001
    """
    iterations = as_size(iterations, "iterations")

    def iterated_update(rows: Rows, prior: Gaussian) -> Outcome:
        def refine(_: Array, point: Array) -> Array:
            return rows.extended_update(prior, point).belief.mean

        return rows.extended_update(prior, lax.fori_loop(1, iterations, refine, prior.mean))

    model, drift = Regression.of(predict, noise_var), Drift(process_var, forgetting)
    if iterations > 1:
        return kalman_optimizer(model, drift, iterated_update)
    return kalman_optimizer(model, drift, Rows.extended_update, extended_sweep)
