"""The state before any row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.covariance import Covariance, variances
from jfilt.core.arguments.inputs import PyTree, as_numbers, is_traced
from jfilt.core.states.state import flatten
from jfilt.fitting.summary.state import Block, Entries, OnlineFitState, Prior, Probes, Summary, Tallies
from jfilt.kernels.linalg import safe_sqrt

_PROBES = 64


def prior_of(mean: PyTree, cov: PyTree) -> tuple[Prior, Array]:
    """The prior, and a root of its covariance. A variance of 0 freezes, and inf is no prior."""
    flat = flatten(mean)
    cov = as_numbers(np.inf if cov is None else cov, "cov")
    xp = jnp if is_traced(cov) else np
    finite = Covariance(jax.tree.map(lambda a: xp.where(a == np.inf, 1, a), cov), "cov").over(mean)
    flat_prior = jax.tree.map(lambda a: xp.where(a == np.inf, 1.0, 0.0), cov)
    std = jnp.where(variances(Covariance(flat_prior, "cov").over(mean)) > 0, jnp.inf, safe_sqrt(variances(finite)))
    held = (std != 0) & (std != jnp.inf)
    both, identity = held[:, None] & held[None, :], jnp.eye(len(flat), dtype=flat.dtype)
    lower = jnp.linalg.cholesky(jnp.where(both, finite if finite.ndim == 2 else jnp.diag(finite), identity))
    if not is_traced(lower) and not np.isfinite(lower).all():
        raise ValueError(
            f"cov must be positive definite but for rows of zeros, which freeze; got {cov}"
        )
    root = jnp.where(both, jax.scipy.linalg.solve_triangular(lower, identity, lower=True), 0)
    log_det = -2 * jnp.sum(jnp.log(jnp.diag(lower)))
    return Prior(flat, root, std, log_det, jnp.ones_like(log_det)), jnp.where(both, lower, 0)


def empty_state(
    mean: PyTree, cov: PyTree, row: tuple[PyTree, Array], noise_var: PyTree, anchors: int, size: int
) -> OnlineFitState:
    """For blocks of `size` rows that are like `row`, which has a leading axis."""
    prior, root = prior_of(mean, cov)
    dtype, width = root.dtype, anchors + len(root) + 1

    def full(shape: tuple[int, ...], value: float = 0, dtype: np.dtype = dtype) -> Array:
        return jnp.asarray(np.full(shape, value, dtype))

    def rows(count: int) -> tuple[PyTree, Array]:
        x = jax.tree.map(lambda leaf: full((count, *leaf.shape[1:]), 0, leaf.dtype), row[0])
        return x, full((count, row[1].shape[1]), np.nan)

    def entries(count: int) -> Entries:
        x, y = rows(count)
        return Entries(x, y, full(y.shape), full((count,), 1), full((count,), 0, np.dtype(np.int32)))

    zero, each = full(()), full((_PROBES,))
    summary = Summary(
        point=prior.mean,
        anchors=entries(anchors),
        residuals=full((anchors,)),
        slopes=full((anchors, len(root))),
        root=full((width, width)),
        probes=Probes(entries(_PROBES), full((_PROBES, width)), each, each, each, zero),
        tallies=Tallies(zero, zero, zero),
        scale_var=full((), 1),
        blocks=jnp.int32(0),
    )
    return OnlineFitState.start(
        mean=mean,
        root=root,
        open_axes=jnp.diag(jnp.isinf(prior.std).astype(dtype)),
        noise_var=noise_var,
        rss=zero,
        dof=zero,
        log_evidence=zero,
        inexactness=zero,
        prior=prior,
        summary=summary,
        block=Block(*rows(size), jnp.int32(0)),
    )
