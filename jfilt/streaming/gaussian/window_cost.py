"""The problem that the Newton online algorithm solves: a boundary term, and terms on pairs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.barrier import Box
from jfilt.kernels.chain_newton import Model, minimize
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI
from jfilt.kernels.linalg import convex_root, matmul
from jfilt.kernels.rows import between
from jfilt.kernels.tridiagonal import Link


class Prior(NamedTuple):
    """What the frames that have left say about the oldest one, as a quadratic around `centre`."""

    centre: Array
    gradient: Array
    curvature_root: Array

    @classmethod
    def none(cls, frame: Array) -> "Prior":
        return cls(frame, jnp.zeros_like(frame), jnp.zeros((len(frame),) * 2, frame.dtype))

    def __call__(self, frame: Array) -> Array:
        offset = frame - self.centre
        return matmul(self.gradient, offset) + jnp.sum(matmul(offset, self.curvature_root) ** 2) / 2


class Solved(NamedTuple):
    """The frames at the minimum, the Hessian's links there, and the Laplace integral."""

    frames: Array
    links: Link
    cov: Array
    log_integral: Array
    barrier_weight: Array
    status: Array


class Chain(NamedTuple):
    """k slots for frames, and the k - 1 data between them.

    Attributes:
        first_point: Any point where `first_loss` is finite.
        origin: The slot of frame 0, negative once it has left. Earlier slots are padding.
        end: The slot of the last frame. Later slots are padding.
        frozen: Whether slot 0 is held still.
    """

    loss: Callable[[Array, Array, PyTree], Array]
    first_loss: Callable[[Array], Array]
    first_point: Array
    prior: Prior
    data: PyTree
    box: Box
    origin: Array
    end: Array | int
    frozen: Array | bool

    def free(self, count: int) -> Array:
        slots = jnp.arange(count, dtype=jnp.int32)
        return (slots >= jnp.maximum(self.origin, jnp.int32(self.frozen))) & (slots <= self.end)

    def terms(self, frames: Array) -> Array:
        """The boundary term, and then each pair's."""
        # Where a term does not count it sees a point where it is finite, or NaN would spread.
        first = jnp.where(self.origin >= 0, frames[jnp.maximum(self.origin, 0)], self.first_point)
        boundary = jnp.where(self.origin >= 0, self.first_loss(first), self.prior(frames[0]))
        if len(frames) == 1:
            return boundary[None]
        slots = jnp.arange(len(frames) - 1, dtype=jnp.int32)
        counts = (slots >= self.origin) & (slots < self.end)

        def real(leaf: Array) -> Array:
            return jnp.where(
                counts.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, leaf[self.end - 1][None]
            )

        pairs = jax.vmap(self.loss)(*jax.tree.map(real, (frames[:-1], frames[1:], self.data)))
        return jnp.concatenate([boundary[None], jnp.where(counts, pairs, 0)])

    def model(self, frames: Array, barrier_weight: Array, barred: Array) -> Model:
        """The quadratic model of the cost, with the barrier on the `barred` frames."""
        return Model.of(
            lambda x: jnp.sum(self.terms(x)) + barrier_weight * self.box.barrier(x, barred), frames
        )

    def solve(self, start: Array, max_steps: int, newest_first: bool = False) -> Solved:
        free, slots = self.free(len(start)), jnp.arange(len(start), dtype=jnp.int32)
        first = slots == self.end if newest_first else free
        found = minimize(self.terms, start, free, first, self.box, max_steps)
        links, pivots, definite = (
            self.model(found.frames, found.barrier_weight, free).only(free).eliminate()
        )
        status = status_if(~found.finite, Status.NONFINITE)
        status |= status_if(found.finite & ~found.converged, Status.NOT_CONVERGED)
        regular = jnp.all(definite) & all_finite(links)
        status |= status_if(found.converged & ~regular, Status.UNDETERMINED)
        cov = jnp.where(regular, links.cov[self.end], jnp.diag(jnp.full_like(start[0], jnp.inf)))
        padding = (slots < self.origin) | (slots >= self.end) | ~regular
        links = jax.vmap(select, (0, None, 0))(padding, Link.same(start[0]), links)
        frames = found.frames[jnp.clip(slots, self.origin, self.end)]
        log_integral = jnp.sum(_log_volumes(pivots, free & regular)) - jnp.sum(self.terms(frames))
        return Solved(
            frames, between(links, 0, -1), cov, log_integral, found.barrier_weight, status
        )

    def without_oldest(self, solved: Solved) -> tuple[Prior, Array]:
        """Integrate slot 0 out of its terms: the prior on slot 1, and a log-factor."""
        pair, gone = solved.frames[:2], self.origin <= 0
        part = self._replace(data=between(self.data, 0, 1), end=1)
        value = jnp.where(gone, jnp.sum(part.terms(pair)), 0)
        if self.frozen:
            return Prior.none(pair[1]), -value
        free = jnp.array([gone, False])
        model = part.model(pair, solved.barrier_weight, free)
        links, pivots, _ = model.only(jnp.array([gone, gone])).eliminate()
        link = jax.tree.map(lambda leaf: leaf[0], links)
        gradient = model.gradient[1] + matmul(model.lower[0], link.offset)
        curvature = model.diagonal[1] + matmul(model.lower[0], link.gain)
        curvature = jnp.where(
            gone, (curvature + curvature.T) / 2, jnp.eye(len(gradient), dtype=pair.dtype)
        )
        fall = -matmul(model.gradient[0], link.offset) / 2
        log_factor = jnp.sum(_log_volumes(pivots[:1], free[:1])) + jnp.where(gone, fall, 0) - value
        return Prior(pair[1], jnp.where(gone, gradient, 0), convex_root(curvature)), log_factor


def _log_volumes(pivots: Array, counted: Array) -> Array:
    safe = jnp.where(counted[:, None], pivots, 1)
    return jnp.where(counted[:, None], LOG_ROOT_TWO_PI - jnp.log(safe) / 2, 0)
