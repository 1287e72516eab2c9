"""State-space models with additive Gaussian noise."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.covariance import Covariance, spread_of
from jfilt.core.arguments.initial_cov import Diffuse, check_stable, stationary_cov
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
from jfilt.core.arguments.options import as_size, check_callable, check_choice
from jfilt.core.arguments.values import Fixed, as_value, unfixed
from jfilt.core.arguments.vetting import vetted
from jfilt.core.models.state_space import like_state
from jfilt.core.models.value import Model
from jfilt.core.states.state import flatten, unflattener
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
        initial_cov: A scalar, a diagonal or a matrix. An infinite variance says that nothing is
            known of that entry, for `kalman_filter`; under `jit`, write it as a Python or NumPy
            number. "stationary" is the covariance that a stable matrix transition keeps.
        transition: A matrix over the state's entries, or `f(x, u)`. `u` is the datum's input.
        transition_cov: A covariance, or `f(u)` that returns one.
        observation: A matrix, a vector for a scalar y, or `f(x, u)` shaped like y. A state of
            one entry may have scalars for its matrices.
        observation_cov: A covariance, or `f(u)` that returns one.
        residual: `residual(y, predicted)` in place of `y - predicted`, as for angles.
        initial_frame: With 1 the initial belief is about x₁, so the first step has no transition.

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
    initial_frame: int = 0

    def __post_init__(self) -> None:
        FlatModel(self, any_start=True)  # refuses bad arguments now

    def as_values(self) -> dict[str, PyTree]:
        mean = as_params(self.initial_mean, "initial_mean", _others(self))
        given = {"initial_mean": mean, "initial_frame": Fixed(int(self.initial_frame))}
        if diffuse := Diffuse.of(self.initial_cov):
            given["initial_cov"] = Diffuse(as_value("initial_cov", diffuse.finite), diffuse.marks)
        return self.values_beside(given)


def _others(model: GaussianModel) -> list[Any]:
    """The numbers that set the precision if the mean does not."""
    others = [getattr(model, field.name) for field in dataclasses.fields(model)[1:]]
    return [other for other in others if not callable(other)]


class FlatModel:
    """A checked `GaussianModel`, as functions of a flat state and a flat observation."""

    def __init__(self, model: GaussianModel, any_start: bool = False) -> None:
        """`any_start` is for a method that can honour an infinite `initial_cov`."""
        if not isinstance(model, GaussianModel):
            raise TypeError(f"model must be a jfilt.GaussianModel, got {type(model).__name__}")
        if model.residual is not None:
            check_callable(model.residual, "residual")
        self.model = model
        self._spreads: tuple[Spread | None, Spread | None] = None, None
        self.mean = as_params(model.initial_mean, "initial_mean", _others(model))
        self.unflatten, self.dtype = unflattener(self.mean), jax.tree.leaves(self.mean)[0].dtype
        self.size = sum(leaf.size for leaf in jax.tree.leaves(self.mean))
        self.initial_frame = as_size(model.initial_frame, "initial_frame", minimum=0)
        if self.initial_frame > 1:
            raise ValueError(f"initial_frame must be 0 or 1, got {model.initial_frame}")
        self._process = _covariance(model.transition_cov, "transition_cov")
        self.noise = _covariance(model.observation_cov, "observation_cov")
        self.transition_matrix = self._matrix(model.transition, "transition", self.size)
        self.observation_matrix = self._matrix(model.observation, "observation", None)
        if not callable(model.transition_cov):
            self._process(None).checked_for(self.mean)
        if self.observation_matrix is not None and not callable(model.observation_cov):
            self.noise(None).checked_for(
                jax.ShapeDtypeStruct(self.observation_matrix.shape[:1], self.dtype)
            )
        self._initial, self.diffuse = self._start(model.initial_cov)
        if self.diffuse is not None and not any_start:
            raise ValueError(
                "an infinite initial_cov has no draws and no density. Give a finite one, or use "
                "kalman_filter."
            )

    def _start(self, given: Any) -> tuple[Covariance | None, np.ndarray | None]:
        """The finite part of the first covariance unless it is stationary, and what is diffuse."""
        if isinstance(given, str):
            check_choice(given, "initial_cov, if not numbers,", ("stationary",))
            if self.transition_matrix is None or callable(self.model.transition_cov):
                raise ValueError(
                    "initial_cov='stationary' needs a matrix for transition, and a fixed "
                    "transition_cov"
                )
            check_stable(self.transition_matrix)
            return None, None
        diffuse = Diffuse.of(given)
        cov = Covariance(unfixed(diffuse.finite) if diffuse else given, "initial_cov")
        cov.checked_for(self.mean)
        return cov, None if diffuse is None else diffuse.over(self.mean)

    @property
    def initial_cov(self) -> Array:
        if self._initial is None:
            return stationary_cov(self.transition_matrix, self.process_cov(None))
        return self._initial.over(self.mean)

    @property
    def is_observed_linearly(self) -> bool:
        return self.observation_matrix is not None and self.model.residual is None

    @property
    def is_time_invariant(self) -> bool:
        """Whether the model is linear, with fixed matrices."""
        return not any(
            callable(getattr(self.model, f.name)) for f in dataclasses.fields(self.model)
        )

    def process_cov(self, u: PyTree) -> Array:
        return self._process(u).over(self.mean)

    def fixed_covariances(self) -> list[Array]:
        """Those that are given as numbers, each as a vector of variances or a matrix."""
        found = [] if self._initial is None else [self.initial_cov]
        found += [] if callable(self.model.transition_cov) else [self.process_cov(None)]
        if not callable(self.model.observation_cov):
            found += map(jnp.atleast_1d, jax.tree.leaves(self.noise(None).value))
        return [cov for cov in found if cov.shape[1:] in ((), cov.shape[:1])]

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
        return flatten(
            like_state(vetted(self.model.transition, "transition")(x, u), x, "transition")
        )

    def expect(self, flat: Array, u: PyTree, shape: Shape | None = None) -> Array:
        """The mean of the observation, checked against y's shape if that is given."""
        if self.observation_matrix is None:
            value = vetted(self.model.observation, "observation")(self.unflatten(flat), u)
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

    def residual(self, y: Array, predicted: Array) -> Array:
        """The model's residual, and NaN where y is missing."""
        return jnp.where(jnp.isnan(y), jnp.nan, self.difference(y, predicted))

    def nearest(self, predicted: Array, y: Array) -> Array:
        """`predicted` written so that plain subtraction from y gives the model's residual."""
        if self.model.residual is None:
            return predicted
        return jnp.where(jnp.isnan(y), predicted, y - self.difference(y, predicted))

    def _matrix(self, value: Any, name: str, rows: int | None) -> Any:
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
        array = array.reshape(shape)
        return jnp.asarray(array, self.dtype) if is_traced(array) else np.array(array, self.dtype)


def _covariance(value: Any, name: str) -> Callable[[PyTree], Covariance]:
    if callable(value):
        return lambda u: Covariance(value(u), name)
    fixed = Covariance(value, name)
    return lambda _: fixed
