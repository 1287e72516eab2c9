"""`ks_pfso` on HTRU2 against Algorithm 2 of Liu's paper typed into a jitted scan."""

import jax
import jax.numpy as jnp

import jfilt
from bench.classification import PARTICLES, TEMPERATURE, error_rate, folds, logistic
from bench.harness import race, verdict

SHRINKAGE = 0.98
PUBLISHED = {"shrinkage": SHRINKAGE, "ess_threshold": 1, "resampling": "residual", "max_stages": 1}


def _algorithm_2(carry: tuple, datum: tuple) -> tuple:
    key, thetas, mean, cov = carry
    key, move_key, draw_key = jax.random.split(key, 3)
    # Late in the data, rounding leaves the covariance without a Cholesky factor.
    variances, axes = jnp.linalg.eigh((1 - SHRINKAGE**2) * cov)
    root = axes * jnp.sqrt(jnp.maximum(variances, 0))
    noise = jax.random.normal(move_key, thetas.shape) @ root.T
    thetas = SHRINKAGE * thetas + (1 - SHRINKAGE) * mean + noise
    weights = jax.nn.softmax(-jax.vmap(logistic, (0, None))(thetas, datum) / TEMPERATURE)
    mean = weights @ thetas
    cov = (weights[:, None] * (thetas - mean)).T @ (thetas - mean)
    copies, index = jnp.floor(PARTICLES * weights), jnp.arange(PARTICLES)
    certain = jnp.repeat(index, copies.astype(int), total_repeat_length=PARTICLES)
    drawn = jax.random.choice(draw_key, PARTICLES, (PARTICLES,), p=PARTICLES * weights - copies)
    return (key, thetas[jnp.where(index < copies.sum(), certain, drawn)], mean, cov), None


def main() -> None:
    (training, test), key, size = next(folds("HTRU2")), jax.random.key(0), 9
    training = jax.device_put(training)

    def ours(**options):
        algo = jfilt.ks_pfso(logistic, num_particles=PARTICLES, temperature=TEMPERATURE, **options)
        start = algo.init(key, jnp.zeros(size))
        return lambda: 1 - error_rate(jfilt.run(algo, start, training)[0].estimate, test)

    first = (
        key,
        jax.random.normal(jax.random.key(1), (PARTICLES, size)),
        jnp.zeros(size),
        jnp.eye(size),
    )
    literal = jax.jit(lambda data: jax.lax.scan(_algorithm_2, first, data)[0][2])
    contenders = {
        "ks_pfso, defaults": ours(),
        "ks_pfso, as published": ours(**PUBLISHED),
        "literal algorithm": lambda: 1 - error_rate(literal(training), test),
    }
    title = "KS-PFSO, first fold of HTRU2, 4,000 particles; the answer is the test accuracy"
    defaults, published, peer = race(
        title, contenders, work=len(training[1]), tolerance=0.03, repeats=2
    ).values()
    for name, result, target in [("defaults", defaults, 15), ("as published", published, 2)]:
        ratio = peer.seconds / result.seconds
        verdict(f"{name}: {ratio:.1f}x, target {target}x", ratio >= target)
    errors = f"error {1 - defaults.answer:.4f} against the literal {1 - peer.answer:.4f}"
    verdict(errors, defaults.answer >= peer.answer)
