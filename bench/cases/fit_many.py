"""Small fits, one at a time and under `vmap`: a peak on a floor, 100 points, in float64.

Every contender returns the estimates and their standard errors.
"""

import importlib.util
import logging

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy import optimize

import jfilt
from bench.harness import distance, measure, race, table, verdict

XS, START = np.linspace(-5, 5, 100), np.array([1.0, 0.0, 1.0, 0.0])
SAMPLE = 500  # of the peaks, for peers that fit them one by one


def peak(p, x):
    return p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3]


def numpy_peak(x, height, centre, width, floor):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2)) + floor


def peaks(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.5, 1], (count, 4))
    return numpy_peak(XS, *truth.T[..., None]) + 0.1 * rng.normal(size=(count, len(XS)))


def by_jfilt(ys):
    found = jfilt.fit(peak, START, (XS, ys))
    return found.estimate, found.std


def by_scipy(ys):
    estimate, cov = optimize.curve_fit(numpy_peak, XS, ys, START)
    return estimate, np.sqrt(np.diag(cov))


def by_optimistix(ys):
    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    estimate = optimistix.least_squares(
        lambda p, _: peak(p, XS) - ys, solver, jnp.asarray(START), throw=False
    ).value
    slopes, variance = jax.jacfwd(peak)(estimate, XS), jnp.sum((peak(estimate, XS) - ys) ** 2) / 96
    return estimate, jnp.sqrt(variance * jnp.diag(jnp.linalg.inv(slopes.T @ slopes)))


def by_nlsq():
    import nlsq

    logging.disable()  # it would log each iteration
    fitter = nlsq.CurveFit()

    def model(x, height, centre, width, floor):
        return peak((height, centre, width, floor), x)

    def one(ys):
        estimate, cov = fitter.curve_fit(model, XS, ys, p0=START)
        return estimate, np.sqrt(np.diag(cov))

    return one


def _in_a_loop(one, batch):
    return lambda: np.abs([one(ys) for ys in batch])  # the width's sign means nothing


def _compiled(many, batch):
    many = jax.jit(many)
    return lambda: np.abs(np.stack(many(batch), axis=1))


@jax.enable_x64()
def main() -> None:
    batch = peaks(100_000)
    few, some = batch[:100], batch[:2000]
    single = {
        "jfilt": _in_a_loop(lambda ys: jfilt.fit(peak, START, (XS, ys)).estimate, few),
        "curve_fit": _in_a_loop(lambda ys: optimize.curve_fit(numpy_peak, XS, ys, START)[0], few),
    }
    race("One at a time", single, work=100, unit="fit", tolerance=1e-4, target=1)
    single["jfilt"] = _in_a_loop(jax.jit(lambda ys: by_jfilt(ys)[0]), few)
    race("The same, under jit", single, work=100, unit="fit", tolerance=1e-4, target=1)
    mapped = {"jfilt": _compiled(jax.vmap(by_jfilt), some), "curve_fit": _in_a_loop(by_scipy, some)}
    race("2,000 fits", mapped, work=2000, unit="fit", tolerance=1e-4, target=3, repeats=3)

    contenders = {
        "jfilt": _compiled(jax.vmap(by_jfilt), batch),
        "curve_fit": _in_a_loop(by_scipy, batch[:SAMPLE]),
        # Batches of 100 spare it most of the wait for the slowest member.
        "Optimistix": _compiled(
            lambda ys: jax.lax.map(by_optimistix, ys, batch_size=100), batch[: 10 * SAMPLE]
        ),
    }
    if importlib.util.find_spec("nlsq"):
        contenders["NLSQ"] = _in_a_loop(by_nlsq(), batch[: SAMPLE // 10])
    results = measure(contenders, 1)
    ours = results["jfilt"].answer
    times = {name: 1e6 * r.seconds / len(r.answer) for name, r in results.items()}
    gaps = {name: distance(r.answer, ours[: len(r.answer)]) for name, r in results.items()}
    rows = (
        [
            name,
            len(r.answer),
            times[name],
            times[name] / times["jfilt"],
            r.compile_seconds,
            gaps[name],
        ]
        for name, r in results.items()
    )
    header = ["", "fits timed", "µs per fit", "ratio", "compile s", "answer differs by"]
    table("100,000 peaks", header, rows)
    verdict("the fastest", times["jfilt"] == min(times.values()) and max(gaps.values()) < 1e-3)
