"""State-space models in their general form: samplers and a likelihood."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, as_numbers, as_params, same_structure, shapes
from jfilt.core.arguments.options import check_callable
from jfilt.core.models.value import Model
from jfilt.kernels.kinds import is_float


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class StateSpaceModel(Model):
    """A hidden Markov process x₀, x₁, ... and observations y₁, y₂, ..., for the particle filters.

    Each function is about one state x, a pytree of arrays. An integer in it stays one if
    `transition` returns an integer there. `u` is the datum's input, or `None`.

    Attributes:
        initial: `initial(key) -> x₀`, which also sets the precision.
        transition: `transition(key, x_prev, u) -> x`.
        log_likelihood: `log_likelihood(y, x, u)`, a scalar. It is skipped when all of y is NaN,
            and sees the NaNs when only part is.
        transition_log_density: `transition_log_density(x, x_prev, u)`, for `guided_filter` and
            `smooth`.
        observe: `observe(key, x, u) -> y`, for `simulate`.

    >>> import jax, jfilt
    >>> walk = jfilt.StateSpaceModel(
    ...     initial=jax.random.normal,
    ...     transition=lambda key, x, u: x + jax.random.normal(key),
    ...     log_likelihood=lambda y, x, u: jax.scipy.stats.cauchy.logpdf(y, x),
    ... )
    """

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_likelihood: Callable[..., Any]
    _: dataclasses.KW_ONLY
    transition_log_density: Callable[..., Any] | None = None
    observe: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not (field.kw_only and getattr(self, field.name) is None):
                check_callable(getattr(self, field.name), field.name)


def require(function: Callable[..., Any] | None, name: str, user: str) -> Callable[..., Any]:
    """An optional function of a model, which `user` cannot do without."""
    if function is None:
        raise ValueError(f"{user} needs the model's {name}, which is None")
    return function


def like_state(value: PyTree, x: PyTree, name: str) -> PyTree:
    """What the function `name` returned as a new hidden state, in the types of the old one."""
    if isinstance(value, list) and isinstance(x, Array):
        value = jnp.asarray(value)
    elif isinstance(value, list) and isinstance(x, list):
        value = jax.tree.map(jnp.asarray, value)
    value = as_numbers(value, f"the result of {name}")
    if not same_structure(value, x) or shapes(value) != shapes(x):
        raise ValueError(
            f"{name} returned shape {shapes(value)}, but the state has shape {shapes(x)}"
        )

    def convert(new: Array, old: Array) -> Array:
        if is_float(new) and not is_float(old):
            raise TypeError(
                f"{name} returned {new.dtype} where the state holds {old.dtype}. Return an "
                "integer there, or let initial return a float."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map(convert, value, x)


def first_state(model: StateSpaceModel, key: Array, inputs: Sequence[Any] = (None, 1.0, 1)) -> Any:
    """A draw of x₀. Its integers mean floats, unless `transition` keeps them integers.

    That is tried with each of `inputs` as u. If none suits it, integers stay that were drawn at
    random, or given as scalars of an integer type.
    """
    drawn, name = model.initial(key), "the result of initial"
    given, floats = as_numbers(drawn, name), as_params(drawn, name)
    if all(map(is_float, jax.tree.leaves(given))):
        return floats
    for u in inputs:
        with contextlib.suppress(Exception):
            return _settled(model, key, given, floats, u)
    is_random = _is_random(model.initial, key)

    def guess(leaf: Any, as_float: Array) -> Array:
        is_typed = isinstance(leaf, Array) and not jax.typeof(leaf).weak_type
        return (
            leaf if is_typed and not is_float(leaf) and (is_random or not leaf.ndim) else as_float
        )

    return jax.tree.map(guess, given, floats)


def _settled(model: StateSpaceModel, key: Array, x: PyTree, floats: PyTree, u: Any) -> PyTree:
    def moved(x: PyTree, u: Any) -> PyTree:
        after = jax.tree.map(jnp.asarray, model.transition(key, x, u))
        return jnp.asarray(after) if isinstance(x, Array) else after

    def keep(leaf: Any, after: Any, as_float: Array) -> Array:
        return as_float if is_float(leaf) or is_float(after) else jnp.asarray(leaf, after.dtype)

    x, before = jax.tree.map(keep, x, jax.eval_shape(lambda: x), floats), None
    while before != (types := [leaf.dtype for leaf in jax.tree.leaves(x)]):
        x, before = jax.tree.map(keep, x, jax.eval_shape(moved, x, u), floats), types
    return x


def _is_random(initial: Callable[..., Any], key: Array) -> bool:
    with contextlib.suppress(ValueError):
        jax.vmap(initial, out_axes=None)(key[None])
        return False
    return True
