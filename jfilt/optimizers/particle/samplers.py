"""The state of PSMCO: independent samplers, and what is read from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.cloud import ParticleState
from jfilt.core.states.state import Readable, flatten, per_member, state_class
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.density import densest
from jfilt.kernels.linalg import nonzero

_NEVER = np.iinfo(np.int32).max


@state_class
class Sampler(ParticleState):
    """One cloud. Its sum of evidence leaves out the `misses`: steps that no particle survived."""

    misses: Array
    bandwidth: Array  # 0 stands for the default


@state_class
class SamplersState(Readable):
    """M samplers of N particles.

    `particles` and `log_weights` lead with the axes (M, N), and `ess`, `log_evidence` and `modes`
    with M. `estimate`, `std` and `cov` are those of the sampler with the best evidence. All that
    compares samplers, the status too, is worked out when read, so a step need not communicate.
    """

    samplers: Sampler

    @property
    def count(self) -> Array:
        return jnp.max(self.samplers.count, axis=-1)

    @property
    def status(self) -> Array:
        """One sampler that loses its footing is no failure; all of them are."""
        vanished = status_if(jnp.all(self.samplers.misses > 0, axis=-1), Status.WEIGHTS_VANISHED)
        return vanished | jnp.max(self.samplers.status & Status.NONFINITE.value, axis=-1)

    @property
    def failed_at(self) -> Array:
        each, nonfinite = self.samplers.failed_at, self.samplers.status & Status.NONFINITE.value
        last_to_miss = jnp.max(jnp.where(self.samplers.misses > 0, each, _NEVER), axis=-1)
        first = jnp.minimum(last_to_miss, jnp.min(jnp.where(nonfinite != 0, each, _NEVER), axis=-1))
        return jnp.where(self.status == 0, -1, first)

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
        return jnp.where(self.samplers.misses > 0, -jnp.inf, self.samplers.log_evidence)

    @property
    def modes(self) -> PyTree:
        """Each sampler's particle of highest kernel density. Reading it costs M N²."""
        return per_member(_mode, self.samplers)

    @property
    def estimate(self) -> PyTree:
        """The best sampler's mode. Reading it costs N²."""
        return per_member(lambda one: _mode(one.best()), self)

    @property
    def std(self) -> PyTree:
        """The best sampler's spread, which reflects the jitter and is not an error bar."""
        return per_member(lambda one: one.best().std, self)

    @property
    def cov(self) -> Array:
        return per_member(lambda one: one.best().cov, self)

    def best(self) -> Sampler:
        """Of the samplers with the fewest misses, the one with the highest evidence."""
        fewest = self.samplers.misses == jnp.min(self.samplers.misses)
        index = jnp.argmax(jnp.where(fewest, self.samplers.log_evidence, -jnp.inf))
        return jax.tree.map(lambda leaf: leaf[index], self.samplers)


@jax.jit
def _mode(sampler: Sampler) -> Any:
    flat = jax.vmap(flatten)(sampler.particles)
    count, size = flat.shape
    # Equation (13) of the source, in units of the sampler's spread.
    default = nonzero(flatten(sampler.std)) / _whole_root(count, 2 * (size + 1))
    bandwidths = jnp.where(sampler.bandwidth == 0, default, sampler.bandwidth)
    return sampler.unflatten(flat[densest(flat, jnp.exp(sampler.log_weights), bandwidths)])


def _whole_root(number: int, degree: int) -> int:
    nearest = round(number ** (1 / degree))
    return int(nearest if nearest**degree <= number else nearest - 1)
