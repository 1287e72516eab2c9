"""Draw a history from a model."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import (
    PyTree,
    as_inputs,
    cast_floats,
    float_type,
)
from jfilt.core.arguments.options import as_key, as_size
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.sampled import SampledGaussian, as_state_space
from jfilt.core.models.state_space import StateSpaceModel, first_state, like_state, require
from jfilt.kernels.control import select


def simulate(
    model: StateSpaceModel | GaussianModel, key: Array, num_steps: int, inputs: PyTree = None
) -> tuple[PyTree, PyTree]:
    """The states x₁..x_T and the observations y₁..y_T, stacked, with T = `num_steps`.

    `inputs` has one row u per step. Filter the result as `ys`, or as `(inputs, ys)`.

    >>> import jax, jfilt
    >>> model = jfilt.GaussianModel([0, 0], 1, [[1, 1], [0, 1]], 1, [1, 0], 1)
    >>> xs, ys = jfilt.simulate(model, jax.random.key(0), 100)
    >>> xs.shape, ys.shape
    ((100, 2), (100,))
    """
    general, num_steps = as_state_space(model), as_size(num_steps, "num_steps", minimum=0)
    observe = require(general.observe, "observe", "simulate")
    inputs = as_inputs(inputs, num_steps)
    first_key, key = jax.random.split(as_key(key, "key"))
    example = jax.tree.map(lambda leaf: leaf[0], inputs) if num_steps else None
    first = first_state(general, first_key, [example])

    def advance(x: PyTree, row: tuple[Array, PyTree, Array]) -> tuple[PyTree, PyTree]:
        (move_key, observe_key), u, moves = jax.random.split(row[0]), *row[1:]
        x = select(moves, like_state(general.transition(move_key, x, u), x, "transition"), x)
        return x, (x, observe(observe_key, x, u))

    inputs = cast_floats(inputs, float_type(first))
    first_frame = general.flat.initial_frame if isinstance(general, SampledGaussian) else 0
    moves = jnp.arange(num_steps) >= first_frame
    return lax.scan(advance, first, (jax.random.split(key, num_steps), inputs, moves))[1]
