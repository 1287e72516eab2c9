"""A linear Gaussian prediction and its measurement, by one factorisation of their joint covariance.

For b with a tracked root, x = F b + N(0, Q) and y = H x + N(0, R), the Cholesky factor is

    cov(y, x) = [L 0] [L 0]ᵀ        so that        x | y  ~  N(mean + C L⁻¹ (y - its mean), S Sᵀ).
                [C S] [C S]

The filter's step is this. So is the smoother's, with the next frame in the place of y.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.kernels import cholesky
from jfilt.kernels.cholesky import Rows
from jfilt.kernels.linalg import diagonal, nonzero, small_matmul
from jfilt.kernels.roots import Spread, cov_of
from jfilt.kernels.rules import moves, ruled


class Linear(NamedTuple):
    """`slopes` times a vector, plus noise. `None` stands for the identity, and for no noise.

    A reading's `blur` is the size of any larger numbers whose rounding its slopes have taken on.
    """

    slopes: Array | None = None
    noise: Spread | None = None
    blur: Array | None = None


class Conditional(NamedTuple):
    """x given y.

    Attributes:
        root: S, tracked.
        gain: C, which takes whitened residuals to the change in x.
        whitening: L⁻¹. For a reading that has no variance left, its row gives the disagreement.
        stds: L's diagonal: each reading's spread given those before it, and 0 if it is missing.
    """

    root: Array
    gain: Array
    whitening: Array
    stds: Array


@ruled
def conditional(
    root: Array, move: Linear, view: Linear, observed: Array, slack: float | None
) -> Conditional:
    """x = move(b) given the `observed` entries of y = view(x).

    `slack` multiplies what is taken for rounding. With `None`, the result is NaN unless the joint
    covariance is well conditioned.
    """
    assert view.slopes is not None
    readings = len(observed)
    moved = root if move.slopes is None else small_matmul(move.slopes, root)
    cov = small_matmul(moved, moved.T)
    cov = cov if move.noise is None else cov + move.noise.cov
    slopes = jnp.where(observed[:, None], view.slopes, 0)
    cross = small_matmul(slopes, cov)
    own = small_matmul(cross, slopes.T) + _observed_block(view, observed)
    joint = jnp.vstack([jnp.hstack([own, cross]), jnp.hstack([cross.T, cov])])
    careful = functools.partial(
        _carefully, root, move, view._replace(slopes=slopes), observed, slack
    )
    blur = None if view.blur is None else jnp.pad(jnp.where(observed, view.blur, 0), (0, len(cov)))
    lower = cholesky.factor(joint, None if slack is None else careful, blur)
    top = lower[:readings, :readings]
    return Conditional(
        lower[readings:, readings:],
        lower[readings:, :readings],
        cholesky.inverse(top) if readings else top,
        jnp.where(observed, diagonal(top), 0),
    )


def moved(root: Array, move: Linear, slack: float | None = 1.0) -> Array:
    """The tracked root of `move(b)`, which is lower triangular."""
    size, dtype = len(root if move.slopes is None else move.slopes), root.dtype
    nothing = Linear(jnp.zeros((0, size), dtype))
    return conditional(root, move, nothing, jnp.zeros(0, bool), slack).root


def _observed_block(view: Linear, observed: Array) -> Array:
    """The noise's covariance, in which missing readings are independent with variance 1."""
    assert view.slopes is not None
    both = observed[:, None] & observed[None, :]
    identity = np.eye(len(observed), dtype=view.slopes.dtype)
    return jnp.where(both, 0 if view.noise is None else view.noise.cov, identity)


def _carefully(root: Array, move: Linear, view: Linear, observed: Array, slack: Any) -> Array:
    readings, slopes = len(observed), view.slopes
    x = Rows(root, jnp.abs(root) * jnp.asarray(slack, root.dtype))
    assert slopes is not None
    x = x if move.slopes is None else x.through(move.slopes)
    x = x if move.noise is None else jax.tree.map(_beside, x, Rows.of(move.noise.root))
    if view.noise is None:
        return cholesky.triangularized(x)
    noise = jnp.pad(jnp.where(observed[:, None], view.noise.root, 0), ((0, len(x.values)), (0, 0)))
    y = x.through(slopes)
    if view.blur is not None:
        y = Rows(y.values, y.sizes + jnp.where(observed, view.blur, 0)[:, None])
    both = jax.tree.map(lambda y, x: jnp.vstack([y, x]), y, x)
    lower = cholesky.triangularized(jax.tree.map(_beside, both, Rows.of(noise)))
    # What is known exactly must stay so to the rounding of the new root, not of the old one.
    gain = small_matmul(lower[readings:, :readings], cholesky.inverse(lower[:readings, :readings]))
    exact = jnp.where((diagonal(view.noise.cov) == 0)[:, None], slopes, 0)
    new = lower[readings:, readings:]
    new = jnp.where(new == 0, 0, new - small_matmul(gain, small_matmul(exact, new)))
    if view.blur is None:  # a reading that was known already has no gain to do that with
        new -= cholesky.drift(new, exact, small_matmul(exact, new))
    # Not `.at`, whose scatter would keep a loop from becoming one kernel.
    return _beside(lower[:, :readings], jnp.pad(new, ((readings, 0), (0, 0))))


def _beside(left: Array, right: Array) -> Array:
    return jnp.hstack([left, right])


def _conditional_jvp(primals: Any, tangents: Any) -> tuple[Conditional, Conditional]:
    """With U the map from (y, x) to (whitened y, what y leaves of x), all follows from U dΣ Uᵀ.

    U goes into each term of Σ before they are added, so that sharp readings cancel nothing.
    """
    root, move, view, observed, _ = primals
    found, readings = conditional(*primals), len(observed)
    used = found.stds != 0
    whitening = jnp.where(observed[:, None], found.whitening, 0)
    of_y = jnp.vstack([whitening, -small_matmul(found.gain, whitening)])
    slopes, size = jnp.where(observed[:, None], view.slopes, 0), len(found.root)
    of_x = small_matmul(of_y, slopes) + np.eye(readings + size, size, -readings, root.dtype)
    of_b = of_x if move.slopes is None else small_matmul(of_x, move.slopes)
    change = jnp.zeros((readings + size,) * 2, root.dtype)
    noises = [part.noise and part.noise.cov for part in tangents[1:3]]
    for outer, inner in zip((of_b, of_x, of_y), (tangents[0], *noises), strict=True):
        if moves(inner):
            change += small_matmul(small_matmul(outer, inner), outer.T)
    if moves(turn := tangents[1].slopes):
        change += _both_ways(small_matmul(of_x, turn), small_matmul(of_b, cov_of(root)))
    if moves(turn := tangents[2].slopes):
        # U cov((y, x), x), which the factors give with no difference taken.
        with_x = jnp.vstack([found.gain.T, cov_of(found.root)])
        change += _both_ways(small_matmul(of_y, jnp.where(observed[:, None], turn, 0)), with_x)
    with_y = jnp.where(used[None, :], change[:, :readings], 0)
    half = cholesky.lower_half(with_y[:readings])
    return found, Conditional(
        change[readings:, readings:],
        with_y[readings:] + small_matmul(found.gain, half),
        -small_matmul(half, whitening),
        jnp.where(used, diagonal(half) * nonzero(found.stds), 0),
    )


conditional.defjvp(_conditional_jvp, skips_zeros=True)


def _both_ways(left: Array, right: Array) -> Array:
    product = small_matmul(left, right.T)
    return product + product.T
