"""Sigmoid fits: the Kalman-type optimizers settle, and the plain proximal method does not."""

import jax
import jax.numpy as jnp
import numpy as np

import jfilt
from bench.harness import table

RUNS, ROWS = 30, 3000
METHODS = {
    "ipm": lambda problem: jfilt.ipm(problem.loss, step_size=1 / problem.noise_var),
    "ekf_ipm": lambda problem: jfilt.ekf_ipm(problem.predict, noise_var=problem.noise_var),
    "ukf_ipm": lambda problem: jfilt.ukf_ipm(problem.predict, noise_var=problem.noise_var),
}


def late_excess(method: str, size: int, noise_var: float, runs: int = RUNS) -> np.ndarray:
    """cost / (cost at the truth) - 1, per run, at every tenth step of the last third."""

    def one_run(key: jax.Array) -> jax.Array:
        data_key, start_key = jax.random.split(key)
        problem = jfilt.problems.sigmoid_fit(data_key, ROWS, num_params=size, noise_var=noise_var)
        algo = METHODS[method](problem)
        start = problem.truth + jax.random.uniform(start_key, (size,), minval=-1, maxval=1)
        _, path = jfilt.run(
            algo, algo.init(start), problem.data, record=lambda s: s.estimate, every=10
        )

        def cost(theta: jax.Array) -> jax.Array:
            return jnp.mean(jax.vmap(problem.loss, (None, 0))(theta, problem.data))

        return jax.vmap(cost)(path[2 * len(path) // 3 :]) / cost(problem.truth) - 1

    return np.asarray(jax.lax.map(one_run, jax.random.split(jax.random.key(0), runs)))


def main() -> None:
    def rows():
        for size, noise_var in [(2, 0.1), (21, 0.2)]:
            for method in METHODS:
                excess = late_excess(method, size, noise_var)
                yield [size, method, excess.mean(), excess.std(axis=1).mean(), excess.max()]

    header = ["d", "method", "mean", "spread within a run", "worst"]
    table(f"Excess cost over the last 1,000 of 3,000 steps, {RUNS} runs", header, rows())
