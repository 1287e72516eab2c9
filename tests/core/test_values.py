"""Algorithms and models as values: nothing compiles twice, and nothing is stale."""

import dataclasses
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfilt
from jfilt.core.running import compiled
from tests.helpers import close, compilations

GAIN = {"value": 1.0}
YS = np.sin(np.arange(50.0))


def read_gain(theta, _):
    return GAIN["value"] * theta


def posterior_mean(gain, y=3.0):
    return gain * y / (1 + gain**2)


@jax.custom_jvp
def with_rule(theta):
    return theta


with_rule.defjvp(lambda primals, tangents: (primals[0], GAIN["value"] * tangents[0]))


def test_a_variable_that_changes_is_read_anew(monkeypatch):
    weights = np.ones(1)
    model = jfilt.GaussianModel(0, 1, 1, 0, read_gain, 1)
    in_place = jfilt.GaussianModel(0, 1, 1, 0, weights, 1)
    stepper = jax.jit(lambda algo, state: algo.step(state, 3.0))
    for gain in (1.0, 10.0):
        monkeypatch.setitem(GAIN, "value", gain)
        weights[0] = gain
        for algo in (jfilt.kalman_filter(model), jfilt.kalman_filter(in_place)):
            close(algo.step(algo.init(), 3.0).estimate, posterior_mean(gain), 1e-6)
        for predict in (
            read_gain,
            lambda theta, _: (weights * theta[None])[0],
            lambda t, _: with_rule(t),
        ):
            algo = jfilt.ekf_ipm(predict)
            close(algo.step(algo.init(0.0), 3.0).estimate, posterior_mean(gain), 1e-6)
        algo = jfilt.ekf_ipm(read_gain)
        close(stepper(algo, algo.init(0.0)).estimate, posterior_mean(gain), 1e-6)


def test_a_record_is_read_anew_at_each_run(monkeypatch):
    algo = jfilt.Algorithm(lambda: 0.0, jnp.add)
    for gain in (1.0, 10.0):
        monkeypatch.setitem(GAIN, "value", gain)
        close(jfilt.run(algo, 0.0, [1.0, 2.0], record=_scaled)[1], [gain, 3 * gain], 0)


def _scaled(total):
    return GAIN["value"] * total


@pytest.mark.slow
def test_a_first_loss_is_read_anew(monkeypatch):
    def first_loss(x):
        return jnp.sum((x - GAIN["value"]) ** 2)

    for gain in (1.0, 10.0):
        monkeypatch.setitem(GAIN, "value", gain)
        algo = jfilt.newton_online(lambda before, x, _: jnp.sum((x - before) ** 2), lag=1)
        close(algo.step(algo.init([0.0], first_loss), 0.0).estimate, [gain], 1e-5)


JOBS = {
    "matrices": lambda number: jfilt.kalman_filter(
        jfilt.GaussianModel(number, 1, number, 1, 1, number)
    ),
    "closures": lambda number: jfilt.kalman_filter(
        jfilt.GaussianModel(0.0, 1, lambda x, _: number * jnp.sin(x), lambda _: number, 1, 1)
    ),
    "custom rule": lambda number: jfilt.kalman_filter(
        jfilt.GaussianModel(0.0, 1, lambda x, _: jax.nn.relu(x), number, 1, 1)
    ),
    "particles": lambda number: jfilt.bootstrap_filter(
        jfilt.problems.stochastic_volatility(sigma=number),
        num_particles=8,
        ess_threshold=number / 3,
    ),
}


@pytest.mark.parametrize(
    "name", ["matrices", *(pytest.param(n, marks=pytest.mark.slow) for n in list(JOBS)[1:])]
)
def test_new_numbers_and_lengths_compile_nothing(name):
    def job(number, length):
        algo = JOBS[name](number)
        start = algo.init(jax.random.key(0)) if name == "particles" else algo.init()
        _, path = jfilt.run(algo, start, YS[:length], record=lambda s: (s.estimate, number * s.std))
        return np.asarray(path[0])[-1], np.asarray(jfilt.smooth(algo, start, YS[:length]).estimate)

    jax.clear_caches()  # of programs that other tests compiled with other options
    job(0.5, 50)
    with compilations() as made:
        found = job(2.0, 37)
    assert made == []
    jax.clear_caches()
    close(found, job(2.0, 37), 0)


def test_models_and_algorithms_are_pytrees():
    model = jfilt.GaussianModel([0, 0], 1, [[1, 1], [0, 1]], [0, 1], [1, 0], 4)
    models = jax.tree.map(
        lambda *a: jnp.stack(a), model, dataclasses.replace(model, observation_cov=7)
    )

    def step(model):
        algo = jfilt.kalman_filter(model)
        return algo.step(algo.init(), 18.0).estimate[0]

    close(jax.jit(jax.vmap(step))(models), [6, 4], 1e-6)
    assert model.transition == [[1, 1], [0, 1]]


def test_what_the_library_makes_can_be_pickled():
    for algo in [
        jfilt.pipg(jnp.dot, jfilt.regularizers.elastic_net(1, 2, 3)),
        jfilt.nudged_filter(jfilt.problems.lorenz63(), jfilt.gradient_nudge(1), num_particles=4),
        jfilt.Algorithm(float, max),
    ]:
        copy = pickle.loads(pickle.dumps(algo))
        assert list(map(np.asarray, jax.tree.leaves(copy))) == jax.tree.leaves(algo)
        assert (copy.smoother is None) == (algo.smoother is None)


def test_replacing_a_step_gives_an_algorithm_of_ones_own():
    algo = jfilt.kf_ipm()
    twice = dataclasses.replace(algo, step=lambda s, d: algo.step(algo.step(s, d), d), sweep=None)
    close(jfilt.run(twice, twice.init(0.0), ([1.0], [3.0]))[0].estimate, 2, 1e-6)
    swept = jfilt.Algorithm(float, jnp.add, sweep=lambda total, rows, _: total + 2 * rows.sum())
    assert jfilt.run(swept, jnp.zeros(()), [1.0, 2.0])[0] == 6


@pytest.mark.slow
def test_no_cache_holds_a_tracer():
    seen = []

    def estimate(gain):
        seen.append(weakref.ref(gain))
        algo = jfilt.ekf_ipm(lambda theta, _: jax.nn.relu(gain * theta))
        return jfilt.run(algo, algo.init(1.0), [3.0], record=lambda s: gain * s.estimate)[1][0]

    with jax.checking_leaks():
        # gain (1 + gain (3 - gain) / (1 + gain²)), differentiated at 1
        close(jax.grad(estimate)(1.0), 1.5, 1e-5)
    gc.collect()
    assert [ref() for ref in seen] == [None]


def test_the_caches_are_bounded(monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_KEPT", 3)
    for power in range(2, 8):
        algo = jfilt.Algorithm(float, lambda s, y, power=power: s + y**power)
        assert jfilt.run(algo, jnp.zeros(()), [2.0])[0] == 2**power
    assert len(compiled._JITTED) == len(compiled._CALLS) == 3


def test_a_subclass_of_a_model_runs_as_the_model():
    class Level(jfilt.GaussianModel):
        def __init__(self, noise):
            super().__init__(0, 1, 1, 1, 1, noise)

    algo = jfilt.kalman_filter(Level(2))
    close(jfilt.run(algo, algo.init(), [3.0])[0].estimate, 1.5, 1e-6)
