import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jfilt
from bench.cases import silverbox
from jfilt import regularizers
from tests import oracles
from tests.helpers import close, linear_data, loop, needs_data, rows

A = np.array([[1.0, -1.0, 0.0], [0.0, 0.5, 0.5]])


def linear(theta, x):
    return x @ theta


def test_explicit_scheme_is_equations_15_to_18(x64):
    xs, ys = linear_data(50, 3)
    algo = jfilt.pipg(linear, regularizers.ridge(A=A), noise_var=2.0, scheme="explicit")
    state, _ = jfilt.run(algo, algo.init(np.ones(3)), (xs, ys))
    theta, cov = np.ones(3), np.eye(3)
    for x, y in zip(xs, ys, strict=True):
        m = np.eye(3) - 0.5 * cov @ A.T @ A
        theta, cov = m @ theta, m @ cov @ m.T
        theta = theta + cov @ x * (y - x @ theta) / (2 + x @ cov @ x)
        cov = cov - np.outer(cov @ x, cov @ x) / (2 + x @ cov @ x)
    close((state.estimate, state.cov), (theta, cov), 1e-9)


@pytest.mark.parametrize("period", [1, 4])
def test_explicit_scheme_is_equations_22_to_25(x64, period):
    xs, ys = linear_data(50, 3)
    algo = jfilt.pipg(
        lambda theta, x: jax.nn.sigmoid(x @ theta),
        regularizers.smoothed_l1(1e-3, 0.1),
        process_var=1e-4,
        scheme="explicit",
        regularize_every=period,
    )
    state, _ = jfilt.run(algo, algo.init(np.zeros(3)), (xs, ys))
    theta, cov = np.zeros(3), np.eye(3)
    for k, (x, y) in enumerate(zip(xs, ys, strict=True), start=1):
        if k % period == 0:
            theta, cov = oracles.explicit_penalty(
                theta, cov, lambda t: 0.1 * t / np.sqrt(1 + 100 * t**2), period
            )
        theta, cov = oracles.extended_update(
            theta, cov + 1e-4 * np.eye(3), lambda t, x=x: 1 / (1 + np.exp(-x @ t)), y, 1
        )
    close((state.estimate, state.cov), (theta, cov), 1e-9)


@pytest.mark.parametrize(
    ("count", "period", "batch_size"), [(1300, None, None), (20, 100, None), (200, 40, 25)]
)
def test_implicit_ridge_is_batch_ridge_regression(x64, count, period, batch_size):
    xs, ys = linear_data(count, 3)
    ys[::9] = np.nan
    algo = jfilt.pipg(linear, regularizers.ridge(0.7, A), noise_var=2.0, regularize_every=period)
    state, _ = jfilt.run(algo, algo.init(np.ones(3), 5.0), (xs, ys), batch_size=batch_size)
    xs, ys = rows((xs, ys), ~np.isnan(ys))
    cov = np.linalg.inv(np.eye(3) / 5 + (xs.T @ xs + len(ys) * 0.7 * A.T @ A) / 2)
    close((state.estimate, state.cov), (cov @ (1 / 5 + xs.T @ ys / 2), cov), 1e-9)


def test_fast_path_equals_step_in_a_loop_from_any_phase(x64):
    xs, ys = linear_data(1400, 3)
    ys[::9] = np.nan
    algo = jfilt.pipg(linear, regularizers.smoothed_l1(0.01, 0.1))
    state = start = algo.init(np.zeros(3))
    for half in (slice(700), slice(700, None)):
        state, _ = jfilt.run(algo, state, rows((xs, ys), half))
    expected = loop(algo, start, (xs, ys))
    close(
        state.replace(evidence=state.log_evidence),
        expected.replace(evidence=expected.log_evidence),
        1e-10,
    )


def test_negative_curvature_is_clipped(x64):
    hessian = np.array([[1.0, 3.0], [3.0, 1.0]])  # eigenvalues 4 and -2

    def estimate(scale):
        algo = jfilt.pipg(linear, lambda theta: scale * theta @ hessian @ theta / 2)
        return algo.step(algo.init([1.0, 0.0]), ([0.0, 0.0], 0.0)).estimate

    def expected(scale):
        clipped = np.full((2, 2), 2.0) * scale
        return [1, 0] - np.linalg.solve(np.eye(2) + clipped, scale * hessian[0])

    value, slope = jax.jit(lambda: jax.jvp(estimate, (1.0,), (1.0,)))()
    close((value, slope), (expected(1.0), expected(1 + 1e-30j).imag / 1e-30), 1e-9)


def test_an_overshooting_explicit_step_is_flagged_and_the_datum_kept():
    def after_one(cov):
        algo = jfilt.pipg(jnp.multiply, regularizers.ridge(), scheme="explicit")
        return algo.step(algo.init(1.0, cov), (1.0, 5.0))

    states = jax.vmap(after_one)(jnp.array([1.9, 3.0]))
    assert states.status.tolist() == [0, jfilt.Status.UNSTABLE]
    close((states.estimate[1], states.cov[1, 0, 0]), (4.0, 0.75), 1e-6)
    with pytest.raises(jfilt.NumericalError, match=r"member \[1\].*scheme='implicit'"):
        jfilt.check(states)


def test_a_regularizer_without_derivatives_is_flagged_and_the_datum_kept():
    algo = jfilt.pipg(jnp.multiply, jnp.sqrt)
    state = algo.step(algo.init(1.0), (1.0, -5.0))
    assert (state.status, state.failed_at) == (jfilt.Status.NONFINITE, 0)
    close(state.estimate, -2.0, 1e-6)


@needs_data
@pytest.mark.slow
def test_silverbox_in_one_pass():
    found = silverbox.identify()
    assert found["pipg"].error <= 1.05 * found["batch least squares"].error
    assert found["pipg"].terms < found["batch least squares"].terms


def test_the_implicit_step_does_not_jump_across_a_sharp_penalty():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=4000)
    ys = 0.3 * xs + rng.normal(size=4000)

    def cost(theta, strength, delta):
        return np.mean((ys - theta * xs) ** 2) / 2 + strength * np.hypot(1, theta / delta)

    def fitted(strength, delta):
        algo = jfilt.pipg(jnp.multiply, jfilt.regularizers.smoothed_l1(strength, delta))
        return jfilt.run(algo, algo.init(1.0), (xs, ys))[0]

    settings = np.array([[0.05, 0.01], [1, 0.1], [1, 0.01]])
    ends = jax.vmap(fitted)(*settings.T)
    best = [optimize.minimize_scalar(cost, (-1, 1), args=tuple(pair)).x for pair in settings]
    assert (np.abs(ends.estimate - np.array(best)) < ends.std).all()
