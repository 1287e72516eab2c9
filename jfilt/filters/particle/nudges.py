"""Operators that move a particle to where its likelihood is no lower."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, as_nonnegative, as_size
from jfilt.core.arguments.values import function_factory
from jfilt.core.states.state import flatten, unflattener
from jfilt.kernels.kinds import is_float

_SHORTENINGS = 0.5 ** np.arange(6)


class NudgeContext(NamedTuple):
    """What an operator may use: the particle's last state, the datum, and log p(y | x)."""

    previous: PyTree
    y: PyTree
    u: PyTree
    log_likelihood: Callable[[PyTree], Array]


Nudge = Callable[[Array, PyTree, NudgeContext], Any]


@function_factory
def gradient_nudge(step_size: Scalar) -> Nudge:
    """x ← x + step_size ∇ log p(y | x), for `nudged_filter`.

    A step that would lower the likelihood is halved, up to five times, and then refused. A
    larger step is not safer: choose it by the filter's evidence. The gradient is that of the
    log-likelihood, as the likelihood's own vanishes far from the datum, where it is needed.
    """
    step_size = as_nonnegative(step_size, "step_size")

    def nudge(_: Array, x: PyTree, context: NudgeContext) -> PyTree:
        value, gradient = jax.value_and_grad(context.log_likelihood)(x)
        step = flatten(gradient)
        lengths = jnp.asarray(step_size, step.dtype) * jnp.asarray(_SHORTENINGS, step.dtype)
        candidates, values = _try(x, lengths[:, None] * step[None, :], context)
        return _pick(x, candidates, values >= value, jnp.argmax(values >= value))

    return _on_floats(nudge)


@function_factory
def random_search_nudge(scale: Scalar, *, num_tries: int = 8) -> Nudge:
    """The best of `num_tries` draws from N(x, scale² I) if it beats x, for `nudged_filter`.

    It needs no gradient.
    """
    scale, num_tries = as_nonnegative(scale, "scale"), as_size(num_tries, "num_tries")

    def nudge(key: Array, x: PyTree, context: NudgeContext) -> PyTree:
        flat = flatten(x)
        steps = jax.random.normal(key, (num_tries, len(flat)), flat.dtype)
        candidates, values = _try(x, jnp.asarray(scale, flat.dtype) * steps, context)
        better = values > context.log_likelihood(x)
        return _pick(x, candidates, better, jnp.argmax(jnp.where(better, values, -jnp.inf)))

    return _on_floats(nudge)


def _on_floats(nudge: Nudge) -> Nudge:
    """A nudge that leaves the integers of a state as they are."""

    def partly(key: Array, x: PyTree, context: NudgeContext) -> PyTree:
        leaves, structure = jax.tree.flatten(x)
        if not any(map(is_float, leaves)):
            raise TypeError("this nudge moves floats, and the state has none: write your own")

        def whole(floats: list[Array]) -> PyTree:
            moved = iter(floats)
            return jax.tree.unflatten(
                structure, [next(moved) if is_float(a) else a for a in leaves]
            )

        inner = context._replace(log_likelihood=lambda part: context.log_likelihood(whole(part)))
        return whole(nudge(key, list(filter(is_float, leaves)), inner))

    return partly


def _try(x: PyTree, steps: Array, context: NudgeContext) -> tuple[Array, Array]:
    """The flat points x + step, and their log-likelihoods; NaN for those that are not finite."""
    candidates = flatten(x)[None, :] + steps
    values = jax.vmap(context.log_likelihood)(unflattener(x)(candidates))
    return candidates, jnp.where(jnp.all(jnp.isfinite(candidates), axis=1), values, jnp.nan)


def _pick(x: PyTree, candidates: Array, allowed: Array, index: Array) -> PyTree:
    return unflattener(x)(jnp.where(allowed[index], candidates[index], flatten(x)))
