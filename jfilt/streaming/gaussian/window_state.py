"""The state of the streaming solvers: the newest frames, and how each hangs on the next."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.memory import bytes_of, check_fits
from jfilt.core.states.state import (
    State,
    flatten,
    per_member,
    state_class,
    unflattener,
    unless_empty,
)
from jfilt.kernels import tridiagonal
from jfilt.kernels.linalg import safe_sqrt
from jfilt.kernels.tridiagonal import Link


@state_class
class WindowState(State):
    """The last `lag + 1` frames. `estimate`, `std` and `cov` are the newest one's.

    Attributes:
        window: The frames, oldest first. Until there are enough, frame 0 fills the front.
        log_evidence: The log of the integral of exp(-cost) over all frames. Least squares
            halves its cost for this, and adds the constants of unit Gaussian noise.
        newest: The newest frame's index. It is `count`, less the steps that were skipped.
    """

    window: PyTree
    past: tuple[Link, Array] | None  # `links` and `revisions`
    cov: Array
    log_evidence: Array
    newest: Array

    figures = ("log_evidence",)

    @classmethod
    def opening(cls, frame: PyTree, cov: Array, lag: int, **fields: Any) -> Self:
        """The state that holds frame 0 alone."""
        check_fits(2 * lag * bytes_of(cov), "the window", "Lower lag.")
        return cls.start(
            window=_repeated(frame, lag + 1),
            past=unless_empty(
                (_repeated(Link.same(flatten(frame)), lag), jnp.zeros(lag, cov.dtype))
            ),
            cov=cov,
            newest=jnp.int32(0),
            **fields,
        )

    @property
    def links(self) -> Link:
        return self.past[0] if self.past else _repeated(Link.same(self.cov[0]), 0)

    @property
    def revisions(self) -> Array:
        """How far the latest datum moved the frames 1, 2, ..., `lag` steps back.

        These are Euclidean distances. A lag is long enough if the last is too small to matter.
        """
        return self.past[1] if self.past else self.cov[..., 0, :0]

    @property
    def lag(self) -> int:
        return self.revisions.shape[-1]

    @property
    def estimate(self) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.take(leaf, -1, axis=self.count.ndim), self.window)

    @property
    def std(self) -> PyTree:
        return per_member(lambda one: one.unflatten(safe_sqrt(jnp.diag(one.cov))), self)

    @property
    def window_std(self) -> PyTree:
        """The standard deviations of the frames in the window, given all data so far."""
        return _window_std(self)

    @property
    def last_cov(self) -> Array:
        """`cov` in the form of a link's."""
        return self.cov

    @property
    def frames(self) -> Array:
        """The window as an array (lag + 1, n)."""
        return jax.vmap(flatten)(self.window)

    def unflatten(self, flat: Array) -> PyTree:
        return unflattener(jax.tree.map(lambda leaf: leaf[0], self.window))(flat)

    def slid(self, frames: Array, links: Link, cov: Array, **fields: Any) -> Self:
        """The state whose window has moved on to `frames`."""
        moves = safe_sqrt(jnp.sum((frames[:-1] - self.frames[1:]) ** 2, axis=1))[::-1]
        moves = jnp.where(jnp.arange(self.lag, dtype=jnp.int32) <= self.newest, moves, 0)
        return self.replace(
            window=self.unflatten(frames),
            past=unless_empty((links, moves)),
            cov=jnp.tril(cov) + jnp.tril(cov, -1).T,
            newest=jnp.maximum(self.newest, self.newest + 1),  # it stops rather than wraps around
            **fields,
        )


@jax.jit
def _window_std(state: WindowState) -> PyTree:
    def of_one(one: WindowState) -> PyTree:
        return one.unflatten(safe_sqrt(tridiagonal.variances(one.links, one.last_cov)))

    return per_member(of_one, state)


def _repeated(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)
