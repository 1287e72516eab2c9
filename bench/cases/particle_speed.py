"""The bootstrap filter on stochastic volatility, against smcx, cuthbert and particles.

particles works in float64, and so does jfilt against it. The JAX libraries meet in float32.
"""

from collections.abc import Callable

import cuthbert
import jax
import jax.numpy as jnp
import smcx
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic

import jfilt
from bench import particles_peer
from bench.harness import race

MODEL = jfilt.problems.stochastic_volatility()
PARTICLE_STEPS = 5_000_000  # at most, so that large clouds see only the start of the series


def _jfilt(count: int, threshold: float, ys: jax.Array) -> Callable:
    algo = jfilt.bootstrap_filter(MODEL, num_particles=count, ess_threshold=threshold)
    return lambda key: jfilt.run(algo, algo.init(key), ys)[0].log_evidence


def _smcx(count: int, threshold: float, ys: jax.Array) -> Callable:
    return lambda key: (
        smcx.bootstrap_filter(
            key,
            lambda key, n: -1 + 0.2 / (1 - 0.95**2) ** 0.5 * jax.random.normal(key, (n,)),
            lambda key, x: MODEL.transition(key, x, None),
            lambda y, x: MODEL.log_likelihood(y[0], x, None),
            ys,
            count,
            resampling_threshold=threshold if threshold < 1 else 2.0,
            store_history=False,
        ).marginal_loglik
    )


def _cuthbert(count: int, threshold: float, ys: jax.Array) -> Callable:
    scheme = systematic.resampling
    algo = particle_filter.build_filter(
        MODEL.initial,
        MODEL.transition,
        lambda _, x, y: MODEL.log_likelihood(y, x, None),
        count,
        adaptive.ess_decorator(scheme, threshold) if threshold < 1 else scheme,
    )

    def evidence(key: jax.Array) -> jax.Array:
        first_key, key = jax.random.split(key)
        states = cuthbert.filter(algo, ys, algo.init_prepare(key=first_key), key=key)
        return states.log_normalizing_constant[-1]

    return evidence


JAX_FILTERS = {"jfilt": _jfilt, "smcx": _smcx, "cuthbert": _cuthbert}


def _bound(function: Callable, key: jax.Array) -> Callable:
    compiled = jax.jit(function)
    return lambda: compiled(key)


def _cell(count: int, threshold: float) -> None:
    returns = jfilt.problems.eur_usd().values[: PARTICLE_STEPS // count]
    title = f"N = {count:,}, {'always resampling' if threshold == 1 else 'resampling at ESS 0.5'}"
    # Log-evidence has a standard deviation near 15 / √N here: allow five, of a difference.
    shared = {"work": count * len(returns), "unit": "particle-step", "repeats": 3}
    shared["tolerance"] = 5 * 2**0.5 * 15 / count**0.5 / len(returns)
    ys, key = jnp.asarray(returns), jax.random.key(0)
    peers = {name: _bound(make(count, threshold, ys), key) for name, make in JAX_FILTERS.items()}
    race(f"{title}, float32", peers, target=5 if threshold == 1 else 3, **shared)
    if not particles_peer.is_available():
        return
    with jax.enable_x64(), particles_peer.call("filter", count, threshold, returns) as particles:
        ours = _bound(_jfilt(count, threshold, jnp.asarray(returns)), key)
        race(f"{title}, float64", {"jfilt": ours, "particles": particles}, target=3, **shared)


def main() -> None:
    ys, keys = (
        jnp.asarray(jfilt.problems.eur_usd().values),
        jax.random.split(jax.random.key(0), 100),
    )
    for threshold in (1.0, 0.5):
        for count in (1_000, 10_000, 100_000):
            _cell(count, threshold)
        peers = {
            name: _bound(jax.vmap(make(100, threshold, ys)), keys)
            for name, make in JAX_FILTERS.items()
        }
        title = f"100 filters of 100 particles under vmap, ESS threshold {threshold}, float32"
        race(
            title,
            peers,
            work=10_000 * len(ys),
            unit="particle-step",
            tolerance=0.01,
            target=4,
            repeats=3,
        )
