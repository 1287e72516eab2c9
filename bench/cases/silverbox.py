"""A sparse polynomial model of the Silverbox circuit, identified in one pass.

The record is by T. Wigren and J. Schoukens. Its first 40,000 samples, whose amplitude grows
past that of the rest, are held out.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jfilt
from bench import datasets
from bench.harness import table, verdict

HELD_OUT, LAGS = 40_000, 3
NEGLIGIBLE = 1e-3  # like all figures here, after scaling the columns and the output to 1
# Both chosen on the training rows: their residual variance, and the strongest penalty on a
# half-decade grid that raises their error by no more than 2%.
NOISE_VAR = 2e-6
PENALTY = jfilt.regularizers.smoothed_l1(1e-10, NEGLIGIBLE)


class Model(NamedTuple):
    error: float  # root mean square, one step ahead, held out, in volts
    terms: int  # coefficients that are not negligible


def monomials(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Products up to degree 3 of the last outputs and the present and last inputs."""
    past = [outputs[LAGS - k : -k] for k in range(1, LAGS + 1)]
    past += [inputs[LAGS - k : len(inputs) - k] for k in range(LAGS + 1)]
    terms = itertools.combinations_with_replacement([np.ones_like(past[0]), *past], 3)
    return np.column_stack([a * b * c for a, b, c in terms])


def identify() -> dict[str, Model]:
    inputs, outputs = datasets.columns("series/silverbox.csv.gz")
    xs, ys = monomials(inputs, outputs), outputs[LAGS:]
    x_scale, y_scale = np.sqrt(np.mean(xs[HELD_OUT:] ** 2, axis=0)), ys[HELD_OUT:].std()
    xs, ys = xs / x_scale, ys / y_scale
    training = xs[HELD_OUT:], ys[HELD_OUT:]
    algo = jfilt.pipg(jnp.dot, PENALTY, noise_var=NOISE_VAR)
    state, _ = jfilt.run(algo, algo.init(np.zeros(xs.shape[1])), training)
    estimates = {
        "pipg": np.asarray(state.estimate),
        "batch least squares": np.linalg.lstsq(*training)[0],
    }

    def judge(theta: np.ndarray) -> Model:
        error = np.sqrt(np.mean((xs @ theta - ys)[:HELD_OUT] ** 2))
        return Model(error * y_scale, int(np.sum(np.abs(theta) > NEGLIGIBLE)))

    return {name: judge(theta) for name, theta in estimates.items()}


def main() -> None:
    found = identify()
    rows = [[name, 1e3 * model.error, model.terms] for name, model in found.items()]
    table("Silverbox, 120 monomials, float32", ["", "held-out error, mV", "terms"], rows)
    ratio = found["pipg"].error / found["batch least squares"].error
    verdict(f"{ratio:.3f} times the batch error, target 1.05", ratio <= 1.05)
