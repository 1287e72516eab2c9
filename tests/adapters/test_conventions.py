"""The adapters among optax's wrappers, in half precision, serialised and donated."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jfilt
from tests.adapters.test_optax import ADAPTERS, DATA, KEY, OPTIMIZERS, POSTERIOR, downhill, train
from tests.helpers import close, loop, rows, squared_error

adapters = pytest.mark.parametrize("name", ADAPTERS)


@adapters
@pytest.mark.parametrize("dtype", [jnp.bfloat16, pytest.param(jnp.float16, marks=pytest.mark.slow)])
def test_half_precision_parameters_reach_the_answer(name, dtype):
    data, tx = (np.ones((1000, 1)), np.full(1000, 10.0)), optax.apply_if_finite(ADAPTERS[name](), 3)
    params, _ = train(tx, jnp.zeros(1, dtype), data)
    assert params.dtype == dtype
    close(params, [1e4 / 1001], float(jnp.finfo(dtype).eps))


@adapters
def test_tree_map_params_finds_the_parameters(name):
    tx, params = ADAPTERS[name](), {"a": jnp.ones(2), "b": jnp.ones(())}
    state = tx.init(params)
    doubled = optax.tree_map_params(tx, lambda p: 2 * p, state, transform_non_params=jnp.copy)
    belief = doubled.belief if name == "as_optax" else doubled[0].belief
    close((belief.estimate, belief.cov), (optax.tree.scale(2, params), np.eye(3)), 0)


@adapters
def test_a_group_may_be_empty(name):
    tx = optax.partition({"ours": ADAPTERS[name](), "sgd": optax.sgd(0.1)}, "sgd")
    close(train(tx, jnp.zeros(3), DATA)[0], train(optax.sgd(0.1), jnp.zeros(3), DATA)[0], 1e-6)


def test_inject_hyperparams_with_init_under_jit():
    tx = optax.chain(optax.inject_hyperparams(jfilt.scale_by_kalman)(rank=3), optax.scale(-1))
    close(jax.jit(lambda: train(tx, jnp.zeros(3), DATA)[0])(), POSTERIOR, 1e-5)
    tx = optax.inject_hyperparams(jfilt.as_optax)(jfilt.kf_ipm(), cov=1.0)
    close(jax.jit(tx.init)(jnp.zeros(3)).inner_state.belief.cov, np.eye(3), 0)


@pytest.mark.parametrize("name", [*ADAPTERS, "particles"])
def test_flax_serialises_the_state(name):
    tx = ADAPTERS[name]() if name in ADAPTERS else jfilt.as_optax(OPTIMIZERS["ks_pfso"], key=KEY)
    state = tx.init(jnp.arange(3.0))
    back = flax.serialization.from_bytes(tx.init(jnp.zeros(3)), flax.serialization.to_bytes(state))
    assert jax.tree.all(jax.tree.map(lambda a, b: (a == b).all(), back, state))


@adapters
def test_parameters_and_state_can_be_donated(name):
    tx, params = ADAPTERS[name](), jnp.zeros(3)

    def step(params, state, datum):
        value, grads = jax.value_and_grad(squared_error)(params, datum)
        updates, state = tx.update(grads, state, params, data=datum, value=value)
        return optax.apply_updates(params, updates), state

    state, donating = tx.init(params), jax.jit(step, donate_argnums=(0, 1))
    for index in range(20):
        params, state = donating(params, state, rows(DATA, index))
    close(params, POSTERIOR, 1e-5)


def plain_loop(tx, batches, needs_value):
    def step(now, batch):
        def loss(params):
            return jnp.mean(jax.vmap(squared_error, (None, 0))(params, batch))

        value, grads = jax.value_and_grad(loss)(now[0])
        updates, state = tx.update(grads, now[1], now[0], **{"value": value} if needs_value else {})
        return (optax.apply_updates(now[0], updates), state), None

    return jax.lax.scan(step, (jnp.zeros(3), tx.init(jnp.zeros(3))), batches)[0][0]


@pytest.mark.parametrize(
    ("tx", "needs_value"),
    [(downhill(rank=None), False), (optax.polyak_sgd(), True), (optax.contrib.momo(), True)],
)
def test_from_optax_gives_what_a_plain_loop_gives(tx, needs_value):
    algo, batches = jfilt.from_optax(tx, squared_error), rows(DATA, np.arange(20).reshape(5, 4))
    state, _ = jfilt.run(algo, algo.init(jnp.zeros(3)), DATA, batch_size=4)
    close((state.estimate, state.count), (plain_loop(tx, batches, needs_value), 20), 1e-5)


@pytest.mark.filterwarnings("ignore:The first failure")
def test_from_optax_runs_as_it_steps_through_gaps_and_failures():
    algo = jfilt.from_optax(optax.adam(0.1), lambda *args: jnp.nan_to_num(squared_error(*args)))
    for value in (0.0, np.nan, 1e30):
        data, start = (DATA[0], np.where(np.arange(20) == 7, value, DATA[1])), algo.init([0, 0, 0])
        close(jfilt.run(algo, start, data)[0], loop(algo, start, data), 1e-5)
