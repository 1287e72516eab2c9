"""The incremental proximal method, and the incremental proximal gradient method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import PyTree, as_params
from jfilt.core.arguments.options import Scalar, as_positive, scalar_valued
from jfilt.core.models.loss import Loss, objective
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.states.state import PointState, flatten, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite
from jfilt.kernels.linalg import matmul, psd_root, safe_sqrt
from jfilt.kernels.proximal import prox_at_zero


@method
def ipm(
    loss: Loss,
    *,
    step_size: Scalar = 1.0,
    metric: PyTree = None,
    regularizer: Callable[[Any], Any] | None = None,
) -> Algorithm:
    """Minimise a sum of losses by proximal steps in a fixed metric. It has no error bars.

    With γ the step size, V the metric and g the regularizer,

        z = θ - γ V ∇g(θ)
        θ ← argmin_t  loss(t, datum) + (t - z)ᵀ V⁻¹ (t - z) / (2γ)

    This is equation (7) of Akyildiz, Chouzenoux, Elvira and Míguez, "A probabilistic
    incremental proximal gradient method". Newton's method finds the minimum. For the loss
    (y - x·θ)²/2 its first iteration is the closed form z + V x (y - x·z) / (1/γ + xᵀ V x), in
    O(d) operations, and it stops there.

    Args:
        loss: `loss(params, datum)`, a scalar with a gradient. A batch's losses are summed.
        step_size: γ. As it never shrinks, the estimate keeps moving with the noise.
        metric: V: a scalar, a diagonal or a matrix. By default the identity.
        regularizer: `regularizer(params)`. It counts once per observed datum, as in `pipg`.

    Returns:
        An algorithm with `init(params)`.

    >>> import jfilt
    >>> algo = jfilt.ipm(lambda theta, datum: (datum[1] - theta * datum[0]) ** 2 / 2)
    >>> print(f"{algo.step(algo.init(0.0), (2.0, 5.0)).estimate:.2f}")
    2.00
    """
    loss = scalar_valued(loss, "loss")
    penalty = None if regularizer is None else scalar_valued(regularizer, "regularizer")
    step_size = as_positive(step_size, "step_size")
    scale = Covariance(1.0 if metric is None else metric, "metric")

    def init(params: PyTree) -> PointState:
        estimate = as_params(params)
        scale.over(estimate)  # a metric of the wrong shape is refused here
        return PointState.start(estimate=estimate)

    def step(state: PointState, datum: PyTree) -> PointState:
        point, unflatten = flatten(state.estimate), unflattener(state.estimate)
        stretch, transposed = _root_products(scale.over(state.estimate), step_size)
        terms = objective(loss, state.estimate, datum)
        if penalty is not None:
            gradient = flatten(jax.grad(penalty)(state.estimate))
            point -= terms.used * stretch(transposed(gradient))

        def in_metric(u: Array) -> Array:
            return terms.total(unflatten(point + stretch(u)))

        move, finite, converged = prox_at_zero(in_metric, jnp.zeros_like(point))
        estimate = unflatten(point + stretch(move))
        finite &= all_finite(estimate)
        status = status_if(~finite, Status.NONFINITE)
        status |= status_if(finite & ~converged, Status.NOT_CONVERGED)
        return terms.conclude(state, state.replace(estimate=estimate), status)

    return assemble(PointState, init, step)


def _root_products(metric: Array, step_size: Scalar) -> tuple[Callable[[Array], Array], ...]:
    """Products with a root of γV and with its transpose; a diagonal V forms no matrix."""
    scaled = jnp.asarray(step_size, metric.dtype) * metric
    if metric.ndim == 1:
        return (lambda v: safe_sqrt(scaled) * v,) * 2
    root = psd_root(scaled)
    return (lambda v: matmul(root, v)), (lambda v: matmul(v, root))
