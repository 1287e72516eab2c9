"""Models whose derivatives are missing in one mode, or at some points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jfilt
from tests.helpers import close

XS = np.linspace(0, 4, 30)


def by_loop(theta, x):
    def halve(now):
        return now[0] + 1, now[1] * jnp.exp(-theta[1] * x / 3)

    return lax.while_loop(lambda now: now[0] < 3, halve, (0, theta[0]))[1]


@jax.custom_vjp
def reverse_only(value):
    return jnp.exp(value)


reverse_only.defvjp(lambda value: (jnp.exp(value),) * 2, lambda result, pull: (pull * result,))
SPANS = jnp.array([1.0, 2.0, 3.0])
PAIRS = {
    "forward": (by_loop, lambda theta, x: theta[0] * jnp.exp(-theta[1] * x)),
    "reverse": (
        lambda theta, x: theta[0] * reverse_only(-theta[1] * x * SPANS),
        lambda theta, x: theta[0] * jnp.exp(-theta[1] * x * SPANS),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("mode", PAIRS)
def test_one_mode_of_differentiation_will_do(mode):
    ys = jax.vmap(PAIRS[mode][1], (None, 0))(jnp.array([1.1, 0.9]), XS)
    found = []
    for predict in PAIRS[mode]:
        optimizer = jfilt.ekf_ipm(predict)
        level = jfilt.kalman_filter(jfilt.GaussianModel([1, 1], 1, np.eye(2), 0, predict, 1))
        ends = [
            jfilt.run(*pair, (XS, ys))[0]
            for pair in [(optimizer, optimizer.init([1, 1])), (level, level.init())]
        ]
        found.append([(end.estimate, end.cov, *jfilt.predict(end, predict, XS)) for end in ends])
    close(tuple(found[0]), tuple(found[1]), 1e-4)


def test_a_removable_singularity_is_fitted():
    def hill(theta, x):
        return theta[0] / (1 + (x / theta[1]) ** theta[2])

    algo = jfilt.ekf_ipm(hill)
    state = algo.step(algo.init([1, 1, 0.7]), (0.0, 2.0))  # where the curve is θ₀
    close((state.estimate, state.std**2, state.status), ([1.5, 1, 0.7], [0.5, 1, 1], 0), 1e-4)


def test_a_frozen_parameter_needs_no_derivative():
    algo, xs = jfilt.ekf_ipm(lambda theta, x: theta[0] * x ** theta[1]), np.linspace(-2, 2, 9)
    state, _ = jfilt.run(algo, algo.init([1, 2], cov=[1e6, 0]), (xs, 3 * xs**2))
    close(state.estimate, [3, 2], 1e-5)


def test_a_spread_whose_square_is_out_of_range():
    algo = jfilt.kf_ipm(noise_var=1e-30)
    state, _ = jfilt.run(algo, algo.init(0.0, 1e-30), (np.full(4, 1e5), np.full(4, 1e-14)))
    close((state.estimate / 1e-19, state.std / 1e-21), (1, 5), 1e-5)
