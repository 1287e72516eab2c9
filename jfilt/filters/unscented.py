"""The unscented Kalman filter."""

from jfilt.core.arguments.options import Scalar
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.filters.gaussian.gate import as_gate
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.filters.gaussian.step import gaussian_filter


@method
def unscented_filter(
    model: GaussianModel,
    *,
    alpha: Scalar | None = None,
    beta: Scalar = 2.0,
    kappa: Scalar = 0.0,
    gate: Scalar | None = None,
) -> Algorithm:
    """`kalman_filter` with moments from 2d + 1 sigma points in place of Jacobians.

    The update draws new points from the predicted belief, process noise included. See Julier
    and Uhlmann, "Unscented filtering and nonlinear estimation".

    Args:
        model: A `GaussianModel`. Its functions need no derivatives. Leave angles in the state
            unwrapped, and wrap them in its `residual`.
        alpha: As in `ukf_ipm`, like `beta` and `kappa`.
        gate: As in `kalman_filter`.

    Returns:
        An algorithm with `init()`.

    >>> import jfilt
    >>> squaring = jfilt.GaussianModel(0, 1, lambda x, u: x**2, 0, 1, 1)
    >>> algo = jfilt.unscented_filter(squaring)
    >>> forecast = algo.step(algo.init(), float("nan"))
    >>> print(f"{forecast.estimate:.2f} ± {forecast.std:.2f}")
    1.00 ± 1.41
    """
    flat, points = FlatModel(model, any_start=True), SigmaPoints(alpha, beta, kappa)
    points.spread(flat.size)  # refuses a bad kappa now
    if flat.diffuse is not None and (
        flat.transition_matrix is None or not flat.is_observed_linearly
    ):
        raise ValueError(
            "unscented_filter has no sigma points for an infinite initial_cov. Give a finite one, "
            "or use kalman_filter."
        )
    return gaussian_filter(Recursion(flat, points, gate=as_gate(gate)))
