"""Batched `kf_ipm` against padasip's RLS and river's Bayesian regression."""

import jax
import numpy as np
import padasip
import pandas as pd
from river.linear_model import BayesianLinearRegression

import jfilt
from bench.harness import race

ROWS, SIZE, BATCH = 100_000, 50, 256


def _coefficients(model: BayesianLinearRegression) -> list[float]:
    return [model.predict_one(dict(enumerate(unit))) for unit in np.eye(SIZE)]


@jax.enable_x64()  # both peers work in float64
def main() -> None:
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(ROWS, SIZE))
    ys = xs @ rng.normal(size=SIZE) + rng.normal(size=ROWS)
    data = jax.device_put((xs, ys))
    records = [(dict(enumerate(x)), y) for x, y in zip(xs.tolist(), ys.tolist(), strict=True)]
    batches = [slice(start, start + BATCH) for start in range(0, ROWS, BATCH)]
    frames = [(pd.DataFrame(xs[batch]), pd.Series(ys[batch])) for batch in batches]
    algo = jfilt.kf_ipm()
    start = algo.init(np.zeros(SIZE))

    def with_padasip() -> np.ndarray:
        rls = padasip.filters.FilterRLS(SIZE, mu=1.0, eps=1.0, w="zeros")
        for x, y in zip(xs, ys, strict=True):
            rls.adapt(y, x)
        return rls.w

    def with_river() -> list[float]:
        model = BayesianLinearRegression(alpha=1, beta=1)
        for x, y in records:
            model.learn_one(x, y)
        return _coefficients(model)

    def with_river_batches() -> list[float]:
        model = BayesianLinearRegression(alpha=1, beta=1)
        for x, y in frames:
            model.learn_many(x, y)
        return _coefficients(model)

    contenders = {
        "jfilt kf_ipm": lambda: jfilt.run(algo, start, data, batch_size=BATCH)[0].mean,
        "padasip": with_padasip,
        "river, learn_one": with_river,
    }
    title = "Linear regression, d = 50, batches of 256, float64"
    race(title, contenders, work=ROWS, tolerance=1e-8, target=50, repeats=5)
    batched = {"jfilt kf_ipm": contenders["jfilt kf_ipm"], "river, learn_many": with_river_batches}
    race("The same, when river gets batches too", batched, work=ROWS, tolerance=1e-8, target=50)
