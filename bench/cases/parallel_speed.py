"""What `parallel=True` costs on this device, in float64, on a tracker with gaps."""

import functools

import jax

import jfilt
from bench import trackers
from bench.harness import race

STEPS = 20_000


def _filter(algo, ys):
    return jfilt.run(algo, algo.init(), ys, record=trackers.path)[1][0]


def _smoother(algo, ys):
    return jfilt.smooth(algo, algo.init(), ys).estimate


@jax.enable_x64()
def main() -> None:
    model = trackers.tracker()
    ys = trackers.series(model, STEPS, gaps=True)
    for title, job in (("Filter", _filter), ("Smoother", _smoother)):
        contenders = {
            name: functools.partial(job, jfilt.kalman_filter(model, parallel=parallel), ys)
            for name, parallel in (("sequential", False), ("parallel", True))
        }
        race(title, contenders, work=STEPS, unit="step", tolerance=1e-8, repeats=3)
