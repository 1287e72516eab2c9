"""`ekf_ipm` against dynamax's extended Kalman filter, one datum per step."""

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

import jfilt
from bench.harness import race

ROWS, SIZE = 100_000, 50


def main() -> None:
    problem = jfilt.problems.sparse_system(jax.random.key(0), ROWS)
    algo = jfilt.ekf_ipm(problem.predict)
    start = algo.init(jnp.zeros(SIZE))
    model = ParamsNLGSSM(
        initial_mean=jnp.zeros(SIZE),
        initial_covariance=jnp.eye(SIZE),
        dynamics_function=lambda theta, _: theta,
        dynamics_covariance=jnp.zeros((SIZE, SIZE)),
        emission_function=lambda theta, x: problem.predict(theta, x)[None],
        emission_covariance=jnp.eye(1),
    )

    @jax.jit
    def dynamax(xs: jax.Array, ys: jax.Array) -> jax.Array:
        fields = ["filtered_means"]  # storing covariances would slow it down
        result = extended_kalman_filter(model, ys[:, None], inputs=xs, output_fields=fields)
        return result.filtered_means[-1]

    contenders = {
        "jfilt ekf_ipm": lambda: jfilt.run(algo, start, problem.data)[0].mean,
        "dynamax": lambda: dynamax(*problem.data),
    }
    race("EKF, d = 50, float32", contenders, work=ROWS, tolerance=1e-3, target=10)
