"""A model's two halves as linear maps with noise: by their Jacobians, or by sigma points."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.updates.conditioning import may_be_exact
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.kernels import joint
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.derivatives import contained, linearize
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.joint import Linear
from jfilt.kernels.linalg import small_apply
from jfilt.kernels.unscented import ROUNDINGS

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

    def belief(self, guarded: bool = True) -> Gaussian:
        return Gaussian(self.mean, joint.moved(self.root, self.move, 1.0 if guarded else None))

    def unless(self, stays: Array, belief: Gaussian) -> "Forecast":
        """This forecast, or the one that leaves the belief as it is."""
        same = jnp.eye(len(self.mean), dtype=self.mean.dtype) if self.lift is None else self.lift
        still = Linear(same, jax.tree.map(jnp.zeros_like, self.move.noise))
        mean, move = select(stays, (belief.mean, still), (self.mean, self.move))
        return self._replace(mean=mean, move=move, sound=stays | self.sound)


class Reading(NamedTuple):
    """y is `mean + view(v)`, where v = move(b), and x is its forecast plus `lift @ v`."""

    mean: Array
    root: Array
    move: Linear
    view: Linear
    lift: Array | None
    sound: Array | bool


def tangent_forecast(model: FlatModel, belief: Gaussian, u: PyTree, guarded: bool) -> Forecast:
    def move() -> tuple[Array, Linear]:
        if model.transition_matrix is None:
            mean, jacobian = linearize(lambda x: model.move(x, u), belief.mean, mend=guarded)
        else:
            mean, jacobian = model.move(belief.mean, u), model.transition_matrix
        return mean, Linear(jacobian, model.process_spread(u))

    (mean, linear), sound = _cleaned(model, move, guarded)
    return Forecast(mean, belief.root, linear, None, sound)


def tangent(
    model: FlatModel, mean: Array, y: Array, u: PyTree, point: Array | None, mend: bool = True
) -> tuple[Array, Array]:
    """The observation's tangent at `point`, by default `mean`: its value at `mean`, its slopes."""

    def expect(x: Array) -> Array:
        return model.expect(x, u, y.shape).ravel()

    there, matrix = mean if point is None else point, model.observation_matrix
    value, slopes = (
        linearize(expect, there, mend=mend) if matrix is None else (expect(there), matrix)
    )
    value = model.nearest(value.reshape(y.shape), y).ravel()
    return value if point is None else value + small_apply(slopes, mean - point), slopes


def tangent_reading(
    model: FlatModel, forecast: Forecast, y: Array, u: PyTree, point: Array | None, guarded: bool
) -> Reading:
    def view() -> tuple[Array, Linear]:
        mean, slopes = tangent(model, forecast.mean, y, u, point, guarded)
        return mean, Linear(slopes, model.noise_spread(u, y))

    (mean, linear), sound = _cleaned(model, view, guarded, y)
    if forecast.lift is not None:  # sigma points leave the mean's rounding in the root
        blur = ROUNDINGS * small_apply(jnp.abs(linear.slopes), jnp.abs(forecast.mean))  # type: ignore[arg-type]
        exact = may_be_exact(model.noise(u).over(y))
        linear = linear._replace(blur=jax.lax.stop_gradient(jnp.where(exact, blur, 0)))
    return Reading(mean, forecast.root, forecast.move, linear, None, sound & forecast.sound)


def unscented_forecast(
    points: SigmaPoints, model: FlatModel, belief: Gaussian, u: PyTree, guarded: bool
) -> Forecast:
    def move() -> tuple[Array, Linear, Array]:
        found = points.transform(lambda x: model.move(x, u), belief, guarded=guarded)
        noise = model.process_spread(u).plus(found.scatter)
        return found.value, Linear(found.slopes, noise), found.factor

    (mean, linear, factor), sound = _cleaned(model, move, guarded)
    return Forecast(mean, jnp.eye(model.size, dtype=model.dtype), linear, factor, sound)


def unscented_reading(
    points: SigmaPoints, model: FlatModel, forecast: Forecast, y: Array, u: PyTree, guarded: bool
) -> Reading:
    prior = forecast.belief(guarded)

    def view() -> tuple[Array, Linear, Array]:
        expect, noise = expectation(model, prior.mean, y, u), model.noise_spread(u, y)
        found = points.transform(expect, prior, may_be_exact(model.noise(u).over(y)), guarded)
        is_idle = jnp.isnan(y).ravel()[:, None] & ~jnp.isfinite(found.scatter)
        noise = noise.plus(jnp.where(is_idle, 0, found.scatter))
        return found.value, Linear(found.slopes, noise, found.blur), found.factor

    (mean, linear, factor), sound = _cleaned(model, view, guarded, y)
    identity = jnp.eye(model.size, dtype=model.dtype)
    return Reading(mean, identity, Linear(), linear, factor, sound & forecast.sound)


def expectation(model: FlatModel, mean: Array, y: Array, u: PyTree) -> Callable[[Array], Array]:
    """The flat mean of y given x, with angles written near each other and near y."""
    centre = model.nearest(model.expect(mean, u, y.shape), y)
    return lambda x: model.nearest(model.expect(x, u, y.shape), centre).ravel()


def _cleaned(
    model: FlatModel, function: Callable[[], T], guarded: bool, y: Array | None = None
) -> tuple[T, Array | bool]:
    """`function()` with zeros for NaN, which would reach derivatives; and whether it was sound.

    What it says of the entries of `y` that are missing does not count.
    """
    if model.is_time_invariant or not guarded:
        return function(), True
    found = contained(function)
    leaves = jax.tree.leaves(found)
    if y is not None:
        missing = jnp.isnan(y).ravel()
        leaves[:2] = jnp.where(missing, 0, leaves[0]), jnp.where(missing[:, None], 0, leaves[1])
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), found), all_finite(leaves)
