"""KS-PFSO: the particle optimizer with kernel smoothing."""

import jax
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, as_fraction
from jfilt.core.models.loss import Loss
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import Resampler
from jfilt.core.states.state import flatten
from jfilt.optimizers.particle.kernel_smoothing import smooth_cloud
from jfilt.optimizers.particle.tempering import Renewal, particle_optimizer


@method
def ks_pfso(
    loss: Loss,
    *,
    num_particles: int,
    temperature: Scalar = 1.0,
    shrinkage: Scalar = 0.7,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
    max_stages: int = 100,
    rows_at_once: int | None = None,
) -> Algorithm:
    """`pfso` with a move that keeps the cloud's mean m and covariance V:

        θ ← ρ θ + (1 - ρ) m + N(0, (1 - ρ²) V)

    This is Algorithm 2 of Liu, "Particle Filtering Methods for Stochastic Optimization with
    Application to Large-Scale Empirical Risk Minimization", which has `ess_threshold=1,
    resampling="residual", max_stages=1` and ρ near 1. The move that opens a step there closes
    the step before it here.

    Args:
        loss: As in `pfso`, like the options but for the next.
        shrinkage: ρ in [0, 1]. Low values renew the cloud more, and merge its modes sooner.

    Returns:
        An algorithm with `init(key, params, cov=1.0)`, which draws from N(params, cov).

    >>> import jax, jfilt
    >>> algo = jfilt.ks_pfso(lambda theta, y: abs(y - theta), num_particles=1000)
    >>> start = algo.init(jax.random.key(0), 0.0, cov=100)
    >>> state, _ = jfilt.run(algo, start, [1.0, 2.0, 2.0, 2.0, 50.0] * 20)
    >>> print(f"the median is {state.estimate:.0f}")
    the median is 2
    """
    shrinkage = as_fraction(shrinkage, "shrinkage")

    def renew(key: Array, cloud: Renewal) -> PyTree:
        flat = jax.vmap(flatten)(cloud.particles)
        return cloud.weighted.unflatten(
            smooth_cloud(key, flat, cloud.weighted.moments(), shrinkage)
        )

    resampler = Resampler(ess_threshold, resampling)
    return particle_optimizer(
        loss, renew, num_particles, temperature, resampler, max_stages, rows_at_once
    )
