"""The forward-backward sweep through a block-tridiagonal system.

Going forwards eliminates each frame in favour of the next, and leaves a `Link`. That works on
the system's blocks (`eliminate`), or on the rows of a least-squares problem, whose condition
number it then does not square (`eliminate_rows`). Going backwards is the same for both.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels import cholesky
from jfilt.kernels.control import anywhere
from jfilt.kernels.derivatives import shortcut
from jfilt.kernels.linalg import diagonal as diagonal_of
from jfilt.kernels.linalg import (
    epsilon,
    gram,
    matmul,
    nonzero,
    outer,
    small_apply,
    small_matmul,
    solve_rows,
)
from jfilt.kernels.reductions import all_of, any_of, largest, total

SMALL = 4  # up to this size, plain arithmetic beats the cost of calling LAPACK


class Link(NamedTuple):
    """A frame given the next one, x': its mean is offset + gain x', and `cov` its covariance.

    An infinite `cov[j, j]` marks a direction in which nothing holds the frame. The direction has
    1 in entry j, and column j has its other entries.
    """

    offset: Array
    gain: Array
    cov: Array

    @classmethod
    def same(cls, like: Array) -> "Link":
        """The link of a frame that repeats the next."""
        identity = jnp.eye(len(like), dtype=like.dtype)
        return cls(jnp.zeros_like(like), identity, 0 * identity)


def invert_definite(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the pivots, which are all positive only if the matrix is definite."""
    size = len(matrix)
    if size > SMALL:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        root = solve_rows(factor, jnp.eye(size, dtype=matrix.dtype))
        return matmul(root, root.T), jnp.diag(factor) ** 2
    pivots = []
    for k in range(size):  # the sweep operator, which leaves minus the inverse
        pivot, here = matrix[k, k], jnp.arange(size) == k
        column = jnp.where(here, -1, matrix[:, k])
        matrix = jnp.where(here[:, None] | here[None, :], 0, matrix) - outer(column / pivot, column)
        pivots.append(pivot)
    return -matrix, jnp.stack(pivots)


def eliminate(
    diagonal: Array,
    lower: Array,
    rhs: Array,
    invert: Callable[[Array], tuple[Array, Array]] = invert_definite,
) -> tuple[Link, Array]:
    """Every frame's link and pivots. The last link has no next frame, and so no gain."""

    def next_block(taken: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        block, coupling = blocks[0] - taken, blocks[1]
        return matmul(matmul(coupling, invert(block)[0]), coupling.T), block

    def next_target(passed: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        target = blocks[0] + passed
        return matmul(target, blocks[1]), target

    # Only what has to be is sequential: XLA compiles loops this small into one kernel.
    lower = jnp.pad(lower, ((0, 1), (0, 0), (0, 0)))
    blocks = lax.scan(next_block, jnp.zeros_like(diagonal[0]), (diagonal, lower))[1]
    inverses, pivots = jax.vmap(invert)(blocks)
    gains = -matmul(inverses, lower.mT)
    targets = lax.scan(next_target, jnp.zeros_like(rhs[0]), (rhs, gains))[1]
    return Link(matmul(inverses, targets[:, :, None])[:, :, 0], gains, inverses), pivots


def eliminate_rows(matrix: Array, targets: Array) -> tuple[Array, Array, Array]:
    """Rewrite |matrix x - targets|² as |R x - z|² + left over.

    Returns [R | z], which columns the earlier ones do not explain, and what is left over. The
    row of a column that they do explain is zero.
    """
    size, rows = matrix.shape[1], jnp.column_stack([matrix, targets])
    lengths = jnp.sqrt(total(lax.stop_gradient(matrix) ** 2, axis=0))
    least = 4 * len(matrix) ** 0.5 * epsilon(matrix) * lengths
    if size <= 2 * SMALL:
        return _orthogonalized(rows, least)
    # Zeros on top keep light rows accurate beside heavy ones.
    upper = jnp.linalg.qr(lax.stop_gradient(jnp.pad(rows, ((size, 0), (0, 0)))), mode="r")
    determined = jnp.abs(diagonal_of(upper))[:size] > least
    signs = jnp.sign(diagonal_of(upper))[:size, None]
    by_lapack = upper[:size] * signs, determined, upper[size, size] ** 2
    carefully = functools.partial(_orthogonalized, rows, least)
    return lax.cond(
        anywhere(~determined), carefully, lambda: shortcut(lambda: by_lapack, carefully)
    )


def _orthogonalized(rows: Array, least: Array) -> tuple[Array, Array, Array]:
    """`eliminate_rows` by modified Gram-Schmidt, which passes over a column of mere rounding."""
    size = len(least)

    def eliminate(rows: Array, k: Array) -> tuple[Array, Any]:
        column = lax.dynamic_index_in_dim(rows, k, 1, False, allow_negative_indices=False)
        products = total(rows * column[:, None], axis=0)
        determined = ~(products[k] <= least[k] ** 2)
        square = jnp.where(determined, products[k], 1)
        shares = jnp.where(
            determined & (jnp.arange(size + 1, dtype=k.dtype) >= k), products / square, 0
        )
        return rows - outer(column, shares), (shares * jnp.sqrt(square), determined)

    found: Any = lax.scan(eliminate, rows, jnp.arange(size, dtype=jnp.int32))
    rest, (upper, determined) = found
    # Beside an open column, rounding would later pass for something that is known about it.
    is_rounding = ~all_of(determined) & (jnp.abs(upper) <= jnp.append(least, 0)[None, :])
    upper -= lax.stop_gradient(jnp.where(is_rounding, upper, 0))
    return upper, determined, total(rest[:, -1] ** 2)


def link_from_rows(upper: Array, coupling: Array, target: Array, any_open: Array) -> Link:
    """The link of |upper x + coupling x' - target|², where an entry whose row is zero reads 0.

    `any_open` says whether either frame has such a row.
    """
    determined = diagonal_of(upper) != 0
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    inverse = cholesky.inverse(jnp.where(determined[:, None], upper, identity).T).T
    root = jnp.where(determined[None, :], inverse, 0)
    link = Link(
        small_apply(root, target), -small_matmul(root, coupling), small_matmul(root, root.T)
    )

    def with_open_directions() -> Link:
        sizes = small_matmul(small_matmul(jnp.abs(root), jnp.abs(upper)), jnp.abs(inverse))
        directions = jnp.where(determined[None, :], 0, cholesky.without_rounding(inverse, sizes))
        cov = link.cov + jnp.where(identity > 0, 0, directions)
        cov = jnp.where((identity > 0) & ~determined[None, :], jnp.inf, cov)
        gain = cholesky.without_rounding(link.gain, small_matmul(sizes, jnp.abs(coupling)))
        return Link(link.offset, link.gain + lax.stop_gradient(gain - link.gain), cov)

    return lax.cond(anywhere(any_open), with_open_directions, lambda: link)


def substitute(links: Link, last: Array) -> Array:
    """The means of all frames, from the links of all but the last."""

    def one(later: Array, link: Link) -> tuple[Array, Array]:
        return (link.offset + small_apply(link.gain, later),) * 2

    return jnp.concatenate([lax.scan(one, last, links, reverse=True)[1], last[None]])


def variances(links: Link, last_cov: Array) -> Array:
    """The variances of all frames, from the links of all but the last. Open entries have inf."""

    def one(later: Array, link: Link) -> tuple[Array, Array]:
        cov = _earlier(later, link)[0]
        return cov, diagonal_of(cov)

    last = _finite_part(last_cov)
    earlier = lax.scan(one, last, links, reverse=True)[1]
    found = jnp.maximum(jnp.concatenate([earlier, diagonal_of(last)[None]]), 0)
    is_open = lax.cond(
        anywhere(jnp.any(links.cov == jnp.inf) | jnp.any(last_cov == jnp.inf)),
        lambda: _open_entries(*lax.stop_gradient((links, last_cov))),
        lambda: jnp.zeros(found.shape, bool),
    )
    return jnp.where(is_open, jnp.inf, found)


def covariances(links: Link, last_cov: Array, is_open: Array) -> tuple[Array, Array]:
    """Each frame's covariance, and the next frame's with it, which for the last frame is 0.

    An entry that `is_open` has an infinite variance and no covariances.
    """

    def one(later: Array, link: Link) -> tuple[Array, tuple[Array, Array]]:
        found = _earlier(later, link)
        return found[0], found

    last = _finite_part(last_cov)
    cov, lag_cov = lax.scan(one, last, links, reverse=True)[1]
    cov, lag_cov = jnp.concatenate([cov, last[None]]), jnp.pad(lag_cov, ((0, 1), (0, 0), (0, 0)))
    own, later = is_open[:, None, :], jnp.roll(is_open, -1, axis=0)[:, :, None]
    unknown = jnp.diag(jnp.full(len(last), jnp.inf, last.dtype))[None]
    return jnp.where(own | own.mT, unknown, cov), jnp.where(own | later, 0, lag_cov)


def _earlier(later: Array, link: Link) -> tuple[Array, Array]:
    """A frame's covariance, and the next frame's with it, from the next frame's own."""
    between = small_matmul(later, link.gain.T)
    return _finite_part(link.cov) + small_matmul(link.gain, between), between


def plain_cov(cov: Array) -> Array:
    """A link's `cov` with inf for the variance of each open entry, and 0 for its covariances."""
    is_open = any_of(_open_directions(cov) != 0, axis=1)
    unknown = jnp.where(jnp.eye(len(cov), dtype=bool), jnp.inf, jnp.zeros_like(cov))
    return jnp.where(is_open[:, None] | is_open[None, :], unknown, cov)


def _finite_part(cov: Array) -> Array:
    marked = diagonal_of(cov) == jnp.inf
    return jnp.where(marked[:, None] | marked[None, :], 0, cov)


def _open_directions(cov: Array) -> Array:
    return jnp.where((diagonal_of(cov) == jnp.inf)[None, :], jnp.where(cov == jnp.inf, 1, cov), 0)


def _open_entries(links: Link, last_cov: Array) -> Array:
    """Which entries an open direction moves, their own frame's or a later one's."""

    def spanned(cov: Array) -> Array:
        return gram(_open_directions(cov))

    def one(later: Array, link: Link) -> tuple[Array, Array]:
        passed = small_matmul(small_matmul(link.gain, later), link.gain.T)
        sizes = small_apply(jnp.abs(link.gain), jnp.sqrt(diagonal_of(later))) ** 2
        moved = cholesky.without_rounding(diagonal_of(passed), sizes) > 0
        passed = jnp.where(moved[:, None] & moved[None, :], passed, 0)
        # Only the span matters, and over many frames the size would leave the range of floats.
        span = passed / nonzero(largest(passed)) + spanned(link.cov)
        return span, diagonal_of(span) > 0

    last = spanned(last_cov)
    earlier = lax.scan(one, last, links, reverse=True)[1]
    return jnp.concatenate([earlier, diagonal_of(last)[None] > 0])


def solve(links: Link) -> Array:
    """The solution, from what `eliminate` returns."""
    return substitute(jax.tree.map(lambda leaf: leaf[:-1], links), links.offset[-1])


def blocks_of(product: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The diagonal and lower blocks of a symmetric block-tridiagonal map, from 3n products.

    Frames three apart share no term, so one product probes an entry of every third frame.
    """
    count, size = like.shape
    colours, frame = min(3, count), jnp.arange(count)
    chosen = (frame[None, :] % colours == jnp.arange(colours)[:, None]).astype(like.dtype)
    probes = chosen[:, None, :, None] * jnp.eye(size, dtype=like.dtype)[None, :, None, :]
    columns = jax.vmap(jax.vmap(product))(probes).transpose(0, 2, 3, 1)
    picked = chosen[:, :, None, None] > 0
    diagonal = jnp.sum(jnp.where(picked, columns, 0), axis=0)
    return diagonal, jnp.sum(jnp.where(picked[:, :-1], columns[:, 1:], 0), axis=0)


def is_definite(pivots: Array, diagonal: Array) -> Array:
    """For each frame, whether its pivots are positive by more than rounding."""
    entries = nonzero(jnp.abs(jnp.diagonal(diagonal, axis1=1, axis2=2)))
    return jnp.all(pivots > 8 * epsilon(pivots) * entries, axis=1)
