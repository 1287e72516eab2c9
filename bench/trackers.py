"""Constant-velocity trackers and a pendulum, for jfilt and in the forms that its peers take."""

import jax
import jax.numpy as jnp
import numpy as np

import jfilt

STEP = 0.1


def path(state):
    """The `record` that most users write."""
    return state.estimate, state.std


def tracker(size: int = 4, noise_var: float = 1.0) -> jfilt.GaussianModel:
    """Positions and velocities, with the positions observed."""
    axes = np.eye(size // 2)
    push = [[STEP**3 / 3, STEP**2 / 2], [STEP**2 / 2, STEP]]
    moves, view = np.kron([[1, STEP], [0, 1]], axes), np.kron([[1.0, 0.0]], axes)
    return jfilt.GaussianModel(
        np.zeros(size), 10 * np.eye(size), moves, np.kron(push, axes), view, noise_var * axes
    )


def dense(size: int) -> jfilt.GaussianModel:
    """A damped rotation, seen through a quarter as many random projections."""
    drawn = jfilt.problems.linear_gaussian(jax.random.key(0), size, size // 4)
    moves, view, identity = np.array(drawn.transition), np.array(drawn.observation), np.eye(size)
    return jfilt.GaussianModel(
        np.zeros(size), identity, moves, 0.2 * identity, view, np.eye(len(view))
    )


def series(model: jfilt.GaussianModel, steps: int, gaps: bool, seed: int = 1) -> np.ndarray:
    """With `gaps`, one datum in 20 is missing."""
    ys = np.array(jfilt.simulate(model, jax.random.key(seed), steps)[1])
    ys[np.random.default_rng(seed).random(steps) < 0.05 * gaps] = np.nan
    return ys


def first_cov(model: jfilt.GaussianModel) -> np.ndarray:
    """The peers' priors are about the first observed state, one step after ours."""
    return model.transition @ model.initial_cov @ model.transition.T + model.transition_cov


def pendulum(gravity: float = 9.81) -> jfilt.GaussianModel:
    """An angle and its rate, with the sine of the angle observed."""
    step = 0.0125

    def swing(x, _=None):
        return jnp.array([x[0] + step * x[1], x[1] - gravity * step * jnp.sin(x[0])])

    push = 0.1 * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
    return jfilt.GaussianModel(
        np.array([1.5, 0]), 0.1 * np.eye(2), swing, push, lambda x, _=None: jnp.sin(x[:1]), 0.09
    )
