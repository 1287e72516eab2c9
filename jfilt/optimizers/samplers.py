"""The state of PSMCO: independent samplers, and what is read from them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.cloud import ParticleState
from jfilt.core.inputs import PyTree
from jfilt.core.state import State, flatten, per_member, state_class
from jfilt.core.status import Status
from jfilt.kernels.density import densest
from jfilt.kernels.linalg import nonzero


@state_class
class SamplersState(State):
    """M samplers of N particles.

    `particles` and `log_weights` lead with the axes (M, N), and `ess`, `log_evidence` and `modes`
    with M. `estimate`, `std` and `cov` are those of the sampler with the best evidence.
    """

    samplers: ParticleState
    bandwidth: Array  # 0 stands for the default

    @property
    def particles(self) -> PyTree:
        return self.samplers.particles

    @property
    def log_weights(self) -> Array:
        return self.samplers.log_weights

    @property
    def ess(self) -> Array:
        return self.samplers.ess

    @property
    def log_evidence(self) -> Array:
        # The stored sums leave out data that no sampler could explain, so that they still rank.
        vanished = self.samplers.status & Status.WEIGHTS_VANISHED.value != 0
        return jnp.where(vanished, -jnp.inf, self.samplers.log_evidence)

    @property
    def modes(self) -> PyTree:
        """Each sampler's particle of highest kernel density. Reading it costs M N²."""
        return per_member(lambda one: jax.vmap(_mode, (0, None))(one.samplers, one.bandwidth), self)

    @property
    def estimate(self) -> PyTree:
        """The best sampler's mode. Reading it costs N²."""
        return per_member(lambda one: _mode(one.best(), one.bandwidth), self)

    @property
    def std(self) -> PyTree:
        """The best sampler's spread, which reflects the jitter and is not an error bar."""
        return per_member(lambda one: one.best().std, self)

    @property
    def cov(self) -> Array:
        return per_member(lambda one: one.best().cov, self)

    def best(self) -> ParticleState:
        index = jnp.argmax(self.samplers.log_evidence)
        return jax.tree.map(lambda leaf: leaf[index], self.samplers)


@jax.jit
def _mode(sampler: ParticleState, bandwidth: Array) -> Any:
    flat = jax.vmap(flatten)(sampler.particles)
    count, size = flat.shape
    # Equation (13) of the source, in units of the sampler's spread.
    default = nonzero(flatten(sampler.std)) / _whole_root(count, 2 * (size + 1))
    bandwidths = jnp.where(bandwidth == 0, default, bandwidth)
    return sampler.unflatten(flat[densest(flat, jnp.exp(sampler.log_weights), bandwidths)])


def _whole_root(number: int, degree: int) -> int:
    nearest = round(number ** (1 / degree))
    return int(nearest if nearest**degree <= number else nearest - 1)
