"""Poisson intensities by `newton_online`, against the batch solution, in float64."""

import jax
import numpy as np

import jfilt
from bench import datasets
from bench.harness import distance, table
from jfilt.bases import BSplines, poisson_loss

LAGS = (1, 3, 6)


def true_rate(times: np.ndarray) -> np.ndarray:
    return 27.5 + 15 * np.sin(times / 2) + 7.5 * np.sin(1.3 * times)


def _records() -> dict[str, tuple[np.ndarray, BSplines]]:
    simulated = jfilt.problems.poisson_events(jax.random.key(0), true_rate, 43.5, 50)
    coal = datasets.columns("series/coal_disasters.csv")[0]
    spikes = datasets.columns("series/grasshopper_spikes_1.csv")[0] / 1e6
    return {
        "simulated": (simulated, BSplines(0, 43.5, 2, 2)),
        "coal disasters": (coal, BSplines(1851, 1963, 10, 2)),
        "grasshopper": (spikes, BSplines(0, 10, 0.5, 2)),
    }


def _row(name: str, events: np.ndarray, basis: BSplines) -> list:
    (first_loss, data), grid = basis.events(events), np.linspace(basis.start, basis.end, 2001)
    rates = []
    for boundary in ("marginalize", "fix"):
        for lag in LAGS:
            algo = jfilt.newton_online(poisson_loss, lag=lag, bounds=(0, None), boundary=boundary)
            start = algo.init(np.ones(basis.size), first_loss)
            rates.append(basis.signal(jfilt.fixed_lag(algo, start, data).estimate, grid))
    batch = basis.signal(jfilt.smooth(algo, start, data).estimate, grid)
    if name == "simulated":
        print(f"\nThe batch rate is {distance(batch, true_rate(grid)):.2f} from the true one.")
    gaps = [f"{distance(rate, batch):.0e}" for rate in rates]
    thirds = ", ".join(f"{part.mean():.3g}" for part in np.array_split(batch, 3))
    return [name, len(events), thirds, ", ".join(gaps[:3]), ", ".join(gaps[3:])]


@jax.enable_x64()
def main() -> None:
    rows = [_row(name, *record) for name, record in _records().items()]
    header = ["", "events", "mean rate by thirds", "marginalize", "fix"]
    table(f"Relative distance from the batch rate at lags {LAGS}", header, rows)
