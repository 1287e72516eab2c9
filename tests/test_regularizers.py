"""Derivatives, which are all that the optimizers use. The docstrings check the values."""

import jax
import numpy as np
import pytest

from jfilt import regularizers
from tests import oracles
from tests.helpers import close

DIFFERENCES = np.diff(np.eye(3), axis=0)


def l1_slope(theta):
    return 2 * theta / (0.5 * np.sqrt(0.25 + theta**2))


@pytest.mark.parametrize(
    ("penalty", "gradient"),
    [
        (regularizers.ridge(2, DIFFERENCES), lambda t: 2 * DIFFERENCES.T @ DIFFERENCES @ t),
        (regularizers.smoothed_l1(2, 0.5), l1_slope),
        (regularizers.elastic_net(2, 3, 0.5), lambda t: l1_slope(t) + 3 * t),
        (regularizers.total_variation(2, 0.5), lambda t: l1_slope(np.diff(t)) @ DIFFERENCES),
        (regularizers.log_penalty(2, 0.5), lambda t: 2 * t / (0.25 + t**2)),
    ],
)
def test_gradient_and_hessian_on_a_pytree(x64, penalty, gradient):
    def of_vector(theta):
        return penalty({"a": theta[0], "b": theta[1:]})

    theta = np.array([0.0, 0.0, -3.0])
    found = jax.jit(lambda t: (jax.grad(of_vector)(t), jax.hessian(of_vector)(t)))(theta)
    close(found, (gradient(theta), oracles.jacobian(gradient, theta)), 1e-12)
