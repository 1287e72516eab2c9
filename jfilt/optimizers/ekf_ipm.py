"""EKF-IPM: nonlinear least squares by extended Kalman updates."""

import functools
from typing import Any

from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, as_size
from jfilt.core.models.regression import Predict, Regression, Rows
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.belief import Belief, Outcome
from jfilt.optimizers.gaussian.cost_slope import cost_slope
from jfilt.optimizers.gaussian.drift import Drift
from jfilt.optimizers.gaussian.step import hasty_step, kalman_optimizer, low_rank_optimizer


@method
def ekf_ipm(
    predict: Predict,
    *,
    noise_var: PyTree = 1.0,
    process_var: PyTree = 0.0,
    forgetting: Scalar = 1.0,
    iterations: int = 1,
    likelihood: Any = None,
    rank: int | None = None,
) -> Algorithm:
    """Fit y = predict(θ, x) + noise in one pass. With a the gradient of `predict` at θ,

        θ ← θ + V a (y - predict(θ, x)) / (noise_var + aᵀ V a)
        V ← V - V a aᵀ V / (noise_var + aᵀ V a)

    These are equations (8)-(9) of Liu, "Particle Filtering Methods for Stochastic Optimization
    with Application to Large-Scale Empirical Risk Minimization", which restates them from
    Akyildiz, Elvira and Míguez, "The incremental proximal method: a probabilistic perspective".

    Each row is linearised once. If early rows meet a poor estimate, as they do in time order, the
    end can be many standard errors off, with error bars that do not show it. `run` warns of that
    where it can; `online_fit` and `fit` avoid it.

    Args:
        predict: `predict(params, x)` for one datum, shaped like y.
        noise_var: As in `kf_ipm`, like `process_var` and `forgetting`.
        iterations: Times to linearise. Each further one linearises at the latest estimate and
            updates the same prior, so the datum still counts once. That is Gauss-Newton on
            the proximal step. It helps when one datum or batch moves the estimate far.
        likelihood: "bernoulli" or "categorical" if `predict` returns logits, "poisson" if it
            returns a log-rate, or `student_t(df)`. A categorical y is a label from 0, or a
            one-hot vector. The Fisher information then takes the place of 1 / noise_var.
        rank: `None` keeps the full covariance. With r the precision is a diagonal plus r
            directions, so time and memory are linear in the parameters; 0 is the diagonal
            alone. `cov` and `process_var` must be diagonal, and a batch goes row by row.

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

    def iterated_update(rows: Rows, prior: Belief) -> Outcome:
        def refine(_: Array, point: Array) -> Array:
            return rows.extended_update(prior, point).belief.mean

        return rows.extended_update(prior, lax.fori_loop(1, iterations, refine, prior.mean))

    model, drift = Regression(predict, noise_var, likelihood), Drift(process_var, forgetting)
    update = iterated_update if iterations > 1 else Rows.extended_update
    if rank is not None:
        return low_rank_optimizer(model, drift, update, as_size(rank, "rank", minimum=0))
    hasty = None if iterations > 1 else functools.partial(hasty_step, model)
    return kalman_optimizer(model, drift, update, hasty=hasty, slope=cost_slope(model))
