"""The curve fits of Liu's paper, its sweep over particle counts, and its timing table."""

import jax
import jax.numpy as jnp
import numpy as np

import jfilt
from bench.cases import uci
from bench.classification import folds
from bench.harness import measure, table

RUNS, NOISE_VAR = 30, 0.1
PROBLEMS = {"sigmoid": jfilt.problems.sigmoid_fit, "equation (21)": jfilt.problems.highly_nonlinear}
METHODS = {
    "IPM": lambda p, _: jfilt.ipm(p.loss, step_size=1 / NOISE_VAR),
    "EKF-IPM": lambda p, _: jfilt.ekf_ipm(p.predict, noise_var=NOISE_VAR),
    "UKF-IPM": lambda p, _: jfilt.ukf_ipm(p.predict, noise_var=NOISE_VAR),
    "KS-PFSO": lambda p, n: jfilt.ks_pfso(p.loss, num_particles=n, temperature=NOISE_VAR),
    "RP-PFSO": lambda p, n: jfilt.rp_pfso(p.loss, num_particles=n, temperature=NOISE_VAR),
}
PUBLISHED_TIMES = [1, 2.67, 2.65, 21.7, 2150, 3731]


def _costs(problem_name: str, method: str, count: int = 500) -> np.ndarray:
    """Each run's cost after 10 data and after all 3,000, over the cost at the truth."""

    def one_run(key: jax.Array) -> jax.Array:
        data_key, start_key, cloud_key = jax.random.split(key, 3)
        problem = PROBLEMS[problem_name](data_key)
        algo = METHODS[method](problem, count)
        guess = problem.truth + jax.random.uniform(start_key, problem.truth.shape, minval=-1)
        start = algo.init(cloud_key, guess) if "PFSO" in method else algo.init(guess)
        _, path = jfilt.run(algo, start, problem.data, record=lambda s: s.estimate, every=10)

        def cost(theta: jax.Array) -> jax.Array:
            return jnp.mean(jax.vmap(problem.loss, (None, 0))(theta, problem.data))

        return jnp.array([cost(path[0]), cost(path[-1])]) / cost(problem.truth)

    costs = jax.lax.map(one_run, jax.random.split(jax.random.key(0), RUNS))
    return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)


def _timing() -> None:
    training = jax.device_put(next(folds("HTRU2"))[0])

    def contender(name, algo):
        start = algo.init(*([jax.random.key(0)] if "PFSO" in name else []), jnp.zeros(9))
        return lambda: jfilt.run(algo, start, training)

    algos = {name: algo for name, algo in uci.methods(1000).items() if "logistic" not in name}
    results = measure({name: contender(name, algo) for name, algo in algos.items()}, repeats=2)
    rows = [
        [
            name,
            1e6 * result.seconds / len(training[1]),
            result.seconds / results["Adaline"].seconds,
            published,
        ]
        for (name, result), published in zip(results.items(), PUBLISHED_TIMES, strict=True)
    ]
    table("Time on HTRU2, 1,000 particles", ["", "µs per row", "over Adaline", "published"], rows)


def main() -> None:
    _timing()
    for name in PROBLEMS:
        costs = {method: _costs(name, method) for method in METHODS}
        rows = [
            [method, *np.median(c, axis=0), f"{np.sum(c[:, 1] < 1.1)} of {RUNS}"]
            for method, c in costs.items()
        ]
        header = ["", "after 10 data", "after 3,000", "runs that end within 10%"]
        table(f"Median cost over the truth's, {name}", header, rows)

    def sweep():
        for count in (10, 50, 500, 4000):
            fits = [
                _costs("sigmoid", method, count)[:, 1].mean() for method in ("KS-PFSO", "RP-PFSO")
            ]
            pima = [uci.cross_validate(f"{m}-PFSO, logistic", "Pima", count) for m in ("KS", "RP")]
            yield [count, *(f"{value:.4f}" for value in fits + pima)]

    header = ["N", "sigmoid's mean cost, KS", "RP", "Pima's error, KS", "RP"]
    table("Particle counts", header, sweep())
