"""Check the summary against a sample of the entries that it stands for.

The sample favours entries that moved the fit when they came, as those were summarised furthest
from where it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.fitting.summary.cost import Cost, Terms, usable_inputs, where_rows
from jfilt.fitting.summary.state import Probes
from jfilt.kernels.linalg import epsilon, matmul, nonzero

_GOLDEN = np.uint32(2654435769)  # 2³² over the golden ratio


class Errors(NamedTuple):
    """The estimate's, in standard errors, and the largest relative one of a variance."""

    estimate: Array
    variance: Array


def resample(old: Probes, cost: Cost, terms: Terms, latest: Array, leverage: Array) -> Probes:
    """The sample once the block has joined it. `latest` has its entries' `terms` as columns."""
    weights, count = cost.entry_weights, len(old.terms)
    typical = len(terms.point) * weights**2 / nonzero(terms.tallies.entries)
    importance = jnp.minimum(leverage, 1) + typical
    # Each probe is drawn from a run of neighbouring entries, and from those that it stood for.
    runs = jnp.pad(importance, (0, -len(importance) % count)).reshape(count, -1)
    passed = matmul(runs, np.triu(np.ones((runs.shape[1],) * 2, runs.dtype)))
    total = cost.fading**2 * old.total + passed[:, -1]
    draws = total * _uniform(cost.summary.blocks, count).astype(total.dtype)
    within = jnp.argmax(passed > draws[:, None], axis=1)
    places = jnp.minimum(np.arange(count) * runs.shape[1] + within, len(importance) - 1)
    new = terms.rows.entries(places), latest[:, places].T, weights[places], importance[places]
    kept = old.entries, old.terms, cost.fading * old.fading, cost.fading**2 * old.importance
    return lax.stop_gradient(Probes(*where_rows(draws < passed[:, -1], new, kept), total))


def _uniform(block: Array, count: int) -> Array:
    """Numbers in [0, 1) that look random, and depend only on the block's place in the stream."""
    bits = block.astype(jnp.uint32) * np.uint32(count) + np.arange(1, count + 1, dtype=np.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * _GOLDEN
    return (bits >> 8).astype(jnp.float32) / 2**24


def errors(cost: Cost, terms: Terms, root: Array) -> Errors:
    """What the summary gets wrong at the terms' point, where `root` is one of the covariance."""
    probes, model, sigma = cost.summary.probes, cost.model, jnp.sqrt(cost.unit(terms))
    rows, count = probes.entries.rows, len(probes.terms)
    eta, slopes = model.tangents(terms.point, usable_inputs(rows.x, rows.y), count)
    exact = model.residual_tangents(eta, slopes, rows.y, eta, jnp.full(count, terms.scale_var))
    exact = probes.fading[:, None] * exact[probes.entries.places]
    exact, rough = (cost.fading / sigma * t for t in (exact, matmul(probes.terms, terms.features)))
    (exact_slopes, exact), (rough_slopes, rough) = (
        (matmul(tangents[:, :-1], root), tangents[:, -1]) for tangents in (exact, rough)
    )
    size = jnp.sqrt(terms.tallies.size / nonzero(terms.tallies.entries)) / sigma
    rounding = epsilon(root) ** 0.85 * size
    rough = exact + jnp.sign(rough - exact) * jnp.maximum(jnp.abs(rough - exact) - rounding, 0)

    # Each entry pulls the estimate, and the pulls' errors may share a direction or cancel.
    weights = jnp.where(probes.importance > 0, probes.total / probes.importance, 0)
    pulls = exact[:, None] * exact_slopes - rough[:, None] * rough_slopes
    squares = jnp.sum(pulls**2, axis=1)
    scattered = matmul(weights, squares)
    shared = jnp.sum(matmul(weights, pulls) ** 2) - matmul(weights**2, squares)
    along = root / nonzero(jnp.linalg.norm(root, axis=1))[:, None]
    information = matmul(exact_slopes, along.T) ** 2 - matmul(rough_slopes, along.T) ** 2
    return Errors(
        jnp.sqrt(scattered + jnp.maximum(shared, 0)), jnp.max(jnp.abs(matmul(weights, information)))
    )
