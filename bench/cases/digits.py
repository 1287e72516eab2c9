"""A small Flax network learns scikit-learn's digits online: one example a step, in one pass.

Every method is tuned over five values by its loss on 200 validation images, from one seed, and
then tested on 397 others from five more. Last comes one step of a far larger network.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jfilt
from bench.harness import measure, table

TRAIN, VALIDATION, EVERY = 1200, 200, 100
SHOWN = (100, 300, 1200)


class Network(nn.Module):
    width: int = 32

    @nn.compact
    def __call__(self, image: jax.Array) -> jax.Array:
        return nn.Dense(10)(nn.relu(nn.Dense(self.width)(image)))


def _loss(params: dict, datum: tuple) -> jax.Array:
    logits = Network().apply(params, datum[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, datum[1]).mean()


def _run(algo: jfilt.Algorithm, start: object, data: tuple, record) -> tuple:
    return jfilt.run(algo, start, data, record=lambda s: record(s.estimate), every=EVERY)[1]


def _ekf(rank: int):
    algo = jfilt.ekf_ipm(Network().apply, likelihood="categorical", rank=rank)
    return lambda params, cov, *rest: _run(algo, algo.init(params, cov), *rest)


def _adapted(make):
    def learn(params: dict, option: jax.Array, *rest) -> tuple:
        algo = jfilt.from_optax(make(option), _loss)
        return _run(algo, algo.init(params), *rest)

    return learn


def _plain_adam(params: dict, rate: jax.Array, data: tuple, record) -> tuple:
    """As optax's users write it, with nothing of ours."""
    tx = optax.adam(rate)

    def step(now: tuple, datum: tuple) -> tuple:
        updates, state = tx.update(jax.grad(_loss)(now[0], datum), now[1])
        return (optax.apply_updates(now[0], updates), state), None

    def stretch(now: tuple, rows: tuple) -> tuple:
        now = jax.lax.scan(step, now, rows)[0]
        return now, record(now[0])

    stretches = jax.tree.map(lambda a: a.reshape(-1, EVERY, *a.shape[1:]), data)
    return jax.lax.scan(stretch, (params, tx.init(params)), stretches)[1]


def _gradients_only(cov: jax.Array) -> optax.GradientTransformation:
    return optax.chain(jfilt.scale_by_kalman(cov=cov), optax.scale(-1))


COVS, RATES = (0.03, 0.1, 0.3, 1.0, 3.0), (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
METHODS = {
    "ekf_ipm, rank 10": (_ekf(10), COVS),
    "ekf_ipm, rank 0": (_ekf(0), COVS),
    "scale_by_kalman": (_adapted(_gradients_only), COVS),
    "Adam": (_plain_adam, RATES),
    "Adam through from_optax": (_adapted(optax.adam), RATES),
}


def _row(name: str, train: tuple, validation: tuple, test: tuple) -> list:
    method, options = METHODS[name]

    def record(params: dict) -> tuple:
        guesses = Network().apply(params, test[0]).argmax(axis=1)
        return _loss(params, validation), jnp.mean(guesses != test[1])

    @jax.jit
    def learn(seed: int, option: float) -> tuple:
        start_key, order_key = jax.random.split(jax.random.key(seed))
        order = jax.random.permutation(jax.random.fold_in(order_key, 0), TRAIN)
        data = jax.tree.map(lambda a: jnp.asarray(a)[order], train)
        return method(Network().init(start_key, train[0][0]), option, data, record)

    best = min(options, key=lambda option: float(learn(0, option)[0][-1]))
    errors = np.mean([learn(seed, best)[1] for seed in range(1, 6)], axis=0)
    seconds = measure({name: lambda: learn(0, best)}, 3)[name].seconds
    reached = np.flatnonzero(errors <= 0.1)
    to_reach = seconds * (reached[0] + 1) / len(errors) if len(reached) else "never"
    return [name, best, *(errors[n // EVERY - 1] for n in SHOWN), 1e6 * seconds / TRAIN, to_reach]


def _large_step(image: np.ndarray, label: np.ndarray) -> list:
    network = Network(1334)
    algo = jfilt.ekf_ipm(network.apply, likelihood="categorical", rank=10)
    start = algo.init(network.init(jax.random.key(0), image), 0.01)
    result = measure({"": lambda: algo.step(start, (image, label))}, 3)[""]
    used = jax.jit(algo.step).lower(start, (image, label)).compile().memory_analysis()
    total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    return [f"{start.root.scale.size:,}", 1e3 * result.seconds, total / 1e6]


def main() -> None:
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    parts = [(images[i] / 16, labels[i]) for i in np.split(order, [TRAIN, TRAIN + VALIDATION])]
    header = ["", "cov or rate", *(f"error after {n}" for n in SHOWN), "µs per example", "s to 10%"]
    table("Digits, 2,410 parameters", header, (_row(name, *parts) for name in METHODS))
    header = ["parameters", "ms", "MB of states and working space"]
    table("One step at rank 10", header, [_large_step(images[0] / 16, labels[0])])
