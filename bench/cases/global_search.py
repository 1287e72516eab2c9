"""`psmco` on its source's two problems, and against CMA-ES and differential evolution."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import jfilt
from bench.harness import table

ROWS, BUDGET, SEEDS, HIGHEST = 100_000, 1_000, 10, 20.0  # the budget is in passes over the rows


def four_minima() -> tuple[np.ndarray, float]:
    """How many samplers end within 1 of each minimum, and how near the best one is."""
    data_key, key = jax.random.split(jax.random.key(0))
    problem = jfilt.problems.four_minima(data_key)
    algo = jfilt.psmco(problem.loss, num_samplers=100, num_particles=50, jitter_var=0.5)
    state, _ = jfilt.run(algo, algo.init(key, problem.sample_prior), problem.data)
    points = np.vstack([state.modes, state.estimate])
    distances = np.linalg.norm(points[:, None] - np.asarray(problem.minima), axis=-1)
    return np.sum(distances[:-1] < 1, axis=0), distances[-1].min()


def flat_sigmoid() -> dict[str, float]:
    """The sum of squared errors that each method reaches in one pass."""
    data_key, order_key, key = jax.random.split(jax.random.key(0), 3)
    problem, flat = jfilt.problems.flat_sigmoid(data_key), jnp.array([-190.0, 0.0])

    def loss(theta, datum):
        return 2 * problem.loss(theta, datum)

    def search(jitter_var):
        sizes = {"num_samplers": 25, "num_particles": 40, "bandwidth": 1, "order": "own"}
        algo = jfilt.psmco(loss, jitter_var=jitter_var, resampling="multinomial", **sizes)
        start = algo.init(key, lambda key: flat + 1e-4 * jax.random.normal(key, (2,)))
        data = jfilt.shuffle_per_sampler(order_key, problem.data, 25)
        return jfilt.run(algo, start, data, batch_size=100)[0].estimate

    def descend(start):
        algo = jfilt.from_optax(optax.sgd(1.0), loss)
        return jfilt.run(algo, algo.init(start), problem.data, batch_size=100)[0].estimate

    ends = {
        "the start, (-190, 0)": flat,
        "SGD from there": descend(flat),
        "SGD from (0, -100)": descend([0, -100]),
        "psmco, as published": search(1000),
        "psmco, shrinking jitter": search(lambda rows: 1000 * 1e-6 ** (rows / ROWS)),
    }
    return {
        name: jnp.sum(jax.vmap(loss, (None, 0))(end, problem.data)) for name, end in ends.items()
    }


def _two_tones(theta, datum):
    x, y = datum
    return (y - jnp.sum(jnp.array([1, 0.5]) * jnp.sin(theta * x))) ** 2


def _rivals() -> None:
    import cma

    total = jax.jit(lambda theta, data: jnp.mean(jax.vmap(_two_tones, (None, 0))(theta, data)))
    algo = jfilt.psmco(
        _two_tones,
        num_samplers=25,
        num_particles=BUDGET // 25,
        jitter_var=lambda rows: (HIGHEST / 4) ** 2 * 1e-6 ** (rows / ROWS),
        bounds=(0, HIGHEST),
    )
    excess: dict[str, list] = {
        "psmco": [],
        "CMA-ES with restarts": [],
        "differential evolution": [],
    }
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        truth, xs = rng.uniform(1, HIGHEST - 1, 2), rng.uniform(0, 10, ROWS)
        data = jax.device_put(
            (xs, np.sin(np.outer(xs, truth)) @ [1, 0.5] + 0.5 * rng.normal(size=ROWS))
        )

        def cost(theta, data=data):
            return float(total(np.asarray(theta, np.float32), data))

        start = algo.init(jax.random.key(seed), lambda k: HIGHEST * jax.random.uniform(k, (2,)))
        options = {
            "bounds": [0, HIGHEST],
            "maxfevals": BUDGET,
            "seed": seed + 1,
            "verbose": -9,
            "tolfun": 1e-4,
        }
        ends = [
            jfilt.run(algo, start, data, batch_size=100)[0].estimate,
            cma.fmin2(
                cost, lambda rng=rng: rng.uniform(0, HIGHEST, 2), HIGHEST / 4, options, restarts=9
            )[0],
            optimize.differential_evolution(
                cost, [(0, HIGHEST)] * 2, maxiter=BUDGET // 30 - 1, tol=0, polish=False, rng=seed
            ).x,
        ]
        for found, end in zip(excess.values(), ends, strict=True):
            found.append(cost(end) / cost(truth) - 1)
    rows = [
        [name, f"{np.sum(np.array(e) < 0.05)} of {SEEDS}", np.median(e)]
        for name, e in excess.items()
    ]
    header = ["", "within 5% of the true cost", "median excess cost"]
    table("Two tones in 100,000 rows, 10⁸ loss evaluations each", header, rows)


def main() -> None:
    held, nearest = four_minima()
    table("Four minima", ["samplers at each", "best one's distance"], [[str(held), nearest]])
    table("Flat sigmoid", ["", "cost"], flat_sigmoid().items())
    _rivals()
