"""NIST's Statistical Reference Datasets for nonlinear regression, in `nist/` under `JFILT_DATA`."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

from bench import datasets


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


def _decays(b, x):
    return jnp.sum(b[::2] * exp(-b[1::2] * x))


def _rational(b, x):
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _cycles(b, x):
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / t) + s * jnp.sin(2 * pi * x / t) for t, c, s in waves
    )


MODELS: dict[str, Callable] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], _saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}


class Problem(NamedTuple):
    data: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    estimate: np.ndarray
    std: np.ndarray


def load(name: str) -> Problem:
    """A data set with its certified values. The linear sets have no starts."""
    lines = datasets.path(f"nist/{name}.dat").read_text().splitlines()
    found = [re.match(r"\s*(?:b\d+ =|B\d+ )(.*)", line) for line in lines[:60]]
    *starts, estimate, std = np.array([m[1].split() for m in found if m], float).T
    ys, *xs = np.loadtxt(lines[60:]).T
    data = np.squeeze(np.transpose(xs)), np.log(ys) if name == "Nelson" else ys
    return Problem(data, np.array(starts), estimate, std)


def digits(values: np.ndarray, certified: np.ndarray) -> float:
    """The fewest significant digits in which any value agrees."""
    return float(-np.log10(np.max(np.abs(np.asarray(values) / certified - 1)) + 1e-16))
