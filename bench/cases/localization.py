"""The local ensemble transform filter on Lorenz 96: its error, and its cost as the state grows."""

import jax
import numpy as np

import jfilt
from bench.cases.lorenz96 import dapper_rmse
from bench.filtering import nmse
from bench.harness import measure, table, verdict

MEMBERS, RADIUS = 20, 4


def _ring(size: int) -> tuple:
    model = jfilt.problems.lorenz96(size)
    near = jfilt.localization(np.arange(size), np.arange(0, size, 2), radius=RADIUS, period=size)
    return model, jfilt.ensemble_filter(model, num_members=MEMBERS, localization=near)


def _cost(size: int) -> list:
    model, algo = _ring(size)
    y, start = jfilt.simulate(model, jax.random.key(0), 1)[1][0], algo.init(jax.random.key(1))
    result = measure({"": lambda: algo.step(start, y)}, 1)[""]
    return [f"{size:,}", result.seconds, 1e6 * result.seconds / size, result.peak_megabytes]


def main() -> None:
    near = jfilt.localization(np.arange(40), np.arange(40), radius=RADIUS, period=40)
    rmse = dapper_rmse(10_000, num_members=7, inflation=1.04, localization=near)
    verdict(f"RMSE {rmse:.3f} with 7 members, DAPPER's 0.22", round(rmse, 2) <= 0.22)
    header = ["states", "s per step", "µs per state", "peak MB"]
    table(f"One step with {MEMBERS} members", header, map(_cost, (10_000, 100_000)))
    model, algo = _ring(5000)
    error = nmse(algo, model, 300, 1).mean()
    verdict(f"NMSE {error:.3f} with 5,000 states, target under 0.03", error < 0.03)
