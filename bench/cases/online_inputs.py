"""Where `online_fit` is not exact: many inputs, and likelihoods other than the Gaussian."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import special

import jfilt
from bench.curves import CURVES, batch_fit, gaps
from bench.harness import table, verdict

ROWS, SEEDS, NOISE_STD = 5000, 10, 0.1


def sigmoid(params, x):
    return jax.nn.sigmoid(params @ x)


def sigmoid_runs(size: int, by_output: bool) -> np.ndarray:
    """For each seed, `online_fit`'s distance and flag, and `ekf_ipm`'s distance."""
    ours, theirs = (f(sigmoid, noise_var=NOISE_STD**2) for f in (jfilt.online_fit, jfilt.ekf_ipm))

    def one(seed: int) -> tuple:
        rng, start = np.random.default_rng(seed), np.zeros(size)
        xs, truth = rng.normal(size=(ROWS, size)), rng.normal(size=size) * 2 / size**0.5
        ys = special.expit(xs @ truth) + NOISE_STD * rng.normal(size=ROWS)
        data = (xs[np.argsort(ys)], np.sort(ys)) if by_output else (xs, ys)
        batch = batch_fit(lambda p: special.expit(xs @ p) - ys, truth, NOISE_STD, (start, 1.0))
        state = jfilt.run(ours, ours.init(start, (xs[0], ys[0]), 1.0), data)[0]
        ends = state, jfilt.run(theirs, theirs.init(start, 1.0), data)[0]
        return *(gaps(end.estimate, end.std, batch)[0] for end in ends), state.status != 0

    return np.array([one(seed) for seed in range(SEEDS)])


def _regression(likelihood: str, rng: np.random.Generator) -> tuple:
    """An intercept and nine inputs, sorted by one of them, and statsmodels' fit."""
    xs = np.column_stack(
        [np.ones(ROWS), np.sort(rng.normal(size=ROWS)), rng.normal(size=(ROWS, 8))]
    )
    eta = xs @ (0.4 * rng.normal(size=10))
    ys = (
        rng.poisson(np.exp(eta)) if likelihood == "poisson" else rng.binomial(1, special.expit(eta))
    )
    found = (sm.Poisson if likelihood == "poisson" else sm.Logit)(ys, xs).fit(disp=0)
    return (xs, ys), (found.params, found.cov_params())


def likelihood_rows():
    curve, student = CURVES["decay to a level"], jfilt.student_t(4)
    predict = curve.predict

    def robust(_, rng: np.random.Generator) -> tuple:
        times = np.linspace(*curve.span, ROWS)
        ys = curve.model(np, times, *curve.truth) + curve.noise_std * rng.standard_t(4, ROWS)
        found = jfilt.fit(predict, np.array(curve.start, float), (times, ys), likelihood=student)
        return (times, ys), (np.asarray(found.estimate), np.asarray(found.cov))

    for name, likelihood, model, start, make in [
        ("bernoulli", "bernoulli", jnp.dot, np.zeros(10), _regression),
        ("poisson", "poisson", jnp.dot, np.zeros(10), _regression),
        ("student_t(4)", student, predict, np.array(curve.start, float), robust),
    ]:
        algo, found = jfilt.online_fit(model, likelihood=likelihood), []
        for seed in range(2 * SEEDS):
            data, batch = make(likelihood, np.random.default_rng(seed))
            state = jfilt.run(algo, algo.init(start, (data[0][0], data[1][0])), data)[0]
            found.append([*gaps(state.estimate, state.std, batch), state.status != 0])
        distance, bars, flagged = np.array(found).T
        yield name, np.median(distance), distance.max(), bars.max(), int(flagged.sum())


@jax.enable_x64()
def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        found = {(d, by): sigmoid_runs(d, by) for d in (4, 12, 50) for by in (False, True)}
        others = list(likelihood_rows())
    rows = (
        [
            d,
            "by output" if by else "shuffled",
            *np.median(r[:, :2], 0),
            r[:, 0].max(),
            int(r[:, 2].sum()),
        ]
        for (d, by), r in found.items()
    )
    header = ["inputs", "order", "median distance", "ekf_ipm's", "worst", f"flagged of {SEEDS}"]
    table(f"Sigmoids, {ROWS:,} rows", header, rows)
    ours, theirs, flagged = np.concatenate(list(found.values())).T
    verdict("never further than ekf_ipm", bool(np.all(ours <= theirs)))
    verdict("flagged whenever beyond 1", bool(np.all(flagged[ours > 1])))
    header = ["", "median distance", "worst", "worst bar", f"flagged of {2 * SEEDS}"]
    table(f"Likelihoods, {ROWS:,} rows", header, others)
