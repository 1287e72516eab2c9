"""The Rauch-Tung-Striebel smoother: each frame is conditioned on the one after it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, split_datum
from jfilt.core.running.parts import Request, TwoPasses
from jfilt.core.running.prediction import Estimate, Smoothed
from jfilt.core.states.belief import GaussianState
from jfilt.filters.gaussian.link import Link
from jfilt.filters.gaussian.recall import Memo, recalled
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.filters.gaussian.state import diffuse_of
from jfilt.kernels import cholesky, diffuse, roots
from jfilt.kernels.control import select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.keys import fused_split
from jfilt.kernels.linalg import diagonal, matmul, safe_sqrt, small_matmul


class Frame(NamedTuple):
    """The belief before a datum, and whether that datum's step was taken."""

    belief: Gaussian
    diffuse: Array | None
    met: Array
    taken: Array


def backward_passes(recursion: Recursion, request: Request) -> TwoPasses:
    def forward(state: GaussianState, datum: PyTree, memo: Memo | None = None) -> Any:
        after, taken, memo = recursion.advance(state, datum, memo)
        return after, Frame(state.belief, diffuse_of(state), state.count, taken), memo

    def backward(later: Any, row: tuple[Frame, PyTree], memo: Memo | None = None) -> Any:
        frame, u = row[0], split_datum(row[1], recursion.model.dtype)[0]
        forecast = recursion.forecast(frame.belief, u, frame.met)
        link = functools.partial(Link.of, recursion, forecast, frame.diffuse)
        memo = recalled(memo, frame.belief.root, jnp.ones(1, bool), link)
        return *way.back(later, frame, forecast.mean, memo.result), memo

    way: Any = (_Paths if request.num_paths else _Moments)(recursion.model.unflatten, request)
    return TwoPasses(forward, way.turn, backward, is_plain=not request.num_paths)


class _Moments(NamedTuple):
    """Carries a frame's mean, its covariance and, if it has one, its diffuse root."""

    unflatten: Any
    request: Request

    def turn(self, last: GaussianState) -> Any:
        now = last.belief.mean, last.belief.cov, diffuse_of(last)
        return now, self._summary(now, jnp.zeros_like(now[1]))

    def back(self, later: Any, frame: Frame, forecast: Array, link: Link) -> Any:
        lag_cov = small_matmul(later[1], link.gain.T)
        mean = frame.belief.mean + link.change(later[0], forecast)
        now = mean, link.revised_cov(later[1], lag_cov), _still_open(later[2], frame, link)
        now, lag_cov = select(frame.taken, (now, lag_cov), (later, later[1]))
        return now, self._summary(now, lag_cov)

    def _summary(self, now: Any, lag_cov: Array) -> Any:
        mean, cov, wide = now
        if wide is not None:
            cov = jnp.where(jnp.diag(diffuse.is_open(wide)), jnp.inf, cov)
        found = self.unflatten(mean), self.unflatten(safe_sqrt(jnp.maximum(diagonal(cov), 0)))
        return (
            Smoothed(*found, cov / 2 + cov.T / 2, lag_cov) if self.request.cov else Estimate(*found)
        )


def _still_open(later: Array | None, frame: Frame, link: Link) -> Array | None:
    """The diffuse root given all data: what the next frame leaves open, or is open itself."""
    if later is None or frame.diffuse is None or link.diffuse is None:
        return None
    own, gain, later = lax.stop_gradient((link.diffuse, link.gain, later))

    was_open = diffuse.is_open(frame.diffuse)

    def passed_back() -> Array:
        both = jax.tree.map(
            lambda *parts: jnp.hstack(parts),
            cholesky.Rows.of(later).through(gain),
            cholesky.Rows.of(own),
        )
        rows = both._replace(sizes=both.sizes * diffuse.slack(own))
        return jnp.where(was_open[:, None], cholesky.triangularized(rows), 0)

    return lax.cond(jnp.any(later != 0), passed_back, lambda: own)


class _Paths(NamedTuple):
    """Carries the paths' values at a frame, a key, and the diffuse root."""

    unflatten: Any
    request: Request

    def turn(self, last: GaussianState, key: Array) -> Any:
        return self._drawn(key, last.belief.mean[None, :], last.belief.root, diffuse_of(last))

    def back(self, later: Any, frame: Frame, forecast: Array, link: Link) -> Any:
        paths, key, wide = later
        key, spare_key = fused_split(key, 2)
        spare = jax.random.normal(spare_key, paths.shape, paths.dtype)
        changes = jax.vmap(link.drawn_change, (0, None, 0))(paths, forecast, spare)
        means = frame.belief.mean[None, :] + changes
        given = means, link.root, _still_open(wide, frame, link)
        return self._drawn(key, *select(frame.taken, given, (paths, 0 * link.root, wide)))

    def _drawn(self, key: Array, means: Array, root: Array, wide: Array | None) -> Any:
        key, draw_key = fused_split(key, 2)
        noise = jax.random.normal(draw_key, (self.request.num_paths, len(root)), root.dtype)
        paths = shown = means + matmul(noise, roots.lower_factor_of(root).T)
        if wide is not None:  # an entry that is open has no distribution to draw from
            shown = jnp.where(diffuse.is_open(wide)[None, :], np.nan, paths)
        return (paths, key, wide), self.unflatten(shown)
