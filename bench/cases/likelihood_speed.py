"""`maximum_likelihood` against statsmodels, with an exactly diffuse start, in float64."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jfilt
from bench.harness import race, table, verdict

SERIES = 1000


def _level(variances):
    return jfilt.kalman_filter(jfilt.GaussianModel(0, jnp.inf, 1, variances[1], 1, variances[0]))


def _seasonal(variances):
    names = dict(zip(("noise", "level", "slope", "season"), variances, strict=True))
    return jfilt.kalman_filter(jfilt.problems.trend_and_season(period=4, **names))


def _ours(make_filter, size: int):
    return lambda ys: (
        jfilt.maximum_likelihood(make_filter, jnp.full(size, ys.var() / 10), ys).log_evidence
    )


def _theirs(ys: np.ndarray, *args, **options) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (
            UnobservedComponents(ys, *args, use_exact_diffuse=True, **options).fit(disp=False).llf
        )


def _one_fit(title: str, ours, ys: np.ndarray, *args, **options) -> None:
    compiled = jax.jit(ours)
    contenders = {
        "jfilt, under jit": lambda: compiled(ys),
        "statsmodels": lambda: _theirs(ys, *args, **options),
    }
    shared = {"work": 1, "unit": "fit", "tolerance": 1e-5, "repeats": 3}
    race(title, contenders, target=3, **shared)
    plain = {"jfilt, a plain call": lambda: ours(ys), "statsmodels": contenders["statsmodels"]}
    race("The same, tracing make_filter anew", plain, target=3, **shared)


def _many_fits(steps: int) -> None:
    rng = np.random.default_rng(0)
    ys = rng.normal(size=(SERIES, steps)) + 0.3 * rng.normal(size=(SERIES, steps)).cumsum(axis=1)
    jax.clear_caches()
    marks = [time.perf_counter()]
    ours = np.asarray(jax.jit(jax.vmap(_ours(_level, 2)))(ys))
    marks.append(time.perf_counter())
    theirs = np.array([_theirs(series, "local level") for series in ys])
    seconds = np.diff([*marks, time.perf_counter()])
    header = ["jfilt s", "statsmodels s", "ratio", "most that ours is lower", "and higher"]
    row = [*seconds, seconds[1] / seconds[0], np.max(theirs - ours), np.max(ours - theirs)]
    table(f"1,000 local levels of {steps} steps, compiling included", header, [row])
    verdict("5x, at no lower likelihoods", row[2] >= 5 and row[3] < 1e-4)


@jax.enable_x64()
def main() -> None:
    _one_fit(
        "The Nile, a local level", _ours(_level, 2), jfilt.problems.nile().values, "local level"
    )
    model = jfilt.problems.trend_and_season(noise=1, level=0.3, slope=0.01, season=0.1, period=4)
    drawn = jfilt.GaussianModel(
        np.zeros(5), 1, model.transition, model.transition_cov, model.observation, 1
    )
    ys = np.asarray(jfilt.simulate(drawn, jax.random.key(0), 200)[1])
    _one_fit(
        "A trend and a season, 200 quarters",
        _ours(_seasonal, 4),
        ys,
        "local linear trend",
        seasonal=4,
    )
    _many_fits(200)
