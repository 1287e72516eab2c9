"""The error measure of the nudging experiments."""

import jax
import jax.numpy as jnp
import numpy as np

import jfilt


def nmse(
    algo: jfilt.Algorithm, truth_model, steps: int, runs: int, random: bool = True
) -> np.ndarray:
    """Σ|x - estimate|² / Σ|x|² for each of `runs` histories, the same for every filter."""

    def one_run(key: jax.Array) -> jax.Array:
        data_key, filter_key = jax.random.split(key)
        xs, ys = jfilt.simulate(truth_model, data_key, steps)
        start = algo.init(filter_key) if random else algo.init()
        _, estimates = jfilt.run(algo, start, ys, record=lambda s: s.estimate)
        return jnp.sum((xs - estimates) ** 2) / jnp.sum(xs**2)

    return np.asarray(jax.lax.map(one_run, jax.random.split(jax.random.key(0), runs)))


def bootstrap_and_nudged(model, nudge, count: int) -> list[jfilt.Algorithm]:
    """Both filters as published: multinomial resampling at every step."""
    published = {"num_particles": count, "ess_threshold": 1, "resampling": "multinomial"}
    return [
        jfilt.bootstrap_filter(model, **published),
        jfilt.nudged_filter(model, nudge, **published),
    ]
