"""RP-PFSO: the particle optimizer with random perturbation."""

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, as_fraction, as_nonnegative
from jfilt.core.models.loss import Loss
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import ParticleState, Resampler
from jfilt.core.states.state import flatten
from jfilt.kernels.keys import fused_key, fused_split
from jfilt.optimizers.particle.kernel_smoothing import scatter, smooth_cloud
from jfilt.optimizers.particle.tempering import Renewal, particle_optimizer


@method
def rp_pfso(
    loss: Loss,
    *,
    num_particles: int,
    temperature: Scalar = 1.0,
    shrinkage: Scalar = 0.7,
    perturbation: Scalar = 0.1,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
    max_stages: int = 100,
    rows_at_once: int | None = None,
) -> Algorithm:
    """`ks_pfso` with a Metropolis step between resampling and smoothing:

        θ' ~ N(θ, perturbation² V),    accepted with probability exp((loss(θ) - loss(θ')) / λ)

    This is Algorithm 3 of Liu, "Particle Filtering Methods for Stochastic Optimization with
    Application to Large-Scale Empirical Risk Minimization"; see `ks_pfso` for its options. The
    step sees only the latest datum, so it widens the cloud, whose spread is then not an error bar.

    Args:
        loss: As in `ks_pfso`, like the options but for the next.
        perturbation: The size of the proposal, in the cloud's standard deviations.

    Returns:
        An algorithm with `init(key, params, cov=1.0)`, which draws from N(params, cov).

    >>> import jax, jfilt
    >>> algo = jfilt.rp_pfso(lambda theta, y: (y - theta) ** 2, num_particles=100)
    >>> state, _ = jfilt.iterate(algo, algo.init(jax.random.key(0), 0.0), 1.0, 1000)
    >>> print(f"{state.estimate:.1f}")
    1.0
    """
    shrinkage = as_fraction(shrinkage, "shrinkage")
    size = as_nonnegative(perturbation, "perturbation")

    def renew(key: Array, cloud: Renewal) -> PyTree:
        propose_key, accept_key, smooth_key = fused_split(key, 3)
        flat, unflatten = jax.vmap(flatten)(cloud.particles), cloud.weighted.unflatten
        step = jnp.asarray(size, flat.dtype) * scatter(propose_key, cloud.weighted.moments()[1])
        gain = cloud.log_potential(unflatten(flat + step)) - cloud.log_potential(cloud.particles)
        accept = gain > -jax.random.exponential(fused_key(accept_key), gain.shape, gain.dtype)
        flat = jnp.where(accept[:, None], flat + step, flat)
        moments = ParticleState.evenly_weighted(key, flat).moments()
        return unflatten(smooth_cloud(smooth_key, flat, moments, shrinkage))

    resampler = Resampler(ess_threshold, resampling)
    return particle_optimizer(
        loss, renew, num_particles, temperature, resampler, max_stages, rows_at_once
    )
