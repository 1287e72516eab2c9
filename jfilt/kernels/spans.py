"""What a stretch of a linear Gaussian model's data says, in a form that joins associatively.

These are the elements of Särkkä and García-Fernández, "Temporal parallelization of Bayesian
smoothers", as square roots. Their information matrix is infinite if a reading has no noise, so
such readings are kept apart. Nothing here is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.kernels import joint
from jfilt.kernels.cholesky import Rows, triangularized, without_rounding
from jfilt.kernels.joint import Linear
from jfilt.kernels.linalg import small_matmul
from jfilt.kernels.reductions import any_of
from jfilt.kernels.roots import Spread


class Span(NamedTuple):
    """With x the state before it, and z = (x, 1), the state after it is N(affine z, root rootᵀ).

    Of x its data say that `noisy @ z` is standard normal, and that `exact @ z` is zero.
    """

    affine: Array
    root: Array
    noisy: Array
    exact: Array

    @classmethod
    def of(cls, slopes: Array, offset: Array, root: Array) -> "Span":
        """One with no data."""
        affine = jnp.column_stack([slopes, offset])
        return cls(affine, root, jnp.zeros_like(affine), jnp.zeros_like(affine))

    def stepped(self, move: Linear, offset: Array, view: Linear, residual: Array) -> "Span":
        """After x ← move(x) + offset, and the reading `view(x - offset) = residual`, or NaN."""
        assert move.slopes is not None
        assert view.slopes is not None
        observed = ~jnp.isnan(residual)
        rows = jnp.where(observed[:, None], jnp.column_stack([view.slopes, -residual]), 0)
        ahead = self._replace(affine=small_matmul(move.slopes, self.affine))
        after = ahead._given(move, rows, view.noise, observed)
        return after._replace(affine=after.affine + jnp.pad(offset[:, None], self._to_last))

    def then(self, later: "Span") -> "Span":
        rows, size = jnp.vstack([later.exact, later.noisy]), len(self.root)
        noise = jnp.asarray(np.diag(np.repeat([0, 1], size)), rows.dtype)
        given = self._given(Linear(), rows, Spread(noise, noise), any_of(rows[:, :-1] != 0, axis=1))
        push = Spread(small_matmul(later.root, later.root.T), later.root)
        return given._replace(
            affine=small_matmul(later.affine, _with_one(given.affine)),
            root=joint.moved(given.root, Linear(later.affine[:, :-1], push)),
        )

    @property
    def _to_last(self) -> tuple[tuple[int, int], ...]:
        return (0, 0), (len(self.root), 0)

    def _given(self, move: Linear, rows: Array, noise: Spread | None, observed: Array) -> "Span":
        """Given that `rows @ (state after it, 1)` plus noise is zero. The root is yet to `move`."""
        found = joint.conditional(self.root, move, Linear(rows[:, :-1], noise), observed, 1.0)
        rows = jnp.where(observed[:, None], rows, 0)
        seen = Rows.of(_with_one(self.affine)).through(rows).through(found.whitening)
        noisy = jnp.where((found.stds != 0)[:, None], seen.values, 0)
        exact = jax.tree.map(lambda a: jnp.where((found.stds == 0)[:, None], a, 0), seen)
        sizes = jnp.abs(self.affine) + small_matmul(jnp.abs(found.gain), jnp.abs(noisy))
        affine = without_rounding(self.affine - small_matmul(found.gain, noisy), _slopes_of(sizes))
        return Span(
            affine, found.root, _merged(self.noisy, Rows.of(noisy)), _merged(self.exact, exact)
        )


def _with_one(affine: Array) -> Array:
    return jnp.vstack([affine, np.eye(1, len(affine) + 1, len(affine), affine.dtype)])


def _slopes_of(sizes: Array) -> Array:
    """Only slopes decide on a rank, so no offset is taken for rounding."""
    return jnp.pad(sizes[:, :-1], ((0, 0), (0, 1)))


def _merged(old: Array, new: Rows) -> Array:
    """As many rows as `old` has, which say of x what both do."""
    values, sizes = jax.tree.map(lambda *parts: jnp.vstack(parts), Rows.of(old), new)
    return triangularized(Rows(values.T, _slopes_of(sizes).T)).T[:-1]
