"""Weighted particles, and the one way that they are reweighted and resampled."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jfilt.core.arguments.inputs import PyTree, as_data, float_type, is_traced
from jfilt.core.arguments.options import (
    Scalar,
    as_fraction,
    as_size,
    check_choice,
)
from jfilt.core.states.state import State, flatten, per_member, state_class, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite, select, when
from jfilt.kernels.linalg import gram, matmul, safe_sqrt
from jfilt.kernels.resampling import MAX_PARTICLES, SCHEMES
from jfilt.kernels.total import Total
from jfilt.kernels.weights import Weights, is_invalid, normalize, slope_only


def as_particle_count(value: Any, name: str = "num_particles", minimum: int = 1) -> int:
    count = as_size(value, name, minimum)
    if count > MAX_PARTICLES:
        raise ValueError(f"{name} must be at most 2**24, as far as float32 can count; got {count}")
    return count


def take(particles: PyTree, indices: ArrayLike) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False),
        particles,
    )


@state_class
class ParticleState(State):
    """Weighted particles. Read `estimate`, `std`, `cov`, `log_evidence` and `quantile` too.

    Attributes:
        particles: Shaped like `estimate`, with the particles along a first axis.
        log_weights: Normalised. A particle that broke down has -inf, and may itself be NaN.
        ess: The effective sample size, 1 / Σ w².
    """

    particles: PyTree
    log_weights: Array
    ess: Array
    evidence: Total
    key: Array

    figures: ClassVar[tuple[str, ...]] = ("log_evidence", "ess")

    @classmethod
    def evenly_weighted(cls, key: Array, particles: PyTree, **fields: Any) -> Self:
        count, dtype = len(jax.tree.leaves(particles)[0]), float_type(particles)
        return cls.start(
            particles=particles,
            log_weights=jnp.full(count, -math.log(count), dtype),
            ess=jnp.full((), count, dtype),
            evidence=Total.zero(dtype),
            key=key,
            **fields,
        )

    @property
    def estimate(self) -> PyTree:
        """The weighted mean, in floats even if the particles are integers."""
        return per_member(lambda one: one.unflatten(one.moments()[0]), self)

    @property
    def std(self) -> PyTree:
        """Weighted standard deviations, shaped like `estimate`."""
        return per_member(
            lambda one: one.unflatten(safe_sqrt(jnp.sum(one.moments()[1] ** 2, axis=1))), self
        )

    @property
    def cov(self) -> Array:
        """The weighted covariance over the estimate's entries."""
        return per_member(lambda one: gram(one.moments()[1]), self)

    @property
    def log_evidence(self) -> Array:
        """The log of the estimated density of all data so far."""
        return self.evidence.value

    def quantile(self, q: ArrayLike) -> PyTree:
        """For each entry, the smallest particle at which the cumulative weight reaches `q`.

        `q` is a number in [0, 1] or an array of them, whose axes lead in the result.
        """
        levels = as_data(q, "q")
        if not is_traced(levels) and not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"q must be in [0, 1], got {q}")

        def of_one(one: "ParticleState") -> PyTree:
            return one.unflatten(one.flat_quantiles(jnp.asarray(levels, one.ess.dtype)))

        return per_member(of_one, self)

    def flat_quantiles(self, levels: Array) -> Array:
        each = jax.vmap(_quantile, (1, None, None), -1)
        return each(self.flattened(), jnp.exp(self.log_weights), levels)

    def flattened(self) -> Array:
        """The particles as floats (N, d)."""
        floats = jax.tree.map(lambda leaf: leaf.astype(self.log_weights.dtype), self.particles)
        return jax.vmap(flatten)(floats)

    def unflatten(self, flat: Array) -> PyTree:
        return unflattener(jax.tree.map(lambda leaf: leaf[0], self.particles))(flat)

    def moments(self) -> tuple[Array, Array]:
        """The flat mean, and a root (d, N) of the covariance."""
        flat, alive = self.flattened(), self.log_weights > -jnp.inf
        weights = jnp.exp(self.log_weights)
        # Measuring from one particle keeps the digits that a large offset would take.
        origin = lax.stop_gradient(flat[jnp.argmax(weights)])
        offsets = jnp.where(alive[:, None], flat - origin[None, :], 0)
        mean = matmul(weights, offsets) / jnp.sum(weights)
        spread = (offsets - mean[None, :]) * jnp.exp(self.log_weights / 2)[:, None]
        return origin + mean, spread.T

    def reweighted(self, particles: PyTree, log_weights: Array) -> tuple[Self, Array, Array]:
        """This state with new particles and unnormalised weights, the log of their sum, a status.

        A particle that is not finite, or whose weight is not, loses its weight. If none is
        left, the old particles and weights are kept.
        """
        log_weights = jnp.where(jax.vmap(all_finite)(particles), log_weights, jnp.nan)
        new = normalize(log_weights)
        vanished = new.log_total == -jnp.inf
        status = status_if(jnp.any(is_invalid(log_weights)), Status.NONFINITE)
        status |= status_if(vanished, Status.WEIGHTS_VANISHED)
        kept = (self.particles, self.log_weights, self.ess)
        particles, log_weights, ess = select(vanished, kept, (particles, new.log_weights, new.ess))
        state = self.replace(particles=particles, log_weights=log_weights, ess=ess)
        return state, new.log_total, status


def _quantile(values: Array, weights: Array, levels: Array) -> Array:
    order = jnp.argsort(jnp.where(weights > 0, values, jnp.inf))
    cumulative = jnp.cumsum(weights[order])
    found = jnp.searchsorted(cumulative, levels * cumulative[-1])
    last = jnp.sum(weights > 0) - 1
    return values[order[jnp.where(levels < 1, jnp.minimum(found, last), last)]]


class Parents(NamedTuple):
    """The particles that a step starts from, and where each stood in the state."""

    particles: PyTree
    log_weights: Array
    ancestors: Array


class Resampler:
    """Resample by a scheme whenever the effective sample size falls below a threshold."""

    def __init__(self, ess_threshold: Scalar, resampling: str) -> None:
        check_choice(resampling, "resampling", tuple(SCHEMES))
        self.scheme = SCHEMES[resampling]
        self.threshold = as_fraction(ess_threshold, "ess_threshold", "a fraction in [0, 1]")

    def is_due(self, ess: Array, count: int) -> Array:
        threshold = jnp.asarray(self.threshold, ess.dtype)
        return (threshold >= 1) | (ess < threshold * count)

    def always(self, key: Array, state: ParticleState, favour: Array | None = None) -> Parents:
        """The state's particles, resampled.

        `favour` adds to the log-weights by which ancestors are drawn. The offspring's weights
        make up for it, so that their weighted sums stay unbiased.

        Ancestors have no derivative, so each offspring's weight carries that of its ancestor's
        chance instead (Ścibior and Wood, "Differentiable particle filtering without modifying
        the forward pass").
        """
        count, drawn_by = len(state.log_weights), _favoured(state, favour)
        ancestors = self.scheme(key, jnp.exp(lax.stop_gradient(drawn_by.log_weights)))
        log_weights = jnp.full(count, drawn_by.log_total - math.log(count))
        log_weights += slope_only(take(drawn_by.log_weights, ancestors))
        if favour is not None:
            log_weights -= take(favour, ancestors)
        return Parents(take(state.particles, ancestors), log_weights, ancestors)

    def if_due(self, key: Array, state: ParticleState, favour: Array | None = None) -> Parents:
        """`always` if the effective sample size calls for it, or else the particles as they are."""
        count, drawn_by = len(state.log_weights), _favoured(state, favour)
        unchanged = Parents(state.particles, state.log_weights, jnp.arange(count, dtype=np.int32))
        if favour is None and not is_traced(self.threshold) and self.threshold in (0, 1):
            return self.always(key, state) if self.threshold else unchanged
        due = self.is_due(drawn_by.ess, count) & (drawn_by.log_total > -jnp.inf)
        return when(due, lambda _: self.always(key, state, favour), unchanged)


def _favoured(state: ParticleState, favour: Array | None) -> Weights:
    if favour is None:
        return Weights(state.log_weights, state.ess, jnp.zeros_like(state.ess))
    return normalize(state.log_weights + favour)
