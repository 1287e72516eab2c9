"""`joint.conditional` for a vector whose variance is infinite in some directions.

Its covariance is S Sᵀ + κ A Aᵀ as κ grows without limit. A reading that depends on A is spent on
settling one of those directions, and says nothing else. See Durbin and Koopman, "Time Series
Analysis by State Space Methods", on the exact initial Kalman filter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels import cholesky, joint
from jfilt.kernels.cholesky import Rows
from jfilt.kernels.control import anywhere
from jfilt.kernels.joint import Conditional, Linear
from jfilt.kernels.linalg import epsilon, small_matmul
from jfilt.kernels.roots import Spread, cov_of


class Settled(NamedTuple):
    """A `Conditional`, with the tracked root A that is left and the readings that were `spent`.

    Their rows of the whitening pass them on as they are, and their `stds` are those under A.
    """

    found: Conditional
    diffuse: Array | None
    spent: Array | bool


def slack(like: Array) -> float:
    """Rounding gathers in A from step to step, and must never pass for an open direction."""
    return float(epsilon(like) ** -0.4 / cholesky.ROUNDINGS)


def conditional(
    root: Array, diffuse: Array, move: Linear, view: Linear, observed: Array
) -> Settled:
    def ordinary() -> Settled:
        return Settled(
            joint.conditional(root, move, view, observed, 1.0), diffuse, observed & False
        )

    return lax.cond(
        anywhere(diffuse != 0), lambda: _settled(root, diffuse, move, view, observed), ordinary
    )


def _settled(root: Array, diffuse: Array, move: Linear, view: Linear, observed: Array) -> Settled:
    readings, size = len(observed), len(root)
    silent = Spread(*[jnp.zeros((readings, readings), root.dtype)] * 2)
    wide = joint.conditional(
        diffuse, Linear(move.slopes), Linear(view.slopes, silent), observed, slack(root)
    )
    spent = wide.stds != 0
    settling = small_matmul(wide.gain, wide.whitening)
    # What is left of y and of x once the spent readings are taken off depends on A no longer.
    of_y = jnp.where((observed & ~spent)[:, None], wide.whitening, 0)
    rest = _joint_spread(root, move, view, observed, jnp.vstack([of_y, -settling]))
    picks = Linear(jnp.eye(readings, readings + size, dtype=root.dtype), silent)
    nothing = jnp.zeros((readings + size, 1), root.dtype)
    found = joint.conditional(
        jnp.zeros((1, 1), root.dtype), Linear(nothing, rest), picks, observed & ~spent, 1.0
    )
    whole = Conditional(
        found.root[readings:, readings:],
        jnp.where(spent[None, :], settling, found.gain[readings:]),
        jnp.where(
            spent[:, None], np.eye(readings, dtype=root.dtype), small_matmul(found.whitening, of_y)
        ),
        jnp.where(spent, wide.stds, found.stds),
    )
    return Settled(whole, wide.root, spent)


def _joint_spread(root: Array, move: Linear, view: Linear, observed: Array, of_y: Array) -> Spread:
    """Of `of_y @ y + (0, x)`, leaving A aside."""
    assert view.slopes is not None
    readings, size = view.slopes.shape
    slopes = jnp.where(observed[:, None], view.slopes, 0)
    of_x = small_matmul(of_y, slopes) + np.eye(readings + size, size, -readings, root.dtype)
    of_x -= lax.stop_gradient(
        of_x - cholesky.without_rounding(of_x, small_matmul(jnp.abs(of_y), jnp.abs(slopes)))
    )
    of_b = of_x if move.slopes is None else small_matmul(of_x, move.slopes)
    terms = [(of_b, Spread(cov_of(root), root)), (of_x, move.noise), (of_y, view.noise)]
    given = [(outer, spread) for outer, spread in terms if spread is not None]
    cov = sum(small_matmul(small_matmul(outer, spread.cov), outer.T) for outer, spread in given)
    rows = [
        cholesky.without_rounding(*Rows.of(spread.root).through(outer)) for outer, spread in given
    ]
    return Spread(jnp.asarray(cov), lax.stop_gradient(jnp.hstack(rows)))


def is_open(diffuse: Array, rows: Array | None = None) -> Array:
    """Whether each entry, or each of `rows @ x`, has an infinite variance."""
    diffuse = lax.stop_gradient(diffuse)
    if rows is not None:
        values, sizes = Rows.of(diffuse).through(lax.stop_gradient(rows))
        diffuse = cholesky.without_rounding(values, slack(diffuse) * sizes)
    return jnp.any(diffuse != 0, axis=1)
