"""Products and matrix square roots. A root of V is any S with S Sᵀ = V."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import anywhere
from jfilt.kernels.reductions import total
from jfilt.kernels.rules import ruled

_LONGEST_WRITTEN_OUT = 3


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give unasked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def small_matmul(a: Array, b: Array) -> Array:
    """`matmul` of two matrices, as fused arithmetic if they are so tiny that a call costs more."""
    shape = (*a.shape, b.shape[1])
    if a.size * b.shape[1] > 1000:
        return matmul(a, b)
    terms = lax.broadcast_in_dim(a, shape, (0, 1)) * lax.broadcast_in_dim(b, shape, (1, 2))
    return _summed(terms)


def small_apply(matrix: Array, vector: Array) -> Array:
    """`small_matmul` for a matrix times a vector."""
    if matrix.size > 144:
        return matmul(matrix, vector)
    return _summed(matrix * lax.broadcast_in_dim(vector, matrix.shape, (1,)))


def _summed(terms: Array) -> Array:
    """Along axis 1. Written out, a longer sum would be worked out anew by each of its readers."""
    return (
        total(terms, 1) if terms.shape[1] <= _LONGEST_WRITTEN_OUT else lax.reduce_sum(terms, (1,))
    )


def diagonal(matrix: Array) -> Array:
    """`jnp.diag` of a square matrix, with no gather in it."""
    if not matrix.size:
        return matrix.ravel()
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def gram(root: Array) -> Array:
    """`root rootᵀ`, symmetric to the last bit."""
    product = small_matmul(root, root.T) if root.ndim == 2 else matmul(root, root.mT)
    return jnp.tril(product) + jnp.tril(product, -1).mT


def outer(a: Array, b: Array) -> Array:
    shape = len(a), len(b)
    return lax.broadcast_in_dim(a, shape, (0,)) * lax.broadcast_in_dim(b, shape, (1,))


def norm(vectors: Array, axis: int | None = None) -> Array:
    return jnp.sqrt(total(vectors * vectors, axis))


def epsilon(array: Array) -> float:
    """The relative rounding error of an array's type."""
    return float(jnp.finfo(array.dtype).eps)


def safe_sqrt(x: Array) -> Array:
    """A square root whose gradient at 0 is 0 and not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def nonzero(x: Array) -> Array:
    """`x` with its zeros turned to ones: a divisor for numerators that vanish with it."""
    return jnp.where(x == 0, 1, x)


def solve_rows(lower: Array, rows: Array) -> Array:
    """`rows @ inv(lower).T`, for a lower triangular matrix."""
    count, size = rows.shape
    # OpenBLAS wakes its threads for 1,024 entries or more, and they then spin on the cores
    # that XLA needs. For a small matrix, several small solves take half the time overall.
    width = min(count, 1023 // size) if size <= 128 else count
    slabs = -(-count // width)
    padded = jnp.pad(rows, ((0, slabs * width - count), (0, 0))).reshape(slabs, width, size)
    lowers = jnp.broadcast_to(lower, (slabs, size, size))
    solved = lax.linalg.triangular_solve(lowers, padded.mT, left_side=True, lower=True)
    return solved.mT.reshape(-1, size)[:count]


@jax.jit
def ldl(matrix: Array) -> tuple[Array, Array]:
    """Factor a positive semidefinite matrix as L diag(D) Lᵀ with det L = 1.

    Each pivot is the coordinate with the largest share of its variance left, so singular
    matrices need no jitter and units play no part. An indefinite matrix gives NaN in D.
    """
    size, eps = len(matrix), epsilon(matrix)
    scale = nonzero(jnp.abs(jnp.diag(matrix)))

    def eliminate(carry: Any, _: None) -> tuple[Any, None]:
        rest, unit, pivots, done = carry
        share = jnp.diag(rest) / scale
        k = jnp.argmax(jnp.where(done, -jnp.inf, share))
        # A pivot that is only rounding becomes 0, and keeps its derivative.
        pivot = rest[k, k] - lax.stop_gradient(jnp.where(share[k] > size * eps, 0, rest[k, k]))
        done = done.at[k].set(True)
        column = jnp.where(done | (pivot == 0), 0, rest[:, k] / nonzero(pivot))
        rest = rest - pivot * outer(column, column)
        pivot = jnp.where(share[k] >= -(eps**0.5), pivot, jnp.nan)
        return (rest, unit.at[:, k].add(column), pivots.at[k].set(pivot), done), None

    start = (matrix, jnp.eye(size, dtype=matrix.dtype), 0 * scale, jnp.zeros(size, bool))
    (_, unit, pivots, _), _ = lax.scan(eliminate, start, length=size)
    return unit, pivots


def psd_root(matrix: Array) -> Array:
    """A root of a positive semidefinite matrix, singular or not."""
    unit, pivots = ldl(matrix)
    return unit * safe_sqrt(pivots)[None, :]


def triangular_root(root: Array) -> Array:
    """The Cholesky factor of `root rootᵀ`."""
    upper = jnp.linalg.qr(root.T, mode="r")
    return upper.T * _signs(upper)


def singular_axes(root: Array) -> tuple[Array, Array]:
    """The left singular vectors of a wide matrix, as columns, and its singular values."""

    def by(algorithm: lax.linalg.SvdAlgorithm | None) -> Any:
        return lambda root: lax.linalg.svd(root, full_matrices=False, algorithm=algorithm)[:2]

    # As in `solve_rows`: on a small matrix, the default would wake threads for nothing.
    quiet = lax.linalg.SvdAlgorithm.QR if len(root) <= 128 else None
    axes, values = lax.platform_dependent(root, cpu=by(quiet), default=by(None))
    return axes, values


def _signs(upper: Array) -> Array:
    return jnp.where(jnp.diag(upper) < 0, -1, 1).astype(upper.dtype)[None, :]


@ruled
def compress(wide_root: Array) -> Array:
    """A square root from a wide one, differentiable even where the covariance is singular.

    The derivative is right for anything that depends on the result only through S Sᵀ.
    """
    return triangular_root(wide_root)


@compress.defjvp
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    rotation, upper = jnp.linalg.qr(primals[0].T)
    return upper.T * _signs(upper), matmul(tangents[0], rotation) * _signs(upper)


def sample_root(spread: Array, least_pivot: float | None = None) -> Array:
    """`compress` for a root (d, N) with many columns: by its Gram matrix if that is accurate.

    That is, if each row has a share of `least_pivot` that the rows before it do not explain. The
    default leaves two digits in the narrowest direction, which are as many as a sample has.
    """
    size, count = spread.shape
    product = matmul(spread, spread.T)
    pivots = jnp.diag(jnp.linalg.cholesky(lax.stop_gradient(product))) ** 2
    return lax.cond(
        anywhere(~(pivots > (least_pivot or 100 * epsilon(spread)) * jnp.diag(product))),
        lambda: compress(jnp.pad(spread, ((0, 0), (0, max(0, size - count))))),
        lambda: jnp.linalg.cholesky(product),
    )


def convex_root(hessian: Array) -> Array:
    """A root of a symmetric matrix whose negative curvature is first clipped to zero."""
    diagonal = jnp.diag(hessian)
    scale = jnp.sqrt(nonzero(jnp.abs(diagonal)))
    scaled = hessian / outer(scale, scale)  # so that units do not decide what is clipped
    # Coordinates that the Hessian ignores should not force the slow branch.
    ignored = jnp.all(hessian == 0, axis=1)
    padded = scaled + jnp.diag(ignored.astype(hessian.dtype))
    pivots = jnp.diag(jnp.linalg.cholesky(lax.stop_gradient(padded))) ** 2
    root = lax.cond(
        anywhere(~(pivots > epsilon(hessian) ** 0.5)),
        lambda: psd_root(_positive_part(scaled)),
        lambda: jnp.where(ignored[:, None], 0, jnp.linalg.cholesky(padded)),
    )
    return scale[:, None] * root


@ruled
def _positive_part(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jnp.maximum(values, 0)[None, :], vectors.T)


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Divided differences of max(·, 0). Unlike eigh's own rule they allow equal eigenvalues.
    values, vectors = jnp.linalg.eigh(primals[0])
    kept, size = jnp.maximum(values, 0), jnp.abs(values)
    slopes = (kept[:, None] + kept[None, :]) / nonzero(size[:, None] + size[None, :])
    rotated = matmul(matmul(vectors.T, tangents[0]), vectors)
    return _positive_part(primals[0]), matmul(matmul(vectors, slopes * rotated), vectors.T)
