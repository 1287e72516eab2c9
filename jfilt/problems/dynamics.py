"""State-space models to filter, and to draw data from with `jfilt.simulate`.

The Lorenz and volatility models follow Akyildiz, "Sequential and adaptive Bayesian computation
for inference and optimization".
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.options import Scalar, as_key, as_positive, as_scalar, as_size
from jfilt.core.arguments.values import model_factory
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.kernels.gaussian import log_normal

_TIME_STEP = 1e-3


def linear_gaussian(key: Array, state_size: int = 4, observation_size: int = 2) -> GaussianModel:
    """A random stable linear model: a damped rotation, seen through random projections."""
    size, readings = (
        as_size(state_size, "state_size"),
        as_size(observation_size, "observation_size"),
    )
    turn_key, view_key = jax.random.split(as_key(key, "key"))
    transition = 0.9 * jax.random.orthogonal(turn_key, size)
    observation = jax.random.normal(view_key, (readings, size)) / math.sqrt(size)
    return GaussianModel(jnp.zeros(size), 1.0, transition, 0.2, observation, 1.0)


@model_factory
def lorenz63(b: Scalar = 8 / 3) -> StateSpaceModel:
    """The Lorenz 63 system with unit Brownian noise, whose first coordinate is seen in unit noise.

    A step is 40 Euler-Maruyama steps of 0.001. Filter with `b=8/3 + 0.75` for the published
    wrong model. The time step, the unit gain of the sensor and the prior are our choices.
    """
    b, substeps = as_positive(b, "b"), 40

    def euler(
        x: tuple[Array, Array, Array], noise: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        drift = 10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - b * x[2]
        one, two, three = (x[i] + _TIME_STEP * drift[i] + noise[i] for i in range(3))
        return (one, two, three), None

    def transition(key: Array, x: Array, _: None) -> Array:
        noise = math.sqrt(_TIME_STEP) * jax.random.normal(key, (3, substeps), x.dtype)
        return jnp.stack(lax.scan(euler, (x[0], x[1], x[2]), noise.T)[0])

    return StateSpaceModel(
        lambda key: jnp.array([-5.91652, -5.52332, 24.5723]) + jax.random.normal(key, (3,)),
        transition,
        lambda y, x, _: log_normal(y - x[0], jnp.ones_like(x[0])),
        observe=lambda key, x, _: x[0] + jax.random.normal(key),
    )


@model_factory
def lorenz96(size: int = 40) -> GaussianModel:
    """The Lorenz 96 system with forcing 8, every other coordinate seen in unit noise.

    A step is 10 Euler steps of 0.001. Their unit Brownian noise is added once, at the end,
    where the source adds it at each, so that the ensemble filter can take the model too. The
    prior has variance 1 about a point on the attractor. It and the time step are our choices.
    """
    size, substeps = as_size(size, "size", minimum=4), 10

    def flow(x: Array, steps: int) -> Array:
        def euler(_: Array, x: Array) -> Array:
            ring = jnp.concatenate([x[-2:], x, x[:1]])
            return x + _TIME_STEP * ((ring[3:] - ring[:-3]) * ring[1:-2] - x + 8)

        return lax.fori_loop(0, steps, euler, x)

    start = flow(8 + jax.random.normal(jax.random.key(0), (size,)), 10_000)
    noise_var = substeps * _TIME_STEP
    return GaussianModel(
        start, 1.0, lambda x, _: flow(x, substeps), noise_var, lambda x, _: x[::2], 1.0
    )


@model_factory
def stochastic_volatility(
    mu: Scalar = -1.0, sigma: Scalar = 0.2, phi: Scalar = 0.95
) -> StateSpaceModel:
    """Returns y ~ N(0, exp(x)), whose log-variance follows x ~ N(μ + φ (x_prev - μ), σ²).

    x₀ has the stationary distribution. The defaults suit `eur_usd()`.
    """
    mu = as_scalar(mu, "mu", lambda v: v == v, "finite")
    sigma = as_positive(sigma, "sigma")
    phi = as_scalar(phi, "phi", lambda v: abs(v) < 1, "between -1 and 1")

    def mean(x_prev: Array) -> Array:
        return mu + phi * (x_prev - mu)

    return StateSpaceModel(
        lambda key: mu + sigma / (1 - phi**2) ** 0.5 * jax.random.normal(key),
        lambda key, x, _: mean(x) + sigma * jax.random.normal(key, (), x.dtype),
        lambda y, x, _: -(y**2 * jnp.exp(-x) + x + math.log(2 * math.pi)) / 2,
        transition_log_density=lambda x, x_prev, _: log_normal(x - mean(x_prev), jnp.square(sigma)),
        observe=lambda key, x, _: jnp.exp(x / 2) * jax.random.normal(key),
    )
