"""The gradient of a linearised method's own cost at its end point, for `run` to check."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import Batch, PyTree
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.running.parts import Slope
from jfilt.core.states.state import flatten
from jfilt.core.updates.conditioning import log_density
from jfilt.kernels.linalg import matmul
from jfilt.kernels.loops import Count

Penalty = Callable[[PyTree, Array, Array], Array]  # (params, rows like the data's y, their number)


def cost_slope(model: Regression, penalty: Penalty | None = None) -> Slope:
    def slope(params: PyTree, data: PyTree, count: Count) -> Array:
        rows, point = model.rows(params, Batch(data)), flatten(params)
        used = rows.observed() & (jnp.arange(len(rows.ys), dtype=jnp.int32) < count)

        def of_row(x: PyTree, y: Array, used: Array) -> tuple[Array, Array]:
            value, jacobian = rows.tangent(point, x, mend=False)
            score = jax.grad(lambda eta: _log_density(rows, y, eta))(value)
            score = jnp.where(used & jnp.isfinite(score), score, 0)
            return score, jnp.where(jnp.isfinite(jacobian), jacobian, 0)

        scores, jacobians = jax.vmap(of_row)(rows.xs, rows.ys, used)
        total = -matmul(scores.ravel(), jacobians.reshape(-1, len(point)))
        if penalty is None:
            return total
        return total + flatten(jax.grad(penalty)(params, rows.ys, jnp.sum(used)))

    return slope


def _log_density(rows: Rows, y: Array, eta: Array) -> Array:
    if rows.likelihood is not None:
        return rows.row(y).log_density(eta)
    observed = ~jnp.isnan(y).ravel()
    return log_density(jnp.where(observed, y.ravel(), 0) - eta, observed, rows.noise.over(y), eta)
