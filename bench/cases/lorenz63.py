"""Lorenz 63, filtered with a wrong b. Published figures are read off Akyildiz's plots."""

import jfilt
from bench.filtering import bootstrap_and_nudged, nmse
from bench.harness import table, verdict

PUBLISHED = {100: "0.359 / 0.024", 1_000: "0.221 / 0.018"}


def errors(count: int, runs: int) -> list[float]:
    """Mean NMSE of the bootstrap and nudged filters over 500 observations."""
    truth, wrong = jfilt.problems.lorenz63(), jfilt.problems.lorenz63(b=8 / 3 + 0.75)
    algos = bootstrap_and_nudged(wrong, jfilt.gradient_nudge(0.75), count)
    return [nmse(algo, truth, 500, runs).mean() for algo in algos]


def main() -> None:
    found = {count: errors(count, runs=20) for count in PUBLISHED}
    rows = [[count, *found[count], PUBLISHED[count]] for count in PUBLISHED]
    table("Lorenz 63, mean NMSE of 20 runs", ["N", "bootstrap", "nudged", "published"], rows)
    verdict(f"nudged NMSE {found[100][1]:.3f} at N = 100, target 0.03", found[100][1] <= 0.03)
