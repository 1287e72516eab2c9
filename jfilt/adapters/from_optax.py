"""optax transformations as jfilt algorithms."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jfilt.core.arguments.inputs import (
    Batch,
    PyTree,
    as_params,
    as_rows,
    count_rows,
    is_observed,
    split_pair,
)
from jfilt.core.arguments.options import scalar_valued
from jfilt.core.models.loss import Loss, objective
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.parts import step_through
from jfilt.core.states.serialization import tell_flax
from jfilt.core.states.state import PointState, state_class
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite, anywhere
from jfilt.kernels.loops import Count


@state_class
class OptaxState(PointState):
    """An estimate, and the state of the transformation that moves it."""

    opt_state: PyTree


@method
def from_optax(tx: optax.GradientTransformation, loss: Loss) -> Algorithm:
    """SGD, Adam and the rest of optax, as baselines under `jfilt.run`.

    A batch's loss is the mean over its observed rows, so learning rates carry over from an
    ordinary optax loop. A transformation that cannot do without extra arguments, such as a line
    search, gets `value`, `grad` and `value_fn`. Any other gets none, as in that loop.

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
    tell_flax(load=True)
    loss = scalar_valued(loss, "loss")

    def init(params: PyTree) -> OptaxState:
        estimate = as_params(params)
        opt_state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), tx.init(estimate))
        return OptaxState.start(estimate=estimate, opt_state=opt_state)

    def moved(state: OptaxState, mean_loss: Any) -> tuple[OptaxState, Array]:
        value, grad = jax.value_and_grad(mean_loss)(state.estimate)
        args = grad, state.opt_state, state.estimate
        try:
            updates, opt_state = tx.update(*args)
        except (TypeError, ValueError, KeyError, AssertionError):  # optax has no way to ask
            updates, opt_state = optax.with_extra_args_support(tx).update(
                *args, value=value, grad=grad, value_fn=mean_loss
            )
        estimate = optax.apply_updates(state.estimate, updates)
        opt_state = optax.tree.cast_like(opt_state, state.opt_state)
        return state.replace(estimate=estimate, opt_state=opt_state), value

    def step(state: OptaxState, datum: PyTree) -> OptaxState:
        terms = objective(loss, state.estimate, datum)
        after, _ = moved(state, lambda params: terms.total(params) / jnp.maximum(terms.used, 1))
        return terms.conclude(state, after, status_if(~_is_sound(state, after), Status.NONFINITE))

    def unguarded(now: tuple[OptaxState, Array], datum: PyTree) -> tuple[OptaxState, Array]:
        """A step of a plain optax loop, and whether all data so far were observed and finite."""
        rows, dtype = as_rows(datum), jax.tree.leaves(now[0].estimate)[0].dtype
        size = count_rows(rows, "data")

        def mean_loss(params: PyTree) -> Array:
            if not isinstance(datum, Batch):
                return loss(params, datum).astype(dtype)
            return jnp.mean(jax.vmap(loss, (None, 0))(params, rows).astype(dtype))

        after, value = moved(now[0], mean_loss)
        observed = jax.vmap(is_observed, axis_size=size)(split_pair(rows)[1])
        return after, now[1] & jnp.isfinite(value) & jnp.all(observed)

    def sweep(state: OptaxState, rows: PyTree, size: int | None, count: Count) -> OptaxState:
        """Guards cost more than the step. What is not finite stays so, so the end will show it."""
        end, ordinary = step_through(unguarded, (state, jnp.array(True)), rows, size, count)
        return lax.cond(
            anywhere(~(ordinary & _is_sound(state, end))),
            lambda: step_through(step, state, rows, size, count),
            lambda: end.counted(count),
        )

    return assemble(OptaxState, init, step, sweep)


def _is_sound(old: OptaxState, new: OptaxState) -> Array:
    return all_finite(new.estimate) & _no_new_infinities(old.opt_state, new.opt_state)


def _no_new_infinities(old: PyTree, new: PyTree) -> Array:
    """Some transformations start from an infinite best value, which is no failure."""
    kept = jax.tree.map(lambda before, after: ~all_finite(before) | all_finite(after), old, new)
    return jnp.all(jnp.array(jax.tree.leaves(kept), bool))
