"""Dense NumPy and SciPy versions of the methods, which share no code with the library."""

import numpy as np
from scipy import linalg, optimize, stats


def posterior(mean, cov, design, ys, noise_cov):
    """Mean, covariance and log-evidence of a linear model, from all rows at once."""
    seen = ~np.isnan(ys)
    design, ys, noise_cov = design[seen], ys[seen], noise_cov[np.ix_(seen, seen)]
    weighted = linalg.solve(noise_cov, design).T
    new_cov = linalg.inv(linalg.inv(cov) + weighted @ design)
    marginal = stats.multivariate_normal(design @ mean, design @ cov @ design.T + noise_cov)
    return mean + new_cov @ weighted @ (ys - design @ mean), new_cov, marginal.logpdf(ys)


def jacobian(function, point):
    """By complex steps, which are exact to rounding for analytic functions."""
    steps = [np.atleast_1d(function(point + 1e-30j * unit)) for unit in np.eye(len(point))]
    return np.array(steps).imag.T / 1e-30


def extended_update(mean, cov, function, y, noise_cov):
    slope = jacobian(function, mean)
    gain = cov @ slope.T @ linalg.inv(slope @ cov @ slope.T + noise_cov)
    return mean + gain @ np.atleast_1d(y - function(mean)), cov - gain @ slope @ cov


def sigma_moments(mean, cov, function, alpha=1.0, beta=2.0, kappa=0.0):
    """The mean and covariance of `function`, and its covariance with the argument."""
    size = len(mean)
    spread = alpha**2 * (size + kappa)
    columns = np.linalg.cholesky(spread * cov).T
    points = np.vstack([mean, mean + columns, mean - columns])
    weights = np.r_[1 - size / spread, np.full(2 * size, 0.5 / spread)]
    values = np.array([np.atleast_1d(function(point)) for point in points])
    centre = weights @ values
    weights[0] += 1 - alpha**2 + beta
    weighted = weights[:, None] * (values - centre)
    return centre, (values - centre).T @ weighted, (points - mean).T @ weighted


def unscented_update(mean, cov, function, y, noise_cov, **scaling):
    centre, own, cross = sigma_moments(mean, cov, function, **scaling)
    gain = cross @ linalg.inv(own + noise_cov)
    return mean + gain @ (y - centre), cov - gain @ (own + noise_cov) @ gain.T


def explicit_penalty(mean, cov, gradient, weight):
    """Equations (22)-(23) of the PIPG paper, without Q."""
    transition = np.eye(len(mean)) - weight * cov @ jacobian(gradient, mean)
    return mean - weight * cov @ gradient(mean), transition @ cov @ transition.T


def implicit_penalty(mean, cov, gradient, weight, clip=lambda hessian: hessian):
    cov = linalg.inv(linalg.inv(cov) + weight * clip(jacobian(gradient, mean)))
    return mean - weight * cov @ gradient(mean), cov


def prox(loss, centre, metric):
    """argmin loss(t) + (t - centre)ᵀ metric⁻¹ (t - centre) / 2, as a root of its gradient."""
    found = optimize.root(
        lambda t: metric @ jacobian(loss, t)[0] + t - centre, centre, method="lm", tol=1e-15
    )
    assert np.abs(found.fun).max() < 1e-10
    return found.x


def stationary_point(cost, start):
    """Where an analytic cost has no slope."""

    def slope(point):
        return jacobian(cost, point)[0]

    found = optimize.root(
        slope, optimize.minimize(cost, start, jac=slope).x, method="lm", tol=1e-15
    )
    assert np.abs(found.fun).max() < 1e-10
    return found.x


def chain_least_squares(first, data, ridge=0.0):
    """All frames' means and standard deviations, and the log-evidence, by one dense solve."""
    size = first[0].shape[1]
    design = linalg.block_diag(first[0], *data[1])
    if len(data[0]):
        design[len(first[0]) :, :-size] += linalg.block_diag(*data[0])
    ys = np.concatenate([first[1], *data[2]])
    design, ys = design[~np.isnan(ys)], ys[~np.isnan(ys)]
    inverse = linalg.pinv(np.vstack([design, np.sqrt(ridge) * np.eye(design.shape[1])]))
    marginal = np.eye(len(ys)) + design @ design.T / (ridge or np.inf)
    evidence = stats.multivariate_normal(cov=marginal).logpdf(ys) if ridge else None
    return (
        (inverse[:, : len(ys)] @ ys).reshape(-1, size),
        linalg.norm(inverse, axis=1).reshape(-1, size),
        evidence,
    )


def low_rank_recursion(mean, data, curve, noise_var, rank):
    """From N(mean, I): exact extended updates, each followed by a truncation of the precision."""
    diagonal, extra = np.ones(len(mean)), np.zeros((len(mean), len(mean)))
    for x, y in zip(*data, strict=True):
        slopes = jacobian(curve(x), mean)
        extra = extra + slopes.T @ slopes / noise_var
        pull = slopes.T @ (y - curve(x)(mean)) / noise_var
        mean = mean + np.linalg.solve(np.diag(diagonal) + extra, pull)
        values, vectors = np.linalg.eigh(extra / np.sqrt(np.outer(diagonal, diagonal)))
        top = np.sqrt(diagonal)[:, None] * vectors[:, len(mean) - rank :]
        kept = top * values[len(mean) - rank :] @ top.T
        diagonal, extra = diagonal + np.diag(extra - kept), kept
    return mean, np.linalg.inv(np.diag(diagonal) + extra)
