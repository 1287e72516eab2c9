"""What a cloud expects one step on, and what is reported of its paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import PyTree
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.models.sampled import SampledGaussian
from jfilt.core.models.state_space import StateSpaceModel, require
from jfilt.core.running.parts import Outlook, Request
from jfilt.core.running.prediction import Estimate, Smoothed
from jfilt.core.states.cloud import ParticleState
from jfilt.core.states.state import flatten
from jfilt.kernels.control import select
from jfilt.kernels.keys import fused_split, map_with_keys
from jfilt.kernels.linalg import matmul, safe_sqrt

Transition = Callable[[Array, PyTree, PyTree], PyTree]  # (key, particles, u)


def stays(model: StateSpaceModel, state: ParticleState) -> Array | None:
    """Whether the next step has no transition, or `None` if every step has one."""
    has_first = isinstance(model, SampledGaussian) and model.flat.initial_frame
    return state.count == 0 if has_first else None


def outlook(
    model: StateSpaceModel, transition: Transition, state: ParticleState, u: PyTree, y: PyTree
) -> Outlook:
    """As `Parts.outlook`. The weights stay as they are."""
    key, move_key, observe_key = fused_split(state.key, 7)[4:]  # which no step uses
    particles = transition(move_key, state.particles, u)
    if (still := stays(model, state)) is not None:
        particles = select(still, state.particles, particles)
    ahead, _, status = state.reweighted(particles, state.log_weights)
    ahead = ahead.replace(key=key).tally(status[None])
    if isinstance(model, SampledGaussian):
        return _with_gaussian_noise(model.flat, ahead, u, y)
    observe = require(model.observe, "observe", "a forecast of y")

    def draw(key: Array, x: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.asarray(a, state.ess.dtype), observe(key, x, u))

    drawn = ahead.replace(
        particles=map_with_keys(draw, observe_key, len(state.log_weights), ahead.particles)
    )
    mean = drawn.estimate
    residual = None if y is None else jax.tree.map(lambda a, b: a.astype(b.dtype) - b, y, mean)
    return Outlook(ahead, mean, drawn.std, residual)


def _with_gaussian_noise(model: FlatModel, ahead: ParticleState, u: PyTree, y: Any) -> Outlook:
    shape = None if y is None else y.shape
    means = jax.vmap(lambda x: model.expect(flatten(x), u, shape))(ahead.particles)
    noise = variances(model.noise(u).over(means[0])).reshape(1, *means.shape[1:])
    return mixed_outlook(model, ahead, means, noise, y)


def mixed_outlook(
    model: FlatModel, ahead: ParticleState, means: Array, noises: Array, y: Any
) -> Outlook:
    """From each particle's mean and variances of y."""
    # Angles are compared with each other before they are averaged.
    likeliest = means[jnp.argmax(ahead.log_weights)]
    means = jax.vmap(model.nearest, (0, None))(means, likeliest)
    mean, between = ahead.replace(particles=means).moments()
    within = ahead.replace(particles=jnp.broadcast_to(noises, means.shape)).moments()[0]
    std = safe_sqrt(jnp.sum(between**2, axis=1) + within)
    mean, std = mean.reshape(likeliest.shape), std.reshape(likeliest.shape)
    residual = None if y is None else model.residual(y.astype(mean.dtype), mean)
    return Outlook(ahead, mean, std, residual)


def reported(request: Request, frame: ParticleState, later: PyTree) -> Any:
    """A frame from its cloud, whose particles go on to those of `later` one by one."""
    if request.num_paths:
        return frame.particles
    if not request.cov:
        return Estimate(frame.estimate, frame.std)
    lag_cov = matmul(frame.replace(particles=later).moments()[1], frame.moments()[1].T)
    return Smoothed(frame.estimate, frame.std, frame.cov, lag_cov)
