"""The forward-backward sweep through a block-tridiagonal system.

Going forwards eliminates each frame in favour of the next, and leaves a `Link`. That works on
the system's blocks (`eliminate`), or on the rows of a least-squares problem, whose condition
number it then does not square (`eliminate_rows`). Going backwards is the same for both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.linalg import epsilon, matmul, nonzero, outer, solve_rows

SMALL = 4  # up to this size, plain arithmetic beats the cost of calling LAPACK


class Link(NamedTuple):
    """A frame given the next one, x': its mean is offset + gain x', and `cov` its covariance."""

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

    Returns [R | z], which columns the earlier ones do not explain, and what is left over.
    """
    size = matrix.shape[1]
    # Zeros on top keep light rows accurate beside heavy ones, and lose none to an empty column.
    rotation, upper = jnp.linalg.qr(jnp.pad(matrix, ((size, 0), (0, 0))))
    padded = jnp.pad(targets, (size, 0))
    rotated = matmul(padded, rotation)
    lengths = jnp.sqrt(jnp.sum(lax.stop_gradient(matrix) ** 2, axis=0))
    determined = jnp.abs(jnp.diag(upper)) > 4 * len(matrix) ** 0.5 * epsilon(matrix) * lengths
    left_over = jnp.sum((padded - matmul(rotation, rotated)) ** 2)
    return jnp.column_stack([upper, rotated]), determined, left_over


def link_from_rows(upper: Array, coupling: Array, target: Array, determined: Array) -> Link:
    """The link of |upper x + coupling x' - target|². Entries that it leaves open are set to 0."""
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    regular = jnp.where(determined[:, None], upper, identity)
    root = solve_rows(regular.T, identity) * determined.astype(upper.dtype)[None, :]
    return Link(matmul(root, target), -matmul(root, coupling), matmul(root, root.T))


def substitute(links: Link, last: Array) -> Array:
    """The means of all frames, from the links of all but the last."""

    def one(later: Array, link: Link) -> tuple[Array, Array]:
        return (link.offset + matmul(link.gain, later),) * 2

    return jnp.concatenate([lax.scan(one, last, links, reverse=True)[1], last[None]])


def variances(links: Link, last_cov: Array) -> Array:
    """The variances of all frames, from the links of all but the last."""

    def one(later: Array, link: Link) -> tuple[Array, Array]:
        cov = link.cov + matmul(matmul(link.gain, later), link.gain.T)
        return cov, jnp.diag(cov)

    earlier = lax.scan(one, last_cov, links, reverse=True)[1]
    return jnp.maximum(jnp.concatenate([earlier, jnp.diag(last_cov)[None]]), 0)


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
