"""`ipm`, and `from_optax` as its baseline."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jfilt
from tests import oracles
from tests.helpers import close, linear_data, rows, squared_error

METRIC = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 0.5]])


@pytest.mark.parametrize(("step_size", "strength"), [(0.3, 0.4), (1e8, 0.0)])
def test_least_squares_has_the_closed_form(x64, step_size, strength):
    xs, ys = linear_data(30, 3)
    ridge = jfilt.regularizers.ridge(strength) if strength else None
    algo = jfilt.ipm(squared_error, step_size=step_size, metric=METRIC, regularizer=ridge)
    state, _ = jfilt.run(algo, algo.init(np.ones(3)), (xs, ys))
    theta = np.ones(3)
    for x, y in zip(xs, ys, strict=True):
        theta = theta - step_size * METRIC @ (strength * theta)
        theta = theta + METRIC @ x * (y - x @ theta) / (1 / step_size + x @ METRIC @ x)
    close(state.estimate, theta, 1e-11)


def test_a_large_model_forms_no_matrix():
    x = np.ones(500_000, np.float32)
    algo = jfilt.ipm(squared_error)
    close(algo.step(algo.init(0 * x), (x, 500_001.0)).estimate, x, 1e-4)


def test_a_batch_of_logistic_losses_with_a_missing_and_a_broken_row(x64):
    xs, ys = linear_data(12, 3)
    ys, good = np.sign(ys), np.arange(12) > 1
    algo = jfilt.ipm(lambda t, d: jnp.logaddexp(0, -d[1] * (d[0] @ t)), step_size=5.0)
    expected = oracles.prox(
        lambda t: np.log(1 + np.exp(-ys * (xs @ t)))[good].sum(), np.zeros(3), 5 * np.eye(3)
    )
    ys[0], xs[1] = np.nan, np.nan
    state = algo.step(algo.init(np.zeros(3)), jfilt.Batch((xs, ys)))
    close(state.estimate, expected, 1e-9)
    assert (state.status, state.failed_at, state.count) == (jfilt.Status.NONFINITE, 1, 12)


def test_absolute_error_gives_soft_thresholding():
    algo = jfilt.ipm(lambda theta, y: jnp.abs(theta - y))
    for y, expected in [(5.0, 1.0), (0.3, 0.3), (-0.7, -0.7)]:
        state = algo.step(algo.init(0.0), y)
        close((state.estimate, state.status), (expected, 0), 1e-3)


def test_a_loss_unbounded_below_is_flagged():
    algo = jfilt.ipm(lambda theta, _: -0.51 * theta**2)
    state = algo.step(algo.init(1.0), 0.0)
    assert (state.status, state.estimate) == (jfilt.Status.NOT_CONVERGED, 1)


def test_from_optax_equals_an_optax_loop():
    data = linear_data(22, 3)
    tx, theta = optax.adam(0.1), jnp.zeros(3)
    algo = jfilt.from_optax(tx, squared_error)
    state, _ = jfilt.run(algo, algo.init(theta), data, batch_size=8)
    opt_state = tx.init(theta)
    for first in range(0, 22, 8):
        xs, ys = rows(data, slice(first, first + 8))
        updates, opt_state = tx.update(xs.T @ (xs @ theta - ys) / len(ys), opt_state)
        theta += updates
    close((state.estimate, state.count), (theta, 22), 1e-5)


def test_from_optax_serves_a_line_search():
    xs, ys = linear_data(30, 3)
    algo = jfilt.from_optax(optax.lbfgs(), squared_error)
    state, _ = jfilt.iterate(algo, algo.init(np.zeros(3)), jfilt.Batch((xs, ys)), 10)
    close(state.estimate, np.linalg.lstsq(xs, ys)[0], 1e-3)


def test_divergent_sgd_keeps_a_finite_estimate():
    algo = jfilt.from_optax(optax.sgd(10.0), lambda theta, _: theta**2)
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        state, _ = jfilt.iterate(algo, algo.init(1.0), None, 100)
    assert np.isfinite(state.estimate)
