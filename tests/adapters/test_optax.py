"""`as_optax` and `scale_by_kalman`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import jfilt
from tests import checkpoints
from tests.helpers import close, linear_data, rows, squared_error

KEY, DATA = jax.random.key(0), linear_data(20, 3)
PRECISION = np.eye(3) + DATA[0].T @ DATA[0]
POSTERIOR = np.linalg.solve(PRECISION, DATA[0].T @ DATA[1])


def shake(key, particles):
    return particles + 0.1 * jax.random.normal(key, particles.shape)


OPTIMIZERS = {
    "kf_ipm": jfilt.kf_ipm(),
    "ekf_ipm": jfilt.ekf_ipm(jnp.dot, rank=1),
    "ukf_ipm": jfilt.ukf_ipm(jnp.dot),
    "pipg": jfilt.pipg(jnp.dot, jfilt.regularizers.ridge(0.1)),
    "ipm": jfilt.ipm(squared_error),
    "pfso": jfilt.pfso(squared_error, shake, num_particles=50, max_stages=1),
    "ks_pfso": jfilt.ks_pfso(squared_error, num_particles=50, max_stages=1),
    "rp_pfso": jfilt.rp_pfso(squared_error, num_particles=50, max_stages=1),
    "psmco": jfilt.psmco(squared_error, num_samplers=2, num_particles=20, jitter_var=0.1),
}
ADAPTERS = {
    "as_optax": lambda noise_var=1.0: jfilt.as_optax(jfilt.ekf_ipm(jnp.dot, noise_var=noise_var)),
    "scale_by_kalman": lambda noise_var=1.0: downhill(noise_var=noise_var),
}


def downhill(**options):
    return optax.chain(jfilt.scale_by_kalman(**options), optax.scale(-1))


def train(tx, params, data, loss=squared_error):
    def step(now, datum):
        value, grads = jax.value_and_grad(loss)(now[0], datum)
        updates, state = tx.update(grads, now[1], now[0], data=datum, value=value, unknown=1)
        return (optax.apply_updates(now[0], updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), data)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_plain_loop_equals_run(name, x64):
    algo, params = OPTIMIZERS[name], jnp.ones(3)
    tx = jfilt.as_optax(algo, cov=2.0, key=KEY)
    state = tx.init(params)
    expected, _ = jfilt.run(algo, state.belief, DATA)
    for index in range(20):
        updates, state = tx.update(None, state, params, data=rows(DATA, index))
        params = optax.apply_updates(params, updates)
    close(params, expected.estimate, 1e-9)
    assert state.belief.count == 20


@pytest.mark.parametrize("name", ADAPTERS)
def test_inside_wrappers_under_scan(name):
    make = ADAPTERS[name]
    close(
        train(optax.inject_hyperparams(make)(noise_var=1.0), jnp.zeros(3), DATA)[0], POSTERIOR, 1e-5
    )
    broken = tuple(np.insert(part, 5, np.nan, axis=0) for part in DATA)
    params, state = train(optax.apply_if_finite(make(), 3), jnp.zeros(3), broken)
    close((params, state.total_notfinite), (POSTERIOR, 1), 1e-5)


def test_inject_hyperparams_on_the_factories_themselves():
    tx = optax.chain(optax.inject_hyperparams(jfilt.scale_by_kalman)(cov=1.0), optax.scale(-1))
    close(train(tx, jnp.zeros(3), DATA)[0], POSTERIOR, 1e-5)
    tx = optax.inject_hyperparams(jfilt.as_optax)(jfilt.kf_ipm(), cov=1.0)
    close(train(tx, jnp.zeros(3), DATA)[0], POSTERIOR, 1e-5)


@pytest.mark.parametrize("name", ADAPTERS)
def test_the_belief_follows_a_clipped_step(name):
    data = np.ones((2, 1)), np.array([10.0, 0.4])
    params, _ = train(optax.chain(ADAPTERS[name](), optax.clip(1.0)), jnp.zeros(1), data)
    close(params, [1 + (0.4 - 1) / 3], 1e-6)


def test_multi_steps_does_as_the_manual_says():
    (xs, ys), start = rows(DATA, slice(2)), jnp.zeros(3)
    with pytest.warns(UserWarning, match="MultiSteps drops"):
        last_only, _ = train(optax.MultiSteps(ADAPTERS["as_optax"](), 2), start, (xs, ys))
    close(last_only, xs[1] * ys[1] / (1 + xs[1] @ xs[1]), 1e-5)
    tx = optax.MultiSteps(downhill(), 2)
    state = tx.init(start)
    for gradient in xs:
        updates, state = tx.update(jnp.asarray(gradient), state, start)
    close(updates, downhill().update(xs.mean(axis=0), downhill().init(start))[0], 1e-5)


def test_a_cloud_follows_the_parameters():
    tx = jfilt.as_optax(OPTIMIZERS["ks_pfso"], cov=1e-4, key=KEY)
    start = tx.init(jnp.zeros(3))
    _, state = tx.update(None, start, jnp.full(3, 5.0), data=(np.ones(3), np.nan))
    close(state.belief.particles, start.belief.particles + 5, 1e-6)


def test_frozen_parameters():
    def predict(p, x):
        return p["a"] * x + p["b"]

    def frozen(tx):
        return optax.partition(
            {"free": tx, "frozen": optax.set_to_zero()}, {"a": "free", "b": "frozen"}
        )

    def fitted(tx):
        start, data = {"a": jnp.zeros(()), "b": jnp.full((), 5.0)}, (np.ones(1), np.full(1, 7.0))
        return train(tx, start, data, lambda p, datum: (datum[1] - predict(p, datum[0])) ** 2 / 2)[
            0
        ]

    for tx in (
        frozen(downhill()),
        frozen(jfilt.as_optax(jfilt.ekf_ipm(lambda p, x: predict(p | {"b": 5.0}, x)))),
        jfilt.as_optax(jfilt.ekf_ipm(predict), cov={"a": 1, "b": 0}),
    ):
        close(fitted(tx), {"a": 1, "b": 5}, 1e-6)
    with pytest.raises(ValueError, match="only this group's parameters"):
        fitted(frozen(jfilt.as_optax(jfilt.ekf_ipm(predict))))


@pytest.mark.parametrize("rank", [None, 3])
def test_without_a_value_it_follows_its_equations(rank, x64):
    tx = jfilt.scale_by_kalman(rank=rank, noise_var=2.0)
    state, cov, mean = tx.init(jnp.zeros(3)), np.eye(3), np.zeros(3)
    for index, gradient in enumerate(DATA[0][:5]):
        direction, state = tx.update(gradient, state)
        g = gradient / 2
        new, usual, change = (v @ cov @ v for v in (g, mean, g - mean))
        agreement = g @ cov @ mean / np.sqrt(usual * (new / 16 + 10 * usual)) if index else 0
        information = np.outer(g - mean, g - mean) / (1 + change * (1 + index / 10))
        cov = np.linalg.inv(np.linalg.inv(cov * np.exp(agreement / 4)) + information)
        close(direction, cov @ g / np.sqrt(1 + g @ cov @ g / 4 + 20 * usual), 1e-9)
        mean += (g - mean) / 20


def test_a_steady_gradient_keeps_its_pace():
    tx, target = downhill(), jnp.array([10.0, -5.0])

    def step(now, _):
        updates, state = tx.update(now[0] - target, now[1])
        return (now[0] + updates, state), None

    close(jax.lax.scan(step, (0 * target, tx.init(0 * target)), length=200)[0][0], target, 1e-4)


@pytest.mark.parametrize(
    ("gradient", "value", "status"), [(0, 0, 0), (np.nan, 1, 1), (np.inf, None, 1), (1, np.nan, 1)]
)
def test_a_zero_or_broken_loss_gives_no_update(gradient, value, status):
    tx = jfilt.scale_by_kalman()
    direction, state = tx.update(jnp.float32(gradient), tx.init(0.0), value=value)
    assert (direction, state.belief.std, state.belief.status) == (0, 1, status)


def test_a_linen_model_in_a_train_state():
    model = nn.Dense(1, use_bias=False, kernel_init=nn.initializers.zeros)
    start = TrainState.create(apply_fn=model.apply, params=model.init(KEY, DATA[0]), tx=downhill())

    def loss(params, x, y):
        return jnp.mean((y - model.apply(params, x)[..., 0]) ** 2) / 2

    def step(state, datum):
        return state.apply_gradients(grads=jax.grad(loss)(state.params, *datum)), None

    xs, ys = linear_data(2000, 3)
    end, _ = jax.lax.scan(step, start, (xs, ys))
    assert loss(end.params, xs, ys) < 1.05 * np.linalg.lstsq(xs, ys)[1][0] / 4000
    with pytest.raises(TypeError, match=r"TrainState, use jfilt\.scale_by_kalman"):
        step(TrainState.create(apply_fn=None, params=start.params, tx=ADAPTERS["as_optax"]()), DATA)


def test_an_nnx_model():
    model = nnx.Linear(3, 1, use_bias=False, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))
    graph, params = nnx.split(model)
    algo = jfilt.ekf_ipm(lambda params, x: nnx.merge(graph, params)(x)[0])
    optimizer = nnx.Optimizer(model, jfilt.as_optax(algo), wrt=nnx.Param)
    optimizer.update(model, params, data=jfilt.Batch(DATA))
    close(model.kernel[...][:, 0], POSTERIOR, 1e-5)


@pytest.mark.parametrize("name", ADAPTERS)
def test_a_stored_state_still_opens(name):
    tx = ADAPTERS[name]()

    def read(state):
        belief = state.belief if name == "as_optax" else state[0].belief
        return {"estimate": belief.estimate, "cov": belief.cov}

    stored = checkpoints.open_stored(
        name, tx.init(jnp.zeros(3)), read, train(tx, jnp.zeros(3), DATA)[1]
    )
    close(read(stored)["estimate"], POSTERIOR, 1e-5)


def test_refusals():
    with pytest.raises(TypeError, match="key, which a particle optimizer needs"):
        jfilt.as_optax(OPTIMIZERS["ks_pfso"])
    with pytest.raises(TypeError, match="must be an optimizer"):
        jfilt.as_optax(jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1)))
    tx = jfilt.scale_by_kalman()
    with pytest.raises(ValueError, match=r"grads must have shape \(3,\), got \(3, 1\)"):
        tx.update(jnp.ones((3, 1)), tx.init(jnp.ones(3)))
