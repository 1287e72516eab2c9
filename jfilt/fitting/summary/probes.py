"""Check the summary against a sample of the entries that it stands for.

The sample is drawn as in Duffield, Lund and Thorup's priority sampling. It favours entries that
moved the fit when they came, as those were summarised furthest from where it ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.fitting.summary.cost import Cost, Terms, entry_tangents, joined, usable_inputs, where_rows
from jfilt.fitting.summary.state import Entries, Probes
from jfilt.kernels.linalg import epsilon, matmul, nonzero

_GOLDEN = np.uint32(2654435769)  # 2³² over the golden ratio, whose multiples spread evenly


class Errors(NamedTuple):
    """The estimate's, in standard errors, and the largest relative one of a variance."""

    estimate: Array
    variance: Array


def take(old: Entries, cost: Cost, terms: Terms, indices: Array) -> Entries:
    """Of the `old` entries followed by the block's, those at `indices`."""
    block, count = cost.block, len(old.y)
    row, entry = jnp.divmod(jnp.maximum(indices - count, 0), block.y.shape[1])
    x, y, centre = jax.tree.map(lambda leaf: leaf[row], (block.x, block.y, terms.centre))
    new = Entries(x, y, centre, jnp.full(len(row), terms.scale_var), entry.astype(jnp.int32))
    kept = jax.tree.map(lambda leaf: leaf[jnp.minimum(indices, count - 1)], old)
    return where_rows(indices < count, kept, new)


def resample(old: Probes, cost: Cost, terms: Terms, latest: Array, leverage: Array) -> Probes:
    """The sample once the block has joined it. `latest` has the `terms` of its entries."""
    weights, count, fading = cost.entry_weights, len(old.terms), cost.fading**2
    typical = len(terms.point) * weights**2 / nonzero(terms.tallies.entries)
    importance = lax.stop_gradient(jnp.minimum(leverage, 1) + typical)
    place = cost.summary.blocks.astype(jnp.uint32) * np.uint32(len(weights))
    place += jnp.arange(1, len(weights) + 1, dtype=jnp.uint32)
    uniform = ((place * _GOLDEN).astype(weights.dtype) + 1) / 2.0**32
    both = joined(
        (old.terms, cost.fading * old.fading, fading * old.importance, fading * old.priority),
        (latest, weights, importance, importance / uniform),
    )
    order = lax.top_k(lax.stop_gradient(both[-1]).astype(jnp.float32), count + 1)[1]
    threshold = jnp.maximum(fading * old.threshold, both[-1][order[-1]])
    kept = [part[order[:-1]] for part in both]
    return lax.stop_gradient(Probes(take(old.entries, cost, terms, order[:-1]), *kept, threshold))


def errors(cost: Cost, terms: Terms, root: Array) -> Errors:
    """What the summary gets wrong at the terms' point, where `root` is one of the covariance."""
    probes, model, sigma = cost.summary.probes, cost.model, jnp.sqrt(cost.unit(terms))
    entries, count = probes.entries, len(probes.terms)
    eta, slopes = model.tangents(terms.point, usable_inputs(entries.x, entries.y), count)
    now = entries._replace(centre=eta, scale_var=jnp.full(count, terms.scale_var))
    exact = probes.fading[:, None] * entry_tangents(model, now, eta, slopes)
    exact, rough = (cost.fading / sigma * t for t in (exact, matmul(probes.terms, terms.features)))
    (exact_slopes, exact), (rough_slopes, rough) = (
        (matmul(tangents[:, :-1], root), tangents[:, -1]) for tangents in (exact, rough)
    )
    size = jnp.sqrt(terms.tallies.size / nonzero(terms.tallies.entries)) / sigma
    rounding = epsilon(root) ** 0.85 * size
    rough = exact + jnp.sign(rough - exact) * jnp.maximum(jnp.abs(rough - exact) - rounding, 0)

    # Each entry pulls the estimate, and the pulls' errors may share a direction or cancel.
    pulls, weights = exact[:, None] * exact_slopes - rough[:, None] * rough_slopes, probes.stands_for
    squares = jnp.sum(pulls**2, axis=1)
    scattered = matmul(weights, squares)
    shared = jnp.sum(matmul(weights, pulls) ** 2) - matmul(weights**2, squares)
    along = root / nonzero(jnp.linalg.norm(root, axis=1))[:, None]
    information = matmul(exact_slopes, along.T) ** 2 - matmul(rough_slopes, along.T) ** 2
    return Errors(
        jnp.sqrt(scattered + jnp.maximum(shared, 0)), jnp.max(jnp.abs(matmul(weights, information)))
    )
