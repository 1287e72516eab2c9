"""Table 2 of Liu's paper: 10-fold error rates, with λ = 0.25 and 4,000 particles.

Every other option is at its default, and the prior is N(0, I). IPM and Adaline minimise the
squared loss, and the filters fit the same sigmoid.
"""

import functools

import jax
import numpy as np
import optax

import jfilt
from bench.classification import (
    PARTICLES,
    SETS,
    TEMPERATURE,
    error_rate,
    folds,
    logistic,
    probability,
    squared,
)
from bench.harness import table, verdict

PUBLISHED = {
    "Adaline": [0.2647, 0.0899, 0.3333, 0.3943, 0.3490, 0.2187],
    "IPM": [0.2647, 0.0514, 0.3333, 0.0255, 0.3490, 0.0600],
    "EKF-IPM": [0.2647, 0.0514, 0.3267, 0.0445, 0.3490, 0.0849],
    "UKF-IPM": [0.2647, 0.0514, 0.3333, 0.0452, 0.3490, 0.0845],
    "KS-PFSO, squared": [0.2647, 0.0447, 0.0933, 0.0233, 0.3060, 0.0592],
    "KS-PFSO, logistic": [0.2549, 0.0363, 0.0533, 0.0561, 0.2708, 0.1110],
    "RP-PFSO, squared": [0.2647, 0.0363, 0.1000, 0.0241, 0.3021, 0.0726],
    "RP-PFSO, logistic": [0.2582, 0.0397, 0.0533, 0.0437, 0.2839, 0.1098],
}


@functools.cache
def methods(count: int = PARTICLES) -> dict[str, jfilt.Algorithm]:
    cloud = {"num_particles": count, "temperature": TEMPERATURE}
    algos = [
        jfilt.from_optax(optax.sgd(lambda k: 1 / (k + 1)), squared),
        jfilt.ipm(squared, step_size=1 / (2 * TEMPERATURE)),
        jfilt.ekf_ipm(probability, noise_var=TEMPERATURE),
        jfilt.ukf_ipm(probability, noise_var=TEMPERATURE),
        *(
            make(loss, **cloud)
            for make in (jfilt.ks_pfso, jfilt.rp_pfso)
            for loss in (squared, logistic)
        ),
    ]
    return dict(zip(PUBLISHED, algos, strict=True))


def cross_validate(method: str, name: str, count: int = PARTICLES) -> float:
    algo, errors = methods(count)[method], []
    for index, (training, test) in enumerate(folds(name)):
        key = [jax.random.key(index)] if "PFSO" in method else []
        start = algo.init(*key, np.zeros(test[0].shape[1], np.float32))
        # An order of its own, or nine folds would begin with the same rows and share their luck.
        order = jax.random.key(10 + index)
        state, _ = jfilt.run(algo, start, training, shuffle=order, verify=False)
        errors.append(error_rate(state.estimate, test))
    return float(np.mean(errors))


def _batch(name: str) -> float:
    from sklearn.linear_model import LogisticRegression  # the tests import this module without it

    model = LogisticRegression()
    return np.mean([1 - model.fit(*training).score(*test) for training, test in folds(name)])


def main() -> None:
    found, batch = {}, [_batch(name) for name in SETS]

    def rows():
        yield ["scikit-learn's logistic regression", *(f"{error:.4f}" for error in batch)]
        for method, published in PUBLISHED.items():
            found[method] = [cross_validate(method, name) for name in SETS]
            yield [
                method,
                *(f"{a:.4f} ({b:.4f})" for a, b in zip(found[method], published, strict=True)),
            ]

    table("Error rate (published)", ["", *SETS], rows())
    best = np.min([errors for method, errors in found.items() if "PFSO" in method], axis=0)
    targets = [batch[0] + 0.01, *np.min(list(PUBLISHED.values()), axis=0)[1:]]
    for name, error, target in zip(SETS, best, targets, strict=True):
        verdict(
            f"{name}: best particle optimizer {error:.4f}, target {target:.4f}",
            round(error, 4) <= round(target, 4),
        )
