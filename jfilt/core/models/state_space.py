"""State-space models in their general form: samplers and a likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, as_numbers, same_structure, shapes
from jfilt.core.arguments.options import check_callable
from jfilt.core.models.value import Model


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class StateSpaceModel(Model):
    """A hidden Markov process x₀, x₁, ... and observations y₁, y₂, ..., for the particle filters.

    Each function is about one state x, a pytree of floats. `u` is the datum's input, or `None`.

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
    value = as_numbers(value, f"the result of {name}")
    if not same_structure(value, x) or shapes(value) != shapes(x):
        raise ValueError(
            f"{name} returned shape {shapes(value)}, but the state has shape {shapes(x)}"
        )
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), value, x)
