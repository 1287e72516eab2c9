"""The papers' recursions on the toy problem in its plain form. Each returns the last estimate."""

import numpy as np

from tests import oracles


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
