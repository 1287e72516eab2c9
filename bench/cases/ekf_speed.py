"""`ekf_ipm` against dynamax's extended Kalman filter, one datum per step.

dynamax also pays for a d by d prediction step, so a plain rank-one update is timed too. That has
no guard against sharp or broken rows, no evidence, and no check at the end.
"""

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

    def rank_one(belief: tuple, datum: tuple) -> tuple:
        (theta, cov), (x, y) = belief, datum
        predicted, slopes = jax.value_and_grad(problem.predict)(theta, x)
        cross = cov @ slopes
        gain = cross / (1 + slopes @ cross)
        return (theta + gain * (y - predicted), cov - jnp.outer(gain, cross)), None

    def ours(**options) -> dict:
        return {"jfilt ekf_ipm": lambda: jfilt.run(algo, start, problem.data, **options)[0].mean}

    plain = jax.jit(lambda data: jax.lax.scan(rank_one, (start.mean, start.cov), data)[0][0])
    shared = {"work": ROWS, "tolerance": 1e-3, "repeats": 3}
    peer = {"dynamax": lambda: dynamax(*problem.data)}
    race("EKF, d = 50, float32", ours() | peer, target=10, **shared)
    recorded = ours(record=lambda state: state.estimate)["jfilt ekf_ipm"]
    others = {"with the path recorded": recorded, "a plain scan": lambda: plain(problem.data)}
    race("The same, against a plain rank-one update", ours() | others, **shared)
