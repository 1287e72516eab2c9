"""`newton_online` and `fixed_lag_smoother`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jfilt
from jfilt import GaussianModel
from tests import oracles
from tests.filters.reference import MODEL, YS, exact, smoothed
from tests.helpers import close, loop, rows
from tests.streaming.test_least_squares import problem

NAN = np.nan


def squares(previous, frame, datum):
    b, a, y = jax.tree.map(jnp.nan_to_num, datum)
    return jnp.sum(jnp.where(jnp.isnan(datum[2]), 0, b @ previous + a @ frame - y) ** 2) / 2


def half_square(frame):
    return jnp.sum(frame**2) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "size"), [(0, 2), (2, 5)])
def test_a_quadratic_loss_gives_streaming_least_squares(x64, lag, size):
    first, data = problem(6, size, size + 3)
    newton, linear = jfilt.newton_online(squares, lag=lag), jfilt.streaming_least_squares(lag=lag)
    start = newton.init(np.ones(size), lambda x: squares(0 * x, x, (first[0], *first)))
    close(
        jfilt.fixed_lag(newton, start, data),
        jfilt.fixed_lag(linear, linear.init(*first), data),
        1e-10,
    )


@pytest.mark.slow
def test_fixed_lag_smoother_is_the_kalman_smoother(x64):
    algo = jfilt.fixed_lag_smoother(MODEL, lag=2)
    state = start = algo.init()
    for t, y in enumerate(YS, start=1):
        state, expected = algo.step(state, y), exact(MODEL, YS[:t])
        window = rows(smoothed(expected), np.maximum(np.arange(t - 2, t + 1), 0))
        close((state.window, state.window_std, state.log_evidence), (*window, expected.llf), 1e-10)
    broken = np.insert(YS, 3, np.inf, axis=0)
    with pytest.warns(RuntimeWarning, match="step 4 "):
        close(jfilt.smooth(algo, start, broken), rows(smoothed(expected), np.r_[0:4, 3:8]), 1e-10)


def robust(previous, frame, y, xp=jnp):
    return xp.sum((frame - 0.8 * previous[..., ::-1]) ** 2 + xp.sqrt(1 + (frame - y) ** 2))


@pytest.mark.parametrize("boundary", ["marginalize", "fix"])
@pytest.mark.slow
def test_with_active_bounds_it_converges_to_scipys_batch_solution(x64, boundary):
    ys = 2 * np.random.default_rng(0).normal(size=(30, 2))

    def cost(flat):
        frames = flat.reshape(-1, 2)
        return robust(frames[:-1], frames[1:], ys, np) + np.sum(frames[0] ** 2) / 2

    bounds, tight = ([-0.2, -np.inf], 0.3), {"ftol": 0, "gtol": 1e-12}
    box = optimize.Bounds(np.tile(bounds[0], 31), 0.3)
    batch = optimize.minimize(
        cost, np.zeros(62), jac=lambda x: oracles.jacobian(cost, x)[0], bounds=box, options=tight
    ).x
    assert np.sum(batch == 0.3) > 3
    assert np.sum(batch == -0.2) > 3
    errors = []
    for lag in (1, 14):
        algo = jfilt.newton_online(robust, lag=lag, bounds=bounds, boundary=boundary)
        start = algo.init([9.0, 0.0], half_square)
        found = np.asarray(jfilt.fixed_lag(algo, start, ys).estimate)
        assert ((found > bounds[0]) & (found < 0.3)).all()
        errors.append(np.abs(found.ravel() - batch).max())
    assert errors[1] < 1e-3 * errors[0]
    close(jfilt.smooth(algo, start, ys).estimate.ravel(), batch, 1e-6)


@pytest.mark.slow
def test_gradients_pass_through_the_window_and_an_active_bound(x64):
    def summary(shift):
        algo = jfilt.newton_online(robust, lag=1, bounds=(None, 0.3))
        state, _ = jfilt.run(
            algo, algo.init([0, 0], half_square), shift + np.array([[3, -1], [0, -2], [2, -1.0]])
        )
        return jnp.sum(state.window)

    values, slopes = jax.jit(jax.vmap(lambda s: jax.jvp(summary, (s,), (1.0,))))(
        np.array([-1e-4, 0, 1e-4])
    )
    close(slopes[1], (values[2] - values[0]) / 2e-4, 1e-4)


@pytest.mark.slow
def test_damping_and_the_line_search_handle_a_loss_that_is_not_convex():
    def loss(previous, frame, datum):
        return jnp.log1p((frame[0] - datum["targets"][datum["which"]]) ** 2) + 0 * previous[0]

    algo = jfilt.newton_online(loss, lag=1)
    data = {"targets": np.array([[30.0, 0], [0, -400], [5, 0]]), "which": np.array([0, 1, 0])}
    state = loop(algo, algo.init([1], half_square), data)
    close(
        (state.window[:, 0], state.window_std[:, 0], state.status),
        ([-400, 5], [0.5**0.5] * 2, 0),
        1e-5,
    )


def test_failing_to_converge_is_reported_and_keeps_the_window():
    algo = jfilt.newton_online(lambda _, x, y: jnp.sum(y * x**2 - x), lag=1, max_iterations=5)
    good = algo.step(algo.init([1], half_square), 1.0)
    failed = algo.step(good, 0.0)
    assert (failed.status, failed.failed_at) == (jfilt.Status.NOT_CONVERGED, 1)
    close(algo.step(failed, 0.25).window[:, 0], [0.5, 2], 1e-6)


@pytest.mark.slow
def test_stiff_differences_with_a_weak_prior_or_none(x64):
    def step(previous, frame, _):
        return 1e4 * jnp.sum((frame - previous - 1) ** 2) / 2

    algo = jfilt.newton_online(step, lag=2)
    weak = loop(algo, algo.init([0.0], lambda x: 1e-4 * half_square(x)), np.zeros(2))
    close((weak.window[:, 0], weak.std, weak.status), ([0, 1, 2], [100], 0), 1e-6)
    # A Hessian in float32 cannot hold that prior, which is reported as if it were absent.
    single = loop(algo, algo.init(np.zeros(1, "f"), lambda x: 1e-4 * half_square(x)), np.zeros(2))
    close((single.window[:, 0], single.status), ([0, 1, 2], jfilt.Status.UNDETERMINED), 1e-6)
    with pytest.raises(jfilt.NumericalError, match=r"UNDETERMINED.*frame 0"):
        jfilt.check(loop(algo, algo.init([0.0], lambda x: 0.0), np.zeros(2)))


def wrapped(y, predicted):
    return (y - predicted + np.pi) % (2 * np.pi) - np.pi


# Each prior variance is split between x₀ and the transition, which may not be singular here.
FAULTS = {
    "collapse": (GaussianModel(0, 1e8, 1, 1e-2, 1, 1), [1, 3], 2.005, 0.5025),
    "integers": (GaussianModel(*np.int32([0, 1, 1, 1, 1, 1])), [3], 2, 2 / 3),
    "partial gap": (
        GaussianModel(0, 0.5, 1, 0.5, lambda x, _: jnp.array([x + 5, x]), [[1, 0.5], [0.5, 1]]),
        [[NAN, 2]],
        1,
        0.5,
    ),
    "inputs": (GaussianModel(0, 1, lambda x, u: u * x, 1, 1, 1), ([2, 3], [NAN, 47]), 46, 46 / 47),
    "angles": (
        GaussianModel(3.1, 0.005, 1, 0.005, 1, 0.01, residual=wrapped),
        [-3.1],
        np.pi,
        0.005,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_faults_of_other_libraries(name):
    model, data, mean, variance = FAULTS[name]
    algo = jfilt.fixed_lag_smoother(model, lag=2)
    state, _ = jfilt.run(algo, algo.init(), data)
    close((state.estimate, state.std**2), (mean, variance), 1e-4)
    if name == "inputs":
        close(state.window, [6, 15, 46], 1e-5)


@pytest.mark.slow
def test_memory_does_not_grow_and_float32_keeps_up():
    model, ys = GaussianModel(0.0, 1, 1, 1, 1, 1), np.random.default_rng(0).normal(size=10_000)
    algo = jfilt.fixed_lag_smoother(model, lag=5)
    start, expected = algo.init(), exact(model, ys)
    state, _ = jfilt.run(algo, start, ys)
    assert [a.shape for a in jax.tree.leaves(state)] == [a.shape for a in jax.tree.leaves(start)]
    close((state.window, state.log_evidence), (smoothed(expected)[0][-6:, 0], expected.llf), 1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="transition_cov must not be singular"):
        jfilt.fixed_lag_smoother(GaussianModel(0, 1, 1, 0, 1, 1), lag=1)
    with pytest.raises(ValueError, match="observation_cov must not be singular"):
        jfilt.fixed_lag_smoother(GaussianModel(0, 1, 1, 1, [[1], [1]], [1, 0]), lag=1)
    with pytest.raises(ValueError, match="boundary must be one of"):
        jfilt.newton_online(robust, lag=1, boundary="free")
    algo = jfilt.newton_online(robust, lag=1, datum_size=1)
    with pytest.raises(ValueError, match="x0 must be a vector"):
        algo.init(0.0, half_square)
    with pytest.raises(ValueError, match="Pass datum_size=2"):
        algo.step(algo.init([0, 0], half_square), [1.0, 1.0])
    with pytest.raises(TypeError, match="a streaming solver's"):
        jfilt.fixed_lag(jfilt.kalman_filter(MODEL), jfilt.kalman_filter(MODEL).init(), YS)
