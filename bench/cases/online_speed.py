"""`online_fit` against `curve_fit` on a million rows of a peak in time order, in float64."""

import jax
import numpy as np
from scipy import optimize

import jfilt
from bench.curves import CURVES
from bench.harness import measure, race, table

PEAK, ROWS, CHUNK = CURVES["peak"], 10**6, 10**5


@jax.enable_x64()
def main() -> None:
    data, start = PEAK.rows(ROWS, 0), np.array(PEAK.start, float)
    algo = jfilt.online_fit(PEAK.predict)

    def on_host(times, *params):
        return PEAK.model(np, times, *params)

    contenders = {
        "online_fit": lambda: jfilt.run(algo, algo.init(start, (0.0, 0.0)), data)[0].estimate,
        "curve_fit": lambda: optimize.curve_fit(on_host, *data, start)[0],
    }
    race("A million rows", contenders, work=ROWS, tolerance=1e-5, target=1 / 3, repeats=3)
    first = measure({"fit": lambda: jfilt.fit(PEAK.predict, start, data)}, 1)["fit"]
    print(f"\nfit compiles for {first.compile_seconds:.1f} s on the same rows")

    def stream(rows: int):
        rng = np.random.default_rng(0)
        for begin in range(0, rows, CHUNK):
            times = np.arange(begin, begin + CHUNK) * (PEAK.span[1] / rows)
            yield times, on_host(times, *PEAK.truth) + PEAK.noise_std * rng.normal(size=CHUNK)

    def streamed(rows: int) -> list:
        def job():
            return jfilt.run_stream(algo, algo.init(start, (0.0, 0.0)), stream(rows))[0]

        result = measure({"": job}, 1)[""]
        return [f"{rows:,}", 1e6 * result.seconds / rows, result.peak_megabytes]

    table("Streamed", ["rows", "µs per row", "peak MB"], map(streamed, (ROWS, 10 * ROWS)))
