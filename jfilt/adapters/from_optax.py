"""optax transformations as jfilt algorithms."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfilt.core.arguments.inputs import PyTree, as_params
from jfilt.core.arguments.options import scalar_valued
from jfilt.core.models.loss import Loss, objective
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.states.state import PointState, state_class
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite


@state_class
class OptaxState(PointState):
    """An estimate, and the state of the transformation that moves it."""

    opt_state: PyTree


@method
def from_optax(tx: optax.GradientTransformation, loss: Loss) -> Algorithm:
    """SGD, Adam and the rest of optax, as baselines under `jfilt.run`.

    A batch's loss is the mean over its observed rows, so learning rates carry over from an
    ordinary optax loop. Transformations that take extra arguments, such as line searches, get
    `value`, `grad` and `value_fn`.

    Args:
        tx: The transformation. Adaline is `optax.sgd(lambda k: 1 / (k + 1))` on a squared loss.
        loss: `loss(params, datum)`, a scalar.

    Returns:
        An algorithm with `init(params)`.

    >>> import jfilt, optax
    >>> algo = jfilt.from_optax(optax.sgd(0.5), lambda theta, y: (y - theta) ** 2 / 2)
    >>> state, _ = jfilt.run(algo, algo.init(0.0), [4.0, 4.0])
    >>> print(f"{state.estimate:.1f}")
    3.0
    """
    if not isinstance(tx, optax.GradientTransformation):
        raise TypeError(f"tx must be an optax.GradientTransformation, got {type(tx).__name__}")
    tx = optax.with_extra_args_support(tx)
    loss = scalar_valued(loss, "loss")

    def init(params: PyTree) -> OptaxState:
        estimate = as_params(params)
        opt_state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), tx.init(estimate))
        return OptaxState.start(estimate=estimate, opt_state=opt_state)

    def step(state: OptaxState, datum: PyTree) -> OptaxState:
        terms = objective(loss, state.estimate, datum)

        def mean_loss(params: PyTree) -> Array:
            return terms.total(params) / jnp.maximum(terms.used, 1)

        value, grad = jax.value_and_grad(mean_loss)(state.estimate)
        updates, opt_state = tx.update(
            grad, state.opt_state, state.estimate, value=value, grad=grad, value_fn=mean_loss
        )
        estimate = optax.apply_updates(state.estimate, updates)
        opt_state = optax.tree.cast_like(opt_state, state.opt_state)
        moved = state.replace(estimate=estimate, opt_state=opt_state)
        finite = all_finite((estimate, grad)) & _no_new_infinities(state.opt_state, opt_state)
        return terms.conclude(state, moved, status_if(~finite, Status.NONFINITE))

    return assemble(OptaxState, init, step)


def _no_new_infinities(old: PyTree, new: PyTree) -> Array:
    """Some transformations start from an infinite best value, which is no failure."""
    kept = jax.tree.map(lambda before, after: ~all_finite(before) | all_finite(after), old, new)
    return jnp.all(jnp.array(jax.tree.leaves(kept), bool))
