"""The recursion that the Kalman and unscented filters share: forecast, then update."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import tracked_root
from jfilt.core.arguments.inputs import PyTree, single, split_datum, split_pair
from jfilt.core.arguments.memory import check_covariance_fits
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.states.belief import GaussianState, Outcome
from jfilt.core.states.status import Status, status_if
from jfilt.core.updates.conditioning import condition, log_volume
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.filters.gaussian.linearised import (
    Forecast,
    Reading,
    expectation,
    tangent_reading,
    unscented_reading,
)
from jfilt.filters.gaussian.smoother import backward_passes
from jfilt.kernels import joint, roots
from jfilt.kernels.cholesky import SMALL
from jfilt.kernels.folds import all_of, any_of, total
from jfilt.kernels.gaussian import Gaussian, contradicts
from jfilt.kernels.linalg import diagonal, small_apply

Predict = Callable[[FlatModel, Gaussian, PyTree], Forecast]  # (model, belief, u)
Update = Callable[[FlatModel, Forecast, Array, PyTree], Outcome]  # (model, forecast, y, u)


def gaussian_filter(model: FlatModel, predict: Predict, update: Update) -> Algorithm:
    """The filter made of two halves."""

    def init() -> GaussianState:
        check_covariance_fits(model.mean, "Use ensemble_filter.")
        return GaussianState.believing(model.own_mean(), tracked_root(model.initial_cov))

    def advance(state: GaussianState, datum: PyTree) -> tuple[GaussianState, Array]:
        """The next state, and whether the datum was taken."""
        u, y = split_datum(single(datum), model.dtype)
        outcome = update(model, predict(model, state.belief, u), y, u).or_else(state.belief)
        return state.after(outcome), outcome.statuses[0] == 0

    def for_datum(datum: PyTree) -> Algorithm:
        y = split_pair(datum)[1]
        parts = gaussian_filter(model.with_roots(y), predict, update)
        readings = sum(leaf.size for leaf in jax.tree.leaves(y))
        is_small = model.is_time_invariant and model.size + max(model.size, readings) <= SMALL
        return dataclasses.replace(parts, is_small=is_small, for_datum=None)  # type: ignore[call-arg]

    return assemble(
        GaussianState,
        init,
        lambda state, datum: advance(state, datum)[0],
        passes=backward_passes(model, predict, advance),
        for_datum=for_datum,
    )


def tangent_update(
    model: FlatModel, forecast: Forecast, y: Array, u: PyTree, point: Array | None = None
) -> Outcome:
    reading = tangent_reading(model, forecast, y, u, point)
    if not _are_many(model, y):
        return updated(forecast, reading, y)
    predicted = jnp.where(reading.sound, reading.mean, jnp.nan)
    slopes, prior = reading.view.slopes, forecast.belief()
    assert slopes is not None
    return condition(prior, y[None], predicted[None], slopes[None], model.noise(u))


def unscented_update(
    points: SigmaPoints, model: FlatModel, forecast: Forecast, y: Array, u: PyTree
) -> Outcome:
    if not _are_many(model, y):
        return updated(forecast, unscented_reading(points, model, forecast, y, u), y)
    expect = expectation(model, forecast.mean, y, u)
    outcome = points.condition(
        forecast.belief(), y[None], lambda x: expect(x)[None], model.noise(u)
    )
    return outcome._replace(
        statuses=outcome.statuses | status_if(~jnp.asarray(forecast.sound), Status.NONFINITE)
    )


def _are_many(model: FlatModel, y: Array) -> bool:
    """Whether the readings are better taken as independent ones, with no matrix of them all."""
    return y.size > max(2 * model.size, SMALL)


def updated(forecast: Forecast, reading: Reading, y: Array) -> Outcome:
    """The belief after y."""
    y, observed = y.ravel(), ~jnp.isnan(y).ravel()
    residual = y - reading.mean
    usable = jnp.isfinite(residual * residual)
    residual, sound = jnp.where(usable, residual, 0), reading.sound & all_of(usable | ~observed)
    found = joint.conditional(reading.root, reading.move, reading.view, observed)
    both = small_apply(found.whitening, residual)
    whitened, disagreement = (
        jnp.where(found.stds == 0, 0, both),
        jnp.where(found.stds == 0, both, 0),
    )
    change, root = small_apply(found.gain, whitened), found.root
    if reading.lift is not None:
        change, root = small_apply(reading.lift, change), roots.transformed(root, reading.lift)
    mean, sizes = _exactly(forecast.mean, change, reading, found, jnp.where(usable, y, 0), usable)
    contradiction = any_of(contradicts(disagreement, small_apply(jnp.abs(found.whitening), sizes)))
    status = status_if(~sound, Status.NONFINITE) | status_if(contradiction, Status.CONTRADICTION)
    log_likelihood = -total(whitened**2) / 2 - log_volume(found.stds)
    return Outcome(Gaussian(mean, root), log_likelihood, status[None])


def _exactly(
    prior: Array, change: Array, reading: Reading, found: joint.Conditional, y: Array, usable: Array
) -> tuple[Array, Array]:
    """The new mean, and the sizes of the numbers behind each residual.

    A reading without noise is met to the rounding of the new mean, however large the old one.
    """
    mean, (slopes, noise) = prior + change, reading.view
    assert slopes is not None
    assert noise is not None
    if reading.lift is not None:
        return mean, jnp.where(usable, jnp.abs(y) + jnp.abs(reading.mean), 0)
    slopes = jnp.where(usable[:, None], slopes, 0)
    left = y - (reading.mean - small_apply(slopes, prior)) - small_apply(slopes, mean)
    left = small_apply(found.whitening, jnp.where(usable & (diagonal(noise.cov) == 0), left, 0))
    sizes = jnp.abs(y) + small_apply(jnp.abs(slopes), jnp.abs(prior) + jnp.abs(change))
    return mean + lax.stop_gradient(small_apply(found.gain, left)), sizes
