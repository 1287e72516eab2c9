"""The Kalman filter: linear, extended and iterated."""

from jfilt.core.arguments.options import Scalar, as_flag, as_size
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.filters.gaussian.gate import as_gate
from jfilt.filters.gaussian.parallel import check_parallel
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.filters.gaussian.step import gaussian_filter, parallel_filter


@method
def kalman_filter(
    model: GaussianModel, *, iterations: int = 1, gate: Scalar | None = None, parallel: bool = False
) -> Algorithm:
    """The exact filter of a linear model, and the extended filter of a nonlinear one.

    With f and h the transition and the observation, and F and H their Jacobians,

        m ← f(m),                  P ← F P Fᵀ + Q
        m ← m + K (y - h(m)),      P ← P - K H P,      K = P Hᵀ (H P Hᵀ + R)⁻¹

    Args:
        model: A `GaussianModel`. Any of its covariances may be singular.
        iterations: Times to linearise h, each at the latest estimate and against the same
            prior. More than one helps when a sharp datum meets a wide belief.
        gate: A probability such as 0.999. A datum beyond that quantile of the chi-squared
            distribution about its forecast counts as missing. The state's `rejected` says so of
            the latest datum, and `num_rejected` counts them. After 10 in a row the filter sets
            `Status.LOST`, and lets all data in until one is within the gate again.
        parallel: Make `run` and `smooth` parallel in time, with the same results, after Särkkä and
            García-Fernández, "Temporal parallelization of Bayesian smoothers". Their depth is then
            the logarithm of the length, for several times the work, so this is for accelerators.
            The model must be linear, with no gate and no infinite `initial_cov`.

    Returns:
        An algorithm with `init()`.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    >>> state = algo.step(algo.init(), 3.0)
    >>> print(f"{state.estimate:.2f} ± {state.std:.2f}")
    2.00 ± 0.82
    """
    flat, iterations = FlatModel(model, any_start=True), as_size(iterations, "iterations")
    recursion = Recursion(flat, iterations=iterations, gate=as_gate(gate))
    if not as_flag(parallel, "parallel"):
        return gaussian_filter(recursion)
    check_parallel(recursion)
    return parallel_filter(recursion)
