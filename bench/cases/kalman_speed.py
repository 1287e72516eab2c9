"""The Kalman filter and smoother against statsmodels, in float64, with the whole path kept."""

import jax
import numpy as np
from statsmodels.tsa.statespace import kalman_smoother

import jfilt
from bench import trackers
from bench.harness import race


def _statsmodels(model: jfilt.GaussianModel, ys: np.ndarray):
    readings, size = model.observation.shape
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    peer = kalman_smoother.KalmanSmoother(readings, size, smoother_output=wanted)
    peer.bind(np.ascontiguousarray(ys))
    peer["transition"], peer["design"] = model.transition, model.observation
    peer["selection"], peer["state_cov"] = np.eye(size), model.transition_cov
    peer["obs_cov"] = model.observation_cov
    peer.initialize_known(np.zeros(size), trackers.first_cov(model))
    return peer


def _race(job: str, size: int, steps: int, gaps: bool, target: float | None) -> None:
    model = trackers.tracker() if size == 4 else trackers.dense(size)
    ys, algo = trackers.series(model, steps, gaps), jfilt.kalman_filter(model)
    start, peer = algo.init(), _statsmodels(model, ys)
    contenders = {
        "Filter": {
            "jfilt": lambda: jfilt.run(algo, start, ys, record=trackers.path)[1][0],
            "statsmodels": lambda: peer.filter().filtered_state.T,
        },
        "Smoother": {
            "jfilt": lambda: np.asarray(jfilt.smooth(algo, start, ys).estimate)[1:],
            "statsmodels": lambda: peer.smooth().smoothed_state.T,
        },
    }
    title = f"{job}, {size} states, {'5% gaps' if gaps else 'no gaps'}"
    race(title, contenders[job], work=steps, unit="step", tolerance=1e-6, target=target, repeats=3)


@jax.enable_x64()
def main() -> None:
    _race("Filter", 4, 20_000, gaps=False, target=3)
    _race("Filter", 4, 20_000, gaps=True, target=3)
    _race("Filter", 16, 10_000, gaps=True, target=1)
    for size, steps, target in [(4, 20_000, 3), (16, 10_000, 1.5), (75, 1_000, 1.2)]:
        _race("Smoother", size, steps, gaps=True, target=target)
        _race("Smoother", size, steps, gaps=False, target=1.5)
