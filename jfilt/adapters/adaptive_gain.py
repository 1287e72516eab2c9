"""A Kalman gain from gradients alone, which corrects its own size.

Gradients tell the shape of a loss's curvature, but not its scale. The innovations of a filter
with the right gain are uncorrelated, and here the gradients stand for them: while they keep to
one direction the covariance widens, and while they turn back it narrows.
"""

import jax.numpy as jnp
from jax import Array

from jfilt.core.running.parts import Step
from jfilt.core.states.belief import Belief
from jfilt.core.states.state import unflattener
from jfilt.kernels import low_rank, roots
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import matmul, nonzero, outer, safe_sqrt
from jfilt.optimizers.gaussian.states import RegressionState

_MEMORY = 20  # gradients in the running mean
_RATE = 0.25  # of the log of the covariance, for a correlation of 1
_SHARE = 10  # reading t brings at most _SHARE / t of what is known, however large it is
_HEADROOM = 0.01  # of the state's ceiling, which leaves 100 times the prior's variance


def running_mean(mean: Array, gradient: Array) -> Array:
    return select(all_finite(gradient), mean + (gradient - mean) / _MEMORY, mean)


def from_gradients(
    step: Step, state: RegressionState, gradient: Array, mean: Array, noise_var: Array
) -> RegressionState:
    """The next belief, with the direction as its mean. `mean` is that of earlier gradients."""
    new, usual = state.belief.project(jnp.stack([gradient, mean]) / noise_var)
    new_square, usual_square = matmul(new, new), _MEMORY * matmul(usual, usual)
    # Dividing each gradient by its own size would bias the result where they are skewed.
    typical = safe_sqrt(new_square / 16 + usual_square / 2)
    agreement = matmul(new / nonzero(typical), usual / nonzero(safe_sqrt(matmul(usual, usual))))
    widening = jnp.exp(_RATE * jnp.where(jnp.isfinite(agreement), agreement, 0))
    state = state.holding(_widened(state.belief, widening, _HEADROOM * state.ceiling))

    # Among many parameters a reading is mostly news, and so may bring more.
    most = max(1, len(gradient) ** 0.5 / 5) / (1 + state.count.astype(new.dtype) / _SHARE)
    damping = 1 + jnp.sum((new - usual) ** 2) / most
    slopes = (gradient - mean) / jnp.sqrt(noise_var * damping)
    state = step(state, (slopes, jnp.zeros_like(noise_var)))

    direction = state.belief.times(gradient / noise_var)
    reach = jnp.abs(matmul(gradient / noise_var, direction))
    direction /= jnp.sqrt(1 + reach / 4 + usual_square)
    direction = jnp.where(all_finite(direction), direction, 0)
    return state.replace(mean=unflattener(state.mean)(direction))


def _widened(belief: Belief, factor: Array, ceiling: Array) -> Belief:
    """The covariance times a factor, except that no variance is raised above its ceiling."""
    if isinstance(belief, low_rank.LowRank):
        return belief._replace(root=low_rank.forget(belief.root, 1 / factor, ceiling))
    room = safe_sqrt(ceiling) / nonzero(belief.std)
    stretch = jnp.minimum(jnp.sqrt(factor), jnp.maximum(room, 1))
    root = roots.tracking(belief.root * stretch[:, None], belief.cov * outer(stretch, stretch))
    return belief._replace(root=root)
