"""The auxiliary particle filter."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, scalar_valued
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import Resampler
from jfilt.core.states.state import flatten
from jfilt.filters.particle.step import ParticleModel, particle_filter
from jfilt.kernels.weights import normalize


@method
def auxiliary_filter(
    model: StateSpaceModel | GaussianModel,
    *,
    num_particles: int,
    look_ahead: Callable[[Any, Any, Any], Any] | None = None,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """A bootstrap filter that resamples in favour of particles likely to explain the datum.

        ancestors ~ w η(x_prev),    x ~ p(x | x_prev),    w ∝ p(y | x) / η(x_prev)

    With `ess_threshold=1` this is the filter of Pitt and Shephard, "Filtering via simulation:
    auxiliary particle filters".

    Args:
        model: As in `bootstrap_filter`, like `num_particles` and `resampling`.
        look_ahead: `look_ahead(y, x_prev, u)`, the log of η: a guess at log p(y | x_prev). By
            default the log-likelihood at the transition's mean for a `GaussianModel`, and at a
            draw from it otherwise. That is too sharp when the transition is noisier than the
            observation: pass a wider one then. It must be finite wherever y is possible.
        ess_threshold: As in `bootstrap_filter`, on the weights w η.

    Returns:
        An algorithm with `init(key)`.

    >>> import jax, jfilt
    >>> algo = jfilt.auxiliary_filter(jfilt.GaussianModel(0, 1, 1, 0, 1, 1), num_particles=10_000)
    >>> print(f"{algo.step(algo.init(jax.random.key(0)), 3.0).estimate:.1f}")
    1.5
    """
    cloud = ParticleModel(model, num_particles)
    score = None if look_ahead is None else scalar_valued(look_ahead, "look_ahead")
    if score is None and isinstance(model, GaussianModel):
        flat = FlatModel(model)

        def score(y: PyTree, x_prev: PyTree, u: PyTree) -> Array:
            return cloud.log_likelihood(y, flat.unflatten(flat.move(flatten(x_prev), u)), u)

    def favour(key: Array, particles: PyTree, y: PyTree, u: PyTree) -> Array:
        if score is not None:
            return cloud.each(lambda x_prev: score(y, x_prev, u), particles)
        # One impossible draw does not show that a particle's other offspring are.
        scores = cloud.blind_move(key, particles, y, u).log_factors
        average = normalize(scores).log_total - math.log(cloud.count)
        return jnp.where(scores == -jnp.inf, jnp.where(average > -jnp.inf, average, 0), scores)

    return particle_filter(cloud, Resampler(ess_threshold, resampling), cloud.blind_move, favour)
