"""Nonlinear filters, gradients and first calls against dynamax, in float64."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as nonlinear
from dynamax.linear_gaussian_ssm import inference as linear

import jfilt
from bench import trackers
from bench.harness import race, table, verdict

STEPS = 20_000


def _pendulum(name: str) -> None:
    model = trackers.pendulum()
    ys = jnp.asarray(trackers.series(model, STEPS, gaps=False))
    if name == "extended":
        algo, peer = jfilt.kalman_filter(model), nonlinear.extended_kalman_filter
    else:
        algo, points = jfilt.unscented_filter(model), nonlinear.UKFHyperParams(1.0, 2, 0)
        peer = lambda *args, **named: nonlinear.unscented_kalman_filter(*args, points, **named)  # noqa: E731
    start = algo.init()
    first = algo.step(start, np.full(1, np.nan))  # dynamax starts with an update
    params = nonlinear.ParamsNLGSSM(
        first.estimate,
        first.cov,
        model.transition,
        jnp.asarray(model.transition_cov),
        model.observation,
        model.observation_cov * jnp.eye(1),
    )
    fields = ["filtered_means", "filtered_covariances"]
    theirs = jax.jit(lambda ys: peer(params, ys, output_fields=fields))
    contenders = {
        "jfilt": lambda: jfilt.run(algo, start, ys, record=trackers.path)[1][0],
        "dynamax": lambda: jax.block_until_ready(theirs(ys)).filtered_means,
    }
    # dynamax adds a little to each covariance that it solves with.
    race(f"Pendulum, {name}", contenders, work=STEPS, unit="step", tolerance=1e-4, target=2)


def _dynamax(noise_var):
    model = trackers.tracker()
    parts = model.transition, model.transition_cov, model.observation, noise_var * jnp.eye(2)
    params = linear.make_lgssm_params(np.zeros(4), trackers.first_cov(model), *parts)
    return jax.tree.map(jnp.asarray, params)


def _jobs(ys: jax.Array) -> dict[str, dict]:
    """Each builds its model, as a script would."""

    def ours(runner, noise_var=1.0, ys=ys, **options):
        algo = jfilt.kalman_filter(trackers.tracker(noise_var=noise_var))
        return runner(algo, algo.init(), ys, **options)

    filters, smooths = jax.jit(linear.lgssm_filter), jax.jit(linear.lgssm_smoother)
    our_slope = jax.jit(jax.grad(lambda r: ours(jfilt.run, r)[0].log_evidence))
    their_slope = jax.jit(jax.grad(lambda r: linear.lgssm_filter(_dynamax(r), ys).marginal_loglik))
    return {
        "filter": {
            "jfilt": lambda **other: ours(jfilt.run, record=trackers.path, **other)[1][0],
            "dynamax": lambda: filters(_dynamax(1.0), ys).filtered_means,
        },
        "smoother": {
            "jfilt": lambda **other: np.asarray(ours(jfilt.smooth, **other).estimate)[1:],
            "dynamax": lambda: smooths(_dynamax(1.0), ys).smoothed_means,
        },
        "gradient": {"jfilt": lambda: our_slope(1.0), "dynamax": lambda: their_slope(1.0)},
    }


def _seconds(job, fresh: bool = False, **options) -> float:
    if fresh:
        jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(job(**options))
    return time.perf_counter() - start


def _first_calls(ys: jax.Array) -> None:
    rows = []
    for name, jobs in _jobs(ys).items():
        pairs = [[_seconds(job, fresh=True) for job in jobs.values()] for _ in range(3)]
        ours, theirs = np.median(pairs, axis=0)
        rows.append([name, ours, theirs, theirs / ours])
    table("First call, in seconds", ["", "jfilt", "dynamax", "ratio"], rows)
    verdict("each at least 0.5", min(row[-1] for row in rows) >= 0.5)


def _rebuilt(ys: np.ndarray) -> None:
    def swinging(gravity=9.81, ys=ys[:, :1]):
        algo = jfilt.kalman_filter(trackers.pendulum(gravity))
        return jfilt.run(algo, algo.init(), ys, record=trackers.path)

    jobs, rows = _jobs(ys), []
    for name, job, numbers, shorter in [
        ("filter", jobs["filter"]["jfilt"], {"noise_var": 2.0}, ys[:1234]),
        ("smoother", jobs["smoother"]["jfilt"], {"noise_var": 2.0}, ys[:1234]),
        ("pendulum, from new closures", swinging, {"gravity": 9.7}, ys[:1234, :1]),
    ]:
        first = _seconds(job, fresh=True)
        rows.append([name, *(100 * _seconds(job, **o) / first for o in (numbers, {"ys": shorter}))])
    table("Percent of the first call", ["", "with new numbers", "with a new length"], rows)
    verdict("each under 5%", max(max(row[1:]) for row in rows) < 5)


@jax.enable_x64()
def main() -> None:
    _pendulum("extended")
    _pendulum("unscented")
    ys = trackers.series(trackers.tracker(), 2000, gaps=False)
    gradients = _jobs(jnp.asarray(ys))["gradient"]
    race("Gradient of the evidence", gradients, work=2000, unit="step", tolerance=1e-5, target=2)
    _first_calls(jnp.asarray(ys))
    _rebuilt(ys)
