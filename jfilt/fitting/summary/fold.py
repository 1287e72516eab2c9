"""Fold a full block into the summary.

Over the parameters that matter, what the residuals' tangents miss spans few dimensions. So it is
interpolated from a few entries, the anchors, by weights that are fitted to samples of the
parameters. Value and slope at the new point carry over exactly.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.fitting.summary import probes
from jfilt.fitting.summary.cost import Cost, Terms, row_sums
from jfilt.fitting.summary.search import Leash
from jfilt.fitting.summary.state import Summary
from jfilt.kernels.implicit import constant
from jfilt.kernels.interpolation import interpolate
from jfilt.kernels.linalg import compress, epsilon, matmul, outer, triangular_root

_SAMPLES_PER_ANCHOR = 2
_LOYALTY = 4.0  # to old anchors, as each change of them costs a little accuracy
_MARGIN = 16.0  # of the ridge over the rounding
_STRIDE = 13  # between the entries that show how plausible a sample is
_WIDENING, _SPREAD = (1, 30), (0.1, 3)  # of the posterior, and of the leash


def fold(
    cost: Cost, point: Array, curvature: Array, leash: Leash, box: tuple[Array, Array]
) -> Summary:
    """The summary of all rows so far about `point`, where `curvature` is a root of the cost's."""
    terms, old, count = cost.terms(point), cost.summary, len(cost.summary.slopes)
    spread = constant(lambda: _posterior_root(curvature, leash.length(point)))
    chosen, mix = constant(
        lambda: _interpolate(cost, terms, _samples(point, spread, leash, box, count))
    )
    # Each old feature, and each entry's residual, as a combination of the new features.
    former = jnp.pad(mix[:, cost.anchor_places].T, ((0, len(point) + 1), (0, 0)))
    former = cost.fading * jnp.hstack([former, terms.features])
    latest = cost.entry_weights[None, :] * jnp.concatenate([mix, terms.entries.T])
    root = _reduced(jnp.hstack([matmul(old.root, former).T, latest])).T
    kept = old.probes._replace(terms=matmul(old.probes.terms, former))
    leverage = row_sums(matmul(terms.tangents[len(root) :, :-1], spread) ** 2) / cost.unit(terms)
    return Summary(
        point=point,
        anchors=terms.rows.entries(chosen),
        residuals=terms.entries[chosen, -1],
        slopes=terms.entries[chosen, :-1],
        root=root,
        probes=probes.resample(kept, cost, terms, latest, leverage),
        tallies=terms.tallies,
        scale_var=terms.scale_var,
        blocks=old.blocks + 1,
    )


def _reduced(wide: Array) -> Array:
    """`compress`, whose second derivative would not survive a row that the others explain."""
    sizes = jnp.max(jnp.abs(lax.stop_gradient(wide)), axis=1)
    unused = sizes == 0
    root = compress(jnp.hstack([wide, jnp.diag(jnp.where(unused, 1, epsilon(wide) * sizes))]))
    return jnp.where(unused[:, None], 0, root)


def _posterior_root(curvature: Array, scale: Array) -> Array:
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    lower = triangular_root(jnp.hstack([curvature * scale[:, None], identity]))
    return scale[:, None] * lax.linalg.triangular_solve(lower, identity, lower=True).T


def _samples(
    point: Array, spread: Array, leash: Leash, box: tuple[Array, Array], anchors: int
) -> Array:
    """Half are from the posterior, widened. The rest are as far off as the leash allows."""
    quarter = math.ceil(_SAMPLES_PER_ANCHOR * anchors / 4)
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


def _interpolate(cost: Cost, terms: Terms, samples: Array) -> tuple[Array, Array]:
    """Which entries are the new anchors, and the mix (K, entries) that gives each remainder."""
    model, summary, eps = cost.model, cost.summary, epsilon(samples)
    moves = samples - terms.point[None, :]
    slopes, values = jnp.split(terms.entries.T, [len(terms.point)])

    def residuals(point: Array) -> Array:
        eta = model.predictions(point, terms.rows.x, cost.length)
        return jax.vmap(model.residual)(eta, *terms.rows[1:]).ravel()

    remainders = jax.vmap(residuals)(samples) - values - _thin_product(moves, slopes)
    # Its square overflows, which drops the sample, and unlike NaN it vanishes when times 0.
    huge = jnp.finfo(samples.dtype).max ** 0.75
    remainders = jnp.where(jnp.abs(remainders) < huge, remainders, huge)
    # An old anchor weighs as much as the entries that it stands for.
    stands_for = cost.fading * jnp.linalg.norm(summary.root[:, : len(summary.slopes)], axis=0)
    weights = cost.entry_weights.at[cost.anchor_places].set(stands_for)

    ridge = eps**0.6
    # Each sample counts alike, or more if the rows so far can hardly tell it from the point,
    # or less if its remainder is mostly rounding.
    some = jnp.concatenate(
        [cost.anchor_places, np.arange(len(weights), dtype=np.int32)[::-_STRIDE]]
    )
    both = jnp.stack([remainders[:, some], remainders[:, some] + matmul(moves, slopes[:, some])])
    curved, misfit = matmul(both**2, weights[some] ** 2)
    squares = matmul(remainders**2, weights**2)
    squares *= jnp.clip((misfit + cost.unit(terms)) / curved, eps**0.5, 1)
    squares = jnp.maximum(squares, terms.tallies.size * (eps / ridge) ** 2)
    scales = jnp.where(squares > 0, lax.rsqrt(squares / terms.tallies.entries), 0)
    claims = weights.at[cost.anchor_places].multiply(_LOYALTY)
    return interpolate(remainders, scales, claims, len(summary.slopes), _MARGIN * ridge)


def _thin_product(left: Array, right: Array) -> Array:
    """`matmul`, as arithmetic that fuses with its neighbours if there are few terms to add."""
    if len(right) > 8:
        return matmul(left, right)
    return functools.reduce(jnp.add, map(outer, left.T, right))
