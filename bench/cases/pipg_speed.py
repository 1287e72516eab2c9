"""`pipg`'s defaults against the paper's equations typed into a jitted scan."""

import jax
import jax.numpy as jnp

import jfilt
from bench.harness import distance, race, verdict

SIZE = 50


def main() -> None:
    problem = jfilt.problems.sparse_system(jax.random.key(0))
    penalty = jfilt.regularizers.smoothed_l1(1e-5, 0.1)
    algo = jfilt.pipg(problem.predict, penalty)
    start = algo.init(jnp.zeros(SIZE))

    def equations(belief: tuple, datum: tuple) -> tuple:
        """(22)-(25) with γ = 1 and Q = 0."""
        (theta, cov), (x, y) = belief, datum
        m = jnp.eye(SIZE) - cov @ jax.hessian(penalty)(theta)
        theta, cov = theta - cov @ jax.grad(penalty)(theta), m @ cov @ m.T
        predicted, d = jax.value_and_grad(problem.predict)(theta, x)
        gain = cov @ d
        variance = 1 + d @ gain
        theta += gain * (y - predicted) / variance
        return (theta, cov - jnp.outer(gain, gain) / variance), None

    literal = jax.jit(lambda data: jax.lax.scan(equations, (start.mean, start.cov), data)[0][0])
    contenders = {
        "jfilt pipg": lambda: jfilt.run(algo, start, problem.data)[0].estimate,
        "literal recursion": lambda: literal(problem.data),
    }
    # Two schemes, so the answers agree only to well within their distance from the truth.
    title, rows = "PIPG, sparse system, float32", len(problem.data[1])
    results = race(title, contenders, work=rows, tolerance=0.02, target=10, repeats=5)
    ours, theirs = (distance(result.answer, problem.truth) for result in results.values())
    verdict(f"relative error {ours:.3f} (literal {theirs:.3f}), target 0.08", ours <= 0.08)
