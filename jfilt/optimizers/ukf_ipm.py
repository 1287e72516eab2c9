"""UKF-IPM: nonlinear least squares without derivatives."""

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar
from jfilt.core.models.regression import Predict, Regression, Rows
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.kernels.gaussian import Gaussian
from jfilt.optimizers.gaussian.cost_slope import cost_slope
from jfilt.optimizers.gaussian.drift import Drift
from jfilt.optimizers.gaussian.step import kalman_optimizer


@method
def ukf_ipm(
    predict: Predict,
    *,
    noise_var: PyTree = 1.0,
    process_var: PyTree = 0.0,
    forgetting: Scalar = 1.0,
    alpha: Scalar | None = None,
    beta: Scalar = 2.0,
    kappa: Scalar = 0.0,
) -> Algorithm:
    """`ekf_ipm` with the unscented transform in place of the gradient.

    `predict` is evaluated at 2d + 1 sigma points. From their mean ŷ, their variance P and
    their covariance C with θ,

        θ ← θ + C (y - ŷ) / (noise_var + P)
        V ← V - C Cᵀ / (noise_var + P)

    This is UKF-IPM of Liu, "Particle Filtering Methods for Stochastic Optimization with
    Application to Large-Scale Empirical Risk Minimization". A step costs O(d³).

    Each row is linearised once. If early rows meet a poor estimate, as they do in time order, the
    end can be many standard errors off, with error bars that do not show it. `run` warns of that
    where it can; `online_fit` and `fit` avoid it.

    Args:
        predict: `predict(params, x)` for one datum, shaped like y. It needs no derivative,
            but must be finite at the sigma points.
        noise_var: As in `kf_ipm`, like `process_var` and `forgetting`.
        alpha: The points lie `alpha * sqrt(d + kappa)` standard deviations from the mean. The
            default, `min(1, sqrt(3 / d))`, keeps them near however many parameters there are.
        beta: Extra weight of the centre point in P; 2 suits a Gaussian.
        kappa: See `alpha`.

    Returns:
        An algorithm with `init(params, cov=1.0)`.

    >>> import jfilt
    >>> algo = jfilt.ukf_ipm(lambda theta, x: theta * x)
    >>> state = algo.step(algo.init(0.0), (1.0, 3.0))
    >>> print(f"{state.estimate:.2f} ± {state.std:.2f}")
    1.50 ± 0.71
    """
    points = SigmaPoints(alpha, beta, kappa)

    def update(rows: Rows, prior: Gaussian) -> Outcome:
        return points.condition(prior, rows.ys, rows.predictions, rows.noise)

    model = Regression(predict, noise_var)
    return kalman_optimizer(model, Drift(process_var, forgetting), update, slope=cost_slope(model))
