"""A two-state Markov chain, against the forward-backward recursion."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jfilt
from tests.helpers import close, replicate, within_errors

KEY, YS = jax.random.key(0), np.array([0.1, 1.2, np.nan, 2.3, 0.4])
MOVES, MEANS = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.0, 2.0])
CHAIN = jfilt.StateSpaceModel(
    initial=lambda key: 0,
    transition=lambda key, x, u: jax.random.categorical(key, jnp.log(MOVES)[x]),
    log_likelihood=lambda y, x, u: jax.scipy.stats.norm.logpdf(y, jnp.asarray(MEANS)[x]),
    transition_log_density=lambda x, x_prev, u: jnp.log(MOVES)[x_prev, x],
    observe=lambda key, x, u: jnp.asarray(MEANS)[x] + jax.random.normal(key),
)


def exact():
    """The chance of state 1 in frames 0 to T, and the evidence."""
    steps = [MOVES * np.nan_to_num(stats.norm.pdf(y, MEANS), nan=1) for y in YS]
    forward, backward = [np.array([1.0, 0])], [np.ones(2)]
    for earlier, later in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ earlier)
        backward.insert(0, later @ backward[0])
    evidence = forward[-1].sum()
    return (np.array(forward) * backward)[:, 1] / evidence, evidence


def coin(key, x_prev, y, u):
    return jax.random.randint(key, (), 0, 2), jnp.log(0.5)


@pytest.mark.parametrize(
    ("method", "args"),
    [
        (jfilt.bootstrap_filter, ()),
        pytest.param(jfilt.auxiliary_filter, (), marks=pytest.mark.slow),
        pytest.param(jfilt.guided_filter, (coin,), marks=pytest.mark.slow),
    ],
)
def test_a_filter_finds_the_chains_mean(method, args):
    algo, (chances, evidence) = method(CHAIN, *args, num_particles=1000), exact()
    states = replicate(lambda key: jfilt.run(algo, algo.init(key), YS)[0], 30)
    assert (states.particles.dtype, states.estimate.dtype) == (np.int32, np.float32)
    within_errors(np.c_[states.estimate, np.exp(states.log_evidence)], [chances[-1], evidence])
    close(states.std**2, states.estimate * (1 - states.estimate), 1e-4)
    assert (states.quantile(0.99) == 1).all()


@pytest.mark.slow
def test_the_smoother_and_simulate():
    algo = jfilt.bootstrap_filter(CHAIN, num_particles=1000)
    found = replicate(lambda key: jfilt.smooth(algo, algo.init(key), YS).estimate, 30)
    within_errors(found[:, 1:], exact()[0][1:])
    xs, ys = replicate(lambda key: jfilt.simulate(CHAIN, key, 30), 2000)
    assert xs.dtype == np.int32
    within_errors(np.c_[xs[:, -1], ys[:, -1]], [0.25, 0.5])


@pytest.mark.parametrize(
    ("initial", "transition", "dtypes"),
    [
        (lambda key: [0, 0], lambda key, x, u: x + jax.random.normal(key), ["float32"]),
        (lambda key: 0, lambda key, x, u: x + u, ["float32"]),
        (lambda key: jnp.array([0, 0]), lambda key, x, u: x + np.eye(2) @ u, ["float32"]),
        (lambda key: 0, lambda key, x, u: jnp.eye(2, dtype=int)[x, u + 0], ["int32"]),
        (lambda key: jax.random.poisson(key, 1.0), lambda key, x, u: x + u[0], ["int32"]),
        (jax.random.bernoulli, lambda key, x, u: ~x, ["bool"]),
        (lambda key: (0, 0, 0), lambda key, x, u: (x[0], x[2], 0.5), ["int32", *["float32"] * 2]),
    ],
)
def test_integers_stay_where_the_transition_keeps_them(initial, transition, dtypes):
    model = dataclasses.replace(CHAIN, initial=initial, transition=transition)
    state = jax.eval_shape(jfilt.bootstrap_filter(model, num_particles=2).init, KEY)
    assert [leaf.dtype.name for leaf in jax.tree.leaves(state.particles)] == dtypes


@pytest.mark.slow
def test_a_nudge_moves_the_floats_of_a_mixed_state():
    model = jfilt.StateSpaceModel(
        lambda key: {"mode": 1, "level": 0.0},
        lambda key, x, u: x,
        lambda y, x, u: -((y - jnp.asarray(MEANS)[x["mode"]] - x["level"]) ** 2) / 2,
    )
    algo = jfilt.nudged_filter(model, jfilt.gradient_nudge(1.0), num_particles=4, num_nudged=4)
    close(algo.step(algo.init(KEY), 5.0).estimate, {"mode": 1, "level": 3}, 1e-6)
