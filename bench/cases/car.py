"""An extended filter on Paul Balzer's drive through Dresden (CC BY-SA 2.0).

The gyroscope reads at 50 Hz. The filter gets one GPS fix in ten, about one a second, and is judged
on the others.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jfilt
from bench import datasets
from bench.harness import table

EARTH_RADIUS = 6.371e6


def _wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _model(first: np.ndarray, wrapped: bool) -> jfilt.GaussianModel:
    """State and reading alike are east, north, heading from east, speed and turn rate."""

    def drive(x, dt):
        _, _, heading, speed, turn = x
        return x + dt * jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, 0, 0])

    def residual(y, predicted):
        return (y - predicted).at[2].set(_wrap(y[2] - predicted[2]))

    return jfilt.GaussianModel(
        initial_mean=np.nan_to_num(first),
        initial_cov=[25, 25, 10, 4, 1],
        transition=drive,
        transition_cov=lambda dt: dt * jnp.array([1, 1, 1e-3, 2, 0.1]),
        observation=np.eye(5),
        observation_cov=[4, 4, 0.01, 0.25, 4e-4],
        residual=residual if wrapped else None,
    )


def _readings() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Time steps, readings with NaN where the GPS only repeats itself, and the rows of fixes."""
    log = pd.read_csv(datasets.path("series/car_gps_imu.csv.gz"))
    latitude, longitude = np.radians(log.latitude), np.radians(log.longitude)
    east = EARTH_RADIUS * np.cos(latitude[0]) * (longitude - longitude[0])
    north = EARTH_RADIUS * (latitude - latitude[0])
    heading = _wrap(np.radians(90 - log.course)).where(log.speed > 5)  # unknown at a standstill
    ys = np.column_stack([east, north, heading, log.speed / 3.6, np.radians(log.yawrate)])
    fresh = np.diff(ys[:, :2], axis=0, prepend=np.inf).any(axis=1)
    ys[~fresh, :4] = np.nan
    return np.diff(log.millis, prepend=log.millis[0]) / 1000, ys, np.flatnonzero(fresh)


def errors() -> dict[str, float]:
    """Root mean square distance from the held-out fixes, in metres."""
    dts, ys, fixes = _readings()
    held_out, given = np.setdiff1d(fixes, fixes[::10]), ys.copy()
    given[held_out, :4] = np.nan
    paths = {"last fix": pd.DataFrame(given).ffill().to_numpy()}
    for name, wrapped in [("extended filter", True), ("without the wrapped residual", False)]:
        algo = jfilt.kalman_filter(_model(ys[0], wrapped))
        paths[name] = jfilt.run(algo, algo.init(), (dts, given), record=lambda s: s.estimate)[1]
    misses = {name: (np.asarray(path) - ys)[held_out, :2] for name, path in paths.items()}
    return {name: np.sqrt(np.mean(np.sum(miss**2, axis=1))) for name, miss in misses.items()}


def main() -> None:
    table("Car track, held-out GPS fixes", ["", "RMS error, m"], errors().items())
