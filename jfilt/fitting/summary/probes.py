"""Check the summary against a sample of the entries that it stands for.

The sample favours entries that moved the fit when they came, as those were summarised furthest
from where it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.fitting.summary.cost import Cost, Terms, row_sums, usable_inputs
from jfilt.fitting.summary.state import Probes
from jfilt.kernels.control import select_rows
from jfilt.kernels.linalg import epsilon, matmul, nonzero

_CHANCE = 5.0  # how far a squared sum may pass its mean before it is taken as real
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
    passed = matmul(runs, jnp.tri(runs.shape[1], dtype=runs.dtype).T)
    total = cost.fading**2 * old.total + passed[:, -1]
    draws = total * _uniform(cost.summary.blocks, count).astype(total.dtype)
    within = jnp.argmax(passed > draws[:, None], axis=1)
    places = jnp.minimum(np.arange(count) * runs.shape[1] + within, len(importance) - 1)
    new = terms.rows.entries(places), latest[:, places].T, weights[places], importance[places]
    kept = old.entries, old.terms, cost.fading * old.fading, cost.fading**2 * old.importance
    return lax.stop_gradient(Probes._make((*select_rows(draws < passed[:, -1], new, kept), total)))


def _uniform(block: Array, count: int) -> Array:
    """Numbers in [0, 1) that look random, and depend only on the block's place in the stream."""
    bits = block.astype(jnp.uint32) * np.uint32(count) + np.arange(1, count + 1, dtype=np.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * _GOLDEN
    return (bits >> 8).astype(jnp.float32) / 2**24


def errors(cost: Cost, terms: Terms, root: Array) -> Errors:
    """What the summary gets wrong at the terms' point, where `root` is one of the covariance."""
    probes, sigma = cost.summary.probes, jnp.sqrt(cost.unit(terms))
    weights = jnp.where(probes.importance > 0, probes.total / probes.importance, 0)
    exact, summarised, rough = (
        cost.fading / sigma * tangents
        for tangents in (*_true_tangents(cost, terms), matmul(probes.terms, terms.features))
    )
    size = jnp.sqrt(terms.tallies.size / nonzero(terms.tallies.entries)) / sigma
    rounding, missed = epsilon(root) ** 0.85 * size, rough[:, -1] - summarised[:, -1]
    missed -= jnp.clip(missed, -rounding, rounding)
    slopes, rough_slopes = matmul(exact[:, :-1], root), matmul(rough[:, :-1], root)

    # Errors in the residuals move the estimate by at most their length. Errors in the slopes
    # meet the noise, and so mostly cancel, unless the sample shows that they pull one way.
    pulls = exact[:, -1:] * slopes - summarised[:, -1:] * rough_slopes
    squares = row_sums(pulls**2)
    one_way = jnp.sum(matmul(weights, pulls) ** 2) - _CHANCE * matmul(weights**2, squares)
    distance = jnp.sqrt(matmul(weights, missed**2 + squares) + jnp.maximum(one_way, 0))
    along = root / nonzero(jnp.linalg.norm(root, axis=1))[:, None]
    information = matmul(slopes, along.T) ** 2 - matmul(rough_slopes, along.T) ** 2
    return Errors(distance, jnp.max(jnp.abs(matmul(weights, information))))


def _true_tangents(cost: Cost, terms: Terms) -> tuple[Array, Array]:
    """Of the probes' residuals as they would be formed now, and as they were when summarised."""
    probes, model = cost.summary.probes, cost.model
    rows, count = probes.entries.rows, len(probes.terms)
    eta, slopes = model.tangents(terms.point, usable_inputs(rows.x, rows.y), count)

    def about(centre: Array, scale_var: Array) -> Array:
        tangents = model.residual_tangents(eta, slopes, rows.y, centre, scale_var)
        return probes.fading[:, None] * tangents[probes.entries.places]

    return about(eta, jnp.full(count, terms.scale_var)), about(rows.centre, rows.scale_var)
