"""KF-IPM: recursive least squares with error bars."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, Shape, same_structure, shapes
from jfilt.core.arguments.options import Scalar
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.state import flatten
from jfilt.kernels.linalg import matmul
from jfilt.optimizers.gaussian.drift import Drift
from jfilt.optimizers.gaussian.grouped_batches import grouped_batches
from jfilt.optimizers.gaussian.step import hasty_step, kalman_optimizer


@method
def kf_ipm(
    *, noise_var: PyTree = 1.0, process_var: PyTree = 0.0, forgetting: Scalar = 1.0
) -> Algorithm:
    """Fit y = x·θ + noise. After each datum the state is the exact Gaussian posterior.

        θ ← θ + V x (y - x·θ) / (noise_var + xᵀ V x)
        V ← V - V x xᵀ V / (noise_var + xᵀ V x)

    This is the incremental proximal method with the covariance V as its metric: equations
    (2)-(3) of Akyildiz, Chouzenoux, Elvira and Míguez, "A probabilistic incremental proximal
    gradient method", which restates it from Akyildiz, Elvira and Míguez, "The incremental
    proximal method: a probabilistic perspective".

    `batch_size` changes its speed and not its answer.

    Args:
        noise_var: The variance of y: a scalar, a diagonal or a matrix. It may be 0.
        process_var: The variance of a random walk that θ takes before each datum.
        forgetting: In (0, 1]. A datum k steps old counts `forgetting**k` times. A variance
            that no datum constrains stops growing near 10⁴ times its prior value.

    Returns:
        An algorithm with `init(params, cov=1.0)`. A datum is `(x, y)`, where x is shaped like
        the parameters or is a vector over their entries, with y's axes in front.

    >>> import jfilt
    >>> algo = jfilt.kf_ipm(noise_var=0.01)
    >>> xs, ys = [[1, 0], [1, 1], [1, 2]], [1.0, 3.1, 4.9]
    >>> state, _ = jfilt.run(algo, algo.init([0, 0], cov=100), (xs, ys))
    >>> print(f"slope {state.estimate[1]:.2f} ± {state.std[1]:.2f}")
    slope 1.95 ± 0.07
    """
    model, drift = _Linear(noise_var), Drift(process_var, forgetting)
    hasty, sweep = (functools.partial(way, model) for way in (hasty_step, grouped_batches))
    return kalman_optimizer(model, drift, Rows.extended_update, hasty=hasty, sweep=sweep)


class _Linear(Regression):
    def __init__(self, noise_var: PyTree) -> None:
        super().__init__(matmul, noise_var)

    def evaluate(self, params: PyTree, x: PyTree, shape: Shape) -> Array:
        flat = flatten(params)
        return self.predict(_design(params, x, (*shape, len(flat))).astype(flat.dtype), flat)


def _design(params: PyTree, x: PyTree, shape: Shape) -> Array:
    """The inputs as an array of the given shape: y's axes, then the parameters' entries."""
    if isinstance(x, jax.Array) and x.shape == shape:
        return x
    lead = shape[:-1]
    if same_structure(x, params):
        pairs = list(zip(jax.tree.leaves(x), jax.tree.leaves(params), strict=True))
        if all(part.shape == lead + leaf.shape for part, leaf in pairs):
            return jnp.concatenate([part.reshape(*lead, -1) for part, _ in pairs], axis=-1)
    raise ValueError(
        f"x has shape {shapes(x)}, but y has shape {lead} and params {shapes(params)}. In a datum "
        f"(x, y), x must have shape {shape}, or be shaped like params with y's axes in front."
    )
