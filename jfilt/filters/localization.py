"""The local ensemble transform: each entry of the state is updated by the sensors near it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import PyTree, as_data, is_traced
from jfilt.core.arguments.options import as_positive
from jfilt.core.models.gaussian import FlatModel
from jfilt.kernels.ensemble_transform import transformed
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI
from jfilt.kernels.neighbours import near_pairs, places_in_runs

_HALF_WIDTH = 1.82  # radii. The taper is then near a Gaussian whose spread is one radius.
_NUMBERS_AT_ONCE = 2**20
_INDEPENDENT = "with localization, which cannot honour correlated sensor noise"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Localization:
    """A row for each entry of the state, with the `sensors` near it and their `tapers`.

    Attributes:
        shares: Each entry's part in the evidence, such that a sensor counts about once in all.
        in_reach: For each sensor, whether it is near any entry.
    """

    sensors: Any
    tapers: Any
    shares: Any
    in_reach: Any

    def check(self, model: FlatModel) -> None:
        if len(self.sensors) != model.size:
            raise ValueError(
                f"localization has {len(self.sensors)} state_positions, but the state has "
                f"{model.size} entries"
            )
        if callable(model.model.observation_cov):
            return
        noise, count = model.noise(None), len(self.in_reach)
        noise.check_positive("with localization")
        is_matrix = not noise.traced and np.shape(noise.value) == (count, count)
        if is_matrix and np.count_nonzero(noise.value) > count:
            raise ValueError(f"{_INDEPENDENT}, observation_cov must be diagonal")

    def noise_of(self, model: FlatModel, y: Array, u: PyTree) -> Array:
        """The sensors' variances, and NaN if traced numbers turn out to be correlated."""
        if y.size != len(self.in_reach):
            raise ValueError(
                f"localization has {len(self.in_reach)} sensor_positions, but y has shape {y.shape}"
            )
        if callable(model.model.observation_cov):
            return model.noise(u).variances_over(y, _INDEPENDENT)
        cov = model.noise(u).over(y)
        return jnp.where(jnp.count_nonzero(cov) == y.size, variances(cov), jnp.nan)

    def update(
        self, deviations: Array, spread: Array, residual: Array, observed: Array, noise_var: Array
    ) -> tuple[Array, Array]:
        """The members' new deviations (N, d) from their old mean, and the log-likelihood.

        `spread` (N, m) holds the deviations of their predictions, and `residual` is y less the
        mean of those.
        """
        count, dtype, used = len(spread), spread.dtype, observed & self.in_reach
        scaled = jnp.column_stack([spread.T / math.sqrt(count - 1), residual])
        scaled = jnp.where(used[:, None], scaled, 0) / jnp.sqrt(noise_var)[:, None]

        def one_entry(entry: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own, sensors, tapers = entry
            near = scaled[sensors] * jnp.sqrt(tapers)[:, None]
            return transformed(own, near[:, :-1].T, near[:, -1])

        entries = deviations.T, jnp.asarray(self.sensors), jnp.asarray(self.tapers, dtype)
        at_once = max(1, _NUMBERS_AT_ONCE // (count * self.sensors.shape[1]))
        turns = -(-len(self.sensors) // at_once)
        moved, costs = lax.map(one_entry, entries, batch_size=-(-len(self.sensors) // turns))
        volume = jnp.sum(jnp.where(used, jnp.log(noise_var) / 2 + LOG_ROOT_TWO_PI, 0))
        return moved.T, -jnp.sum(jnp.asarray(self.shares, dtype) * costs) - volume


def localization(
    state_positions: Any, sensor_positions: Any, *, radius: float, period: Any = None
) -> Localization:
    """Where the state's entries and the sensors are, for `ensemble_filter`.

    A sensor's precision is multiplied by the taper of Gaspari and Cohn, "Construction of
    correlation functions in two and three dimensions". That is 1 at the entry itself, 0.63 at one
    radius and 0 beyond 3.64 radii. A sensor that is so far from every entry is not used.

    Args:
        state_positions: (d,), or (d, k) in k dimensions, in the order of the flattened state.
        sensor_positions: (m,) or (m, k), in the order of the flattened y.
        radius: In the positions' units. It sets sizes, so like them it cannot be traced.
        period: The length at which positions wrap round: one number, or one for each dimension,
            with infinity for a dimension that does not wrap.

    >>> import jax, jfilt, numpy as np
    >>> near = jfilt.localization(np.arange(40), np.arange(0, 40, 2), radius=4, period=40)
    >>> algo = jfilt.ensemble_filter(jfilt.problems.lorenz96(40), num_members=10, localization=near)
    >>> algo.step(algo.init(jax.random.key(0)), np.zeros(20)).std.shape
    (40,)
    """
    if is_traced((state_positions, sensor_positions, radius, period)):
        raise TypeError("localization's positions, radius and period set sizes: none can be traced")
    states = _as_positions(state_positions, "state_positions")
    sensors = _as_positions(sensor_positions, "sensor_positions")
    if states.shape[1] != sensors.shape[1]:
        raise ValueError(
            "state_positions and sensor_positions must have the same dimensions, got "
            f"{states.shape[1]} and {sensors.shape[1]}"
        )
    half_width = _HALF_WIDTH * float(as_positive(radius, "radius"))
    periods = _as_periods(period, states.shape[1])
    entry, sensor, distance = near_pairs(states, sensors, 2 * half_width, periods)
    if not len(entry):
        raise ValueError(f"no sensor is within 3.64 radii of the state, with radius {radius}")
    return _tabled(entry, sensor, _gaspari_cohn(distance / half_width), len(states), len(sensors))


def _gaspari_cohn(z: np.ndarray) -> np.ndarray:
    """For z < 2. The outer piece is factored, so that rounding leaves it positive."""
    inner = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return np.where(z < 1, inner, (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * np.maximum(z, 1)))


def _tabled(
    entry: np.ndarray, sensor: np.ndarray, taper: np.ndarray, size: int, readings: int
) -> Localization:
    place = places_in_runs(entry)
    sensors, tapers = (np.zeros((size, place.max() + 1), kind) for kind in (np.int32, float))
    sensors[entry, place], tapers[entry, place] = sensor, taper
    uses, totals = np.bincount(sensor, taper, readings), tapers.sum(axis=1)
    shares = np.bincount(entry, taper / uses[sensor], size) / np.where(totals > 0, totals, 1)
    return Localization(sensors, tapers, shares, uses > 0)


def _as_positions(given: Any, name: str) -> np.ndarray:
    positions = np.asarray(as_data(given, name), float)
    if positions.ndim not in (1, 2) or not positions.size:
        raise ValueError(f"{name} must have shape (n,) or (n, dimensions), got {positions.shape}")
    if not np.isfinite(positions).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return positions.reshape(len(positions), -1)


def _as_periods(given: Any, dimensions: int) -> np.ndarray:
    parts = given if isinstance(given, list | tuple) else [given]
    periods = np.hstack([np.inf if part is None else np.asarray(part, float) for part in parts])
    if periods.shape not in ((1,), (dimensions,)) or not (periods > 0).all():
        raise ValueError(f"period must be 1 or {dimensions} positive numbers, got {given}")
    return np.broadcast_to(periods, dimensions)
