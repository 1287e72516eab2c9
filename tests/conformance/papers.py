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


def batch(toy):
    """The posterior's mode, by Gauss-Newton on all rows at once."""
    xs, ys = toy.data
    xs, ys, theta = xs.reshape(-1, 3), ys.ravel(), toy.params
    for _ in range(100):
        slopes = (1 + 0.2 * np.cos(xs @ theta))[:, None] * xs
        pull = slopes.T @ (ys - _curve(xs)(theta)) / toy.noise_var + toy.params - theta
        theta = theta + np.linalg.solve(slopes.T @ slopes / toy.noise_var + np.eye(3), pull)
    return theta


def low_rank(toy):
    return oracles.low_rank_recursion(toy.params, toy.data, _curve, toy.noise_var, 1)[0]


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


def biased_kalman(toy):
    """For the state (bias, x) as a whole."""
    mean, cov, view = np.r_[0, toy.params], np.diag([0.09, 1, 1, 1]), np.c_[[1, 0], VIEW]
    for y in toy.data[1]:
        ahead = 0.9 * mean, 0.81 * cov + np.diag([0.09, 0.5, 0.5, 0.5])
        mean, cov = oracles.extended_update(*ahead, lambda state: view @ state, y, 2 * np.eye(2))
    return mean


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
        xs = _resample(rng, xs, weights)
    return estimates.mean(axis=0)


def _potential(thetas, x, y, toy):
    line = thetas @ x.T
    return -np.sum((y - line - 0.2 * np.sin(line)) ** 2, axis=-1) / (2 * toy.noise_var)


def _resample(rng, xs, weights, residual=False):
    """Each cloud along the second last axis of `xs`."""
    count = weights.shape[-1]
    copies = np.floor(count * weights).astype(int) * residual
    rest = count * weights - copies
    copies += rng.multinomial(count - copies.sum(-1), rest / rest.sum(-1, keepdims=True))
    return np.repeat(xs.reshape(-1, 3), copies.ravel(), axis=0).reshape(xs.shape)


def _like_cloud(rng, thetas, weights):
    """The weighted mean, and draws with the weighted covariance."""
    mean = np.einsum("rn,rni->ri", weights, thetas)[:, None]
    cov = np.einsum("rn,rni,rnj->rij", weights, thetas - mean, thetas - mean)
    return mean, rng.normal(size=thetas.shape) @ np.linalg.cholesky(cov).mT


def pfso(toy, rho=None, perturbation=0.0, runs=1000):
    """The mean of many runs of Algorithm 1 with a random walk; or 2 with `rho`; or 3."""
    rng, even = np.random.default_rng(0), np.full((runs, PARTICLES), 1 / PARTICLES)
    thetas = toy.params + rng.normal(size=(runs, PARTICLES, 3))
    for x, y in zip(*toy.data, strict=True):
        weights = special.softmax(_potential(thetas, x, y, toy), axis=1)
        mean, draws = _like_cloud(rng, thetas, weights)
        thetas = _resample(rng, thetas, weights, residual=True)
        if perturbation:
            proposed = thetas + perturbation * draws
            gain = _potential(proposed, x, y, toy) - _potential(thetas, x, y, toy)
            thetas = np.where((np.log(rng.random(gain.shape)) < gain)[..., None], proposed, thetas)
            mean, draws = _like_cloud(rng, thetas, even)
        if rho is None:
            thetas = thetas + 0.2 * rng.normal(size=thetas.shape)
        else:
            thetas = rho * thetas + (1 - rho) * mean + np.sqrt(1 - rho**2) * draws
    return mean[:, 0].mean(axis=0)


def ks_pfso(toy):
    return pfso(toy, rho=0.9)


def rp_pfso(toy):
    return pfso(toy, rho=0.9, perturbation=0.5)


def psmco(toy, runs=2000):
    """The mean, over many runs of 3 samplers of 16 particles, of the best one's mode."""
    rng, evidence = np.random.default_rng(0), 0
    thetas = 2 * rng.normal(size=(runs, 3, 16, 3))
    weights = np.full((runs, 3, 16), 1 / 16)
    for x, y in zip(*toy.data, strict=True):
        thetas = _resample(rng, thetas, weights)
        thetas += (rng.random((runs, 3, 16, 1)) < 1 / 4) * rng.normal(size=thetas.shape)
        logs = _potential(thetas, x, y, toy)
        evidence, weights = (
            evidence + special.logsumexp(logs, axis=-1),
            special.softmax(logs, axis=-1),
        )
    thetas, weights = (part[np.arange(runs), evidence.argmax(axis=1)] for part in (thetas, weights))
    kernel = np.exp(-np.sum((thetas[:, None] - thetas[:, :, None]) ** 2, axis=-1) / 2)
    return thetas[np.arange(runs), np.einsum("rij,rj->ri", kernel, weights).argmax(axis=1)].mean(0)


def _shared_disturbance(thetas, x, y):
    """log p(y | θ) under `Toy.make_filter`, less a constant."""
    residuals = y - thetas @ x.T
    return -np.sum(residuals @ np.linalg.inv(1 + 2 * np.eye(2)) * residuals, axis=-1) / 2


def pmmh(toy, runs=20_000):
    """The mean of many Metropolis chains after a step per datum."""
    rng, thetas = np.random.default_rng(0), np.tile(toy.params, (runs, 1))
    for xs, ys in zip(*toy.data, strict=True):
        both = np.stack([thetas, thetas + np.sqrt(0.1) * rng.normal(size=thetas.shape)])
        logs = sum(_shared_disturbance(both, *datum) for datum in zip(xs, ys, strict=True))
        logs -= np.sum(both**2, axis=-1) / 8
        thetas = np.where((np.log(rng.random(runs)) < logs[1] - logs[0])[:, None], both[1], thetas)
    return thetas.mean(axis=0)


def nested(toy, runs=4000):
    """The mean of many runs of 32 particles."""
    rng = np.random.default_rng(0)
    thetas, weights = 2 * rng.normal(size=(runs, 32, 3)), np.full((runs, 32), 1 / 32)
    for x, y in zip(*toy.data, strict=True):
        thetas = _resample(rng, thetas, weights) + np.sqrt(0.1) * rng.normal(size=thetas.shape)
        weights = special.softmax(_shared_disturbance(thetas, x, y), axis=1)
    return np.einsum("rn,rni->i", weights, thetas) / runs


def posterior_mean(toy):
    """Under `Toy.make_filter` and `Toy.log_prior`."""
    (xs, ys), weight = toy.data, np.linalg.inv(1 + 2 * np.eye(2))
    precision = np.eye(3) / 4 + np.einsum("tai,ab,tbj->ij", xs, weight, xs)
    return np.linalg.solve(precision, np.einsum("tai,ab,tb->i", xs, weight, ys))


def least_squares(toy):
    first = np.eye(3), toy.params
    return oracles.chain_least_squares(first, toy.data, toy.noise_var)[0][-1]


def newton_online(toy):
    """With a lag of 1 and a frozen boundary."""
    frames = [toy.params]
    for t, _ in enumerate(toy.data[1]):

        def cost(flat, t=t):
            chain = np.vstack([*frames[max(t - 1, 0) : t], flat.reshape(2, 3)])
            xs, ys = (part[max(t - 1, 0) : t + 1] for part in toy.data)
            residuals = ys - np.einsum("tij,tj->ti", xs, chain[1:])
            value = np.sum((chain[1:] - 0.9 * chain[:-1]) ** 2) + np.sum(
                np.sqrt(1 + 2 * residuals**2)
            )
            return value + (t == 0) * np.sum((chain[0] - toy.params) ** 2) / 2

        frames[t:] = oracles.stationary_point(cost, np.tile(frames[t], 2)).reshape(2, 3)
    return frames[-1]
