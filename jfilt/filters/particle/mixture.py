"""Particles that each hold a Gaussian belief about a part of the state."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.belief import GaussianState
from jfilt.core.states.cloud import ParticleState
from jfilt.core.states.state import per_member, state_class
from jfilt.kernels.control import select
from jfilt.kernels.linalg import diagonal, matmul, nonzero, safe_sqrt
from jfilt.kernels.roots import cov_of, std_of

_FAR, _BISECTIONS = 9.0, 64


@state_class
class MixtureState(ParticleState):
    """`particles` is a pair: values of z, and the means of x given each. `roots` are x's, tracked.

    `std`, `cov` and `quantile` include the doubt about x within each particle.
    """

    roots: Array

    @property
    def std(self) -> PyTree:
        def of_one(one: Self) -> PyTree:
            return one.unflatten(safe_sqrt(diagonal(one.cov)))

        return per_member(of_one, self)

    @property
    def cov(self) -> Array:
        return super().cov + per_member(_within, self)

    def filters(self) -> GaussianState:
        """Each particle's Kalman filter, ready to report on one datum."""
        return jax.vmap(lambda *belief: GaussianState.believing(*belief).replace(count=self.count))(
            self.particles[1], self.roots
        )

    def holding(
        self, zs: PyTree, filters: GaussianState, log_weights: Array
    ) -> tuple[Self, Array, Array]:
        """`reweighted`, for new values of z and their filters."""
        state, log_total, status = self.reweighted((zs, filters.mean), log_weights)
        roots = select(log_total > -jnp.inf, filters.root, self.roots)
        return state.replace(roots=roots), log_total, status

    def flat_quantiles(self, levels: Array) -> Array:
        size, weights = self.roots.shape[-1], jnp.exp(self.log_weights)
        means, stds = self.flattened()[:, -size:], jax.vmap(std_of)(self.roots)
        of_x = jnp.vectorize(
            lambda q: _mixed_quantile(weights, means, stds, q), signature="()->(d)"
        )
        return super().flat_quantiles(levels).at[..., -size:].set(of_x(levels))


def _within(state: MixtureState) -> Array:
    weights, size = jnp.exp(state.log_weights), state.roots.shape[-1]
    covs = jnp.where(weights[:, None, None] > 0, jax.vmap(cov_of)(state.roots), 0)
    mean = jnp.sum(weights[:, None, None] * covs, axis=0)
    return jnp.pad(mean, (state.flattened().shape[1] - size, 0))


def _mixed_quantile(weights: Array, means: Array, stds: Array, level: Array) -> Array:
    means, stds = (jnp.where(weights[:, None] > 0, part, jnp.nan) for part in (means, stds))

    def bisect(_: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (sides[0] + sides[1]) / 2
        gaps = middle[None, :] - means
        below = jnp.where(stds > 0, jax.scipy.special.ndtr(gaps / nonzero(stds)), gaps >= 0)
        is_low = matmul(weights, below) < level
        return jnp.where(is_low, middle, sides[0]), jnp.where(is_low, sides[1], middle)

    sides = jnp.nanmin(means - _FAR * stds, axis=0), jnp.nanmax(means + _FAR * stds, axis=0)
    return lax.fori_loop(0, _BISECTIONS, bisect, sides)[1]
