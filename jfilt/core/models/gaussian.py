"""State-space models with additive Gaussian noise."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.covariance import Covariance, draw, spread_of
from jfilt.core.arguments.inputs import (
    PyTree,
    Shape,
    as_data,
    as_jax,
    as_params,
    as_prediction,
    is_traced,
    shapes,
)
from jfilt.core.arguments.options import check_callable
from jfilt.core.models.state_space import StateSpaceModel, like_state
from jfilt.core.models.value import Model
from jfilt.core.states.state import flatten, unflattener
from jfilt.core.updates.conditioning import log_density
from jfilt.kernels.linalg import small_apply
from jfilt.kernels.roots import Spread


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class GaussianModel(Model):
    """A model that every filter accepts.

        x₀ ~ N(initial_mean, initial_cov)
        x = transition(x_prev, u) + N(0, transition_cov)
        y = observation(x, u) + N(0, observation_cov)

    Attributes:
        initial_mean: Any pytree of floats. It sets the precision; if it holds only plain
            numbers or integers, the model's other arrays do.
        initial_cov: A scalar, a diagonal or a matrix.
        transition: A matrix over the state's entries, or `f(x, u)`. `u` is the datum's input.
        transition_cov: A covariance, or `f(u)` that returns one.
        observation: A matrix, a vector for a scalar y, or `f(x, u)` shaped like y. A state of
            one entry may have scalars for its matrices.
        observation_cov: A covariance, or `f(u)` that returns one.
        residual: `residual(y, predicted)` in place of `y - predicted`, as for angles.

    >>> import jfilt
    >>> constant_speed = jfilt.GaussianModel(
    ...     initial_mean=[0, 0], initial_cov=100,
    ...     transition=[[1, 1], [0, 1]], transition_cov=[0, 0.01],
    ...     observation=[1, 0], observation_cov=4,
    ... )
    """

    initial_mean: PyTree
    initial_cov: PyTree
    transition: Any
    transition_cov: Any
    observation: Any
    observation_cov: Any
    _: dataclasses.KW_ONLY
    residual: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        FlatModel(self)  # refuses bad arguments now

    def as_values(self) -> dict[str, PyTree]:
        mean = as_params(self.initial_mean, "initial_mean", _others(self))
        return super().as_values() | {"initial_mean": mean}


def _others(model: GaussianModel) -> list[Any]:
    """The numbers that set the precision if the mean does not."""
    others = [getattr(model, field.name) for field in dataclasses.fields(model)[1:]]
    return [other for other in others if not callable(other)]


class FlatModel:
    """A checked `GaussianModel`, as functions of a flat state and a flat observation."""

    def __init__(self, model: GaussianModel) -> None:
        if not isinstance(model, GaussianModel):
            raise TypeError(f"model must be a jfilt.GaussianModel, got {type(model).__name__}")
        if model.residual is not None:
            check_callable(model.residual, "residual")
        self.model = model
        self._spreads: tuple[Spread | None, Spread | None] = None, None
        self.mean = as_params(model.initial_mean, "initial_mean", _others(model))
        self.unflatten, self.dtype = unflattener(self.mean), jax.tree.leaves(self.mean)[0].dtype
        self.size = sum(leaf.size for leaf in jax.tree.leaves(self.mean))
        self.initial_cov = Covariance(model.initial_cov, "initial_cov").over(self.mean)
        self._process = _covariance(model.transition_cov, "transition_cov")
        self.noise = _covariance(model.observation_cov, "observation_cov")
        self.transition_matrix = self._matrix(model.transition, "transition", self.size)
        self.observation_matrix = self._matrix(model.observation, "observation", None)
        if not callable(model.transition_cov):
            self.process_cov(None)
        if self.observation_matrix is not None and not callable(model.observation_cov):
            self.noise(None).over(
                jax.ShapeDtypeStruct(self.observation_matrix.shape[:1], self.dtype)
            )

    @property
    def is_time_invariant(self) -> bool:
        """Whether the model is linear, with fixed matrices."""
        return not any(
            callable(getattr(self.model, f.name)) for f in dataclasses.fields(self.model)
        )

    def process_cov(self, u: PyTree) -> Array:
        return self._process(u).over(self.mean)

    def process_spread(self, u: PyTree) -> Spread:
        return self._spreads[0] or spread_of(self.process_cov(u))

    def noise_spread(self, u: PyTree, y: Array) -> Spread:
        return self._spreads[1] or spread_of(self.noise(u).over(y))

    def with_roots(self, y: Any) -> "FlatModel":
        """The same, with the roots of fixed covariances taken now and not at each step."""
        other = copy.copy(self)
        process = None if callable(self.model.transition_cov) else self.process_spread(None)
        if callable(self.model.observation_cov) or not isinstance(y, jax.ShapeDtypeStruct):
            other._spreads = process, None
            return other
        y = jnp.zeros(y.shape, self.dtype)
        if self.observation_matrix is not None:
            self.expect(flatten(self.mean), None, y.shape)  # the better message for a wrong shape
        other._spreads = process, self.noise_spread(None, y)
        return other

    def own_mean(self) -> PyTree:
        """The initial mean in arrays of its own, which a state may be donated with."""
        return jax.tree.map(lambda a: a if is_traced(a) else as_jax(np.asarray(a)), self.mean)

    def move(self, flat: Array, u: PyTree) -> Array:
        """The mean of the next state."""
        if self.transition_matrix is not None:
            return small_apply(self.transition_matrix, flat)
        x = self.unflatten(flat)
        return flatten(like_state(self.model.transition(x, u), x, "transition"))

    def expect(self, flat: Array, u: PyTree, shape: Shape | None = None) -> Array:
        """The mean of the observation, checked against y's shape if that is given."""
        if self.observation_matrix is None:
            value = self.model.observation(self.unflatten(flat), u)
        else:
            value = small_apply(self.observation_matrix, flat)
            if len(value) == 1:  # a single reading may come as a scalar or as a vector
                own = np.shape(self.model.observation)[:-1]
                value = value.reshape(shape if shape in ((), (1,)) else own)
        shape = jnp.asarray(value).shape if shape is None else shape
        return as_prediction(value, shape, "observation").astype(self.dtype)

    def difference(self, y: Array, predicted: Array) -> Array:
        """The model's residual, and 0 where y is missing."""
        filled = jnp.where(jnp.isnan(y), predicted, y)
        if self.model.residual is None:
            return filled - predicted
        value = as_prediction(self.model.residual(filled, predicted), y.shape, "residual")
        return jnp.where(jnp.isnan(y), 0, value.astype(self.dtype))

    def nearest(self, predicted: Array, y: Array) -> Array:
        """`predicted` written so that plain subtraction from y gives the model's residual."""
        if self.model.residual is None:
            return predicted
        return jnp.where(jnp.isnan(y), predicted, y - self.difference(y, predicted))

    def _matrix(self, value: Any, name: str, rows: int | None) -> Array | None:
        if callable(value):
            return None
        array = as_data(value, name)
        if not isinstance(array, jax.Array | np.ndarray):
            raise TypeError(f"{name} must be a matrix or a function, got {type(value).__name__}")
        shape = (1,) * (2 - array.ndim) + array.shape
        if shape != (rows or max(shape[0], 1), self.size):
            raise ValueError(
                f"{name} must have shape ({rows or 'm'}, {self.size}) for an initial_mean of "
                f"shape {shapes(self.mean)}, got {array.shape}"
            )
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, got NaN or infinity")
        return as_jax(array.reshape(shape), self.dtype)


def _covariance(value: Any, name: str) -> Callable[[PyTree], Covariance]:
    if callable(value):
        return lambda u: Covariance(value(u), name)
    fixed = Covariance(value, name)
    return lambda _: fixed


def as_state_space(model: StateSpaceModel | GaussianModel) -> StateSpaceModel:
    """Either kind of model as samplers and densities."""
    if isinstance(model, StateSpaceModel):
        return model
    if not isinstance(model, GaussianModel):
        raise TypeError(
            f"model must be a jfilt.StateSpaceModel or GaussianModel, got {type(model).__name__}"
        )
    flat = FlatModel(model)

    def initial(key: Array) -> PyTree:
        return flat.unflatten(flatten(flat.mean) + draw(key, flat.initial_cov))

    def transition(key: Array, x: PyTree, u: PyTree) -> PyTree:
        return flat.unflatten(flat.move(flatten(x), u) + draw(key, flat.process_cov(u)))

    def transition_log_density(x: PyTree, x_prev: PyTree, u: PyTree) -> Array:
        mean, everywhere = flat.move(flatten(x_prev), u), jnp.ones(flat.size, bool)
        return log_density(flatten(x) - mean, everywhere, flat.process_cov(u), mean)

    def observe(key: Array, x: PyTree, u: PyTree) -> Array:
        mean = flat.expect(flatten(x), u)
        return mean + draw(key, flat.noise(u).over(mean)).reshape(mean.shape)

    return StateSpaceModel(
        initial,
        transition,
        functools.partial(_log_likelihood, flat),
        transition_log_density=transition_log_density,
        observe=observe,
    )


def _log_likelihood(model: FlatModel, y: Array, x: PyTree, u: PyTree) -> Array:
    y = jnp.asarray(y, model.dtype)
    predicted = model.expect(flatten(x), u, y.shape)
    residual, observed = model.difference(y, predicted).ravel(), ~jnp.isnan(y).ravel()
    return log_density(residual, observed, model.noise(u).over(y), predicted.ravel())
