"""`online_fit` on real rows in file order, through `run_stream`: NIST's problems, and Mauna Loa."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jfilt
from bench import nist
from bench.curves import batch_fit, gaps
from bench.harness import table, verdict

CO2_START = np.array([300.0, 30.0, 0.02, 2.0, 1.0, 0.0])


def co2(params, years, xp=jnp):
    """Growth, and a season of unknown period."""
    level, excess, rate, swing, frequency, phase = params
    season = swing * xp.sin(2 * np.pi * frequency * years + phase)
    return level + excess * xp.exp(rate * years) + season


def streamed(algo, start, data):
    chunks = ((data[0][i : i + 7], data[1][i : i + 7]) for i in range(0, len(data[1]), 7))
    with warnings.catch_warnings(action="ignore"):
        return jfilt.run_stream(algo, algo.init(start, (data[0][0], data[1][0])), chunks)[0]


def nist_rows(block_size: int):
    for name, model in nist.MODELS.items():
        problem = nist.load(name)
        algo = jfilt.online_fit(model, block_size=block_size)
        state = streamed(algo, problem.starts[1], problem.data)
        # Values are certified to 11 digits, which for Lanczos1 is much of a standard deviation.
        last_digit = 10 ** (np.floor(np.log10(np.abs(problem.estimate))) - 10)
        nearest = np.clip(state.estimate, *(problem.estimate + s * last_digit for s in (-0.5, 0.5)))
        found = gaps(state.estimate, state.std, (np.asarray(nearest), np.diag(problem.std**2)))
        yield name, *found, jfilt.Status(int(state.status)).name


def mauna_loa_rows():
    years, ppm = jfilt.problems.mauna_loa()
    years, seen = years - years[0], ~np.isnan(ppm)
    batch = batch_fit(lambda params: (co2(params, years, np) - ppm)[seen], CO2_START)
    for block_size, dtype in [(1024, np.float64), (1024, np.float32), (64, np.float64)]:
        algo = jfilt.online_fit(co2, block_size=block_size)
        state = streamed(algo, CO2_START.astype(dtype), (years, ppm))
        status = jfilt.Status(int(state.status)).name
        yield block_size, dtype.__name__, *gaps(state.estimate, state.std, batch), status


@jax.enable_x64()
def main() -> None:
    columns = ["distance", "error of the bars", "status"]
    table("Mauna Loa", ["block_size", "", *columns], mauna_loa_rows())
    # The default block holds any of these problems whole. One of 16 rows puts the summary to work.
    for block_size in (1024, 16):
        results = list(nist_rows(block_size))
        table(f"NIST from the nearer start, block_size={block_size}", ["", *columns], results)
        unflagged = [distance for _, distance, _, status in results if status == "OK"]
        claim = f"{len(unflagged)} unflagged, at worst {max(unflagged):.2g} away; target 24 and 0.1"
        verdict(claim, len(unflagged) >= 24 and max(unflagged) < 0.1)
