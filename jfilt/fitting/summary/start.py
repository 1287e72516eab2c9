"""The state before any row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import PyTree, is_traced
from jfilt.core.arguments.memory import bytes_of, check_fits
from jfilt.core.states.state import flatten
from jfilt.fitting.constraints import as_marks, as_prior
from jfilt.fitting.summary.state import (
    Block,
    Entries,
    OnlineFitState,
    Prior,
    Probes,
    Rows,
    Summary,
    Tallies,
)
from jfilt.kernels.linalg import safe_sqrt

_PROBES = 128


def _prior(mean: Array, cov: Array | None, fixed: Array) -> tuple[Prior, Array]:
    """The prior, and a root of its covariance. A variance of 0 freezes, and inf is no prior."""
    identity, one = jnp.eye(len(mean), dtype=mean.dtype), jnp.ones((), mean.dtype)
    std = jnp.where(fixed, 0, one * jnp.inf if cov is None else safe_sqrt(variances(cov)))
    if cov is None:
        return Prior(mean, 0 * identity, std, None, one), 0 * identity
    held = (std != 0) & (std != jnp.inf)
    both = held[:, None] & held[None, :]
    lower = jnp.linalg.cholesky(jnp.where(both, cov if cov.ndim == 2 else jnp.diag(cov), identity))
    root = jnp.where(both, jax.scipy.linalg.solve_triangular(lower, identity, lower=True), 0)
    log_det = -2 * jnp.sum(jnp.log(jnp.diag(lower)))
    return Prior(mean, root, lax.stop_gradient(std), log_det, one), jnp.where(both, lower, 0)


@jax.jit
def _before_data(
    mean: PyTree, given: tuple[Array, Array] | None, fixed: Array
) -> tuple[Prior, Array, Array]:
    cov = None if given is None else jnp.where(given[1] > 0, jnp.inf, given[0])
    prior, root = _prior(flatten(mean), cov, fixed)
    return prior, root, jnp.diag(jnp.isinf(prior.std).astype(root.dtype))


def empty_state(
    mean: PyTree,
    cov: PyTree,
    fixed: PyTree,
    row: tuple[PyTree, Array],
    noise_var: PyTree,
    anchors: int,
    size: int,
) -> OnlineFitState:
    """For blocks of `size` rows that are shaped like `row`, which has a leading axis."""
    rows_kept = size + anchors + _PROBES
    check_fits(rows_kept * bytes_of(row), f"{rows_kept:,} rows", "Lower block_size.")
    check_fits(anchors**2 * row[1].dtype.itemsize * 8, "the summary", "Lower num_anchors.")
    marks = as_marks(jax.tree.map(lambda _: False, mean) if fixed is None else fixed, mean)
    given = None if cov is None else as_prior(cov, "cov", mean)
    prior, root, open_axes = _before_data(mean, given, marks)
    if not is_traced(root) and not np.isfinite(root).all():
        raise ValueError(
            f"cov must be positive definite but for rows of zeros, which freeze; got {cov}"
        )
    dtype, width = root.dtype, anchors + len(root) + 1

    def full(shape: tuple[int, ...], value: float = 0, dtype: np.dtype = dtype) -> Array:
        return jax.device_put(np.full(shape, value, dtype))

    def rows(count: int) -> tuple[PyTree, Array]:
        x = jax.tree.map(lambda leaf: full((count, *leaf.shape[1:]), 0, leaf.dtype), row[0])
        return x, full((count, row[1].shape[1]), np.inf)

    def entries(count: int) -> Entries:
        x, y = rows(count)
        return Entries(
            Rows(x, y, full(y.shape), full((count,), 1)), full((count,), 0, np.dtype(np.int32))
        )

    zero, each = full(()), full((_PROBES,))
    summary = Summary(
        point=prior.mean,
        anchors=entries(anchors),
        residuals=full((anchors,)),
        slopes=full((anchors, len(root))),
        root=full((width, width)),
        probes=Probes(entries(_PROBES), full((_PROBES, width)), each, each, each),
        tallies=Tallies(zero, zero, zero),
        scale_var=full((), 1),
        blocks=jnp.int32(0),
    )
    return OnlineFitState.start(
        mean=mean,
        root=root,
        open_axes=open_axes,
        noise_var=jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), noise_var),
        rss=zero,
        dof=zero,
        aic=zero,
        log_evidence=zero,
        inexactness=zero,
        prior=prior,
        summary=summary,
        block=Block(*rows(size), jnp.int32(0)),
    )
