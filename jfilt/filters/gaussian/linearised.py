"""A model's two halves as linear maps with noise: by their Jacobians, or by sigma points."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.kernels import joint
from jfilt.kernels.control import all_finite
from jfilt.kernels.derivatives import contained, linearize
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.joint import Linear
from jfilt.kernels.linalg import diagonal, small_apply

T = TypeVar("T")


class Forecast(NamedTuple):
    """The next x is `mean + move(b)`, and this one its own mean plus `lift @ b`.

    b has mean 0 and the tracked `root`. A `lift` of `None` is the identity. If the model was not
    finite, `sound` is false and the rest holds harmless stand-ins.
    """

    mean: Array
    root: Array
    move: Linear
    lift: Array | None
    sound: Array | bool

    def belief(self) -> Gaussian:
        return Gaussian(self.mean, joint.moved(self.root, self.move))


class Reading(NamedTuple):
    """y is `mean + view(v)`, where v = move(b), and x is its forecast plus `lift @ v`."""

    mean: Array
    root: Array
    move: Linear
    view: Linear
    lift: Array | None
    sound: Array | bool


def tangent_forecast(model: FlatModel, belief: Gaussian, u: PyTree) -> Forecast:
    def move() -> tuple[Array, Linear]:
        if model.transition_matrix is None:
            mean, jacobian = linearize(lambda x: model.move(x, u), belief.mean)
        else:
            mean, jacobian = model.move(belief.mean, u), model.transition_matrix
        return mean, Linear(jacobian, model.process_spread(u))

    (mean, linear), sound = _cleaned(model, move)
    return Forecast(mean, belief.root, linear, None, sound)


def tangent_reading(
    model: FlatModel, forecast: Forecast, y: Array, u: PyTree, point: Array | None = None
) -> Reading:
    """Linearised at `point`, by default the forecast."""
    there = forecast.mean if point is None else point

    def view() -> tuple[Array, Linear]:
        def expect(x: Array) -> Array:
            return model.expect(x, u, y.shape).ravel()

        matrix = model.observation_matrix
        mean, jacobian = linearize(expect, there) if matrix is None else (expect(there), matrix)
        mean = model.nearest(mean.reshape(y.shape), y).ravel()
        if point is not None:
            mean += small_apply(jacobian, forecast.mean - point)
        return mean, Linear(jacobian, model.noise_spread(u, y))

    (mean, linear), sound = _cleaned(model, view, y)
    return Reading(mean, forecast.root, forecast.move, linear, None, sound & forecast.sound)


def unscented_forecast(
    points: SigmaPoints, model: FlatModel, belief: Gaussian, u: PyTree
) -> Forecast:
    def move() -> tuple[Array, Linear, Array]:
        mean, slopes, scatter, factor = points.transform(lambda x: model.move(x, u), belief)
        return mean, Linear(slopes, model.process_spread(u).plus(scatter)), factor

    (mean, linear, factor), sound = _cleaned(model, move)
    return Forecast(mean, jnp.eye(model.size, dtype=model.dtype), linear, factor, sound)


def unscented_reading(
    points: SigmaPoints, model: FlatModel, forecast: Forecast, y: Array, u: PyTree
) -> Reading:
    prior = forecast.belief()

    def view() -> tuple[tuple[Array, Linear], Array]:
        expect = expectation(model, prior.mean, y, u)
        noise = model.noise_spread(u, y)
        mean, slopes, scatter, factor = points.transform(expect, prior, diagonal(noise.cov) == 0)
        missing = jnp.isnan(y).ravel()
        scatter = jnp.where(missing[:, None] & ~jnp.isfinite(scatter), 0, scatter)
        return (mean, Linear(slopes, noise.plus(scatter))), factor

    ((mean, linear), factor), sound = _cleaned(model, view, y)
    identity = jnp.eye(model.size, dtype=model.dtype)
    return Reading(mean, identity, Linear(), linear, factor, sound & forecast.sound)


def expectation(model: FlatModel, mean: Array, y: Array, u: PyTree) -> Callable[[Array], Array]:
    """The flat mean of y given x, with angles written near each other and near y."""
    centre = model.nearest(model.expect(mean, u, y.shape), y)
    return lambda x: model.nearest(model.expect(x, u, y.shape), centre).ravel()


def _cleaned(
    model: FlatModel, function: Callable[[], T], y: Array | None = None
) -> tuple[T, Array | bool]:
    """`function()` with zeros for NaN, which would reach derivatives; and whether it was sound.

    What it says of the entries of `y` that are missing does not count.
    """
    if model.is_time_invariant:
        return function(), True
    found = contained(function)
    leaves = jax.tree.leaves(found)
    if y is not None:
        missing = jnp.isnan(y).ravel()
        leaves[:2] = jnp.where(missing, 0, leaves[0]), jnp.where(missing[:, None], 0, leaves[1])
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), found), all_finite(leaves)
