"""Tracking a target whose steering the filters do not know, with Student-t sensors."""

import numpy as np

import jfilt
from bench.filtering import bootstrap_and_nudged, nmse
from bench.harness import table
from jfilt.problems import tracking, tracking_nudge

COUNT, STEPS = 500, 400
PUBLISHED = {"bootstrap": 0.54, "nudged": 0.039, "auxiliary": 0.54, "extended Kalman": 0.078}


def main() -> None:
    wrong = tracking(steered=False)
    algos = bootstrap_and_nudged(wrong, tracking_nudge(), COUNT)
    algos.append(jfilt.auxiliary_filter(wrong, num_particles=COUNT, ess_threshold=1))
    errors = [nmse(algo, tracking(), STEPS, 30) for algo in algos]
    extended = jfilt.kalman_filter(tracking(steered=False, gaussian=True))
    errors.append(nmse(extended, tracking(), STEPS, 30, random=False))
    rows = [
        [name, np.median(found), figure]
        for (name, figure), found in zip(PUBLISHED.items(), errors, strict=True)
    ]
    table(
        "Tracking, N = 500, median NMSE of 30 runs",
        ["", "measured", "read off Akyildiz's plot"],
        rows,
    )
