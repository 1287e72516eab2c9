"""Write a signal as frames of coefficients, so that the streaming solvers can estimate it.

At any time only two neighbouring frames matter. A basis sorts raw sample or event times into one
padded datum per frame, and turns estimated frames back into a signal. It works in NumPy.

>>> import numpy as np, jfilt
>>> basis = BSplines(start=0, end=10, frame_length=1, size=3)
>>> times = np.linspace(0, 10, 200)
>>> first, data = basis.samples(times, np.sin(times))
>>> algo = jfilt.streaming_least_squares(lag=2)
>>> frames = jfilt.fixed_lag(algo, algo.init(*first), data).estimate
>>> print(f"{basis.signal(frames, np.pi / 2):.2f}")
1.00
"""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jfilt.core.arguments.inputs import as_data
from jfilt.core.arguments.options import as_positive, as_scalar, as_size
from jfilt.kernels.linalg import matmul

__all__ = ["BSplines", "LappedCosines", "poisson_loss"]


class _Basis(abc.ABC):
    _margin = 0.0  # how far a frame's functions reach beyond its edges, in frames

    def __init__(
        self, start: float, end: float, frame_length: float, size: int, lead: float = 0
    ) -> None:
        """Frame 0 begins `lead` frames before `start`."""
        self.start = float(as_scalar(start, "start", np.isfinite, "finite"))
        self.end = float(as_scalar(end, "end", lambda v: v > self.start, "after start"))
        self.frame_length = float(as_positive(frame_length, "frame_length"))
        self.size = as_size(size, "size")
        self._origin = self.start - lead * self.frame_length
        self._span = round((self.end - self._origin) / self.frame_length, 9)
        self.num_frames = max(1, math.ceil(self._span))

    def _idle(self) -> np.ndarray:
        """Which of the last frame's functions begin after the end, and so meet no data."""
        return np.zeros(self.size, bool)

    @abc.abstractmethod
    def _functions(self, positions: np.ndarray) -> np.ndarray:
        """One frame's functions, at positions counted in frames from its start."""

    def _before_first(self, values: np.ndarray) -> np.ndarray:
        """What frame 0 takes over of the functions of the frame before it, which is absent."""
        return 0 * values

    def _rows(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Each time's frame, and the functions of the frame before it and of that frame there."""
        flat = np.asarray(as_data(times, "times"), float).ravel()
        reach = self._margin * self.frame_length
        low, high = self.start - reach, self.end + reach
        if not np.all((flat >= low) & (flat <= high)):
            raise ValueError(f"times must be in [{low}, {high}], got {flat.min()} to {flat.max()}")
        positions = (flat - self._origin) / self.frame_length
        frame = np.clip(np.floor(positions + self._margin), 0, self.num_frames - 1).astype(int)
        earlier, own = self._functions(positions - frame + 1), self._functions(positions - frame)
        first = (frame == 0)[:, None]
        return frame, np.hstack([~first * earlier, own + first * self._before_first(earlier)])

    def _padded(self, frame: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows by frame, padded with zeros, and which are real."""
        counts = np.bincount(frame, minlength=self.num_frames)
        real = np.arange(max(1, counts.max())) < counts[:, None]
        padded = np.zeros((*real.shape, rows.shape[1]))
        padded[real] = rows[np.argsort(frame, kind="stable")]
        return padded, real

    def samples(
        self, times: ArrayLike, values: ArrayLike
    ) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """`(A0, y0)` and `(Bs, As, ys)` for `streaming_least_squares`. Times need no order."""
        (frame, rows), ys = self._rows(times), as_data(values, "values")
        if ys.shape != frame.shape:
            raise ValueError(f"values must have shape {frame.shape}, one per time; got {ys.shape}")
        pins = np.eye(self.size, 2 * self.size + 1, self.size)[self._idle()]  # rows that say 0
        frame = np.append(frame, np.full(len(pins), self.num_frames - 1))
        padded, real = self._padded(frame, np.vstack([np.column_stack([rows, ys]), pins]))
        b, a, y = (
            padded[..., : self.size],
            padded[..., self.size : -1],
            np.where(real, padded[..., -1], np.nan),
        )
        return (a[0], y[0]), (b[1:], a[1:], y[1:])

    def signal_std(self, smoothed: Any, times: ArrayLike) -> np.ndarray:
        """The signal's standard error at the given times, from `smooth(..., cov=True)`.

        It is infinite where the signal depends on a coefficient that the data leave open.
        """
        if not hasattr(smoothed, "lag_cov"):
            raise TypeError("smoothed must be the result of jfilt.smooth with cov=True")
        is_open = np.isinf(self._checked(smoothed.std))
        cov = np.nan_to_num(np.asarray(smoothed.cov, float), posinf=0)
        lag_cov = np.concatenate([0 * cov[:1], smoothed.lag_cov])  # frame 0 has none before it
        frame, rows = self._rows(times)
        earlier, own = np.hsplit(rows, 2)
        terms = (
            (earlier, cov[frame - 1], earlier),
            (2 * own, lag_cov[frame], earlier),
            (own, cov[frame], own),
        )
        variance = sum(np.einsum("ti,tij,tj->t", *term) for term in terms)
        unknown = np.any((rows != 0) & np.hstack([is_open[frame - 1], is_open[frame]]), axis=1)
        return np.where(unknown, np.inf, np.sqrt(np.maximum(variance, 0))).reshape(np.shape(times))

    def _checked(self, frames: ArrayLike) -> np.ndarray:
        if np.shape(frames) != (shape := (self.num_frames, self.size)):
            raise ValueError(f"frames must have shape {shape}, got {np.shape(frames)}")
        return np.asarray(frames)

    def signal(self, frames: ArrayLike, times: ArrayLike) -> np.ndarray:
        """The signal at the given times, from coefficients of shape (num_frames, size)."""
        frames, (frame, rows) = self._checked(frames), self._rows(times)
        return np.sum(rows * np.hstack([frames[frame - 1], frames[frame]]), axis=1).reshape(
            np.shape(times)
        )


class LappedCosines(_Basis):
    """Cosines of type IV under smooth overlapping windows: orthogonal, and local in time.

    `size` functions per frame reach the frequency `size / (2 * frame_length)`. Each window fades
    over `overlap` frames, at most 0.5, on both sides of its edges, so the signal fades at `start`
    and `end` too: leave room there. A function's mean square over a frame is 1.
    """

    def __init__(
        self, start: float, end: float, frame_length: float, size: int, overlap: float = 0.25
    ) -> None:
        super().__init__(start, end, frame_length, size)
        self._margin = float(as_scalar(overlap, "overlap", lambda v: 0 < v <= 0.5, "in (0, 0.5]"))

    def _functions(self, positions: np.ndarray) -> np.ndarray:
        inside = np.clip(np.minimum(positions, 1 - positions) / self._margin, -1, 1)
        window = np.sin(np.pi / 4 * (1 + np.sin(np.pi / 2 * inside)))
        waves = np.cos(np.pi * np.outer(positions, np.arange(self.size) + 0.5))
        return math.sqrt(2) * window[:, None] * waves


class Events(NamedTuple):
    """One frame's functions and its predecessor's: their integrals, and their values at events."""

    integrals: Any
    values: Any
    real: Any


class BSplines(_Basis):
    """B-splines on even knots, `size` to a frame. They sum to 1, and none is negative.

    So coefficients have the signal's units, and bounds on them bound the signal. `size` must be
    at least `degree`; if it equals it, the signal starts out level.
    """

    def __init__(
        self, start: float, end: float, frame_length: float, size: int, degree: int = 2
    ) -> None:
        self.degree = as_size(degree, "degree")
        size = as_size(size, "size", minimum=self.degree)
        # Splines that begin before `start` belong to frame 0, which must keep some data of its
        # own. If size equals degree, that leaves one over, which is tied to its neighbour.
        super().__init__(start, end, frame_length, size, min(self.degree, size - 1) / size)

    def _idle(self) -> np.ndarray:
        return np.arange(self.size) / self.size >= self._span - (self.num_frames - 1) - 1e-9

    def _functions(self, positions: np.ndarray) -> np.ndarray:
        # Cox and de Boor's recursion, in knots from each function's first.
        knots = (positions * self.size)[:, None] - np.arange(self.size + self.degree)
        values = ((knots >= 0) & (knots < 1)).astype(float)
        for order in range(1, self.degree + 1):
            knots = knots[:, :-1]
            values = (knots * values[:, :-1] + (order + 1 - knots) * values[:, 1:]) / order
        return values

    def _before_first(self, values: np.ndarray) -> np.ndarray:
        return np.outer(values.sum(axis=1), np.arange(self.size) == 0)

    def events(self, times: ArrayLike) -> tuple[Partial, Events]:
        """`first_loss` and the data for `newton_online(poisson_loss, bounds=(0, None), ...)`.

        The signal is then the rate, per unit of time, of events watched from `start` to `end`.
        """
        spacing = self.frame_length / self.size
        knots = self._origin + spacing * np.arange(self.num_frames * self.size + 1)
        knots = np.clip(knots, self.start, self.end)
        nodes, weights = np.polynomial.legendre.leggauss(self.degree)  # exact between two knots
        halves = np.diff(knots)[:, None] / 2
        frame, rows = self._rows(knots[:-1, None] + halves * (1 + nodes))
        integrals = np.zeros((self.num_frames, 2 * self.size))
        np.add.at(integrals, frame, rows * (halves * weights).reshape(-1, 1))
        integrals[-1, self.size :][self._idle()] = spacing  # any cost holds them at 0
        data = Events(integrals, *self._padded(*self._rows(times)))
        first = Partial(_first_poisson_loss, jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), data))
        return first, jax.tree.map(lambda leaf: leaf[1:], data)


def poisson_loss(x_prev: Array, x: Array, datum: Events) -> Array:
    """∫ rate - Σ log rate(event) over one frame, for a datum from `BSplines.events`."""
    both = jnp.concatenate([x_prev, x])
    rates = jnp.where(datum.real, matmul(datum.values.astype(x.dtype), both), 1)
    return matmul(datum.integrals.astype(x.dtype), both) - jnp.sum(jnp.log(rates))


def _first_poisson_loss(datum: Events, x: Array) -> Array:
    return poisson_loss(jnp.zeros_like(x), x, datum)
