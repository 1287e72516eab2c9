"""Proposals for Metropolis-Hastings, which learn their covariance from a chain or from a cloud.

None aims at an acceptance rate: a noisy evidence caps that rate, and chasing it would shrink the
steps to nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels import roots
from jfilt.kernels.linalg import compress, diagonal, gram, matmul, nonzero

_BEST_SCALE = 2.38  # of the step over the posterior's spread, times √d
# Draws per parameter in the short memory. With fewer, rejections would shrink a narrow direction
# faster than the walk could widen it.
_MEMORY = 7
_FALL = 4.0  # of a log-density: more than the noise of a particle filter that is fit for a chain
_TOO_SHORT = 5  # times, against the posterior's width
_MOST_DOUBLINGS = 60


class RandomWalk(NamedTuple):
    """Steps of N(0, root rootᵀ). `centre` is the running mean of the chain."""

    root: Array
    centre: Array

    def propose(self, key: Array, point: Array) -> Array:
        return point + matmul(self.root, jax.random.normal(key, point.shape, point.dtype))

    def adapted(self, point: Array, index: Array, steps: int) -> "RandomWalk":
        """The walk that has seen draw `index` of the `steps` that it adapts to.

        In the first half its memory is short, to forget the start and find the scale. In the
        second it averages.
        """
        size = len(point)
        gain = 1 / (_MEMORY * size + jnp.maximum(index - steps // 2, 0)).astype(point.dtype)
        offset = point - self.centre
        news = offset * (_BEST_SCALE * jnp.sqrt(gain / size))
        root = compress(jnp.column_stack([self.root, news])) * jnp.sqrt(1 - gain)
        return RandomWalk(root, self.centre + gain * offset)


def like_cloud(key: Array, points: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
    """A proposal for each of the points (N, d), and the log of the odds of the way back.

    Half are drawn afresh from the Gaussian with that `mean` and root, which goes far where that
    fits. The others are steps of a random walk, which needs no fit.
    """
    coin_key, noise_key = jax.random.split(key)
    lower = roots.lower_factor(roots.Spread(gram(spread), spread))
    old = matmul(points - mean[None, :], roots.whitening(lower).T)
    noise = jax.random.normal(noise_key, points.shape, points.dtype)
    noise = jnp.where(diagonal(lower)[None, :] != 0, noise, 0)
    afresh = jax.random.uniform(coin_key, (len(points), 1), points.dtype) < 0.5
    new = jnp.where(afresh, noise, old + noise * min(1, _BEST_SCALE / len(mean) ** 0.5))
    log_odds = jnp.sum(jnp.where(afresh, new**2 - old**2, 0), axis=1) / 2
    return points + matmul(new - old, lower.T), log_odds


def first_steps(log_density: Callable[[Array], Array], point: Array, value: Array) -> Array:
    """A tenth of each entry, or a step that suits the density's width if that is far too short."""
    size, usual = len(point), nonzero(jnp.abs(point)) / 10
    places, reaches = jnp.tile(jnp.arange(size), 2), _TOO_SHORT * jnp.concatenate([usual, -usual])

    def one_side(ray: tuple[Array, Array]) -> Array:
        return _width(lambda move: log_density(point.at[ray[0]].add(move)), ray[1], value)

    widths = lax.map(one_side, (places, reaches)).reshape(2, size).max(axis=0)
    return jnp.where(widths > _TOO_SHORT * usual, widths * _BEST_SCALE / size**0.5, usual)


def _width(log_density: Callable[[Array], Array], reach: Array, value: Array) -> Array:
    """The standard deviation along a ray, from a parabola through three points. 0 if it has none.

    The reach doubles until the density has fallen well below its best, or to nothing.
    """

    def farther(now: tuple[Array, ...]) -> tuple[Array, ...]:
        moves, values, best, turn, _ = now
        move = lax.stop_gradient(reach) * 2 ** turn.astype(reach.dtype)
        found = lax.stop_gradient(log_density(move))
        possible = jnp.isfinite(found)
        moves, values = (
            jnp.where(possible, jnp.append(old[1:], new), old)
            for old, new in ((moves, move), (values, found))
        )
        return moves, values, jnp.maximum(best, found), turn + 1, possible & (found > best - _FALL)

    value, zeros = lax.stop_gradient(value), jnp.zeros(3, reach.dtype)
    start: tuple[Array, ...] = zeros, zeros + value, value, jnp.int32(0), jnp.isfinite(value)
    moves, values, _, _, is_open = lax.while_loop(
        lambda now: now[4] & (now[3] < _MOST_DOUBLINGS), farther, start
    )
    slopes = jnp.diff(values) / nonzero(jnp.diff(moves))
    bend = 2 * (slopes[0] - slopes[1]) / nonzero(moves[2] - moves[0])
    width = jnp.minimum(lax.rsqrt(jnp.maximum(bend, 0)), jnp.abs(moves[2]) / 4)
    return jnp.where((moves[1] != 0) & ~is_open, width, 0)
