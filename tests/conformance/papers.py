"""The papers' recursions on the toy problem in its plain form. Each returns the last estimate."""

import numpy as np
from scipy import special

from tests import oracles
from tests.conformance.toys import PARTICLES, VIEW


def _curve(x):
    return lambda theta: x @ theta + 0.2 * np.sin(x @ theta)


def _loss(x, y, toy):
    return lambda theta: np.sum((y - _curve(x)(theta)) ** 2) / (2 * toy.noise_var)


def _penalty_gradient(theta):
    return 0.05 * np.sinh(theta)


def _recursion(toy, update, curve=_curve, before=None, after=None):
    belief = toy.params, np.eye(3)
    for x, y in zip(*toy.data, strict=True):
        belief = before(*belief, _penalty_gradient, 1 / toy.noise_var) if before else belief
        belief = update(*belief, curve(x), y, toy.noise_var * np.eye(2))
        belief = after(*belief, _penalty_gradient, 1 / toy.noise_var) if after else belief
    return belief[0]


def kf(toy):
    return _recursion(toy, oracles.extended_update, lambda x: lambda theta: x @ theta)


def ekf(toy):
    return _recursion(toy, oracles.extended_update)


def ukf(toy):
    return _recursion(toy, oracles.unscented_update)


def explicit_pipg(toy):
    return _recursion(toy, oracles.extended_update, before=oracles.explicit_penalty)


def implicit_pipg(toy):
    return _recursion(toy, oracles.extended_update, after=oracles.implicit_penalty)


def ipm(toy):
    theta = toy.params
    for x, y in zip(*toy.data, strict=True):
        theta = oracles.prox(_loss(x, y, toy), theta, np.eye(3))
    return theta


def sgd(toy):
    theta = toy.params
    for x, y in zip(*toy.data, strict=True):
        theta = theta - 0.1 * oracles.jacobian(_loss(x, y, toy), theta)[0]
    return theta


def _filter(toy, update, curve):
    mean, cov = toy.params, np.eye(3)
    for x, y in zip(*toy.data, strict=True):
        mean, cov = update(0.9 * mean, 0.81 * cov + 0.5 * np.eye(3), curve(x), y, 2 * np.eye(2))
    return mean


def kalman(toy):
    return _filter(toy, oracles.extended_update, lambda _: lambda state: VIEW @ state)


def extended(toy):
    return _filter(toy, oracles.extended_update, _curve)


def unscented(toy):
    return _filter(toy, oracles.unscented_update, _curve)


def nudged(toy, runs=4000):
    """The mean of many runs of the published filter, whose bias is part of its recursion."""
    rng, run = np.random.default_rng(0), np.arange(runs)[:, None]
    xs = toy.params + rng.normal(size=(runs, PARTICLES, 3))
    for y in toy.data[1]:
        xs = 0.9 * xs + np.sqrt(0.5) * rng.normal(size=xs.shape)
        chosen = np.argsort(rng.random((runs, PARTICLES)))[:, : int(PARTICLES**0.5)]
        xs[run, chosen] += 0.8 * (y - xs[run, chosen] @ VIEW.T) @ VIEW / 2
        weights = special.softmax(-np.sum((y - xs @ VIEW.T) ** 2, axis=-1) / 4, axis=1)
        estimates = np.sum(weights[..., None] * xs, axis=1)
        counts = rng.multinomial(PARTICLES, weights)
        xs = np.repeat(xs.reshape(-1, 3), counts.ravel(), axis=0).reshape(xs.shape)
    return estimates.mean(axis=0)
