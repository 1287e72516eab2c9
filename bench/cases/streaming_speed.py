"""The streaming solvers against re-solving the window with SciPy, and their growth. In float64."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

import jfilt
from bench.harness import measure, race, table

SIZE, LAG, FRAMES = 2, 10, 300


def _loss(previous, frame, y):
    return jnp.sum((frame - 0.9 * previous) ** 2 / 2 + jnp.sqrt(1 + (frame - y) ** 2))


def _first_loss(frame):
    return jnp.sum(frame**2) / 2


def _window_cost(flat: np.ndarray, frozen: np.ndarray, ys: np.ndarray) -> tuple:
    """`_loss` over a window and its gradient, by hand."""
    frames = flat.reshape(ys.shape)
    moves, misses = frames - 0.9 * np.vstack([frozen, frames[:-1]]), frames - ys
    roots = np.sqrt(1 + misses**2)
    gradient = moves + misses / roots
    gradient[:-1] -= 0.9 * moves[1:]
    return np.sum(moves**2 / 2 + roots), gradient.ravel()


def _newton(ys: np.ndarray, bounds: tuple | None) -> None:
    algo = jfilt.newton_online(_loss, lag=LAG, bounds=bounds, boundary="fix")
    start = algo.init(np.zeros(SIZE), _first_loss)

    def with_scipy() -> np.ndarray:
        frames = np.zeros((len(ys) + 1, SIZE))
        for t in range(1, len(frames)):
            oldest, frames[t] = max(1, t - LAG), frames[t - 1]
            window = frames[oldest : t + 1]
            window.flat = optimize.minimize(
                _window_cost,
                window.ravel(),
                (frames[oldest - 1], ys[oldest - 1 : t]),
                method="L-BFGS-B",
                jac=True,
                bounds=bounds and optimize.Bounds(*bounds),
            ).x
        return window

    contenders = {
        "newton_online": lambda: jfilt.run(algo, start, ys)[0].window,
        "L-BFGS-B": with_scipy,
    }
    title = f"A robust loss, n = {SIZE}, lag {LAG}, bounds {bounds}"
    race(
        title,
        contenders,
        work=len(ys),
        unit="frame",
        tolerance=1e-3,
        target=10 if bounds else 20,
        repeats=3,
    )


def _rows(frames: int, size: int = 4) -> tuple:
    rng = np.random.default_rng(0)
    b, a = rng.normal(size=(2, frames, 2 * size, size))
    return b / 4, a, rng.normal(size=(frames, 2 * size))


def _least_squares() -> None:
    (b, a, y), algo = _rows(FRAMES), jfilt.streaming_least_squares(lag=LAG)
    start, size = algo.init(a[0], y[0]), a.shape[2]

    def with_scipy() -> np.ndarray:
        frames = np.zeros((FRAMES, size))
        for t in range(1, FRAMES):
            terms = slice(max(1, t - LAG), t + 1)
            count = terms.stop - terms.start
            design, index = np.zeros((count, 2 * size, count + 1, size)), np.arange(count)
            design[index, :, index], design[index, :, index + 1] = b[terms], a[terms]
            design = design.reshape(2 * size * count, -1)
            targets = y[terms].ravel() - design[:, :size] @ frames[terms.start - 1]
            frames[terms].flat = linalg.lstsq(
                design[:, size:], targets, lapack_driver="gelsy", check_finite=False
            )[0]
        return frames[-1]

    data = jax.device_put((b[1:], a[1:], y[1:]))
    contenders = {
        "streaming_least_squares": lambda: jfilt.run(algo, start, data)[0].window[-1],
        "lstsq": with_scipy,
    }
    race(
        f"Least squares, n = 4, lag {LAG}",
        contenders,
        work=FRAMES,
        unit="frame",
        tolerance=1e-6,
        target=10,
        repeats=3,
    )


def _growth() -> None:
    def rows():
        for lag, frames in [(LAG, 1_000), (LAG, 10_000), (10 * LAG, 1_000)]:
            data, ys = _rows(frames), np.random.default_rng(0).normal(size=(frames, SIZE))
            linear, newton = (
                jfilt.streaming_least_squares(lag=lag),
                jfilt.newton_online(_loss, lag=lag),
            )
            runs = [
                (linear, linear.init(data[1][0], data[2][0]), data),
                (newton, newton.init(np.zeros(SIZE), _first_loss), ys),
            ]
            results = measure({i: lambda run=run: jfilt.run(*run) for i, run in enumerate(runs)}, 3)
            yield [lag, frames, *(1e6 * result.seconds / frames for result in results.values())]

    table("µs per frame", ["lag", "frames", "streaming_least_squares", "newton_online"], rows())


@jax.enable_x64()
def main() -> None:
    ys = np.random.default_rng(0).standard_t(3, size=(FRAMES, SIZE))
    _newton(ys, None)
    _newton(ys, (0, np.inf))
    _least_squares()
    _growth()
