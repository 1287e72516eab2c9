"""Faults that users of other libraries have met, on every Gaussian optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfilt
from tests.helpers import close, loop, rows

NAN = np.nan


def _no_penalty(theta):
    return 0 * jnp.sum(theta)


MAKERS = {
    "kf": lambda predict, **options: jfilt.kf_ipm(**options),
    "ekf": jfilt.ekf_ipm,
    "iterated": lambda predict, **options: jfilt.ekf_ipm(predict, iterations=3, **options),
    "ukf": jfilt.ukf_ipm,
    "pipg": lambda predict, **options: jfilt.pipg(predict, _no_penalty, **options),
}


def among(names):
    return pytest.mark.parametrize("make", [pytest.param(MAKERS[n], id=n) for n in names.split()])


everywhere = among("kf ekf ukf pipg")


def linear(theta, x):
    return jnp.dot(x, theta)


def moments(state):
    return state.estimate, state.std**2


@among("kf ekf iterated ukf pipg")
def test_covariance_does_not_collapse(make):
    algo = make(linear)
    for cov in (1e8, 1e30):
        close(
            moments(loop(algo, algo.init(0.0, cov), (np.ones(2), np.array([1.0, 3.0])))),
            (2, 0.5),
            1e-5,
        )


@among("kf ekf ukf")
def test_an_exact_observation_leaves_a_singular_covariance(make):
    algo = make(linear, noise_var=0)
    state = algo.step(algo.init([0, 0], [[2, 1], [1, 2]]), ([1, 0], 1))
    for now in (state, algo.step(state, ([1, 0], 1))):
        close((now.estimate, now.cov, now.status), ([1, 0.5], np.diag([0, 1.5]), 0), 1e-6)
    contradicted = algo.step(state, ([1, 0], 2))
    assert contradicted.status == jfilt.Status.CONTRADICTION
    close((contradicted.estimate, contradicted.cov), (state.estimate, state.cov), 0)


@among("kf ukf")
def test_repeating_an_exact_observation_teaches_nothing(make):
    algo, datum = make(linear, noise_var=0), ([0.3, -1.7, 0.9], 1.0)
    once = algo.step(algo.init([0, 0, 0], [1, 2, 3]), datum)
    twice = algo.step(once, datum)
    close((twice.estimate, twice.cov, twice.status), (once.estimate, once.cov, 0), 1e-5)


def test_a_singular_prior_gets_no_jitter():
    algo = jfilt.kf_ipm()
    state = algo.step(algo.init([0, 0], np.outer([1, 3], [1, 3])), ([1, 0], 2))
    close((state.estimate, state.cov), ([1, 3], np.outer([1, 3], [1, 3]) / 2), 1e-6)


@everywhere
def test_the_update_sees_the_process_noise(make):
    algo = make(linear, process_var=1)
    close(moments(algo.step(algo.init(0.0), (1.0, 3.0))), (2, 2 / 3), 1e-6)


@among("kf ekf ukf")
def test_forgetting_does_not_wind_up(make):
    algo = make(linear, forgetting=0.9)
    for basis in (np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])):
        data = np.repeat(basis, [1000, 200], axis=0), np.repeat([2.0, 3.0], [1000, 200])
        state, _ = jfilt.run(algo, algo.init([0, 0]), data)
        close(basis @ state.estimate, [2, 3], 0.01)
        assert state.std.max() < 110


def test_forgetting_still_tracks_while_another_direction_is_idle():
    algo = jfilt.kf_ipm(forgetting=0.9)
    state, _ = jfilt.run(
        algo, algo.init([0, 0]), (np.ones((1100, 2)), np.repeat([2.0, 7.0], [1000, 100]))
    )
    close(state.estimate.sum(), 7, 1e-3)


@among("ekf iterated ukf pipg")
def test_a_partly_missing_observation(make):
    algo = make(lambda theta, _: jnp.array([theta + 5, theta]), noise_var=[[1, 0.5], [0.5, 1]])
    state = algo.step(algo.init(0.0), [NAN, 2])
    close((*moments(state), state.log_evidence), (1, 0.5, -2.265512), 1e-6)


@everywhere
def test_a_gap_leaves_the_gradient_finite(make):
    def evidence(noise_var):
        algo = make(linear, noise_var=noise_var)
        return jfilt.run(algo, algo.init(0.0), ([1.0, 1.0], [NAN, 2]))[0].log_evidence

    close(jax.jit(jax.grad(evidence))(1.0), 0.25, 1e-5)


@pytest.mark.parametrize(("name", "gaps"), [("ekf", 1), ("ukf", 1), ("kf", 40)])
def test_a_row_that_is_blank_in_x_too_leaves_the_gradient_finite(name, gaps):
    def evidence(noise_var):
        algo, blank = MAKERS[name](linear, noise_var=noise_var), [NAN] * gaps
        return jfilt.run(algo, algo.init(0.0), ([*blank, 1.0], [*blank, 2]))[0].log_evidence

    close(jax.jit(jax.grad(evidence))(1.0), 0.25, 1e-5)


@among("ekf ukf pipg")
def test_shapes_are_not_broadcast(make):
    algo = make(lambda theta, _: theta[:, None])
    with pytest.raises(ValueError, match=r"\(3, 1\).*\(3,\)"):
        algo.step(algo.init(np.zeros(3)), np.zeros(3))


@everywhere
def test_integers_do_not_truncate(make):
    one = np.ones((1, 1), np.int32)
    algo = make(linear, noise_var=one)
    close(moments(algo.step(algo.init(0 * one[0], one), (one, one[0]))), ([0.5], [0.5]), 1e-6)


@among("ekf ukf pipg")
def test_wider_data_neither_change_the_state_nor_recompile(make, x64):
    traces = []
    algo = make(lambda theta, x: traces.append(x.dtype) or linear(theta, x), noise_var=2)
    start, data = algo.init(np.zeros(2, np.float32), 3), (np.ones((3, 2)), np.ones(3))
    state, _ = jfilt.run(algo, start, data)
    assert set(traces) == {np.dtype(np.float32)}
    traces.clear()
    state, _ = jfilt.run(algo, state, data)
    assert not traces
    assert jax.tree.map(jax.typeof, jax.tree.leaves(state)) == jax.tree.map(
        jax.typeof, jax.tree.leaves(start)
    )


def test_inputs_meet_their_own_observations():
    algo = jfilt.kf_ipm()
    close(jfilt.run(algo, algo.init(0.0), ([2, 3], [NAN, 10]))[0].estimate, 3, 1e-6)


@pytest.mark.parametrize("process_var", [0.0, 1e-30], ids=["swept", "stepped"])
def test_long_sums_do_not_drift(process_var):
    algo, data = jfilt.kf_ipm(process_var=process_var), (np.zeros(10**6), np.full(10**6, 0.5))
    state, _ = jfilt.run(algo, algo.init(0.0), data)
    close(state.log_evidence, -(10**6) * (0.25 + np.log(2 * np.pi)) / 2, 1e-6)
    assert state.count == 10**6
    full = algo.step(state.replace(count=jnp.int32(2**31 - 1)), rows(data, 0))
    assert full.count == 2**31 - 1


@among("kf ukf")
def test_a_batch_does_not_use_normal_equations_where_they_fail(make):
    xs, ys = np.zeros((8, 3)), np.full(8, NAN)
    xs[:2], ys[:2] = [[-1, 1, 0], [0, -1, 1]], 1
    algo = make(linear, noise_var=1e-4)
    state = algo.step(algo.init([0, 0, 0], [1e4, 1e12, 1e12]), jfilt.Batch((xs, ys)))
    close((state.estimate, state.std), ([0, 1, 2], [100, 100, 100]), 1e-3)


def test_memory_does_not_grow_with_the_square_of_a_batch():
    for algo in (jfilt.kf_ipm(), jfilt.ukf_ipm(linear)):
        batch = jfilt.Batch((np.ones((20_000, 2)), np.ones(20_000)))
        assert "20000,20000" not in str(jax.make_jaxpr(algo.step)(algo.init([0, 0]), batch))
