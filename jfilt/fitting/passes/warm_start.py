"""A filtering pass, which on long data does the work of several Gauss-Newton passes.

Each block is linearised where the blocks before it have led, as in `ekf_ipm` with batches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.fitting.passes.expansion import Expansion, add_block
from jfilt.fitting.passes.objective import Objective
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.passes.search import Plan, Round, is_sound
from jfilt.fitting.passes.source import Block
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


def filter_block(
    problem: Problem, plan: Plan, cold: Round, blocks: Array, now: Filtered, block: Block
) -> Filtered:
    objective, y_unit = Objective(problem, plan.units), cold.best.y_unit
    real, region = jnp.arange(len(block.data.ys), dtype=jnp.int32) < block.length, objective.region

    def expand(z: Array) -> Expansion:
        place = objective.place(region.clip(z), y_unit, y_unit)
        return add_block(problem, place, Expansion.empty(problem), block.data, real)

    here, metric = expand(now.z), nonzero(cold.search.best.metric)
    # The first blocks were linearised far from the answer, so they fade.
    past = now.information * (now.blocks / (now.blocks + 1))
    root = objective.to_z(here.root) / metric[:, None]
    information = past + matmul(root, root.T)
    damping = _DAMPING / blocks * jnp.eye(len(metric), dtype=metric.dtype)
    step = -jnp.linalg.solve(information + damping, objective.to_z(here.gradient) / metric)

    def cost(length: Array) -> Array:
        value = expand(now.z + length * step / metric).sums(problem).cost
        return value + length**2 * matmul(step, matmul(past, step)) / 2

    lengths = jnp.asarray(_LENGTHS, step.dtype)
    costs = jax.vmap(cost)(lengths)
    length = lengths[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]
    moved = Filtered(region.clip(now.z + length * step / metric), information, now.blocks + 1)
    return select(jnp.all(jnp.isfinite(step)), moved, now)


def better_start(problem: Problem, plan: Plan, cold: Round, warm: Round) -> Round:
    """`warm` if it is lower and all but there. Sorted data can lead a filter astray."""

    def cost(now: Round) -> Array:
        sums, weights = now.best.data.sums(problem), (cold.best.y_unit, cold.best.variance)
        return sums.cost + Objective(problem, plan.units).penalty(now.best.z, sums, *weights)

    near = warm.search.best.axes.distance < cold.search.best.axes.distance / 100
    chosen = select((cost(warm) < cost(cold)) & near & is_sound(warm), warm, cold)
    return chosen._replace(passes=warm.passes)
