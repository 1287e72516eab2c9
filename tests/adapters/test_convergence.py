"""`scale_by_kalman` from gradients alone, against the best of three rates for Adam."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests.adapters.test_optax import downhill
from tests.helpers import close, squared_error

ERRORS = np.array([0.01, 0.1, 1, 10, 100], np.float32)  # factors in the noise's variance


def least_squares(scales, size=1.0, noise_var=0.01):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2000, len(scales)))
    ys = xs @ (size * np.resize([1.0, -2.0], len(scales))) + rng.normal(0, noise_var**0.5, 2000)
    return squared_error, jnp.zeros(len(scales)), (xs * scales, ys), noise_var


def logistic():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(3000, 5))
    ys = rng.random(3000) < 1 / (1 + np.exp(-xs @ rng.normal(size=5)))

    def loss(params, datum):
        return optax.sigmoid_binary_cross_entropy(datum[0] @ params, datum[1])

    return loss, jnp.zeros(5), (xs, ys.astype(float)), 1.0


def network():
    rng = np.random.default_rng(0)
    xs = rng.uniform(-2, 2, 4000)

    def loss(params, datum):
        (w, b, v), c = params
        return (datum[1] - v @ jnp.tanh(w * datum[0] + b) - c) ** 2 / 2

    start = jnp.asarray(rng.normal(0, 0.5, (3, 8))), jnp.zeros(())
    return loss, start, (xs, np.sin(2 * xs) + rng.normal(0, 0.1, 4000)), 0.01


def deep_network():
    rng, (_, _, data, noise_var) = np.random.default_rng(1), network()

    def loss(params, datum):
        (w, b, v), middle = params
        return (datum[1] - v @ jnp.tanh(middle @ jnp.tanh(w * datum[0] + b))) ** 2 / 2

    start = rng.normal(size=(3, 24)) * [[1], [1], [0.2]], rng.normal(0, 0.2, (24, 24))
    return loss, jax.tree.map(jnp.asarray, start), data, noise_var


PROBLEMS = {
    "least squares": lambda: least_squares(np.ones(20)),
    "uneven scales": lambda: least_squares(np.logspace(-1, 1, 5)),
    "far from the prior": lambda: least_squares(np.ones(3), 30, 1.0),
    "logistic": logistic,
    "network": network,
    "deep network": deep_network,
}


def trained(tx, loss, params, data, batch=1):
    def mean_loss(params, rows):
        return jnp.mean(jax.vmap(loss, (None, 0))(params, rows))

    def step(now, index):
        grads = jax.grad(mean_loss)(now[0], jax.tree.map(lambda a: jnp.asarray(a)[index], data))
        updates, state = tx.update(grads, now[1])
        return (optax.apply_updates(now[0], updates), state), None

    count = len(data[1])
    order = np.arange(count * batch).reshape(count, batch) % count
    params = jax.lax.scan(step, (params, tx.init(params)), order)[0][0]
    return params, mean_loss(params, data)


def for_each(function, values):
    return jax.jit(lambda: jax.lax.map(function, values))()


def test_a_line_is_found_whatever_the_noise_is_said_to_be():
    *problem, noise_var = least_squares(np.ones(2))
    found, _ = for_each(lambda v: trained(downhill(noise_var=v), *problem), noise_var * ERRORS)
    close(found, np.tile([1, -2], (5, 1)), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rank", "batch"),
    [(name, 10, batch) for name in PROBLEMS for batch in (1, 16)] + [("network", None, 1)],
)
def test_it_converges_where_adam_does(name, rank, batch):
    *problem, noise_var = PROBLEMS[name]()
    _, adam = for_each(lambda r: trained(optax.adam(r), *problem, batch), 0.1 ** np.arange(1, 4))
    _, ours = for_each(
        lambda v: trained(downhill(noise_var=v, rank=rank), *problem, batch), noise_var * ERRORS
    )
    np.testing.assert_array_less(ours, 1.25 * adam.min())
