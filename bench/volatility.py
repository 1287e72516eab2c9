"""Inference for the stochastic volatility model on the EUR/USD returns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import stats

import jfilt

RETURNS = jfilt.problems.eur_usd().values
START = {"mu": -1.0, "sigma": 0.2, "phi": 0.95}
# Means and standard deviations by importance sampling over a quadrature, of effective size 514.
REFERENCE = {"mu": (-0.99, 0.29), "sigma": (0.270, 0.067), "phi": (0.949, 0.022)}


def log_prior(p: dict) -> jax.Array:
    spread = stats.gamma.logpdf(p["sigma"], 2, scale=0.1)
    return stats.norm.logpdf(p["mu"]) + spread + stats.beta.logpdf(p["phi"], 120, 2)


def sample_prior(key: jax.Array) -> dict:
    keys = jax.random.split(key, 3)
    return {
        "mu": jax.random.normal(keys[0]),
        "sigma": 0.1 * jax.random.gamma(keys[1], 2),
        "phi": jax.random.beta(keys[2], 120, 2),
    }


def bootstrap(count: int) -> Callable:
    model = jfilt.problems.stochastic_volatility
    return lambda p: jfilt.bootstrap_filter(model(**p), num_particles=count)


def nudged(count: int, step_size: float, evidence: str) -> Callable:
    model, nudge = jfilt.problems.stochastic_volatility, jfilt.gradient_nudge(step_size)
    return lambda p: jfilt.nudged_filter(model(**p), nudge, num_particles=count, evidence=evidence)


def chains(make_filter: Callable, chains: int, steps: int, **options) -> tuple:
    """The chains' last states, and their draws (chain, step) after adaptation."""
    algo = jfilt.pmmh(make_filter, log_prior, **options)

    def one(key: jax.Array) -> tuple:
        start = algo.init(key, START, RETURNS)
        return jfilt.iterate(algo, start, RETURNS, steps, record=lambda s: s.estimate)

    states, draws = jax.jit(lambda keys: jax.lax.map(one, keys))(
        jax.random.split(jax.random.key(0), chains)
    )
    skipped = options.get("adapt_steps", 0)
    return states, {name: jnp.asarray(column[:, skipped:]) for name, column in draws.items()}
