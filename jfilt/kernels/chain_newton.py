"""Newton's method for a function of frames that couples only neighbours, within a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels import tridiagonal
from jfilt.kernels.barrier import Box
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import epsilon, nonzero

_MAX_HALVINGS, _MAX_DAMPINGS = 50, 20
_LOOSENING = 100  # of the barrier at a time: a step closes at most 199/200 of a gap to a bound
_OFF_CENTRE = 1000  # the most that an entry may still gain by then, in the barrier's weights

Terms = Callable[[Array], Array]  # frames (k, n) -> the values to be summed


class Model(NamedTuple):
    """A gradient and the blocks of a Hessian."""

    gradient: Array
    diagonal: Array
    lower: Array

    @classmethod
    def of(cls, function: Callable[[Array], Array], frames: Array) -> "Model":
        gradient, product = jax.linearize(jax.grad(function), frames)
        return cls(gradient, *tridiagonal.blocks_of(product, frames))

    @property
    def curvatures(self) -> Array:
        return jnp.abs(jnp.diagonal(self.diagonal, axis1=1, axis2=2))

    def stiffened(self, curvatures: Array) -> "Model":
        identity = jnp.eye(curvatures.shape[1], dtype=curvatures.dtype)
        return self._replace(diagonal=self.diagonal + curvatures[:, :, None] * identity[None])

    def only(self, free: Array) -> "Model":
        """The model in which all frames but the free ones stay where they are."""
        identity = jnp.eye(self.gradient.shape[1], dtype=self.gradient.dtype)
        return Model(
            jnp.where(free[:, None], self.gradient, 0),
            jnp.where(free[:, None, None], self.diagonal, identity[None]),
            jnp.where((free[:-1] & free[1:])[:, None, None], self.lower, 0),
        )

    def eliminate(self) -> tuple[tridiagonal.Link, Array, Array]:
        """The links of the Newton step, their pivots, and which frames' blocks are definite."""
        links, pivots = tridiagonal.eliminate(self.diagonal, self.lower, -self.gradient)
        return links, pivots, tridiagonal.is_definite(pivots, self.diagonal)


class Solution(NamedTuple):
    frames: Array
    barrier_weight: Array
    finite: Array
    converged: Array


class _Iterate(NamedTuple):
    frames: Array
    terms: Array
    barrier_weight: Array
    largest_fall: Array
    steps: Array
    done: Array
    converged: Array


def minimize(
    terms: Terms, start: Array, free: Array, first: Array, box: Box, max_steps: int
) -> Solution:
    """Minimise the sum of `terms` over the `free` frames. One step on the `first` comes before.

    Derivatives come from the implicit function theorem.
    """
    values = lax.stop_gradient(terms(start))
    weight, last_weight = box.weights(values)

    def gradient(frames: Array) -> Array:
        slope = jax.grad(lambda x: jnp.sum(terms(x)) + last_weight * box.barrier(x, free))(frames)
        return jnp.where(free[:, None], slope, frames - start)

    def search(_: object, frames: Array) -> tuple[Array, Array]:
        def advance(now: _Iterate) -> _Iterate:
            return _advance(terms, now, jnp.where(now.steps == 0, first, free), box, last_weight)

        begin = _Iterate(
            frames, values, weight, 0 * weight, jnp.int32(0), ~all_finite(values), jnp.array(False)
        )
        end = lax.while_loop(lambda now: ~now.done & (now.steps <= max_steps), advance, begin)
        return end.frames, jnp.array([all_finite(end[:4]), end.converged]).astype(frames.dtype)

    def solve_tangent(product: Callable[[Array], Array], rhs: Array) -> Array:
        # A frame that is held still may pull on its neighbour, so the map is not symmetric there.
        held = jnp.where(free[:, None], 0, rhs)
        blocks = tridiagonal.blocks_of(lambda v: product(jnp.where(free[:, None], v, 0)), start)
        model = Model(start, *blocks).only(free)
        target = jnp.where(free[:, None], rhs - product(held), 0)
        # Only the right-hand side may be differentiated in reverse, which a scan cannot know.
        return held + lax.custom_linear_solve(
            lambda v: jnp.where(free[:, None], product(jnp.where(free[:, None], v, 0)), v),
            target,
            lambda _, b: tridiagonal.solve(model._replace(gradient=-b).eliminate()[0]),
            symmetric=True,
        )

    frames, flags = lax.custom_root(gradient, start, search, solve_tangent, has_aux=True)
    return Solution(frames, last_weight, flags[0] > 0, flags[1] > 0)


def _advance(terms: Terms, now: _Iterate, free: Array, box: Box, last_weight: Array) -> _Iterate:
    """One damped Newton step, and the verdict on it."""
    model, weight, eps = (
        Model.of(lambda x: jnp.sum(terms(x)), now.frames),
        now.barrier_weight,
        epsilon(now.frames),
    )
    slope, stiffness = box.model(now.frames, weight, model.gradient, model.curvatures)
    model = model._replace(gradient=model.gradient + slope).stiffened(stiffness).only(free)
    step = _damped_step(model)
    fall, size = -jnp.sum(model.gradient * step), jnp.sum(jnp.abs(now.terms))
    extent = jnp.max(jnp.abs(now.frames), axis=0, keepdims=True)
    # The fall that the step promises is lost in rounding, or the step itself is.
    settled = fall <= eps * jnp.maximum(size, eps * now.largest_fall)
    settled |= jnp.all(jnp.abs(step) <= 4 * eps * extent)
    frames, values, moved = _line_search(terms, now, step, fall, settled, box, free)
    nearly = (fall <= eps**0.5 * size) | jnp.all(jnp.abs(step) <= eps**0.5 * extent)
    at_rest, on_all = settled | ~moved, now.steps > 0
    centred = on_all & (at_rest | jnp.all(-model.gradient * step <= _OFF_CENTRE * weight))
    done = (on_all & at_rest & (weight <= last_weight)) | ~all_finite(fall)
    weight = jnp.where(centred, jnp.maximum(weight / _LOOSENING, last_weight), weight)
    largest = jnp.maximum(now.largest_fall, fall)
    return _Iterate(frames, values, weight, largest, now.steps + 1, done, done & (settled | nearly))


def _damped_step(model: Model) -> Array:
    """Newton's step, with the diagonal raised tenfold at a time until the Hessian is definite."""
    scale = jnp.where(model.curvatures > 0, model.curvatures, nonzero(model.gradient**2))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, _, tries = carry
        damping = jnp.where(tries == 0, 0, 1e-5 * 10 ** tries.astype(scale.dtype))
        links, _, definite = model.stiffened(damping * scale).eliminate()
        return tridiagonal.solve(links), jnp.all(definite), tries + 1

    start = model.gradient, jnp.array(False), jnp.int32(0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < _MAX_DAMPINGS), attempt, start)[0]


def _line_search(
    terms: Terms, now: _Iterate, step: Array, fall: Array, settled: Array, box: Box, free: Array
) -> tuple[Array, Array, Array]:
    """Halve the step until the cost falls. A `settled` one, too small to judge, need not."""

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        length, tries = carry[3:]
        frames = now.frames + length * step
        values = terms(frames)
        barrier = box.barrier(frames, free) - box.barrier(now.frames, free)
        change = jnp.sum(values - now.terms) + now.barrier_weight * barrier
        good = jnp.isfinite(change) & (settled | (change < -1e-4 * length * fall))
        return frames, values, good, length / 2, tries + 1

    start: tuple[Array, ...] = (
        now.frames,
        now.terms,
        jnp.array(False),
        box.longest(now.frames, step),
        jnp.int32(0),
    )
    end = lax.while_loop(lambda carry: ~carry[2] & (carry[4] < _MAX_HALVINGS), attempt, start)
    frames, values, good = end[:3]
    return *select(good, (frames, values), (now.frames, now.terms)), good
