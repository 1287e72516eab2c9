"""The Rauch-Tung-Striebel smoother, for any Gaussian filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, appended, count_rows, split_datum
from jfilt.core.running.algorithm import Step
from jfilt.core.running.prediction import Estimate
from jfilt.core.states.belief import GaussianState
from jfilt.filters.gaussian.settled import same_cov
from jfilt.filters.gaussian.windows import History, Windows
from jfilt.kernels.control import anywhere
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import (
    epsilon,
    is_well_conditioned,
    matmul,
    nonzero,
    regress,
    safe_sqrt,
    small_matmul,
    triangular_root,
)
from jfilt.kernels.tridiagonal import invert_definite


class Forecast(NamedTuple):
    """For z, w ~ N(0, I): x = its mean + factor z, and the next x = mean + slopes z + noise w."""

    mean: Array
    factor: Array
    slopes: Array
    noise: Array


Predict = Callable[[Gaussian, PyTree], Forecast]  # (belief, u)


class _Link(NamedTuple):
    """A frame given the next one, x': N(its filtered mean + gain (x' - forecast), cov)."""

    forecast: Array
    gain: Array
    cov: Array


def rts_smoother(windows: Windows, predict: Predict) -> Step:
    """Filter forwards, then revise each frame by the one after it."""

    def link(belief: Gaussian, u: PyTree) -> _Link:
        return _link(predict(belief, u))

    def links(history: History, inputs: PyTree) -> _Link:
        def each() -> _Link:
            return jax.vmap(link)(history.beliefs, inputs)

        def shared() -> _Link:
            root = history.beliefs.root[0]
            return jax.vmap(lambda mean: link(Gaussian(mean, root), None))(history.beliefs.mean)

        return lax.cond(anywhere(~history.settled), each, shared) if windows.settles else each()

    def smoother(state: GaussianState, data: PyTree) -> tuple[GaussianState, Estimate]:
        count, inputs = count_rows(data, "data"), split_datum(data, windows.model.dtype)[0]

        def backward(later: tuple[Array, Array], window: tuple[History, Array]) -> Any:
            history, start = window
            linked = links(history, windows.rows(inputs, start, count)[0])
            return _revise(later, linked, history)

        last, history = windows.run(state, data, keep=True)
        end, starts = (last.belief.mean, last.cov), windows.starts(count)
        _, (means, variances) = lax.scan(backward, end, (history, starts), reverse=True)
        frames = (
            part.reshape(-1, part.shape[-1])[:count] for part in (means, safe_sqrt(variances))
        )
        earlier = Estimate(*map(windows.model.unflatten, frames))
        return last, appended(earlier, Estimate(last.estimate, last.std))

    return smoother


def _revise(later: tuple[Array, Array], links: _Link, history: History) -> Any:
    """Go back through a window: its first mean and covariance, and all means and variances."""

    def earlier_mean(mean: Array, frame: tuple[_Link, Array, Array]) -> tuple[Array, Array]:
        link, filtered, taken = frame
        return (jnp.where(taken, filtered + matmul(link.gain, mean - link.forecast), mean),) * 2

    def earlier_cov(cov: Array, frame: tuple[_Link, Array]) -> tuple[Array, Array]:
        link, taken = frame
        cov = jnp.where(
            taken, link.cov + small_matmul(small_matmul(link.gain, cov), link.gain.T), cov
        )
        return cov, jnp.maximum(jnp.diag(cov), 0)

    frames = links, history.taken
    mean, means = lax.scan(
        earlier_mean, later[0], (links, history.beliefs.mean, history.taken), reverse=True
    )
    once, variance = earlier_cov(later[1], jax.tree.map(lambda leaf: leaf[-1], frames))
    cov, variances = lax.cond(
        anywhere(~(history.settled & same_cov(once, later[1], 4))),
        lambda: lax.scan(earlier_cov, later[1], frames, reverse=True),
        lambda: (once, jnp.broadcast_to(variance, means.shape)),  # this has settled too
    )
    return (mean, cov), (means, variances)


def _link(forecast: Forecast) -> _Link:
    _, factor, slopes, noise = forecast
    cov = _square(slopes) + _square(noise)
    pivots = jnp.diag(lax.linalg.cholesky(lax.stop_gradient(cov), symmetrize_input=False)) ** 2
    gain = lax.cond(
        anywhere(~is_well_conditioned(pivots, jnp.diag(cov))),
        lambda: _careful_gain(forecast),
        lambda: small_matmul(small_matmul(factor, slopes.T), invert_definite(cov)[0]),
    )
    # What the gain leaves unexplained, as a sum of squares and not a difference.
    left, passed = factor - small_matmul(gain, slopes), small_matmul(gain, noise)
    return _Link(forecast.mean, gain, _square(left) + _square(passed))


def _square(root: Array) -> Array:
    return small_matmul(root, root.T)


def _careful_gain(forecast: Forecast) -> Array:
    wide = jnp.hstack([forecast.slopes, forecast.noise])
    std = nonzero(safe_sqrt(jnp.sum(wide**2, axis=1)))
    scaled, tolerance = wide / std[:, None], 4 * len(wide) * epsilon(wide)
    pivots = jnp.diag(triangular_root(lax.stop_gradient(scaled)))
    gain = lax.cond(
        anywhere(pivots <= tolerance),  # some combination of the next frame is known exactly
        lambda: matmul(forecast.factor, jnp.linalg.pinv(scaled, tolerance)[: len(wide)]),
        lambda: regress(scaled, forecast.factor)[1],
    )
    return gain / std[None, :]
