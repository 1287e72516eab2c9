"""PSMCO: parallel sequential Monte Carlo for global optimization."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jfilt.core.arguments.inputs import Batch, PyTree, as_data, as_rows, count_rows, shapes
from jfilt.core.arguments.memory import check_state_fits
from jfilt.core.arguments.options import (
    Scalar,
    as_key,
    as_positive,
    as_size,
    check_choice,
    scalar_valued,
)
from jfilt.core.models.loss import Loss
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.compiled import compiled
from jfilt.core.running.devices import Devices
from jfilt.core.states.cloud import Resampler, as_particle_count
from jfilt.core.states.status import Status
from jfilt.core.updates.jitter import Jitter
from jfilt.kernels.control import select
from jfilt.kernels.keys import fused_split, standard_key
from jfilt.optimizers.particle.loss_weights import as_rows_at_once, potential
from jfilt.optimizers.particle.samplers import Sampler, SamplersState


@method
def psmco(
    loss: Loss,
    *,
    num_samplers: int,
    num_particles: int,
    jitter_var: Any,
    jitter_prob: Scalar | None = None,
    jitter_df: Scalar | None = None,
    bandwidth: Scalar | None = None,
    bounds: Any = None,
    order: str = "shared",
    resampling: str = "systematic",
    rows_at_once: int | None = None,
    mesh: Mesh | None = None,
) -> Algorithm:
    """Search for the global minima of a sum of losses, with many small independent samplers.

    At each step every sampler resamples its particles, jitters a few, and weights them:

        θ ← θ + noise  with probability jitter_prob,        w ∝ exp(-loss(θ, datum))

    The sampler with the highest evidence gives the estimate. With `order="own",
    resampling="multinomial"` this is the method of Akyildiz, Crisan and Míguez, "Parallel
    sequential Monte Carlo for stochastic optimization".

    Args:
        loss: `loss(params, datum)`, as in `pfso`. Use batches large enough that their sum
            tells a good jump from a bad one.
        num_samplers: M. Each ends in one minimum, so this bounds how many are found.
        num_particles: N, in each sampler.
        jitter_var: The noise's covariance (a scale, with `jitter_df`), or a function that gives
            it from the number of rows met so far. Let it shrink to explore and then refine.
        jitter_prob: By default 1/√N.
        jitter_df: Makes the noise Student-t with these degrees of freedom, for rare long jumps.
        bandwidth: Of the Gaussian kernel that finds a sampler's mode. By default the source's
            1/⌊N^(1/(2d + 2))⌋, times the sampler's standard deviations. The density is that of
            the weighted particles, where the source resamples first.
        bounds: `(lower, upper)`. First draws are clipped to them, and jumps out are refused.
        order: "shared": all samplers see each datum, as a stream allows. "own": each datum
            has one row per sampler along its first axis; see `shuffle_per_sampler`.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        rows_at_once: As in `pfso`, counting the particles of all samplers.
        mesh: Devices that share the samplers. Steps need no communication.

    Returns:
        An algorithm with `init(key, sample_prior)`, where `sample_prior(key)` draws one point.
        Its state also has `modes`, and one `log_evidence`, per sampler.

    >>> import jax, jfilt
    >>> algo = jfilt.psmco(
    ...     lambda theta, y: (theta**2 - y) ** 2, num_samplers=20, num_particles=50, jitter_var=0.01
    ... )
    >>> start = algo.init(jax.random.key(0), lambda key: 3 * jax.random.normal(key))
    >>> state, _ = jfilt.iterate(algo, start, 4.0, 100)
    >>> sorted({round(mode) for mode in state.modes.tolist()})
    [-2, 2]
    """
    loss, resampler = scalar_valued(loss, "loss"), Resampler(1, resampling)
    samplers, count = as_size(num_samplers, "num_samplers"), as_particle_count(num_particles)
    chance = count**-0.5 if jitter_prob is None else jitter_prob
    jitter, devices = Jitter(jitter_var, bounds, probability=chance, df=jitter_df), Devices(mesh)
    width = 0.0 if bandwidth is None else as_positive(bandwidth, "bandwidth")
    check_choice(order, "order", ("shared", "own"))
    devices.check_divides(samplers, "num_samplers")
    at_once = as_rows_at_once(rows_at_once, samplers * count)

    def init(key: Array, sample_prior: Callable[[Array], PyTree]) -> SamplersState:
        def one(key: Array) -> Sampler:
            key, draw_key = fused_split(key, 2)
            particles = jitter.first_draws(draw_key, sample_prior, count)
            bandwidth = jnp.asarray(width, jax.tree.leaves(particles)[0].dtype)
            return Sampler.evenly_weighted(key, particles, misses=jnp.int32(0), bandwidth=bandwidth)

        def start(key: Array) -> SamplersState:
            keys = fused_split(standard_key(key), samplers)
            state = SamplersState(samplers=devices.each(one, 0)(keys))
            check_state_fits(state, "num_samplers or num_particles", devices.count)
            return state

        return compiled(start)(as_key(key, "key"))

    def advance(before: Sampler, datum: PyTree) -> Sampler:
        key, resample_key, jitter_key = fused_split(before.key, 3)
        parents = resampler.always(resample_key, before)
        particles = jitter(jitter_key, parents.particles, before.count)
        found = potential(loss, 1.0, at_once, datum, particles)
        after, log_total, status = before.reweighted(
            particles, parents.log_weights + found.log_values
        )
        statuses, survived = found.statuses | status, log_total > -jnp.inf
        after = after.replace(evidence=after.evidence.add(jnp.where(survived, log_total, 0)))
        missed = jnp.any(statuses & Status.WEIGHTS_VANISHED.value != 0)
        after = select(found.informative, after, before)
        return after.replace(key=key, misses=after.misses + missed.astype(jnp.int32)).tally(
            statuses
        )

    def step(state: SamplersState, datum: PyTree) -> SamplersState:
        axis = _sampler_axis(datum, samplers) if order == "own" else None
        return SamplersState(samplers=devices.each(advance, 0, axis)(state.samplers, datum))

    return assemble(SamplersState, init, step)


def shuffle_per_sampler(key: Array, data: PyTree, num_samplers: int) -> PyTree:
    """The data in an order of its own for each sampler, for `psmco(order="own")`.

    Each array (n, ...) becomes (n, num_samplers, ...).

    >>> shuffle_per_sampler(jax.random.key(0), jnp.zeros((100, 3)), 5).shape
    (100, 5, 3)
    """
    data = as_data(data, "data")
    keys = jax.random.split(as_key(key, "key"), as_size(num_samplers, "num_samplers"))
    orders = jax.vmap(lambda key: jax.random.permutation(key, count_rows(data, "data")))(keys)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[orders.T], data)


def _sampler_axis(datum: PyTree, samplers: int) -> int:
    if any(leaf.shape[1:2] != (samplers,) for leaf in jax.tree.leaves(as_rows(datum))):
        raise ValueError(
            f"with order='own', each datum must lead with an axis of num_samplers = {samplers}, "
            f"as shuffle_per_sampler gives; got shapes {shapes(datum)}"
        )
    return 1 if isinstance(datum, Batch) else 0
