"""`fit` against SciPy with an exact Jacobian, in float64; and its memory on a long stream."""

import jax
import numpy as np
from scipy import optimize, special

import jfilt
from bench.harness import measure, race, table

CHUNK = 10_000


def _scipy(xs: np.ndarray, ys: np.ndarray, method: str) -> np.ndarray:
    def jacobian(theta: np.ndarray) -> np.ndarray:
        p = special.expit(xs @ theta)
        return (p * (1 - p))[:, None] * xs

    def residuals(theta: np.ndarray) -> np.ndarray:
        return special.expit(xs @ theta) - ys

    return optimize.least_squares(residuals, np.zeros(xs.shape[1]), jacobian, method=method).x


@jax.enable_x64()
def main() -> None:
    problem = jfilt.problems.sparse_system(jax.random.key(0))
    (xs, ys), start = jax.tree.map(np.array, problem.data), np.zeros(50)
    contenders = {
        "jfilt": lambda: jfilt.fit(problem.predict, start, (xs, ys)).estimate,
        "SciPy, lm": lambda: _scipy(xs, ys, "lm"),
        "SciPy, trf": lambda: _scipy(xs, ys, "trf"),
    }
    race(
        "300,000 rows, 50 parameters", contenders, work=len(ys), tolerance=1e-3, target=5, repeats=3
    )

    def stream(rows: int):
        starts = np.arange(0, rows, CHUNK) % len(ys)
        return lambda: ((xs[i : i + CHUNK], ys[i : i + CHUNK]) for i in starts)

    def streamed(rows: int) -> list:
        result = measure({"": lambda: jfilt.fit(problem.predict, start, stream(rows))}, 1)[""]
        passes = int(result.answer.passes)
        return [f"{rows:,}", passes, 1e6 * result.seconds / rows / passes, result.peak_megabytes]

    header = ["rows", "passes", "µs per row and pass", "peak MB"]
    table("Streamed", header, map(streamed, (10**5, 10**6, 10**7)))
