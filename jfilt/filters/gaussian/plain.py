"""A window of Kalman steps on the covariance itself, with no factorisation or guard among them.

That form is several times as fast, and loses digits as a datum shrinks a variance or as entries
grow dependent. Both are checked afterwards, for the whole window at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import dense_root
from jfilt.core.arguments.inputs import PyTree, split_datum
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.conditioning import observed_block
from jfilt.kernels.control import all_finite
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI, Gaussian
from jfilt.kernels.linalg import is_well_conditioned, matmul, outer, small_matmul
from jfilt.kernels.tridiagonal import SMALL, invert_definite


class Tangents(NamedTuple):
    """A model's values and Jacobians: `move(x, u)`, and `view(x, y, u)` with y's entries flat."""

    move: Callable[[Array, PyTree], tuple[Array, Array]]
    view: Callable[[Array, Array, PyTree], tuple[Array, Array]]


def suits_plain_form(size: int, readings: int) -> bool:
    """It keeps a joint covariance for each step, and inverts that of the readings."""
    return readings <= max(2 * size, 8) and size + readings <= 256


def plain_window(
    model: FlatModel, tangents: Tangents, belief: Gaussian, rows: PyTree
) -> tuple[Outcome, Gaussian, Array]:
    """The outcome, the belief before each step, and whether all that is accurate."""
    inputs, ys = split_datum(rows, model.dtype)
    size, readings = model.size, ys[0].size
    # Whether each entry of (y, x) takes part.
    present = jnp.pad(
        jnp.isfinite(ys).reshape(len(ys), -1), ((0, 0), (0, size)), constant_values=True
    )

    def step(now: Array, row: Any) -> tuple[Array, Any]:
        """`now` is [P | m]. On a CPU, time goes with the number of arrays, so they are joined."""
        u, y, present = row
        mean, transition = tangents.move(now[:, -1], u)
        expected, observation = tangents.view(mean, y, u)
        both = jnp.vstack([observation, jnp.eye(size, dtype=model.dtype)])
        noise = matmul(matmul(both, _dense(model.process_cov(u))), both.T)
        noise += jnp.pad(_dense(model.noise(u).over(y)), (0, size))
        slopes = matmul(both, transition)
        cov = small_matmul(small_matmul(slopes, now[:, :-1]), slopes.T) + noise
        # Asymmetry would grow, unchecked by any datum.
        cov = observed_block((cov + cov.T) / 2, present)
        centre = jnp.where(present, jnp.concatenate([expected - y.ravel(), mean]), 0)
        joint = jnp.column_stack([cov, centre])
        return _conditioned(joint, readings)[0], joint

    start = jnp.column_stack([belief.cov, belief.mean])
    data = inputs, jnp.where(jnp.isinf(ys), jnp.nan, ys), present
    # A user's function would have to compile four times over.
    joints = lax.scan(step, start, data, unroll=4 if model.is_time_invariant else 1)[1]
    after, pivots, squares = jax.vmap(lambda joint: _conditioned(joint, readings))(joints)
    constants = jnp.sum(present[:, :readings], dtype=model.dtype) * LOG_ROOT_TWO_PI
    log_likelihood = -(jnp.sum(squares) + jnp.sum(jnp.log(pivots))) / 2 - constants
    means, variances = after[:, :, -1], _diagonals(joints)
    roots, accurate = _roots(after[:, :, :-1], variances[:, readings:])
    accurate &= is_well_conditioned(pivots, variances[:, :readings]) & ~jnp.any(jnp.isinf(ys))
    accurate &= _has_valid_noise(model, inputs, ys)
    outcome = Outcome(Gaussian(means[-1], roots[-1]), log_likelihood, jnp.zeros(len(ys), jnp.int32))
    before = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest[:-1]]),
        belief,
        Gaussian(means, roots),
    )
    return outcome, before, accurate & all_finite(outcome)


def _has_valid_noise(model: FlatModel, inputs: PyTree, ys: Array) -> Array | bool:
    """Only taking a root shows up a negative variance. A fixed one has failed before now."""

    def roots(u: PyTree, y: Array) -> tuple[Array, Array]:
        return dense_root(model.process_cov(u)), dense_root(model.noise(u).over(y))

    varies = callable(model.model.transition_cov) or callable(model.model.observation_cov)
    return not varies or all_finite(jax.vmap(roots)(inputs, ys))


def _conditioned(joint: Array, readings: int) -> tuple[Array, Array, Array]:
    """From [cov | mean] of (-residual, x): x's given the residual, its pivots, and its square."""
    if readings > SMALL:
        inverse, pivots = invert_definite(joint[:readings, :readings])
        rest = joint[:readings, readings:]
        taken = matmul(rest.T, matmul(inverse, rest))
        return joint[readings:, readings:] - taken[:-1], pivots, taken[-1, -1]
    steps = []
    for _ in range(readings):
        steps.append((joint[0, 0], joint[0, -1]))
        joint = joint[1:, 1:] - outer(joint[1:, 0], joint[0, 1:]) / joint[0, 0]
    pivots, residuals = jnp.array(steps).T
    return joint, pivots, jnp.sum(residuals**2 / pivots)


def _roots(covs: Array, variances: Array) -> tuple[Array, Array]:
    roots = lax.linalg.cholesky(lax.stop_gradient(covs), symmetrize_input=False)
    accurate = is_well_conditioned(_diagonals(roots) ** 2, variances)
    # A factor that failed would put NaN in gradients, even unused.
    roots = jnp.where(accurate, roots, jnp.eye(covs.shape[-1], dtype=covs.dtype)[None])
    return _with_derivative(roots, covs), accurate


@jax.custom_jvp
def _with_derivative(roots: Array, covs: Array) -> Array:
    """`roots`, moving with `covs` in such a way that S Sᵀ stays equal to them."""
    return roots


@_with_derivative.defjvp
def _with_derivative_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    roots = _with_derivative(*primals)
    change = lax.linalg.triangular_solve(roots, tangents[1], lower=True, transpose_a=True)
    return roots, change / 2


def _dense(cov: Array) -> Array:
    return jnp.diag(cov) if cov.ndim == 1 else cov


def _diagonals(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=1, axis2=2)
