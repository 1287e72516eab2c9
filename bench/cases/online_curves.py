"""`online_fit` against `least_squares` on eight curves of 2,000 rows, 100 seeds each."""

import itertools

import jax
import numpy as np

import jfilt
from bench.curves import CURVES, Curve, gaps
from bench.harness import table, verdict

ROWS, SEEDS = 2000, 100


def runs(curve: Curve) -> np.ndarray:
    """For each run: its distance, its bars' error, its flag, and its and the batch's coverage."""
    found = []
    for given in (False, True):
        noise_var = curve.noise_std**2 if given else None
        algo = jfilt.online_fit(curve.predict, noise_var=noise_var)
        starts = {
            (prior, dtype): algo.init(np.array(curve.start, dtype), (0.0, 0.0), cov)
            for prior, cov in [(False, None), (True, curve.cov)]
            for dtype in (np.float32, np.float64)
        }
        for prior, seed in itertools.product((False, True), range(SEEDS)):
            times, ys = curve.rows(ROWS, seed)
            batch = curve.batch((times, ys), prior, given)
            theirs = np.abs(batch[0] - curve.truth) < 1.96 * np.sqrt(np.diag(batch[1]))
            orders = np.arange(ROWS), np.random.default_rng(seed).permutation(ROWS)
            for order, dtype in itertools.product(orders, (np.float32, np.float64)):
                state = algo.step(starts[prior, dtype], jfilt.Batch((times[order], ys[order])))
                estimate, std = np.asarray(state.estimate), np.asarray(state.std)
                ours = np.abs(estimate - curve.truth) < 1.96 * std
                flagged = int(state.status) != 0
                found.append([*gaps(estimate, std, batch), flagged, ours.mean(), theirs.mean()])
    return np.array(found)


@jax.enable_x64()
def main() -> None:
    found = {}

    def rows():
        for name, curve in CURVES.items():
            found[name] = one = runs(curve)
            yield [name, *one[:, :2].max(axis=0), *100 * one[:, 2:].mean(axis=0)]

    header = ["", "worst distance", "worst bar", "% flagged", "% covered", "by the batch fit"]
    table("Both orders and precisions, with and without a prior and the noise", header, rows())
    distance, bars, flagged = np.concatenate(list(found.values())).T[:3]
    near = np.mean((distance < 0.1) & (bars < 0.05))
    verdict(f"{near:.2%} of {len(bars):,} runs within 0.1 and 5%, target 99%", near >= 0.99)
    silent = np.sum((distance > 0.5) & (flagged == 0))
    verdict(f"{silent} beyond 0.5 and unflagged, target 0", silent == 0)
    verdict(f"{flagged.mean():.2%} flagged, target under 2%", flagged.mean() < 0.02)
