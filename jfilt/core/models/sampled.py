"""A `GaussianModel` as samplers and densities, for the methods that draw from it."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import draw
from jfilt.core.arguments.inputs import (
    PyTree,
)
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.core.states.state import flatten
from jfilt.core.updates.conditioning import log_density


@dataclasses.dataclass(frozen=True)
class SampledGaussian(StateSpaceModel):
    """What `as_state_space` makes of a `GaussianModel`."""

    flat: FlatModel = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        """Its functions need no check."""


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

    return SampledGaussian(
        initial,
        transition,
        functools.partial(_log_likelihood, flat),
        transition_log_density=transition_log_density,
        observe=observe,
        flat=flat,
    )


def _log_likelihood(model: FlatModel, y: Array, x: PyTree, u: PyTree) -> Array:
    y = jnp.asarray(y, model.dtype)
    predicted = model.expect(flatten(x), u, y.shape)
    residual, observed = model.difference(y, predicted).ravel(), ~jnp.isnan(y).ravel()
    return log_density(residual, observed, model.noise(u).over(y), predicted.ravel())
