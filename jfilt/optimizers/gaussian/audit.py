"""How far a linearised pass has ended from the minimum of its own cost."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import Batch, PyTree
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.running.parts import Audit
from jfilt.core.states.state import flatten
from jfilt.core.updates.conditioning import log_density
from jfilt.kernels import roots
from jfilt.kernels.linalg import matmul, nonzero
from jfilt.kernels.loops import Count
from jfilt.optimizers.gaussian.states import RegressionState

Penalty = Callable[[PyTree, Array, Array], Array]  # (params, rows like the data's y, their number)


def audit(model: Regression, penalty: Penalty | None = None) -> Audit:
    """One Newton step by the state's own covariance, in the entry that it would move furthest."""

    def sums(end: RegressionState, data: PyTree, count: Count) -> Array:
        rows, point = model.rows(end.mean, Batch(data)), flatten(end.estimate)
        used = rows.observed() & (jnp.arange(len(rows.ys), dtype=jnp.int32) < count)

        def slope(x: PyTree, y: Array) -> Array:
            value, jacobian = rows.tangent(point, x, mend=False)
            return matmul(jax.grad(lambda eta: -_log_density(rows, y, eta))(value), jacobian)

        slopes = jax.vmap(slope, axis_size=len(used))(rows.xs, rows.ys)
        total = jnp.sum(jnp.where(used[:, None] & jnp.isfinite(slopes), slopes, 0), axis=0)
        if penalty is None:
            return total
        return total + flatten(jax.grad(penalty)(end.estimate, rows.ys, jnp.sum(used)))

    def distance(start: RegressionState, end: RegressionState, slope: Array) -> Array:
        belief = end.reported()
        inverse = roots.whitening(roots.lower_factor_of(start.root))
        slope += matmul(matmul(inverse, belief.mean - start.belief.mean), inverse)
        # A mean cannot be nearer than its own rounding.
        step = jnp.abs(belief.times(slope)) - 8 * jnp.finfo(slope.dtype).eps * jnp.abs(belief.mean)
        return jnp.max(jnp.where(belief.std > 0, step / nonzero(belief.std), 0))

    return Audit(sums, distance)


def _log_density(rows: Rows, y: Array, eta: Array) -> Array:
    if rows.likelihood is not None:
        return rows.row(y).log_density(eta)
    observed = ~jnp.isnan(y).ravel()
    return log_density(jnp.where(observed, y.ravel(), 0) - eta, observed, rows.noise.over(y), eta)
