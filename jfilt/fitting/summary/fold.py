"""Fold a full block into the summary.

Over the parameters that matter, what the residuals' tangents miss spans few dimensions. So it is
interpolated from a few entries, the anchors, by weights that are fitted to samples of the
parameters. Value and slope at the new point carry over exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.fitting.summary import probes
from jfilt.fitting.summary.cost import Cost, Terms, joined, own_entry
from jfilt.fitting.summary.search import Leash
from jfilt.fitting.summary.state import Entries, Summary
from jfilt.kernels.derivatives import constant
from jfilt.kernels.interpolation import pivot
from jfilt.kernels.linalg import compress, epsilon, matmul, nonzero, triangular_root

_SAMPLES_PER_ANCHOR = _CANDIDATES_PER_ANCHOR = 3
_WIDENING, _SPREAD = (1, 30), (0.1, 3)  # of the posterior, and of the leash


class Interpolation(NamedTuple):
    """Over the old anchors and then the block's entries: which are the new anchors, and the
    weights that give each one's remainder from theirs.
    """

    chosen: Array
    weights: Array


def fold(cost: Cost, point: Array, curvature: Array, leash: Leash, box: tuple[Array, Array]) -> Summary:
    """The summary of all rows so far about `point`, where `curvature` is a root of the cost's."""
    terms, old, split = cost.terms(point), cost.summary, len(cost.summary.slopes)
    spread = constant(lambda: _posterior_root(curvature, leash.length(point)))
    chosen, weights = constant(
        lambda: _interpolate(cost, terms, _samples(point, spread, leash, box, split))
    )

    def restated(rows: Array) -> Array:
        """Rows in the old features, as rows in the new."""
        return jnp.hstack([matmul(rows[:, :split], weights[:split]), matmul(rows, terms.features)])

    latest = cost.entry_weights[:, None] * jnp.hstack([weights[split:], terms.latest])
    root = compress(jnp.concatenate([cost.fading * restated(old.root), latest]).T).T
    tangents = jnp.concatenate([terms.anchors, terms.latest])[chosen]
    kept = old.probes._replace(terms=cost.fading * restated(old.probes.terms))
    leverage = jnp.sum(matmul(latest[:, split:-1], spread) ** 2, axis=1) / cost.unit(terms)
    return Summary(
        point=point,
        anchors=probes.take(old.anchors, cost, terms, chosen),
        residuals=tangents[:, -1],
        slopes=tangents[:, :-1],
        root=root,
        probes=probes.resample(kept, cost, terms, latest, leverage),
        tallies=terms.tallies,
        scale_var=terms.scale_var,
        blocks=old.blocks + 1,
    )


def _posterior_root(curvature: Array, scale: Array) -> Array:
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    lower = triangular_root(jnp.hstack([curvature * scale[:, None], identity]))
    return scale[:, None] * lax.linalg.triangular_solve(lower, identity, lower=True).T


def _samples(
    point: Array, spread: Array, leash: Leash, box: tuple[Array, Array], anchors: int
) -> Array:
    """Half are from the posterior, widened. The rest are as far off as the leash allows."""
    quarter = -(-_SAMPLES_PER_ANCHOR * anchors // 4)
    normals = np.random.default_rng(0).normal(size=(4 * quarter, len(point)))
    sizes = [np.geomspace(*_WIDENING, 2 * quarter), *[np.geomspace(*_SPREAD, quarter)] * 2]
    draws = jnp.asarray(normals * np.concatenate(sizes)[:, None], point.dtype)
    near, about_point, about_start = jnp.split(draws, [2 * quarter, 3 * quarter])
    samples = [
        point[None, :] + matmul(near, spread.T),
        point[None, :] + about_point * leash.length(point)[None, :],
        leash.start[None, :] + about_start * leash.scale[None, :],
    ]
    return jnp.clip(jnp.concatenate(samples), box[0][None, :], box[1][None, :])


def _interpolate(cost: Cost, terms: Terms, samples: Array) -> Interpolation:
    split, eps = len(terms.anchors), epsilon(samples)
    tolerance = eps**0.6
    tangents = jnp.concatenate([terms.anchors, terms.latest])
    changes = _residuals(cost, terms, samples) - tangents[:, -1:]
    remainders = changes - matmul(tangents[:, :-1], (samples - terms.point[None, :]).T)
    # An old anchor weighs as much as the rows that it stands for.
    stands_for = cost.fading * jnp.linalg.norm(cost.summary.root[:, :split], axis=0)
    weights = jnp.concatenate([stands_for, cost.entry_weights])

    def lengths(columns: Array) -> Array:
        return jnp.sqrt(matmul(weights**2, columns**2))

    # Each sample counts alike, or more if the rows so far can hardly tell it from the point,
    # or less if its remainder is mostly rounding.
    length, misfit = lengths(remainders), lengths(changes) + jnp.sqrt(cost.unit(terms))
    divisor = jnp.clip(misfit, length * eps**0.25, length)
    divisor = nonzero(jnp.maximum(divisor, jnp.sqrt(terms.tallies.size) * eps / tolerance))
    remainders = jnp.where(jnp.isfinite(length + misfit)[None, :], remainders / divisor[None, :], 0)

    energy = weights[split:] ** 2 * jnp.sum(remainders[split:] ** 2, axis=1)
    picks, group = _candidates(energy.reshape(cost.block.y.shape), _CANDIDATES_PER_ANCHOR * split)
    candidates = jnp.concatenate([jnp.arange(split, dtype=picks.dtype), split + picks])
    scales = jnp.concatenate([stands_for, group**0.5 * cost.entry_weights[picks]])
    chosen, fit = pivot(scales[:, None] * remainders[candidates], split, tolerance)
    return Interpolation(candidates[chosen], matmul(remainders, fit * scales[chosen][None, :]))


def _residuals(cost: Cost, terms: Terms, samples: Array) -> Array:
    """Those of the anchors and the block's entries, with a column for each sample."""
    anchors, ys, split = cost.summary.anchors, cost.block.y, len(terms.anchors)
    rows = joined(
        (anchors.y, anchors.centre, anchors.scale_var),
        (ys, terms.centre, jnp.full(len(ys), terms.scale_var)),
    )

    def of_row(x: Entries, row: tuple[Array, ...]) -> Array:
        model = cost.model
        return jax.vmap(lambda at: model.residual(model.predict(at, x), *row), 0, 1)(samples)

    values = jax.vmap(of_row)(cost.xs, rows)
    latest = values[split:].reshape(ys.size, -1)
    return jnp.concatenate([own_entry(values[:split], anchors.entry), latest])


def _candidates(energy: Array, wanted: int) -> tuple[Array, int]:
    """From each group of neighbouring rows, the largest of each entry; and the groups' size."""
    rows, width = energy.shape
    group = -(-rows // max(wanted // width, 1))
    grouped = jnp.pad(energy, ((0, -rows % group), (0, 0))).reshape(-1, group, width)
    best = jnp.argmax(grouped, axis=1).astype(jnp.int32)
    firsts = np.arange(0, rows, group)[:, None] * width + np.arange(width)[None, :]
    return (best * width + firsts.astype(np.int32)).ravel(), group
