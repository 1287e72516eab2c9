import jax
import numpy as np
import pytest
from scipy import linalg

import jfilt
from bench import datasets
from bench.cases import level_crossings
from tests.helpers import close, needs_data, rows
from tests.oracles import chain_least_squares

NAN = np.nan


def problem(frames, size=3, count=5, coupling=1.0):
    """Frames with from `count - 2` to `count` rows."""
    rng = np.random.default_rng(0)
    b, a = rng.normal(size=(2, frames + 1, count, size))
    y = rng.normal(size=(frames + 1, count))
    padding = np.arange(count) >= rng.integers(count - 2, count + 1, (frames + 1, 1))
    y[padding] = a[padding] = NAN
    return (a[0], y[0]), (coupling * b[1:], a[1:], y[1:])


def dense(diagonal, lower):
    below = np.pad(linalg.block_diag(*lower), ((len(diagonal[0]), 0), (0, len(diagonal[0]))))
    return linalg.block_diag(*diagonal) + below + below.T


def test_solve_block_tridiagonal_and_its_gradient(x64):
    rng = np.random.default_rng(0)
    roots, lower, rhs = (
        rng.normal(size=(6, 5, 5)),
        rng.normal(size=(5, 5, 5)),
        rng.normal(size=(6, 5)),
    )
    diagonal = roots + roots.mT + np.diag([9, -9, 9, 9, -9])  # symmetric, and not definite
    expected = linalg.solve(dense(diagonal, lower), rhs.ravel()).reshape(6, 5)
    close(jfilt.solve_block_tridiagonal(diagonal, lower, rhs), expected, 1e-10)
    close(
        jax.grad(
            lambda b: np.ravel(rhs) @ jfilt.solve_block_tridiagonal(diagonal, lower, b).ravel()
        )(rhs),
        expected,
        1e-10,
    )
    close(
        jfilt.solve_block_tridiagonal(diagonal[:1], lower[:0], rhs[:1])[0],
        linalg.solve(diagonal[0], rhs[0]),
        1e-10,
    )
    with pytest.raises(ValueError, match=r"\(T - 1, n, n\)"):
        jfilt.solve_block_tridiagonal(diagonal, diagonal, rhs)


@pytest.mark.parametrize(("lag", "ridge"), [(0, 0.0), (2, 0.3), (9, 0.0)])
def test_every_window_is_the_dense_solution_so_far(x64, lag, ridge):
    (first, data), algo = problem(6), jfilt.streaming_least_squares(lag=lag, ridge=ridge)
    state = start = algo.init(*first)
    solutions = [chain_least_squares(first, rows(data, slice(t)), ridge) for t in range(7)]
    for t, (means, stds, evidence) in enumerate(solutions):
        state = algo.step(state, rows(data, t - 1)) if t else state
        index = np.maximum(np.arange(t - lag, t + 1), 0)
        close((state.window, state.window_std), (means[index], stds[index]), 1e-10)
        moves = [
            linalg.norm(means[t - k] - solutions[t - 1][0][t - k]) if k <= t else 0
            for k in range(1, lag + 1)
        ]
        np.testing.assert_allclose(state.revisions, moves, 0, 1e-10 * np.abs(means).max())
        if ridge:
            close(state.log_evidence, evidence, 1e-10)
    close(jfilt.smooth(algo, start, data), solutions[-1][:2], 1e-10)
    left = [[solutions[min(t + lag, 6)][part][t] for t in range(7)] for part in (0, 1)]
    close(jfilt.fixed_lag(algo, start, data), tuple(left), 1e-10)


@needs_data
def test_longley_to_eight_digits(x64):
    """Each frame holds the coefficients, sees new rows, and is tied to the last by heavy ones."""
    path = datasets.path("nist/Longley.dat")
    certified = np.loadtxt(path, skiprows=30, max_rows=7, usecols=(1, 2))
    table = np.loadtxt(path, skiprows=60)
    xs, ys = np.column_stack([np.ones(16), table[:, 1:]]), table[:, 0]
    tie = np.broadcast_to(1e6 * np.diag(xs.mean(axis=0)), (4, 7, 7))
    b = np.concatenate([-tie, np.zeros((4, 2, 7))], axis=1)
    a = np.concatenate([tie, xs[8:].reshape(4, 2, 7)], axis=1)
    algo, y = (
        jfilt.streaming_least_squares(lag=1),
        np.hstack([np.zeros((4, 7)), ys[8:].reshape(4, 2)]),
    )
    found = jfilt.smooth(algo, algo.init(xs[:8], ys[:8]), (b, a, y))
    np.testing.assert_allclose(found.estimate, np.tile(certified[:, 0], (5, 1)), rtol=1e-8)
    residual_std = np.sqrt(np.sum((ys - xs @ certified[:, 0]) ** 2) / 9)
    np.testing.assert_allclose(residual_std * np.asarray(found.std[-1]), certified[:, 1], rtol=1e-8)


@pytest.mark.slow
def test_error_falls_geometrically_with_the_lag_and_not_along_the_stream(x64):
    frames, rng = 100_000, np.random.default_rng(0)
    a = np.broadcast_to(np.eye(2), (frames, 2, 2))
    b, y = rng.uniform(-0.15, 0.15, a.shape), rng.normal(size=(frames, 2))
    rate = jfilt.decay_bound(np.concatenate([a + b.mT @ b, a[:1]]), b)
    algo = jfilt.streaming_least_squares(lag=6)
    start = algo.init(np.eye(2), y[0])
    # A second row per entry, or later data would have nothing to revise.
    data = np.hstack([b, 0 * b]), np.hstack([a, a]), np.hstack([y, y[::-1]])
    exact = np.asarray(jfilt.smooth(algo, start, data).estimate)
    windows = np.asarray(jfilt.run(algo, start, data, record=lambda s: s.window)[1])
    errors = [
        linalg.norm(windows[6:, 6 - lag] - exact[7 - lag : frames + 1 - lag], axis=1)
        for lag in range(7)
    ]
    worst = np.array([error.max() for error in errors])
    assert 0 < rate < 0.5
    assert (worst[1:] <= rate * worst[:-1]).all()
    early, late = np.array_split(errors[3], 2)
    assert abs(late.mean() - early.mean()) < 5 * errors[3].std() * np.sqrt(4 / frames)


def test_decay_bound_is_the_papers_formula():
    diagonal, lower = np.array([np.diag([4.0, 5]), np.diag([6.0, 5])]), np.diag([1.0, 0.5])[None]
    delta, theta = 1 / 5, 1 / 5
    epsilon = (1 + delta) / 2 - np.sqrt((1 - delta) ** 2 / 4 - theta**2)
    close(jfilt.decay_bound(diagonal, lower), theta / (1 - epsilon), 1e-6)
    assert jfilt.decay_bound(diagonal, 2 * lower) == np.inf


@pytest.mark.slow
def test_level_crossings_reach_seven_digits_at_lag_three(x64):
    _, by_lag, misfit = level_crossings.errors(duration=6)
    assert by_lag[3] < -7
    assert misfit < 0.05


STEPS = np.full((2, 1, 1), -100.0), np.full((2, 1, 1), 100.0), np.full((2, 1), 100.0)


def test_a_weak_prior_survives_heavy_rows_in_float32():
    algo = jfilt.streaming_least_squares(lag=2)
    state, _ = jfilt.run(algo, algo.init([[0.01]], [0]), STEPS)
    close((state.window[:, 0], state.window_std[:, 0]), ([0, 1, 2], [100] * 3), 1e-4)
    with pytest.warns(RuntimeWarning, match="in init.*UNDETERMINED.*frame 0"):
        state, _ = jfilt.run(algo, algo.init([[0.01]], [NAN]), STEPS)
    close(np.diff(state.window[:, 0]), [1, 1], 1e-4)
    assert state.std == np.inf


def test_a_frame_that_is_open_for_a_while_loses_no_data(x64):
    first, data = problem(4)
    data[2][1] = NAN
    algo = jfilt.streaming_least_squares(lag=4)
    data[2][2:] = 1.0
    data[1][2:] = np.random.default_rng(1).normal(size=(2, 5, 3))
    with pytest.warns(RuntimeWarning, match="it is frame 2"):
        state, _ = jfilt.run(algo, algo.init(*first), data)
    expected = chain_least_squares(first, data)[:2]
    close((state.window, state.window_std), expected, 1e-9)
    close(jfilt.smooth(algo, algo.init(*first), data), expected, 1e-9)


def test_a_skipped_step_repeats_its_frame():
    (first, data), algo = problem(4), jfilt.streaming_least_squares(lag=1)
    broken = rows(data, [0, 1, 1, 2, 3])
    broken[2][2] = np.inf
    for method in (jfilt.smooth, jfilt.fixed_lag):
        expected = rows(method(algo, algo.init(*first), data), np.array([0, 1, 2, 2, 3, 4]))
        with pytest.warns(RuntimeWarning, match="step 3 "):
            close(method(algo, algo.init(*first), broken), expected, 1e-5)


def test_long_sums_do_not_drift():
    algo = jfilt.streaming_least_squares(lag=0)
    state, _ = jfilt.iterate(algo, algo.init([[2]], [0]), ([[0]], [[2]], [1]), 10**6)
    close((state.log_evidence, state.count), (-(10**6 + 1) * np.log(2), 10**6), 1e-6)


@pytest.mark.filterwarnings("ignore:The first failure")
def test_only_what_is_unknown_has_an_infinite_error_bar():
    algo, datum = jfilt.streaming_least_squares(lag=1), (np.zeros((2, 2)), np.eye(2), [3, 4])
    start = algo.init([[1, 0]], [1])
    expected, data = [[1, np.inf], [1, 1]], jax.tree.map(lambda a: np.array([a]), datum[:2])
    np.testing.assert_array_equal(start.cov, np.diag(expected[0]))
    np.testing.assert_array_equal(algo.step(start, datum).window_std, expected)
    for method in (jfilt.smooth, jfilt.fixed_lag):
        np.testing.assert_array_equal(method(algo, start, (*data, [[3, 4]])).std, expected)


def test_a_collinear_frame_does_not_spoil_the_next():
    algo = jfilt.streaming_least_squares(lag=1)
    datum = np.outer([1, 2, 3, 4], [0.1, 0.3]), [[1, 0], [0, 1], [1, 1], [1, -1]], [3, 4, 5, 6]
    state = algo.step(algo.init([[0.1, 0.3], [0.2, 0.6]], [1, 3]), datum)
    close(state.estimate, [14 / 15, 8 / 15], 1e-5)


@pytest.mark.filterwarnings("ignore:The first failure")
@pytest.mark.parametrize(
    ("size", "dtype"),
    [(2, "f4"), *(pytest.param(*p, marks=pytest.mark.slow) for p in [(3, "f8"), (5, "f8")])],
)
def test_chains_of_any_rank_against_the_pseudoinverse(x64, size, dtype):
    algo, rng = jfilt.streaming_least_squares(lag=3), np.random.default_rng(0)
    tolerance = np.finfo(dtype).eps ** 0.5
    for _ in range(200):
        shape = 2, 4, size + 1, size
        b, a = (rng.integers(-2, 3, shape) * (rng.random(shape) < 0.8 / size**0.5)) / 10
        y = rng.normal(size=shape[1:3])
        design = linalg.block_diag(*a)
        design[size + 1 :, :-size] += linalg.block_diag(*b[1:])
        inverse, is_open = (
            linalg.pinv(design),
            linalg.norm(linalg.null_space(design), axis=1) > 1e-9,
        )
        state, _ = jfilt.run(algo, algo.init(a[0].astype(dtype), y[0]), (b[1:], a[1:], y[1:]))
        stds = np.where(is_open, np.inf, linalg.norm(inverse, axis=1))
        np.testing.assert_allclose(state.window_std.ravel(), stds, tolerance)
        np.testing.assert_allclose(state.std, stds[-size:], tolerance)
        close(design @ np.ravel(state.window), design @ inverse @ y.ravel(), tolerance)
