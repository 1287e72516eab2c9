"""The state of a Gaussian filter that has a diffuse start or a gate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.states.belief import GaussianState
from jfilt.core.states.partial_belief import PartialBelief
from jfilt.core.states.state import state_class


class Rejections(NamedTuple):
    """Of a gate: whether it dropped the latest datum, how many in all, and how many in a row."""

    latest: Array
    total: Array
    in_a_row: Array


@state_class
class FilterState(PartialBelief, GaussianState):
    """An entry that the data have not yet settled has an infinite `std`.

    Attributes:
        diffuse: The tracked root of the directions in which the variance is infinite.
    """

    diffuse: Array | None
    rejections: Rejections | None

    @property
    def open_directions(self) -> Array:
        return (
            jnp.zeros_like(self.root) if self.diffuse is None else lax.stop_gradient(self.diffuse)
        )

    @property
    def rejected(self) -> Array:
        """Whether the gate dropped the latest datum."""
        return self.count < 0 if self.rejections is None else self.rejections.latest

    @property
    def num_rejected(self) -> Array:
        """How many data the gate has dropped."""
        return 0 * self.count if self.rejections is None else self.rejections.total


def diffuse_of(state: GaussianState) -> Array | None:
    return state.diffuse if isinstance(state, FilterState) else None
