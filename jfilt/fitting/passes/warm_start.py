"""A filtering pass, which on long data does the work of several Gauss-Newton passes.

Each block is linearised where the blocks before it have led, as in `ekf_ipm` with batches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.fitting.passes.expansion import Expansion, Model, add_block
from jfilt.fitting.passes.objective import Objective
from jfilt.fitting.passes.source import Block
from jfilt.fitting.passes.trust_region import Search
from jfilt.kernels.control import select
from jfilt.kernels.linalg import matmul, nonzero

FEWEST_BLOCKS = 16
_LENGTHS = (0.0, 1.0, 0.25, 0.05)
_DAMPING = 1e-3  # of an average block's information, for directions that early blocks leave open


class Filtered(NamedTuple):
    """An estimate, and the information behind it in units of the whole data's."""

    z: Array
    information: Array
    blocks: Array

    @classmethod
    def at(cls, z: Array) -> "Filtered":
        return cls(z, jnp.zeros((len(z), len(z)), z.dtype), jnp.zeros((), z.dtype))


@jax.jit
def filter_block(
    model: Model, objective: Objective, metric: Array, blocks: int, now: Filtered, block: Block
) -> Filtered:
    def expand(z: Array) -> Expansion:
        nothing = Expansion.empty(len(z), z.dtype)
        return add_block(model, objective.params(z), model.noise_var, nothing, block)

    here, metric = expand(now.z), nonzero(metric)
    # The first blocks were linearised far from the answer, so they fade.
    past = now.information * (now.blocks / (now.blocks + 1))
    root = objective.to_z(here.root) / metric[:, None]
    information = past + matmul(root, root.T)
    damping = _DAMPING / blocks * jnp.eye(len(metric), dtype=metric.dtype)
    step = -jnp.linalg.solve(information + damping, objective.to_z(here.sums.gradient) / metric)

    def cost(length: Array) -> Array:
        value = expand(now.z + length * step / metric).sums.cost
        return value + length**2 * matmul(step, matmul(past, step)) / 2

    lengths = jnp.asarray(_LENGTHS, step.dtype)
    costs = jax.vmap(cost)(lengths)
    length = lengths[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]
    moved = Filtered(now.z + length * step / metric, information, now.blocks + 1)
    return select(jnp.all(jnp.isfinite(step)), moved, now)


@jax.jit
def better_start(objective: Objective, cold: Search, warm: Search) -> Search:
    """`warm` if it is lower and all but there. Sorted data can lead a filter astray."""
    costs = [s.best.data.sums.cost + objective.penalty(s.best.z, cold.best) for s in (warm, cold)]
    near = warm.solution.gain < cold.solution.gain / 100
    return select((costs[0] < costs[1]) & near & (warm.converged | ~warm.done), warm, cold)
