"""The bootstrap particle filter."""

from jfilt.core.arguments.options import Scalar
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import Resampler
from jfilt.filters.particle.step import ParticleModel, particle_filter


@method
def bootstrap_filter(
    model: StateSpaceModel | GaussianModel,
    *,
    num_particles: int,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """Draw each particle from the transition, and weight it by the likelihood.

        x ~ p(x | x_prev),    w ← w p(y | x)

    A step resamples first, so the state that it returns is weighted. `exp(log_evidence)` is
    unbiased. With `ess_threshold=1, resampling="multinomial"` this is the filter of Gordon,
    Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation".

    Args:
        model: Either kind of model.
        num_particles: At most 2²⁴.
        ess_threshold: Resample when the effective sample size is below this fraction of the
            particles: 1 is always, and 0 never.
        resampling: "systematic", "stratified", "multinomial" or "residual".

    Returns:
        An algorithm with `init(key)`.

    >>> import jax, jfilt
    >>> algo = jfilt.bootstrap_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1), num_particles=10_000)
    >>> state = algo.step(algo.init(jax.random.key(0)), 3.0)
    >>> print(f"{state.estimate:.1f} ± {state.std:.1f}")
    2.0 ± 0.8
    """
    cloud = ParticleModel(model, num_particles)
    return particle_filter(cloud, Resampler(ess_threshold, resampling), cloud.blind_move)
