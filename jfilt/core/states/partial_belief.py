"""A Gaussian belief that leaves some directions open."""

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.belief import BeliefState
from jfilt.core.states.state import per_member, unflattener
from jfilt.kernels.linalg import epsilon, matmul


class PartialBelief(BeliefState):
    """What changes along an open direction has an infinite variance. `root` serves the rest."""

    @property
    def open_directions(self) -> Array:
        """Columns (d, d) that span what the data leave open."""
        raise NotImplementedError

    def leaves_open(self, rows: Array) -> Array:
        """For each of `rows @ θ`, whether it changes along an open direction."""
        change = matmul(rows, self.open_directions)
        uncancelled = matmul(jnp.abs(rows), jnp.abs(self.open_directions))
        least = epsilon(rows) ** 0.4 * jnp.max(uncancelled, axis=1)
        return jnp.max(jnp.abs(change), axis=1) > least

    @property
    def std(self) -> PyTree:
        def one(state: PartialBelief) -> PyTree:
            std = jnp.where(state._is_open(), jnp.inf, state.belief.std)
            return unflattener(state.mean)(std)

        return per_member(one, self)

    @property
    def cov(self) -> Array:
        def one(state: PartialBelief) -> Array:
            return jnp.where(jnp.diag(state._is_open()), jnp.inf, state.belief.cov)

        return per_member(one, self)

    def _is_open(self) -> Array:
        return jnp.any(self.open_directions != 0, axis=1)
