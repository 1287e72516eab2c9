"""The PIPG paper's sparse system, d = 50 and n = 300,000. Each seed draws new taps and data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfilt
from bench.harness import distance, table, verdict

SEEDS = 20
PAPERS_PENALTY = jfilt.regularizers.smoothed_l1(1e-5, 0.1)
DEFAULTS = "pipg, defaults"


def _one_pass(algo: jfilt.Algorithm, **prior: float) -> Callable:
    def solve(problem):
        state, _ = jfilt.run(algo, algo.init(jnp.zeros(50), **prior), problem.data, verify=False)
        return state.estimate, getattr(state, "std", None)

    return solve


def _methods() -> dict[str, Callable]:
    model = jfilt.problems.sparse_system(jax.random.key(0), 1)
    published = jfilt.pipg(model.predict, PAPERS_PENALTY, process_var=1e-4, scheme="explicit")
    sgd = jfilt.from_optax(
        optax.sgd(lambda k: 1 / (1 + 1e-4 * k)),
        lambda theta, datum: model.loss(theta, datum) + PAPERS_PENALTY(theta),
    )
    gentler = jfilt.regularizers.log_penalty(1e-5, 0.1)
    return {
        DEFAULTS: _one_pass(jfilt.pipg(model.predict, PAPERS_PENALTY)),
        "batch minimiser of the same cost": lambda p: p.batch_solution(PAPERS_PENALTY),
        "pipg, defaults, log_penalty": _one_pass(jfilt.pipg(model.predict, gentler)),
        "ekf_ipm, no penalty": _one_pass(jfilt.ekf_ipm(model.predict)),
        "batch least squares": lambda p: p.batch_solution(),
        "SGD, the paper's rate": _one_pass(sgd),
        "pipg, the paper's settings": _one_pass(published, cov=100.0),
    }


def _scores(solve: Callable) -> tuple[np.ndarray, float | None]:
    """Each seed's relative error, and the share of all taps within two standard deviations."""
    errors, covered = [], []
    for seed in range(SEEDS):
        problem = jfilt.problems.sparse_system(jax.random.key(seed))
        estimate, std = solve(problem)
        errors.append(distance(estimate, problem.truth))
        if std is not None:
            covered.append(np.abs(estimate - problem.truth) <= 2 * std)
    return np.array(errors), np.mean(covered) if covered else None


def main() -> None:
    scores = {}

    def rows():
        for name, solve in _methods().items():
            errors, covered = scores[name] = _scores(solve)
            yield [name, np.median(errors), errors.mean(), errors.max(), covered or "no error bars"]

    header = ["", "median relative error", "mean", "worst", "taps within 2 sd"]
    table(f"Sparse system, {SEEDS} seeds, float32", header, rows())
    errors, covered = scores[DEFAULTS]
    verdict(f"mean relative error {errors.mean():.3f}, target 0.08", errors.mean() <= 0.08)
    verdict(f"{covered:.1%} of taps within 2 sd, target 90%", covered >= 0.9)
