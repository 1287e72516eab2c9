"""The cost of every row so far: the summary's, the latest block's and the prior's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.models.likelihoods import StudentT
from jfilt.fitting.freedom import effective_parameters
from jfilt.fitting.summary.residuals import Model, student_scale
from jfilt.fitting.summary.state import (
    OnlineFitState,
    Prior,
    Rows,
    Summary,
    Tallies,
    WithSigma,
    least_variance,
)
from jfilt.kernels.control import select_rows
from jfilt.kernels.levenberg_marquardt import Local
from jfilt.kernels.linalg import epsilon, matmul, triangular_root
from jfilt.kernels.rows import between, joined


class Terms(NamedTuple):
    """Everything about one point. Tangents are rows of d slopes and then the value.

    Attributes:
        rows: The anchors', and then the block's.
        entries: The tangents of their residuals, with a row for each entry.
        features: Those of [ρ, θ - θ₀, 1].
        tangents: Those of the residuals whose squares make up the cost of all the data.
        tallies: Of the summary and the block together.
    """

    point: Array
    rows: Rows
    entries: Array
    features: Array
    tangents: Array
    scale_var: Array
    tallies: Tallies

    @property
    def squares(self) -> Array:
        return matmul(self.tangents[:, -1], self.tangents[:, -1])


class Cost(NamedTuple):
    """`xs`, `ys` and `weights` are about the anchors' rows and then the block's.

    Weights multiply residuals, as `fading` does those of the summary. An anchor's own is zero.
    The parameters have `used` up so many entries, which an estimated variance allows for.
    """

    model: Model
    prior: Prior
    summary: Summary
    xs: PyTree
    ys: Array
    weights: Array
    fading: Array
    used: Array

    @classmethod
    def of(cls, model: Model, state: OnlineFitState, forgetting: Array) -> "Cost":
        block, anchors, rate = state.block, state.summary.anchors.rows, jnp.log(forgetting) / 2
        xs, ys = joined([(anchors.x, anchors.y), (block.x, block.y)])
        places = jnp.arange(len(ys), dtype=rate.dtype) - len(anchors.y)
        filled = block.filled.astype(rate.dtype)
        weights = jnp.where(places < 0, 0, jnp.exp(rate * jnp.maximum(filled - 1 - places, 0)))
        fading = jnp.exp(rate * filled)
        xs, used = usable_inputs(xs, ys), jnp.sum(state.prior.free, dtype=rate.dtype)
        return cls(model, state.prior, state.summary, xs, ys, weights, fading, used)

    @property
    def length(self) -> int:
        return len(self.ys)

    @property
    def entry_weights(self) -> Array:
        return jnp.where(jnp.isnan(self.ys), 0, self.weights[:, None]).ravel()

    @property
    def anchor_places(self) -> Array:
        return self.summary.anchors.places

    def terms(self, point: Array) -> Terms:
        model, summary, weights = self.model, self.summary, self.entry_weights
        eta, slopes = model.tangents(point, self.xs, self.length)
        past = Tallies(*(self.fading**2 * tally for tally in summary.tallies))
        scale_var, scale_cost = self._scale(eta, past.entries)
        rows = Rows(self.xs, self.ys, eta, jnp.full(self.length, scale_var))
        if model.likelihood is not None:  # the anchors stay as they were summarised
            then, count = summary.anchors.rows, len(summary.slopes)
            centre, scales = joined([then[2:], between(rows[2:], count)])
            rows = rows._replace(centre=centre, scale_var=scales)
        entries = model.residual_tangents(eta, slopes, *rows[1:])
        features = _features(summary, entries[self.anchor_places], point)
        tangents = jnp.vstack(
            [self.fading * matmul(summary.root, features), weights[:, None] * entries]
        )
        sizes = model.sizes(eta, self.ys, scale_var).ravel()
        sizes += matmul(jnp.abs(entries[:, :-1]), jnp.abs(point))
        excess = jax.vmap(model.excess)(
            eta, self.ys, entries[:, -1].reshape(eta.shape), rows.scale_var
        )
        if isinstance(self.xs, WithSigma):
            logs = jnp.log(self.xs.sigma).reshape(eta.shape)
            excess += row_sums(jnp.where(jnp.isnan(self.ys), 0, logs))
        tallies = Tallies(
            past.entries + matmul(weights, weights),
            past.size + matmul(weights**2, sizes**2),
            past.excess + scale_cost + matmul(self.weights**2, excess),
        )
        return Terms(point, rows, entries, features, tangents, scale_var, tallies)

    @property
    def learns_variance(self) -> bool:
        return self.model.learns_noise and self.model.likelihood is None

    def freedom(self, terms: Terms) -> Array:
        return jnp.maximum(terms.tallies.entries - self.used, 1)

    @property
    def shares_with_prior(self) -> bool:
        """Whether `used` matters, and may be less than the number of parameters."""
        return self.learns_variance and self.prior.log_det is not None

    def used_at(self, point: Array) -> Array:
        terms = self.terms(point)
        roots = triangular_root(terms.tangents[:, :-1].T), self.prior_tangents(point)[:, :-1].T
        sums = terms.squares, terms.tallies.entries
        return effective_parameters(*roots, self.prior.free, *sums, self.unit(terms))

    def unit(self, terms: Terms) -> Array:
        """The variance of the residuals, which is never under their rounding."""
        if not self.learns_variance:
            return jnp.ones_like(terms.squares)
        squares = terms.squares + epsilon(terms.point) ** 2 * terms.tallies.size
        return jnp.maximum(squares / self.freedom(terms), least_variance(squares.dtype))

    def prior_tangents(self, point: Array) -> Array:
        root = self.prior.root * (self.prior.fading * self.fading)
        return jnp.column_stack([root, matmul(root, point - self.prior.mean)])

    def posterior_tangents(self, terms: Terms) -> Array:
        """Those of the data and of the prior, in standard deviations."""
        data = terms.tangents / jnp.sqrt(self.unit(terms))
        return jnp.concatenate([data, self.prior_tangents(terms.point)])

    def gradient(self, point: Array) -> Array:
        tangents = self.posterior_tangents(self.terms(point))
        return matmul(tangents[:, -1], tangents[:, :-1])

    def local(self, terms: Terms, more: Array) -> Local:
        """The negative log-posterior. The tangents `more` add to all but its value."""
        squares, unit, tallies = terms.squares, self.unit(terms), terms.tallies
        # An unknown variance is at its best for each point, which leaves a logarithm.
        cost = self.freedom(terms) * jnp.log(unit) / 2 if self.learns_variance else squares / 2
        cost += 0 if self.model.likelihood is None else tallies.excess
        cost += jnp.sum(self.prior_tangents(terms.point)[:, -1] ** 2) / 2
        eps, size = epsilon(cost), tallies.size / unit
        rounding = jnp.abs(cost) + squares / unit + jnp.sqrt(squares / unit) * jnp.sqrt(size)
        rounding += eps * size + (
            0 if self.model.likelihood is None else size**0.5 * tallies.entries**0.5
        )
        tangents = jnp.concatenate([self.posterior_tangents(terms), more])
        gradient = matmul(tangents[:, -1], tangents[:, :-1])
        return Local(cost, gradient, triangular_root(tangents[:, :-1].T), 4 * eps * rounding)

    def _scale(self, eta: Array, past_entries: Array) -> tuple[Array, Array]:
        student, past = self.model.likelihood, self.summary.scale_var
        if not (self.model.learns_noise and isinstance(student, StudentT)):
            return jnp.ones_like(past), jnp.zeros_like(past)
        return student_scale(student, eta, self.ys, self.weights**2, past, past_entries)


def _features(summary: Summary, anchors: Array, point: Array) -> Array:
    move, size = point - summary.point, len(point)
    remainder = anchors[:, -1] - summary.residuals - matmul(summary.slopes, move)
    curved = jnp.column_stack([anchors[:, :-1] - summary.slopes, remainder])
    straight = jnp.column_stack([jnp.eye(size + 1, size, dtype=move.dtype), jnp.append(move, 1)])
    return jnp.concatenate([curved, straight])


def row_sums(matrix: Array) -> Array:
    """On a CPU, a product is many times faster than a sum along a short axis."""
    return matmul(matrix, jnp.ones(matrix.shape[1], matrix.dtype))


def usable_inputs(xs: PyTree, ys: Array) -> PyTree:
    """Inputs in which a row with no observation has another's: its own could spoil gradients."""
    observed = ~jnp.all(jnp.isnan(ys), axis=1)
    first, some = jnp.argmax(observed), jnp.any(observed)
    spare = jax.tree.map(lambda x: jnp.where(some, x[first], jnp.ones_like(x[0]))[None], xs)
    return select_rows(observed, xs, spare)
