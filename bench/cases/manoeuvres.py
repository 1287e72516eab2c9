"""How many bootstrap particles match 100 Rao-Blackwellised ones, on a target that turns."""

import jax
import jax.numpy as jnp
import numpy as np

import jfilt
from bench.harness import measure, table

STEPS, RUNS, STAY = 100, 30, 0.9
TURNS = np.array([0.0, 0.3, -0.3])  # radians a step
START, PUSH, NOISE_VAR = np.array([0.0, 0, 5, 0]), np.array([0.01, 0.01, 0.04, 0.04]), 4.0


def _move(turn: float) -> np.ndarray:
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    return np.block([[np.eye(2), rotation], [np.zeros((2, 2)), rotation]])


MOVES = np.stack(list(map(_move, TURNS)))


def first_mode(key):
    return jax.random.randint(key, (), 0, len(TURNS))


def next_mode(key, mode, _):
    draw = jax.random.uniform(key)
    return (mode + (draw > STAY) + (draw > (1 + STAY) / 2)) % len(TURNS)


def given(mode) -> jfilt.GaussianModel:
    return jfilt.GaussianModel(START, 1, jnp.asarray(MOVES)[mode], PUSH, np.eye(2, 4), NOISE_VAR)


def whole_model() -> jfilt.StateSpaceModel:
    def initial(key):
        keys = jax.random.split(key)
        return first_mode(keys[0]), START + jax.random.normal(keys[1], (4,))

    def transition(key, state, u):
        keys = jax.random.split(key)
        mode = next_mode(keys[0], state[0], u)
        push = PUSH**0.5 * jax.random.normal(keys[1], (4,))
        return mode, jnp.asarray(MOVES)[mode] @ state[1] + push

    return jfilt.StateSpaceModel(
        initial,
        transition,
        lambda y, state, _: -jnp.sum((y - state[1][:2]) ** 2) / (2 * NOISE_VAR),
        observe=lambda key, state, _: state[1][:2] + NOISE_VAR**0.5 * jax.random.normal(key, (2,)),
    )


def _row(name: str, count: int, algo: jfilt.Algorithm) -> list:
    def error(key):
        data_key, filter_key = jax.random.split(key)
        (_, xs), ys = jfilt.simulate(whole_model(), data_key, STEPS)
        _, path = jfilt.run(algo, algo.init(filter_key), ys, record=lambda s: s.estimate[1][:2])
        return jnp.mean(jnp.sum((path - xs[:, :2]) ** 2, axis=1))

    errors = jax.jit(lambda: jax.lax.map(error, jax.random.split(jax.random.key(0), RUNS)))
    result = measure({name: errors}, 1)[name]
    squares, micros = np.asarray(result.answer), 1e6 * result.seconds / (RUNS * STEPS)
    return [name, count, f"{squares.mean() ** 0.5:.3f}", f"{np.median(squares) ** 0.5:.3f}", micros]


def main() -> None:
    def rows():
        algo = jfilt.rao_blackwellized_filter(first_mode, next_mode, given, num_particles=100)
        yield _row("Rao-Blackwellised", 100, algo)
        for count in (100, 1000, 3000, 10_000):
            yield _row(
                "bootstrap", count, jfilt.bootstrap_filter(whole_model(), num_particles=count)
            )

    header = ["", "particles", "RMS error of position", "in the median run", "µs per step"]
    table(f"{RUNS} tracks of {STEPS} steps", header, rows())
