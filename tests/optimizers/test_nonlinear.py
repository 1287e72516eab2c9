"""`ekf_ipm` and `ukf_ipm`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jfilt
from bench.cases import sigmoid
from tests import oracles
from tests.helpers import close, linear_data, loop, rows


def bent(theta, x):
    return jnp.tanh(x @ theta)


def test_fast_path_equals_step_in_a_loop(x64):
    xs, ys = linear_data(700, 4)
    ys = np.tanh(ys)
    ys[::7], xs[7], xs[400, 0], ys[401] = np.nan, np.nan, np.nan, np.inf
    algo = jfilt.ekf_ipm(bent, noise_var=0.2)
    start = algo.init(np.zeros(4), cov=50.0)
    with pytest.warns(RuntimeWarning, match="data index 400"):
        state, _ = jfilt.run(algo, start, (xs, ys))
    expected = loop(algo, start, (xs, ys))
    close(
        state.replace(evidence=state.log_evidence),
        expected.replace(evidence=expected.log_evidence),
        1e-11,
    )


@pytest.mark.slow
def test_fast_path_under_jit_vmap_and_grad(x64):
    xs, ys = linear_data(300, 2)

    def evidence(noise_var):
        algo = jfilt.ekf_ipm(lambda theta, x: x @ theta, noise_var=noise_var)
        return jfilt.run(algo, algo.init(np.zeros(2)), (xs, ys))[0].log_evidence

    noise_vars = np.array([0.01, 2.0])
    _, slopes = jax.jit(jax.vmap(jax.value_and_grad(evidence)))(noise_vars)
    for noise_var, slope in zip(noise_vars, slopes, strict=True):
        precision = np.linalg.inv(xs @ xs.T + noise_var * np.eye(300))
        close(slope, (np.sum((precision @ ys) ** 2) - np.trace(precision)) / 2, 1e-8)


def test_iterations_reach_the_mode_and_count_the_batch_once(x64):
    xs, ys = linear_data(20, 2)
    ys = np.tanh(ys / 2)
    algo = jfilt.ekf_ipm(bent, noise_var=0.25, iterations=40)
    state = algo.step(algo.init([0.5, 0.5]), jfilt.Batch((xs, ys)))

    def residuals(theta):
        return np.r_[(np.tanh(xs @ theta) - ys) / 0.5, theta - 0.5]

    mode = optimize.least_squares(residuals, [0.5, 0.5], "cs", xtol=1e-15, ftol=None, gtol=None)
    close((state.estimate, state.cov), (mode.x, np.linalg.inv(mode.jac.T @ mode.jac)), 1e-7)


@pytest.mark.parametrize("scaling", [(0.1, 2.0, 0.0), (1.0, 0.0, 0.0), (0.8, 1.0, -1.0)])
def test_unscented_batch_equals_the_textbook_update(x64, scaling):
    scaling = dict(zip(("alpha", "beta", "kappa"), scaling, strict=True))
    (xs, ys), mean, cov = linear_data(9, 3), np.array([0.3, -0.2, 0.1]), 0.1 + 0.2 * np.eye(3)
    algo = jfilt.ukf_ipm(bent, **scaling)
    state = algo.step(algo.init(mean, cov), jfilt.Batch((xs, ys)))
    expected = oracles.unscented_update(
        mean, cov, lambda t: np.tanh(xs @ t), ys, np.eye(9), **scaling
    )
    close((state.estimate, state.cov), expected, 1e-9)


def test_sigma_points_with_negative_variance_are_refused():
    algo = jfilt.ukf_ipm(bent, alpha=1.0, beta=0.0, kappa=-1.0)
    with pytest.raises(ValueError, match="kappa must"):
        algo.step(algo.init([0, 0]), ([1, 1], 0.5))


def test_integer_inputs_stay_integers_and_outputs_may_outnumber_parameters():
    algo = jfilt.ekf_ipm(lambda means, group: jnp.full(4, means[group]))
    state, _ = jfilt.run(algo, algo.init([0, 0]), ([1, 1], [[9] * 4] * 2))
    close(state.estimate, [0, 8], 1e-6)


def test_a_datum_may_be_a_bare_observation():
    algo = jfilt.ekf_ipm(lambda level, _: level)
    close(jfilt.run(algo, algo.init(0), np.full(99, 1.0))[0].estimate, 0.99, 1e-6)


@pytest.mark.slow
def test_filters_settle_on_a_sigmoid_where_the_proximal_method_keeps_moving():
    excess = {name: sigmoid.late_excess(name, 2, 0.1, runs=5) for name in sigmoid.METHODS}
    # An efficient estimate from k data has an excess cost near d/k, here 0.001.
    assert excess["ekf_ipm"].max() < 0.01
    assert excess["ukf_ipm"].max() < 0.01
    assert excess["ipm"].max(axis=1).min() > 0.1


def test_one_broken_row_does_not_cost_its_batch():
    xs, ys = linear_data(16, 2)
    good = np.arange(16) != 5
    xs = -np.abs(xs)
    xs[5] = 1, 2  # where the root is finite and its slope is not
    algo = jfilt.ekf_ipm(lambda theta, x: jnp.sqrt(jnp.sum(theta - x)))
    start = algo.init([1.0, 2.0])
    state = algo.step(start, jfilt.Batch((xs, ys)))
    expected = algo.step(start, jfilt.Batch(rows((xs, ys), good)))
    close((state.estimate, state.cov), (expected.estimate, expected.cov), 1e-5)
    assert (state.status, state.failed_at, state.count) == (jfilt.Status.NONFINITE, 5, 16)
