"""`smc2` on the EUR/USD returns: its posterior, and its speed against the particles package."""

import jax
import numpy as np
from scipy import special, stats

import jfilt
from bench import particles_peer, volatility
from bench.harness import race, table, verdict

INNER, MOVES, SEEDS = 100, 2, 10


def _method(count: int, **options) -> jfilt.Algorithm:
    options |= {"num_particles": count, "max_steps": len(volatility.RETURNS)}
    return jfilt.smc2(volatility.bootstrap(INNER), volatility.log_prior, **options)


def _run(algo: jfilt.Algorithm, seed: int):
    start = algo.init(jax.random.key(seed), volatility.sample_prior, 0.0)
    return jfilt.run(algo, start, volatility.RETURNS)[0]


def _by_quadrature(mu: float, sigma: float, phi: float) -> float:
    """The log-likelihood, with the hidden state on a grid."""
    grid, total = np.linspace(-6, 4, 150), 0.0
    # Normalised, as a sum over the grid would overstate a density that is narrower than its step.
    moves = special.softmax(-(((grid - mu - phi * (grid[:, None] - mu)) / sigma) ** 2) / 2, axis=1)
    chances = special.softmax(-(1 - phi**2) * ((grid - mu) / sigma) ** 2 / 2)
    for fit in stats.norm.pdf(np.asarray(volatility.RETURNS)[:, None], 0, np.exp(grid / 2)):
        chances = chances @ moves * fit
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


def _reference_evidence(draws: int = 1000) -> str:
    """By importance sampling of the parameters."""
    means, stds = np.transpose(list(volatility.REFERENCE.values()))
    wide = stats.multivariate_t(means, np.diag(stds**2), df=4, seed=0)
    points = wide.rvs(draws)
    priors = np.array(volatility.log_prior(dict(zip(volatility.REFERENCE, points.T, strict=True))))
    logs = priors - wide.logpdf(points)
    logs[np.isfinite(priors)] += [_by_quadrature(*p) for p in points[np.isfinite(priors)]]
    weights = np.exp(logs - logs.max())
    return f"{logs.max() + np.log(weights.mean()):.2f} ± {stats.sem(weights) / weights.mean():.2f}"


def _posterior() -> None:
    algo, reference = _method(500), volatility.REFERENCE
    ends = [_run(algo, seed) for seed in range(SEEDS)]
    rows = (
        [
            seed,
            *(f"{end.estimate[k]:.3f} ± {end.std[k]:.3f}" for k in reference),
            f"{end.log_evidence:.2f}",
        ]
        for seed, end in enumerate(ends)
    )
    table(f"500 filters of {INNER} particles", ["seed", *reference, "log-evidence"], rows)
    print(f"\nBy quadrature the log-evidence is {_reference_evidence()}")
    gaps = [
        (abs(end.estimate[name] - mean) / std, abs(end.std[name] / std - 1))
        for end in ends
        for name, (mean, std) in reference.items()
    ]
    means, spreads = np.max(gaps, axis=0)
    claim = f"means within {means:.2f} sd, spreads within {spreads:.0%}; targets 0.3 and 20%"
    verdict(claim, means < 0.3 and spreads < 0.2)


@jax.enable_x64()
def _speed(count: int) -> None:
    algo = _method(count, max_moves=MOVES, max_stages=1)
    with particles_peer.call("smc2", count, MOVES, volatility.RETURNS) as peer:
        contenders = {"jfilt": lambda: _run(algo, 0).log_evidence, "particles": peer}
        options = {"work": len(volatility.RETURNS), "unit": "datum", "tolerance": 0.01}
        race(f"{count} filters, {MOVES} moves", contenders, target=5, repeats=1, **options)


def main() -> None:
    _posterior()
    if particles_peer.is_available():
        _speed(50)
