"""Table I of Hamam and Romberg: a signal from its level crossings, in float64."""

import jax
import numpy as np

import jfilt
from bench.harness import distance, table, verdict

PUBLISHED = [-0.3, -3.3, -5.2, -7.3]
RIDGE = 1e-4  # the paper gives none; the newest frame's tail has no samples yet and needs one


def errors(duration: int = 16) -> tuple[int, list[float], float]:
    """The crossings, log₁₀ of the median relative error by lag, and the fit's error at samples."""
    times, values = jfilt.problems.level_crossings(jax.random.key(0), duration)
    basis = jfilt.bases.LappedCosines(0, duration, 1, 75)
    first, data = basis.samples(times, values)
    algo = jfilt.streaming_least_squares(lag=3, ridge=RIDGE)
    start = algo.init(*first)
    full = np.asarray(jfilt.smooth(algo, start, data).estimate)
    windows = np.asarray(jfilt.run(algo, start, data, record=lambda s: s.window)[1])
    by_lag = [
        np.log10(
            np.median(
                [distance(windows[t - 1, 3 - lag], full[t - lag]) for t in range(3, duration - 1)]
            )
        )
        for lag in range(4)
    ]
    inner = (times > 1) & (times < duration - 1)
    return len(times), by_lag, distance(basis.signal(full, times[inner]), values[inner])


@jax.enable_x64()
def main() -> None:
    crossings, by_lag, misfit = errors()
    title = f"{crossings} crossings, fitted to {misfit:.1e}: log₁₀ distance from the full solution"
    table(title, ["lag", "measured", "published"], zip(range(4), by_lag, PUBLISHED, strict=True))
    verdict(f"{-by_lag[3]:.1f} digits at lag 3, target 7", by_lag[3] <= -7)
