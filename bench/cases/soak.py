"""Long streams in float32 and float64, with 1% of gaps and 0.01% of outliers of 100 sd.

Differences are in standard deviations of the float64 run. The bootstrap filter's runs draw
different numbers, so theirs include Monte Carlo error.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jfilt
from bench.harness import peak_bytes, table

CHUNK, TRUTH = 50_000, np.array([1.0, -0.5, 0.25, 2.0])


def _spoiled(rng: np.random.Generator, ys: np.ndarray) -> np.ndarray:
    chance = rng.random(len(ys))
    noise = rng.normal(size=len(ys)) * np.where(chance > 0.9999, 100, 1)
    return np.where(chance < 0.01, np.nan, ys + noise)


def _regression(rng: np.random.Generator) -> tuple:
    xs = rng.normal(size=(CHUNK, 4))
    return xs, _spoiled(rng, xs @ TRUTH)


def _series(rng: np.random.Generator) -> np.ndarray:
    return _spoiled(rng, 3 * np.sin(np.arange(CHUNK) * 2 * np.pi / 500))


def _curve(theta: jax.Array, x: jax.Array) -> jax.Array:
    return x[:3] @ theta[:3] + x[3] * jnp.exp(theta[3])


def _robust(previous: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    misfit = jnp.where(jnp.isnan(y), 0, y - x[0])
    return jnp.sum(x - previous) ** 2 / 0.02 + jnp.sqrt(1 + misfit**2) - 1


def _cases() -> dict:
    trend = jfilt.GaussianModel([0, 0], 1, [[1, 1], [0, 1]], [0, 1e-4], [1, 0], 1)
    ridge, prior = jfilt.regularizers.ridge(1e-3), ([0, 0, 0, 0.5],)
    return {
        "kf_ipm": (jfilt.kf_ipm(), prior, _regression, 10**7),
        "ekf_ipm": (jfilt.ekf_ipm(_curve), prior, _regression, 10**7),
        "ekf_ipm, rank 2": (jfilt.ekf_ipm(_curve, rank=2), prior, _regression, 10**7),
        "ukf_ipm": (jfilt.ukf_ipm(_curve), prior, _regression, 10**7),
        "pipg": (jfilt.pipg(_curve, ridge), prior, _regression, 10**7),
        "kalman_filter": (jfilt.kalman_filter(trend), (), _series, 10**7),
        "bootstrap_filter": (
            jfilt.bootstrap_filter(jfilt.GaussianModel(0, 1, 1, 0.01, 1, 1), num_particles=256),
            (jax.random.key(0),),
            _series,
            10**6,
        ),
        "newton_online": (jfilt.newton_online(_robust, lag=3), ([0], _first), _series, 10**6),
    }


def _first(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def _run(name: str, precise: bool) -> tuple:
    """The last state's readings; then time per step and peak memory, early and late."""
    with jax.enable_x64(precise):
        algo, arguments, draw, steps = _cases()[name]
        rng, states, costs = np.random.default_rng(0), [algo.init(*arguments)], []

        def advance(count: int) -> None:
            chunks = (draw(rng) for _ in range(count // CHUNK))
            states.append(jfilt.run_stream(algo, states.pop(), chunks)[0])

        advance(CHUNK)  # compiles
        for count in (steps // 10, steps - steps // 10 - CHUNK):
            began = time.perf_counter()
            peak = peak_bytes(lambda count=count: advance(count)) or 0
            costs.append(((time.perf_counter() - began) / count * 1e6, peak / 1e6))
        end = states[0]
        return (
            np.asarray(end.estimate, float),
            np.asarray(end.std, float),
            int(end.status),
            int(end.count),
            costs,
        )


def _row(name: str) -> list:
    (mean, std, status, count, costs), (exact, spread, *_) = _run(name, False), _run(name, True)
    errors = np.max(np.abs(mean - exact) / spread), np.max(np.abs(std / spread - 1))
    times, peaks = (f"{early:.1f}, {late:.1f}" for early, late in zip(*costs, strict=True))
    return [name, f"{count:,}", jfilt.Status(status).name, *errors, times, peaks]


def main() -> None:
    header = [
        "",
        "steps",
        "status",
        "estimate differs",
        "std differs",
        "µs per step: first tenth, rest",
        "peak MB: likewise",
    ]
    table("Soak", header, map(_row, _cases()))
