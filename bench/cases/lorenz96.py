"""Lorenz 96: nudging against the ensemble filter, and the ensemble filter against DAPPER."""

import jax
import jax.numpy as jnp

import jfilt
from bench.filtering import bootstrap_and_nudged, nmse
from bench.harness import table, verdict

NUDGE = jfilt.gradient_nudge(0.075)
# Size, particles, observations, runs, and figures read off Akyildiz's plots.
SETTINGS = [
    (40, 100, 1000, 10, "0.79 / 0.146 / none"),
    (40, 500, 1000, 3, "none / 0.118 / 0.018"),
    (1000, 500, 300, 1, "none / 0.169 / 0.035"),
    (5000, 500, 300, 1, "none / 0.178 / 0.99"),
]


def dapper_rmse(steps: int, **options) -> float:
    """The set-up for which DAPPER states an RMSE of 0.22, averaged after 400 steps."""

    def slope(x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def runge_kutta(x: jax.Array, _: None, h: float = 0.05) -> jax.Array:
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))

    model = jfilt.GaussianModel(jnp.eye(40)[0], 0.001, runge_kutta, 0, lambda x, _: x, 1)
    xs, ys = jfilt.simulate(model, jax.random.key(0), steps)
    algo = jfilt.ensemble_filter(model, **options)
    _, estimates = jfilt.run(algo, algo.init(jax.random.key(1)), ys, record=lambda s: s.estimate)
    return float(jnp.mean(jnp.sqrt(jnp.mean((xs - estimates)[400:] ** 2, axis=1))))


def _step_choice() -> None:
    model, step_sizes = jfilt.problems.lorenz96(), jnp.array([0.02, 0.05, 0.075, 0.15, 0.3, 0.5])
    xs, ys = jfilt.simulate(model, jax.random.key(0), 1000)

    def trial(step_size: jax.Array) -> tuple:
        algo = bootstrap_and_nudged(model, jfilt.gradient_nudge(step_size), 100)[1]
        state, path = jfilt.run(algo, algo.init(jax.random.key(1)), ys, record=lambda s: s.estimate)
        return step_size, state.log_evidence / 1000, jnp.sum((xs - path) ** 2) / jnp.sum(xs**2)

    header = ["step size", "log-evidence per step", "NMSE"]
    table(
        "Choosing the step, d = 40, N = 100", header, zip(*jax.vmap(trial)(step_sizes), strict=True)
    )


def main() -> None:
    rmse = dapper_rmse(10_000, num_members=40, inflation=1.06)
    verdict(f"ensemble filter RMSE {rmse:.3f}, DAPPER's 0.22", round(rmse, 2) <= 0.22)
    _step_choice()

    def rows():
        for size, count, steps, runs, published in SETTINGS:
            model = jfilt.problems.lorenz96(size)
            algos = bootstrap_and_nudged(model, NUDGE, count)
            algos.append(jfilt.ensemble_filter(model, num_members=count))
            errors = [nmse(algo, model, steps, runs).mean() for algo in algos]
            yield [size, count, steps, runs, *errors, published]

    header = ["d", "N", "steps", "runs", "bootstrap", "nudged", "ensemble", "published"]
    table("Lorenz 96, mean NMSE", header, rows())
