"""The six UCI sets of Liu's paper, and its two losses."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bench import datasets

TEMPERATURE, PARTICLES = 0.25, 4000
# Each set's file, and the label of its positive class.
SETS = {
    "Haberman": ("haberman.csv", 2),
    "HTRU2": ("htru2.csv.gz", 1),
    "Iris": ("iris.csv", "Iris-virginica"),
    "Banknote": ("banknote.csv", 1),
    "Pima": ("pima.csv", 1),
    "Skin": ("skin.csv.gz", 1),
}


def folds(name: str) -> Iterator[tuple[tuple, tuple]]:
    """Ten shuffled (training, test) pairs: an intercept, and features scaled on training."""
    file, positive = SETS[name]
    frame = pd.read_csv(datasets.path(f"uci/{file}"))
    xs, ys = (
        frame.iloc[:, :-1].to_numpy(float),
        (frame.iloc[:, -1] == positive).to_numpy(np.float32),
    )
    parts = np.array_split(np.random.default_rng(0).permutation(len(ys)), 10)
    for index, test in enumerate(parts):
        training = np.concatenate(parts[:index] + parts[index + 1 :])
        scaled = (xs - xs[training].mean(axis=0)) / xs[training].std(axis=0)
        design = np.column_stack([np.ones(len(ys)), scaled]).astype(np.float32)
        yield (design[training], ys[training]), (design[test], ys[test])


def error_rate(theta, data: tuple) -> float:
    return float(np.mean((data[0] @ np.asarray(theta) > 0) != data[1]))


def probability(theta, x):
    return jax.nn.sigmoid(jnp.dot(theta, x))


def squared(theta, datum):
    """With labels 0 and 1. The paper's -1 is out of a sigmoid's reach."""
    return (datum[1] - probability(theta, datum[0])) ** 2


def logistic(theta, datum):
    return jax.nn.softplus((1 - 2 * datum[1]) * jnp.dot(theta, datum[0]))
