"""The Kalman filter and smoother against statsmodels and dynamax, in float64.

On a complete series, jfilt and statsmodels both stop updating a covariance that has converged.
Gaps prevent that, so they are timed too; dynamax does not take them.
"""

import jax
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_smoother
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from statsmodels.tsa.statespace import kalman_smoother

import jfilt
from bench.harness import race


def _statsmodels(model: jfilt.GaussianModel, ys: np.ndarray, first_cov: np.ndarray):
    readings, size = model.observation.shape
    peer = kalman_smoother.KalmanSmoother(
        readings,
        size,
        smoother_output=kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV,
    )
    peer.bind(np.ascontiguousarray(ys))
    peer["transition"], peer["design"] = np.array(model.transition), np.array(model.observation)
    peer["selection"], peer["state_cov"] = np.eye(size), model.transition_cov * np.eye(size)
    peer["obs_cov"] = np.eye(readings)
    peer.initialize_known(np.zeros(size), first_cov)
    return peer


def _contenders(size: int, steps: int, gaps: bool) -> tuple[dict, dict]:
    model = jfilt.problems.linear_gaussian(jax.random.key(0), size, max(2, size // 4))
    ys = jfilt.simulate(model, jax.random.key(1), steps)[1]
    ys = ys.at[::20].set(np.nan) if gaps else ys
    algo, identity = jfilt.kalman_filter(model), np.eye(size)
    start = algo.init()
    # The peers' priors are about the first observed state, one step after ours.
    first_cov = np.array(model.transition @ model.transition.T) + model.transition_cov * identity
    peer = _statsmodels(model, np.array(ys), first_cov)
    filters = {
        "jfilt": lambda: jfilt.run(algo, start, ys)[0].log_evidence,
        "statsmodels": peer.loglike,
    }
    smoothers = {
        "jfilt": lambda: np.asarray(jfilt.smooth(algo, start, ys).estimate)[1:],
        "statsmodels": lambda: peer.smooth().smoothed_state.T,
    }
    if not gaps:
        params = make_lgssm_params(
            np.zeros(size),
            first_cov,
            model.transition,
            model.transition_cov * identity,
            model.observation,
            np.eye(ys.shape[1]),
        )
        params = jax.tree.map(jax.numpy.asarray, params)
        evidence = jax.jit(lambda ys: lgssm_filter(params, ys).marginal_loglik)
        # The covariances are returned so that they are computed, as the others' are.
        smoothed = jax.jit(lambda ys: lgssm_smoother(params, ys)[3:5])
        filters["dynamax"] = lambda: evidence(ys)
        smoothers["dynamax"] = lambda: jax.block_until_ready(smoothed(ys))[0]
    return filters, smoothers


@jax.enable_x64()
def main() -> None:
    for gaps in (False, True):
        series = "every 20th datum missing" if gaps else "complete series"
        for size, steps in [(4, 10_000), (16, 10_000), (75, 2_000)]:
            filters, smoothers = _contenders(size, steps, gaps)
            shared = {"work": steps, "unit": "step", "tolerance": 1e-6, "repeats": 3}
            if size == 4:
                race(f"Filter, 4 states, {series}", filters, target=3, **shared)
            race(f"Smoother, {size} states, {series}", smoothers, target=1.5, **shared)
