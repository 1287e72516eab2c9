"""Tracking a steered target by signal strength, with sensors whose noise has heavy tails.

After Akyildiz, "Sequential and adaptive Bayesian computation for inference and optimization".
The state is a position and a velocity in the plane.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.options import Scalar
from jfilt.core.arguments.values import function_factory, model_factory
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.sampled import as_state_space
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.filters.particle.nudges import Nudge, NudgeContext, gradient_nudge
from jfilt.kernels.linalg import matmul

_STEP, _DEGREES = 0.04, 1.01
_MOTION = np.kron([[1, _STEP], [0, 0.99]], np.eye(2))
_STEERING = np.kron([[0, 0], [-0.0134, -0.0381]], np.eye(2))
_MOTION_COV = np.kron([[_STEP**3 / 3, _STEP**2 / 2], [_STEP**2 / 2, _STEP]], np.eye(2))
_START, _GOAL = [140, 140, 50, 0], np.array([140, -140, 0, 0])
_SENSORS = np.array([[east, north] for east in (130, 200) for north in range(-150, 151, 75)])


@model_factory
def tracking(*, steered: bool = True, gaussian: bool = False) -> StateSpaceModel | GaussianModel:
    """Ten sensors read a target's signal in decibels, in Student-t noise with 1.01 degrees.

    The sensors' noises are independent, where the source writes one multivariate Student-t.

    Args:
        steered: Whether the target steers for its goal. The published experiment simulates with
            steering and filters without.
        gaussian: Give a `GaussianModel` with unit normal noise instead, for the Kalman filters.
    """

    def move(x: Array, _: None) -> Array:
        motion, steering, goal = (jnp.asarray(a, x.dtype) for a in (_MOTION, _STEERING, _GOAL))
        return matmul(motion, x) + (matmul(steering, x - goal) if steered else 0)

    def log_likelihood(y: Array, x: Array, _: None) -> Array:
        terms = jax.scipy.stats.t.logpdf(jnp.nan_to_num(y) - _signal(x, None), _DEGREES)
        return jnp.sum(jnp.where(jnp.isnan(y), 0, terms))

    def observe(key: Array, x: Array, _: None) -> Array:
        return _signal(x, None) + jax.random.t(key, _DEGREES, (len(_SENSORS),))

    model = GaussianModel(jnp.array(_START, float), 1.0, move, _MOTION_COV, _signal, 1.0)
    if gaussian:
        return model
    return dataclasses.replace(
        as_state_space(model), log_likelihood=log_likelihood, observe=observe
    ).as_base()


@function_factory
def tracking_nudge(step_size: Scalar = 5.5) -> Nudge:
    """A gradient nudge of the position, with the velocity reset to what that move implies."""
    push = gradient_nudge(step_size)

    def nudge(key: Array, x: Array, context: NudgeContext) -> Array:
        position = push(key, x, context)[:2]
        return jnp.concatenate([position, (position - context.previous[:2]) / _STEP])

    return nudge


def _signal(x: Array, _: None) -> Array:
    squared_distance = jnp.sum((x[None, :2] - jnp.asarray(_SENSORS, x.dtype)) ** 2, axis=1)
    return 10 * jnp.log10(1 / squared_distance + 1e-9)
