"""Many short series against simdkalman, and a step in a Python loop against filterpy."""

import jax
import numpy as np
import simdkalman
from filterpy.kalman import KalmanFilter

import jfilt
from bench import trackers
from bench.harness import race

SERIES, STEPS = 1000, 200


def _many_series(model: jfilt.GaussianModel) -> None:
    ys = trackers.series(model, SERIES * STEPS, gaps=True).reshape(SERIES, STEPS, 2)
    ys -= np.nanmean(ys[:, :10], axis=1, keepdims=True)
    algo = jfilt.kalman_filter(model)
    ours = jax.jit(jax.vmap(lambda ys: jfilt.smooth(algo, algo.init(), ys)))
    peer = simdkalman.KalmanFilter(
        model.transition, model.transition_cov, model.observation, model.observation_cov
    )
    prior = {"initial_value": np.zeros(4), "initial_covariance": trackers.first_cov(model)}
    contenders = {
        "jfilt": lambda: np.asarray(ours(ys).estimate)[:, 1:],
        "simdkalman": lambda: peer.smooth(ys, observations=False, **prior).states.mean,
    }
    title = "1,000 series of 200 steps with gaps, smoothed"
    race(title, contenders, work=ys[..., 0].size, unit="step", tolerance=1e-6, target=3, repeats=3)


def _python_loop(model: jfilt.GaussianModel) -> None:
    ys, algo = trackers.series(model, 2000, gaps=False), jfilt.kalman_filter(model)

    def ours() -> list:
        state, means = algo.init(), []
        for y in ys:
            state = algo.step(state, y)
            means.append(state.estimate)
        return means[-1]

    def filterpy() -> list:
        peer, means = KalmanFilter(4, 2), []
        peer.x, peer.P, peer.F = np.zeros(4), model.initial_cov, model.transition
        peer.Q, peer.H, peer.R = model.transition_cov, model.observation, model.observation_cov
        for y in ys:
            peer.predict()
            peer.update(y)
            means.append(peer.x)
        return means[-1]

    contenders = {"jfilt": ours, "filterpy": filterpy}
    race("A Python loop", contenders, work=len(ys), unit="step", tolerance=1e-8, target=0.7)


@jax.enable_x64()
def main() -> None:
    _many_series(trackers.tracker())
    _python_loop(trackers.tracker())
