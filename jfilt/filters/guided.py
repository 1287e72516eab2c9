"""The guided particle filter."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import dense_root
from jfilt.core.arguments.inputs import PyTree, float_type
from jfilt.core.arguments.options import Scalar, check_callable, check_choice, scalar_valued
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.models.state_space import StateSpaceModel, like_state, require
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import Resampler
from jfilt.core.states.state import flatten
from jfilt.core.updates.conditioning import Innovation, condition
from jfilt.filters.particle.step import Move, ParticleModel, Propose, particle_filter
from jfilt.kernels import roots
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.keys import map_with_keys
from jfilt.kernels.linalg import matmul


@method
def guided_filter(
    model: StateSpaceModel | GaussianModel,
    proposal: Callable[..., Any] | str,
    *,
    num_particles: int,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """A particle filter that looks at the datum before it moves its particles.

        x ~ q(x | x_prev, y),    w ← w p(y | x) p(x | x_prev) / q(x | x_prev, y)

    Args:
        model: As in `bootstrap_filter`, like the keyword options.
        proposal: `proposal(key, x_prev, y, u) -> (x, log q)`, for which the model needs a
            `transition_log_density`. Or "optimal": q = p(x | x_prev, y), for a `GaussianModel`
            whose observation is a matrix. When all of y is NaN, the transition is used.

    Returns:
        An algorithm with `init(key)`.

    >>> import jax, jfilt
    >>> sharp = jfilt.GaussianModel(0, 0, 1, 1, 1, observation_cov=1e-8)
    >>> algo = jfilt.guided_filter(sharp, "optimal", num_particles=100)
    >>> state = algo.step(algo.init(jax.random.key(0)), 3.0)
    >>> print(f"{state.estimate:.3f} from {state.ess:.0f} particles")
    3.000 from 100 particles
    """
    cloud = ParticleModel(model, num_particles)
    propose = _optimal(model, proposal) if isinstance(proposal, str) else _own(cloud, proposal)
    return particle_filter(cloud, Resampler(ess_threshold, resampling), propose)


def _own(cloud: ParticleModel, proposal: Callable[..., Any]) -> Propose:
    check_callable(proposal, "proposal")
    density = require(cloud.model.transition_log_density, "transition_log_density", "guided_filter")
    density = scalar_valued(density, "transition_log_density")

    def one(y: PyTree, u: PyTree, key: Array, x_prev: PyTree) -> Move:
        drawn = proposal(key, x_prev, y, u)
        if not isinstance(drawn, tuple) or len(drawn) != 2 or jnp.ndim(drawn[1]):
            raise ValueError("proposal must return a pair: a state, and its scalar log-density")
        x = like_state(drawn[0], x_prev, "proposal")
        log_factor = cloud.log_likelihood(y, x, u) + density(x, x_prev, u) - drawn[1]
        return Move(x, log_factor.astype(float_type(x)))

    return lambda key, parents, y, u: map_with_keys(
        functools.partial(one, y, u), key, cloud.count, parents
    )


def _optimal(model: StateSpaceModel | GaussianModel, name: str) -> Propose:
    """A Kalman update of N(transition(x_prev), Q), whose gain all particles share."""
    check_choice(name, "proposal, if not a function,", ("optimal",))
    if not isinstance(model, GaussianModel) or callable(model.observation):
        raise ValueError("proposal='optimal' needs a GaussianModel whose observation is a matrix")
    flat = FlatModel(model)

    def propose(key: Array, parents: PyTree, y: Array, u: PyTree) -> Move:
        assert flat.observation_matrix is not None
        y, matrix, noise = y.astype(flat.dtype), flat.observation_matrix, flat.noise(u)
        observed, root = ~jnp.isnan(y).ravel(), dense_root(flat.process_cov(u))
        innovation = Innovation.of(matmul(matrix, root), root, observed, noise.over(y))
        around_zero = Gaussian(jnp.zeros(flat.size, flat.dtype), roots.tracked(root))
        zeros = jnp.zeros((1, y.size), flat.dtype)
        spread = roots.lower_factor_of(
            condition(around_zero, 0 * y[None], zeros, matrix[None], noise).belief.root
        )

        def one(key: Array, x_prev: PyTree) -> tuple[PyTree, Array]:
            mean = flat.move(flatten(x_prev), u)
            residual = flat.difference(y, flat.expect(mean, u, y.shape)).ravel()
            scatter = matmul(spread, jax.random.normal(key, mean.shape, mean.dtype))
            return flat.unflatten(mean + matmul(innovation.gain, residual) + scatter), residual

        particles, residuals = map_with_keys(one, key, len(jax.tree.leaves(parents)[0]), parents)
        return Move(particles, innovation.log_densities(residuals))

    return propose
