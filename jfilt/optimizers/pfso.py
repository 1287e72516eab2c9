"""PFSO: the generic particle scheme for stochastic optimization."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, check_callable
from jfilt.core.models.loss import Loss
from jfilt.core.models.state_space import like_state
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import Resampler
from jfilt.optimizers.particle.tempering import Renewal, particle_optimizer


@method
def pfso(
    loss: Loss,
    move: Callable[[Array, Any], Any],
    *,
    num_particles: int,
    temperature: Scalar = 1.0,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
    max_stages: int = 100,
    rows_at_once: int | None = None,
) -> Algorithm:
    """Minimise a sum of losses without gradients, by a cloud of particles and your own move.

        w ← w exp(-loss(θ, datum) / temperature)
        when the effective sample size is low:  resample, and then θ ← move(θ)

    This is Algorithm 1 of Liu, "Particle Filtering Methods for Stochastic Optimization with
    Application to Large-Scale Empirical Risk Minimization", with the weights of its equation
    (17) and `ess_threshold=1, resampling="residual", max_stages=1`. They do not correct for the
    move, so it should leave the cloud's distribution much as it is. `estimate` is read after the
    move, where the paper reads it before.

    Args:
        loss: `loss(params, datum)`, a scalar that need not be smooth. Infinity rules a particle
            out; so does NaN, which also sets the status. A batch's losses are summed.
        move: `move(key, particles) -> particles`, on the whole evenly weighted cloud.
        num_particles: At most 2²⁴.
        temperature: λ. Lower values gather the cloud sooner. At 1, a loss that is a negative
            log-likelihood makes the cloud a posterior.
        ess_threshold: Resample and move when the effective sample size is below this fraction
            of the particles: 1 is at every step, and 0 never.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        max_stages: A datum that would keep under 30% of the effective sample size is absorbed
            in up to this many shares, each followed by a move. 1 absorbs it whole regardless.
        rows_at_once: A batch's losses are evaluated this many rows at a time, which bounds the
            memory and leaves the answer alone. By default, about four million losses at a time.

    Returns:
        An algorithm with `init(key, params, cov=1.0)`, which draws from N(params, cov).

    >>> import jax, jfilt
    >>> def shake(key, particles):
    ...     return particles + 0.01 * jax.random.normal(key, particles.shape)
    >>> algo = jfilt.pfso(lambda theta, y: abs(y - theta), shake, num_particles=1000)
    >>> state, _ = jfilt.iterate(algo, algo.init(jax.random.key(0), 0.0), 0.5, 100)
    >>> print(f"{state.estimate:.1f}")
    0.5
    """
    check_callable(move, "move")

    def renew(key: Array, cloud: Renewal) -> PyTree:
        return like_state(move(key, cloud.particles), cloud.particles, "move")

    resampler = Resampler(ess_threshold, resampling)
    return particle_optimizer(
        loss, renew, num_particles, temperature, resampler, max_stages, rows_at_once
    )
