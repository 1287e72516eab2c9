"""The constant gain of a Kalman filter whose covariance has settled.

A linear model with fixed matrices has a covariance that does not depend on the data, and usually
converges. Once a whole window has changed it by no more than rounding, windows without gaps need
only update the mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import dense_root
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.conditioning import innovation, innovation_log_density
from jfilt.kernels.control import all_finite, select, when
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import epsilon, gram, matmul, outer


class Gain(NamedTuple):
    """The factor of y's predictive covariance, the gain, and whether they serve from now on."""

    factor: Array
    gain: Array
    valid: Array


def no_gain(model: FlatModel) -> Gain:
    readings, size = _matrices(model)[1].shape
    identity = jnp.eye(readings, dtype=model.dtype)
    return Gain(identity, jnp.zeros((size, readings), model.dtype), jnp.array(False))


def gain_after(
    model: FlatModel, earlier_roots: Array, root: Array, ys: Array, sound: Array
) -> Gain:
    """The gain after a window of `ys`, given the roots before each of its steps and after all."""
    transition, observation = _matrices(model)
    # Comparing with the last step as well rules out a cycle whose period divides the window.
    cov, first, last = map(gram, (root, earlier_roots[0], earlier_roots[-1]))
    still = same_cov(cov, first, len(ys)) & same_cov(cov, last, len(ys))

    def constant(none: Gain) -> Gain:
        prior = jnp.hstack([matmul(transition, root), dense_root(model.process_cov(None))])
        everything, noise = jnp.ones(len(observation), bool), model.noise(None).over(ys[0])
        factor, gain = innovation(matmul(observation, prior), prior, everything, noise)
        return select(all_finite(gain), Gain(factor, gain, jnp.array(True)), none)

    return when(still & sound & all_finite(ys), constant, no_gain(model))


def settled_window(
    model: FlatModel, gain: Gain, belief: Gaussian, ys: Array
) -> tuple[Outcome, Gaussian]:
    """The outcome of a window without gaps, and the belief before each step."""
    (transition, observation), ys = _matrices(model), ys.reshape(len(ys), -1)

    def one(mean: Array, y: Array) -> tuple[Array, Array]:
        predicted = matmul(transition, mean)
        return predicted + matmul(gain.gain, y - matmul(observation, predicted)), mean

    mean, means = lax.scan(one, belief.mean, ys)
    residuals = ys - matmul(matmul(means, transition.T), observation.T)
    terms = innovation_log_density(gain.factor, residuals, jnp.ones(ys.shape[1], bool))
    outcome = Outcome(Gaussian(mean, belief.root), jnp.sum(terms), jnp.zeros(len(ys), jnp.int32))
    return outcome, Gaussian(means, jnp.broadcast_to(belief.root, (len(ys), *belief.root.shape)))


def same_cov(cov: Array, other: Array, roundings: int) -> Array:
    """Whether two covariances differ by no more than so many rounding errors."""
    std = jnp.sqrt(jnp.diag(cov))
    return jnp.all(jnp.abs(cov - other) <= roundings * epsilon(cov) * outer(std, std))


def _matrices(model: FlatModel) -> tuple[Array, Array]:
    assert model.transition_matrix is not None
    assert model.observation_matrix is not None
    return model.transition_matrix, model.observation_matrix
