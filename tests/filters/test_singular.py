"""Zero and singular covariances, redundant sensors and odd units: values and derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jfilt
from jfilt import GaussianModel
from tests.filters import dense
from tests.helpers import close

STEPS, SIZE = 4, 3
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=40, phases=[Phase.generate]
)
both = pytest.mark.parametrize("make", [jfilt.kalman_filter, jfilt.unscented_filter])


def waves(count):
    return np.sin(np.arange(1.0, count + 1))


def evidence(model, ys, make=jfilt.kalman_filter):
    algo = make(model)
    return jfilt.run(algo, algo.init(), ys)[0].log_evidence


def as_function(matrix):
    return lambda x, _: jnp.asarray(matrix, x.dtype) @ x


def drawn(seed, still):
    """Factors of low rank with small whole entries, a sensor that may repeat another, and data."""
    rng = np.random.default_rng(seed)

    def factor(size):
        return rng.integers(-2, 3, (size, size)) * (np.arange(size) < rng.integers(size + 1)) * 1.0

    view = rng.integers(-2, 3, (2, SIZE)) * 1.0
    view[1] = 3 * view[0] if rng.random() < 0.4 else view[1]
    transition = np.eye(SIZE) if still else rng.integers(-2, 3, (SIZE, SIZE)) / 2
    parts = rng.normal(size=SIZE), factor(SIZE), transition, factor(SIZE), view, factor(2)
    x, ys = parts[0] + parts[1] @ rng.normal(size=SIZE), []
    for _ in range(STEPS):
        x = transition @ x + parts[3] @ rng.normal(size=SIZE)
        ys.append(view @ x + parts[5] @ rng.normal(size=2))
    return parts, np.where(rng.random((STEPS, 2)) < 0.2, np.nan, ys)


def matrices(parts, theta):
    """θ scales each covariance, and keeps every rank and every exact relation."""
    mean, first, transition, process, view, noise = parts
    cov, process, noise = (t * a @ a.T for t, a in zip(theta, (first, process, noise), strict=True))
    return mean, cov, transition, process, view, noise


def by_filter(make, functions, mean, cov, transition, process, view, noise, ys):
    maps = (as_function(transition), as_function(view)) if functions else (transition, view)
    algo = make(GaussianModel(mean, cov, maps[0], process, maps[1], noise))
    return jfilt.run(algo, algo.init(), ys)[0]


def by_optimizer(make, mean, cov, _, process, view, noise, ys):
    algo = make(noise_var=noise, process_var=process)
    return jfilt.run(algo, algo.init(mean, cov), (jnp.tile(view, (STEPS, 1, 1)), ys))[0]


def product(theta, x):
    return x @ theta


METHODS = {
    "kalman": functools.partial(by_filter, jfilt.kalman_filter, False),
    "extended": functools.partial(by_filter, jfilt.kalman_filter, True),
    "unscented": functools.partial(by_filter, jfilt.unscented_filter, True),
    "kf_ipm": functools.partial(by_optimizer, jfilt.kf_ipm),
    "ekf_ipm": functools.partial(by_optimizer, functools.partial(jfilt.ekf_ipm, product)),
    "ukf_ipm": functools.partial(by_optimizer, functools.partial(jfilt.ukf_ipm, product)),
}


def in_units(units, y_units, mean, cov, transition, process, view, noise, ys):
    square, y_square = jnp.outer(units, units), jnp.outer(y_units, y_units)
    transition, view = (
        transition * jnp.outer(units, 1 / units),
        view * jnp.outer(y_units, 1 / units),
    )
    ys = ys * y_units[None, :]
    return mean * units, cov * square, transition, process * square, view, noise * y_square, ys


def summary(mean, cov, log_evidence):
    return jnp.stack([log_evidence, jnp.sum(mean), jnp.sum(cov)])


def with_derivatives(function):
    return (
        function(jnp.ones(3)),
        jax.jacrev(function)(jnp.ones(3)),
        jax.hessian(function)(jnp.ones(3)),
    )


@functools.partial(jax.jit, static_argnums=0)
def ours(name, parts, ys, units, y_units):
    def function(theta):
        end = METHODS[name](*in_units(units, y_units, *matrices(parts, theta), ys))
        found = summary(end.estimate / units, end.cov / jnp.outer(units, units), end.log_evidence)
        return found + jnp.where(end.status == 0, 0, jnp.nan)

    return with_derivatives(function)


@jax.jit
def written_out(parts, ys, kept):
    """`kept` is a mask, and the other readings are cut loose as independent ones that are 0."""

    def function(theta):
        mean, cov, view, noise = dense.joint(*matrices(parts, theta), STEPS)
        noise = jnp.where(jnp.outer(kept, kept), noise, jnp.eye(len(kept)) / (2 * np.pi))
        given = view * kept[:, None], noise, jnp.where(kept, ys.ravel(), 0), np.arange(len(kept))
        mean, cov, log_evidence = dense.posterior(mean, cov, *given)
        return summary(mean[-SIZE:], cov[-SIZE:, -SIZE:], log_evidence)

    return with_derivatives(function)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@seeded
@given(st.integers(0, 2**16), st.lists(st.integers(-30, 30), min_size=4, max_size=4))
@jax.enable_x64()
def test_values_gradients_and_hessians_equal_the_joint_gaussian(name, seed, exponents):
    (parts, ys), units = drawn(seed, "ipm" in name), 10.0 ** np.array(exponents)
    kept = dense.informative(*dense.joint(*matrices(parts, np.ones(3)), STEPS), ys)
    expected = written_out(parts, ys, np.isin(np.arange(ys.size), kept))
    value, *slopes = ours(name, parts, ys, units[:SIZE], np.full(2, units[-1]))
    value = value.at[0].add(len(kept) * np.log(units[-1]))
    for found, wanted in zip((value, *slopes), expected, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-6, 1e-6)


@pytest.mark.slow
@seeded
@given(st.integers(0, 2**16))
@jax.enable_x64()
def test_smoothed_covariances_equal_the_joint_gaussian(seed):
    parts, ys = drawn(seed, still=False)
    given = matrices(parts, np.ones(3))
    whole = dense.joint(*given, STEPS)
    mean, cov, _ = dense.posterior(*whole, ys, dense.informative(*whole, ys))
    algo, blocks = jfilt.kalman_filter(GaussianModel(*given)), cov.reshape((STEPS + 1, SIZE) * 2)
    found, frames = jfilt.smooth(algo, algo.init(), ys, cov=True), np.arange(STEPS + 1)
    np.testing.assert_allclose(found.estimate.ravel(), mean, 1e-7, 1e-7)
    np.testing.assert_allclose(found.cov, blocks[frames, :, frames], 1e-7, 1e-7)
    np.testing.assert_allclose(found.lag_cov, blocks[frames[1:], :, frames[:-1]], 1e-7, 1e-7)


def test_gradient_with_no_observation_noise(x64):
    def trend(q):
        return evidence(GaussianModel([0, 0], 1, [[1, 1], [0, 1]], [1, q], [1, 0], 0), [1, 2, 4])

    close(jax.jit(jax.grad(trend))(0.5), -0.140263, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kalman", "kf_ipm"])
def test_derivatives_at_variances_that_are_zero(name, x64):
    ys, view = waves(2 * STEPS).reshape(-1, 2), np.array([[1.0, 0, 1], [0, 1, 1]])

    def given(theta):
        cov, process = jnp.diag(jnp.array([1, theta[0], 1])), jnp.diag(jnp.array([1, 1, theta[1]]))
        return np.zeros(SIZE), cov, np.eye(SIZE), process, view, jnp.diag(jnp.array([theta[2], 1]))

    def expected(theta):
        return dense.posterior(*dense.joint(*given(theta - 1), STEPS), ys, np.arange(ys.size))[2]

    found = jax.jit(
        lambda: with_derivatives(lambda t: METHODS[name](*given(t - 1), ys).log_evidence)
    )
    close(found(), jax.jit(lambda: with_derivatives(expected))(), 1e-9)


def test_gradient_from_a_steady_variance(x64):
    steady, ys = (np.sqrt(1e-8 + 4e-4) - 1e-4) / 2, waves(320) + np.arange(320) / 100
    slope = jax.jit(jax.grad(lambda r: evidence(GaussianModel(0, steady, 1, 1e-4, 1, r), ys)))
    close(slope(1.0), -56.10, 1e-4)


@pytest.mark.slow
def test_hessians(x64):
    def turning(theta):
        matrix = jnp.array([[theta[0], 0.5], [-0.3, 0.8]])
        return evidence(
            GaussianModel([0, 0], 1, as_function(matrix), theta[1], [1, 0], 1), waves(192)
        )

    def autoregression(theta):
        companion = jnp.array([theta, [1, 0]])
        return evidence(GaussianModel([0, 0], 1, companion, [1, 0], [1, 0], 0), waves(10))

    found = jax.jit(jax.hessian(turning))(np.array([0.9, 0.1]))
    close((found[0, 1], found[1, 0]), (-95.9315, -95.9315), 1e-6)
    found = jax.jit(jax.hessian(autoregression))(np.array([0.5, 0.2]))
    close(found, np.array([[-5.268, -2.800], [-2.800, -5.815]]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.asarray, as_function])
def test_unscented_gradient_at_a_singular_covariance(wrap, x64):
    def of(q):
        model = GaussianModel([1, 0], [0, 1], wrap(np.eye(2)), [0, q], wrap(np.ones(2)), 1)
        return evidence(model, waves(5), jfilt.unscented_filter)

    close(jax.jit(jax.grad(of))(0.5), -0.5895, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kf_ipm", "ekf_ipm", "ukf_ipm", "kalman", "unscented"])
@pytest.mark.parametrize("broken", ["x", "y"])
def test_work_that_is_thrown_away_stays_out_of_the_gradient(name, broken):
    data = {"x": np.ones(40), "y": waves(40)}
    data[broken][7] = np.inf if broken == "y" else np.nan

    def of(noise_var):
        if "ipm" in name:
            predict = () if name == "kf_ipm" else (jnp.multiply,)
            algo = getattr(jfilt, name)(*predict, noise_var=noise_var)
            start = algo.init(0.0)
        else:
            algo = getattr(jfilt, f"{name}_filter")(
                GaussianModel(0, 1, 1, 0, jnp.multiply, noise_var)
            )
            start = algo.init()
        return jfilt.run(algo, start, (data["x"], data["y"]))[0].log_evidence

    close(jax.jit(jax.grad(of))(1.0), -9.294, 1e-4)


def test_a_huge_prior_in_the_smoother():
    times = np.arange(21.0)
    ys = 3 + 0.5 * times[1:] + 0.1 * waves(20)
    algo = jfilt.kalman_filter(GaussianModel([0, 0], 1e14, [[1, 1], [0, 1]], 0, [1, 0], 1))
    line, cov = np.polyfit(times[1:], ys, 1, cov="unscaled")
    found = jfilt.smooth(algo, algo.init(), ys)
    close(found.estimate, np.column_stack([np.polyval(line, times), np.full(21, line[0])]), 1e-5)
    close(found.std[0], np.sqrt(np.diag(cov))[::-1], 1e-4)


@both
@pytest.mark.parametrize("wrap", [np.asarray, pytest.param(as_function, marks=pytest.mark.slow)])
def test_exact_readings_that_repeat_others(make, wrap):
    twice = GaussianModel([0, 0], 1, 0.9 * np.eye(2), 1, wrap([[1, 1], [3, 3]]), 0)
    close(evidence(twice, np.outer(waves(300), [1, 3]), make), -411.30, 2e-5)
    again = GaussianModel([0, 0], 1, np.eye(2), 0, wrap([1, 1]), 0)
    close(evidence(again, np.zeros(500), make), -1.2655, 1e-4)


def test_exact_readings_that_repeat_others_in_the_guided_filter():
    twice = GaussianModel([0, 0], 1, 0.9 * np.eye(2), 1, [[1, 1], [3, 3]], 0)
    algo = jfilt.guided_filter(twice, "optimal", num_particles=40_000)
    end, _ = jfilt.run(algo, algo.init(jax.random.key(0)), np.outer(waves(5), [1, 3]))
    # Only the first step has Monte Carlo error, of weights whose spread is below their mean.
    assert abs(end.log_evidence + 7.057) < 4 / np.sqrt(40_000)


def test_an_exact_reading_far_from_the_prior_may_repeat():
    level, optimizer = (
        jfilt.kalman_filter(GaussianModel(1000, 1e4, 1, 0, 1, 0)),
        jfilt.kf_ipm(noise_var=0),
    )
    for algo, start in [(level, level.init()), (optimizer, optimizer.init(1000, 1e4))]:
        close(jfilt.run(algo, start, (np.ones(5), np.full(5, 0.001)))[0].estimate, 0.001, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("pull", "echo"), [(0.6, 0.4), (-0.3, 0.9), (0.9, -0.1)])
def test_smoothing_an_arma_model_does_not_magnify_rounding(pull, echo, x64):
    ys, push = np.where(np.isin(np.arange(400), [10, 100]), np.nan, waves(400)), [1, echo]
    peer = SARIMAX(ys, order=(1, 0, 1), tolerance=0).smooth([pull, echo, 1.0])
    model = GaussianModel(
        [0, 0], "stationary", [[pull, 1], [0, 0]], np.outer(push, push), [1, 0], 0
    )
    algo = jfilt.kalman_filter(model)
    found = jfilt.smooth(algo, algo.init(), ys, cov=True)
    # What is left out as rounding is worth about the root of it.
    close(found.estimate[1:], peer.smoothed_state.T, 16 * np.finfo(float).eps ** 0.5)
    close(found.cov[1:], peer.smoothed_state_cov.transpose(2, 0, 1), 1e-8)
