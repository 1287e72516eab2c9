"""A scan over Gaussian beliefs whose depth is the logarithm of its length.

The rows are cut into short chunks, which all take their ordinary steps at once. An associative
scan proposes the belief at the start of each. Each must agree with where the chunk before it
ends, and where one does not, that chunk is taken again. So a proposal can cost time, but it cannot
make the result wrong.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.control import select_rows
from jfilt.kernels.implicit import as_solution, constant
from jfilt.kernels.linalg import epsilon, nonzero, small_apply, small_matmul
from jfilt.kernels.rows import row_at, with_row

T = TypeVar("T")
CHUNK = 16
_ROUNDINGS = 16


class Belief(NamedTuple):
    """`spread` has the derivatives of the covariance: it is that, or a tracked root."""

    mean: Array
    spread: Array


# (belief, row) -> (belief, (log-density, result)). It must be a linear Gaussian model's.
Step = Callable[[Belief, Any], tuple[Belief, tuple[Array, Any]]]
Propose = Callable[[Belief, Any], Belief]  # (first belief, chunks) -> the belief after each


def scan_in_parallel(
    step: Step, first: Belief, rows: Any, propose: Propose, is_root: bool
) -> tuple[Array, Any]:
    """The log-densities and the results of `lax.scan(step, first, rows)`."""
    length = len(jax.tree.leaves(rows)[0])
    places = np.minimum(np.arange(-(-length // CHUNK) * CHUNK), length - 1).reshape(-1, CHUNK)
    chunks = jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], rows)
    through = jax.jit(functools.partial(lax.scan, step))
    starts = jax.tree.map(lambda leaf: leaf[None], first)
    if len(places) > 1:
        inner = jax.tree.map(lambda leaf: leaf[:-1], chunks)
        ends = constant(lambda: _mended(through, first, inner, propose(first, inner), is_root))
        starts = _joined(first, _with_derivatives(through, first, inner, ends))
    results = jax.vmap(through)(starts, chunks)[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], results)


def prefixes(combine: Callable[[T, T], T], parts: T) -> T:
    """`lax.associative_scan` as a loop that doubles its reach, so `combine` is compiled once."""
    length = len(jax.tree.leaves(parts)[0])
    places = jnp.arange(length, dtype=np.int32)

    def double(parts: T, reach: Array) -> tuple[T, None]:
        earlier = jax.tree.map(lambda leaf: leaf[jnp.maximum(places - reach, 0)], parts)
        return select_rows(places >= reach, jax.vmap(combine)(earlier, parts), parts), None

    return lax.scan(double, parts, 2 ** jnp.arange((length - 1).bit_length(), dtype=np.int32))[0]


def _joined(first: T, others: T) -> T:
    return jax.tree.map(lambda one, many: jnp.concatenate([one[None], many]), first, others)


def _starts(first: Belief, ends: Belief) -> Belief:
    return jax.tree.map(lambda leaf: leaf[:-1], _joined(first, ends))


def _mended(through: Any, first: Belief, chunks: Any, proposed: Belief, is_root: bool) -> Belief:
    """Where each chunk truly ends."""
    ends = jax.vmap(through)(_starts(first, proposed), chunks)[0]
    agrees = functools.partial(_agrees, is_root)

    def again(now: tuple[Belief, Array]) -> tuple[Belief, Array]:
        ends, sound = now
        index = jnp.argmin(sound).astype(np.int32) + 1
        end = through(row_at(ends, index - 1), row_at(chunks, index))[0]
        sound = with_row(sound, index, agrees(end, row_at(proposed, index)))
        return with_row(ends, index, end), with_row(sound, index - 1, True)

    start = ends, jax.vmap(agrees)(ends, proposed)
    return lax.while_loop(lambda now: ~jnp.all(now[1][:-1]), again, start)[0]


def _agrees(is_root: bool, true: Belief, proposed: Belief) -> Array:
    """To half the digits of the standard deviations, or to the rounding of the means."""
    eps, gap = epsilon(true.mean), jnp.abs(true.spread - proposed.spread)
    if is_root:  # whose pivots show the narrow directions
        stds = jnp.linalg.norm(true.spread, axis=1)
        is_near = jnp.all(gap <= eps**0.5 * stds[:, None])
        is_near &= jnp.all(jnp.diag(gap) <= eps**0.5 * jnp.diag(true.spread) + eps**0.75 * stds)
    else:
        stds = jnp.sqrt(jnp.abs(jnp.diag(true.spread)))
        is_near = jnp.all(gap <= eps**0.5 * stds[:, None] * stds[None, :])
    roundings = _ROUNDINGS * eps * jnp.abs(true.mean)
    blur = jnp.max(jnp.where(stds > 0, roundings / nonzero(stds), 0))
    allowed = (eps**0.5 + blur) * stds + roundings
    return is_near & jnp.all(jnp.abs(true.mean - proposed.mean) <= allowed)


def _with_derivatives(through: Any, first: Belief, chunks: Any, ends: Belief) -> Belief:
    """`ends`, with the derivatives that keep each the end of a chunk begun at the one before."""

    def outcomes(ends: Belief) -> tuple[Belief, Array]:
        later, (densities, _) = jax.vmap(through)(_starts(first, ends), chunks)
        return later, jnp.sum(densities, axis=1)

    return as_solution(outcomes, ends, _passed_on)


def _passed_on(outcomes: Any, ends: Belief, changes: tuple[Belief, Array]) -> Belief:
    """A chunk passes changes on as dm ← A (dm + dP g) and dP ← A dP Aᵀ, and adds its own.

    A and g are the slopes, in its first mean, of its last mean and of its log-density.
    """
    slopes, pulls = _slopes(lambda means: outcomes(ends._replace(mean=means)), ends.mean)
    spreads = prefixes(_spread_on, (slopes, changes[0].spread))[1]
    earlier = jnp.concatenate([jnp.zeros_like(spreads[:1]), spreads[:-1]])
    pulled = jax.vmap(small_apply)(slopes, jax.vmap(small_apply)(earlier, pulls))
    return Belief(prefixes(_mean_on, (slopes, changes[0].mean + pulled))[1], spreads)


def _slopes(outcomes: Callable[[Array], Any], means: Array) -> tuple[Array, Array]:
    def along(axis: Array) -> tuple[Array, Array]:
        change = jnp.broadcast_to(axis, means.shape)
        later, densities = jax.jvp(outcomes, (means,), (change,))[1]
        return later.mean, densities

    return jax.vmap(along, out_axes=-1)(jnp.eye(means.shape[1], dtype=means.dtype))


def _mean_on(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
    return small_matmul(late[0], early[0]), small_apply(late[0], early[1]) + late[1]


def _spread_on(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
    moved = small_matmul(small_matmul(late[0], early[1]), late[0].T)
    return small_matmul(late[0], early[0]), moved + late[1]
