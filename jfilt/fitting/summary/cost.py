"""The cost of every row so far: the summary's, the latest block's and the prior's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, between
from jfilt.core.models.likelihoods import StudentT
from jfilt.fitting.summary.residuals import Model, student_scale
from jfilt.fitting.summary.state import Block, Entries, OnlineFitState, Prior, Summary, Tallies
from jfilt.kernels.levenberg_marquardt import Local
from jfilt.kernels.linalg import epsilon, matmul, triangular_root


class Terms(NamedTuple):
    """Everything about one point.

    Attributes:
        anchors: Their residuals' tangents (K, d + 1): the slopes, and then the value.
        features: The tangents of [ρ, θ - θ₀, 1].
        latest: The tangents of the block's entries (B m, d + 1), not faded.
        tangents: Those of the whole cost's residuals, faded.
        centre: The block's predictions.
        sizes: For each of its entries, what the residual's rounding is relative to.
        tallies: Of the summary and the block together.
    """

    point: Array
    anchors: Array
    features: Array
    latest: Array
    tangents: Array
    centre: Array
    sizes: Array
    scale_var: Array
    tallies: Tallies

    @property
    def squares(self) -> Array:
        return jnp.sum(self.tangents[:, -1] ** 2)


class Cost(NamedTuple):
    """`xs` holds the anchors' inputs and then the block's. `fading` and `weights` are what
    forgetting leaves of the summary and of each row of the block.
    """

    model: Model
    prior: Prior
    summary: Summary
    block: Block
    xs: PyTree
    fading: Array
    weights: Array

    @classmethod
    def of(cls, model: Model, state: OnlineFitState, forgetting: Array) -> "Cost":
        block, anchors, rate = state.block, state.summary.anchors, jnp.log(forgetting)
        filled = block.filled.astype(rate.dtype)
        ages = jnp.maximum(filled - 1 - jnp.arange(len(block.y), dtype=rate.dtype), 0)
        xs = usable_inputs(*joined((anchors.x, anchors.y), (block.x, block.y)))
        fading = jnp.exp(filled * rate / 2)
        return cls(model, state.prior, state.summary, block, xs, fading, jnp.exp(ages * rate / 2))

    @property
    def count(self) -> int:
        return len(self.summary.residuals) + len(self.block.y)

    @property
    def entry_weights(self) -> Array:
        return jnp.where(jnp.isnan(self.block.y), 0, self.weights[:, None]).ravel()

    def terms(self, point: Array) -> Terms:
        model, summary, ys, split = self.model, self.summary, self.block.y, len(self.summary.slopes)
        both = model.tangents(point, self.xs, self.count)
        eta, slopes = between(both, split)
        past = Tallies(*(self.fading**2 * tally for tally in summary.tallies))
        scale_var, scale_cost = self._scale(eta, past.entries)
        anchors = entry_tangents(model, summary.anchors, *between(both, 0, split))
        scales = jnp.full(len(ys), scale_var)
        residuals, slopes = model.residual_tangents(eta, slopes, ys, eta, scales)
        latest = jnp.concatenate([slopes, residuals[..., None]], axis=2).reshape(ys.size, -1)
        features, weights = _features(summary, anchors, point), self.entry_weights
        tangents = [self.fading * matmul(summary.root, features), weights[:, None] * latest]
        sizes = model.sizes(eta, ys, scale_var).ravel()
        sizes += jnp.sum(jnp.abs(latest[:, :-1] * point[None, :]), axis=1)
        excess = jax.vmap(model.excess)(eta, ys, residuals, scales)
        tallies = Tallies(
            past.entries + jnp.sum(weights**2),
            past.size + jnp.sum((weights * sizes) ** 2),
            past.excess + scale_cost + jnp.sum(self.weights**2 * excess),
        )
        whole = jnp.concatenate(tangents)
        return Terms(point, anchors, features, latest, whole, eta, sizes, scale_var, tallies)

    @property
    def learns_variance(self) -> bool:
        return self.model.learns_noise and self.model.likelihood is None

    def freedom(self, terms: Terms) -> Array:
        free = jnp.sum(self.prior.free, dtype=terms.point.dtype)
        return jnp.maximum(terms.tallies.entries - free, 1)

    def unit(self, terms: Terms) -> Array:
        """The variance of the residuals, which is never under their rounding."""
        if not self.learns_variance:
            return jnp.ones_like(terms.squares)
        squares = terms.squares + epsilon(terms.point) ** 2 * terms.tallies.size
        return jnp.maximum(squares / self.freedom(terms), jnp.finfo(squares.dtype).tiny ** 0.9)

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
        rounding += eps * size + (0 if self.model.likelihood is None else size**0.5 * tallies.entries**0.5)
        tangents = jnp.concatenate([self.posterior_tangents(terms), more])
        gradient = matmul(tangents[:, -1], tangents[:, :-1])
        return Local(cost, gradient, triangular_root(tangents[:, :-1].T), 4 * eps * rounding)

    def _scale(self, eta: Array, past_entries: Array) -> tuple[Array, Array]:
        student, past = self.model.likelihood, self.summary.scale_var
        if not (self.model.learns_noise and isinstance(student, StudentT)):
            return jnp.ones_like(past), jnp.zeros_like(past)
        return student_scale(student, eta, self.block.y, self.weights**2, past, past_entries)


def _features(summary: Summary, anchors: Array, point: Array) -> Array:
    move, size = point - summary.point, len(point)
    remainder = anchors[:, -1] - summary.residuals - matmul(summary.slopes, move)
    curved = jnp.column_stack([anchors[:, :-1] - summary.slopes, remainder])
    straight = jnp.column_stack([jnp.eye(size + 1, size, dtype=move.dtype), jnp.append(move, 1)])
    return jnp.concatenate([curved, straight])


def entry_tangents(model: Model, entries: Entries, eta: Array, slopes: Array) -> Array:
    """The slopes and the value of each entry's residual, given those of its row's prediction."""
    values, slopes = model.residual_tangents(eta, slopes, entries.y, entries.centre, entries.scale_var)
    return own_entry(jnp.concatenate([slopes, values[..., None]], axis=2), entries.entry)


def own_entry(rows: Array, entry: Array) -> Array:
    return rows[:, 0] if rows.shape[1] == 1 else rows[jnp.arange(len(rows)), entry]


def joined(*parts: PyTree) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def where_rows(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, if_true, if_false)


def usable_inputs(xs: PyTree, ys: Array) -> PyTree:
    """Inputs in which a row with no observation has another's: its own could spoil gradients."""
    observed = ~jnp.all(jnp.isnan(ys), axis=1)
    first, some = jnp.argmax(observed), jnp.any(observed)
    spare = jax.tree.map(lambda x: jnp.where(some, x[first], jnp.ones_like(x[0]))[None], xs)
    return where_rows(observed, xs, spare)
