"""Time per row and peak memory of a stream, at the usual length and at ten times that."""

import jax
import numpy as np

import jfilt
from bench.harness import measure, table

CHUNK = 10_000


def main() -> None:
    problem = jfilt.problems.sparse_system(jax.random.key(0), CHUNK)
    chunk = jax.tree.map(np.asarray, problem.data)
    penalty = jfilt.regularizers.smoothed_l1(1e-5, 0.1)
    methods = {
        "kf_ipm, batches of 256": (jfilt.kf_ipm(), 256),
        "ekf_ipm": (jfilt.ekf_ipm(problem.predict), None),
        "pipg": (jfilt.pipg(problem.predict, penalty), None),
    }

    def rows():
        for name, (algo, batch_size) in methods.items():

            def stream(count, algo=algo, batch_size=batch_size):
                start, chunks = algo.init(np.zeros(50)), [chunk] * (count // CHUNK)
                return lambda: jfilt.run_stream(algo, start, chunks, batch_size=batch_size)

            counts = {f"{count:,}": count for count in (300_000, 3_000_000)}
            results = measure({label: stream(n) for label, n in counts.items()}, repeats=3)
            for label, result in results.items():
                yield [name, label, 1e6 * result.seconds / counts[label], result.peak_megabytes]

    table("run_stream, d = 50, float32", ["", "rows", "µs per row", "peak MB"], rows())
