"""The nested particle filter."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jfilt.core.arguments.inputs import PyTree, is_observed, single, split_pair
from jfilt.core.arguments.memory import check_state_fits
from jfilt.core.arguments.options import Scalar, as_key
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.compiled import compiled
from jfilt.core.running.devices import Devices
from jfilt.core.states.cloud import Resampler, as_particle_count
from jfilt.core.states.status import union
from jfilt.core.updates.jitter import Jitter
from jfilt.inference.inner import MakeFilter
from jfilt.inference.population import Filters, FilterState, NestedState
from jfilt.kernels.control import select, when
from jfilt.kernels.keys import fused_split, standard_key


@method
def nested_filter(
    make_filter: MakeFilter,
    *,
    num_particles: int,
    jitter_var: Any,
    bounds: Any = None,
    mesh: Mesh | None = None,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """Learn a model's parameters and track its state together, at a constant cost per datum.

    Each particle is a value θ of the parameters with a filter of its own, and the two are
    resampled together. Then

        θ ← θ + noise,    the filter steps under θ,    w ← w p(y | θ, earlier data)

    With `ess_threshold=1, resampling="multinomial"` this is the filter of Crisan and Míguez,
    "Nested particle filters for online parameter estimation in discrete-time state-space Markov
    models". Jitter forgets old data, so `std` levels off above the posterior's.

    Args:
        make_filter: `make_filter(params)` returns any filter. `params` is traced.
        num_particles: Of the outer cloud.
        jitter_var: The noise's covariance, or a function that gives it from the number of data
            met so far. A datum that is missing brings no jitter, nor resampling.
        bounds: `(lower, upper)`, to which the noise is truncated. With a matrix for
            `jitter_var`, a jump out is refused instead. First draws are clipped to just inside.
        mesh: Devices that share the outer particles, and exchange filters when they resample.
        ess_threshold: As in `bootstrap_filter`, like `resampling`, for the outer cloud.

    Returns:
        An algorithm with `init(key, sample_prior)`, where `sample_prior(key)` draws one value
        of the parameters. The state's `estimate` is theirs, and `hidden.estimate` the hidden
        state's.

    >>> import jax, jfilt
    >>> def make_filter(pull):
    ...     return jfilt.kalman_filter(jfilt.GaussianModel(8, 0, pull, 1e-4, 1, 1e-4))
    >>> algo = jfilt.nested_filter(make_filter, num_particles=1000, jitter_var=1e-6)
    >>> state, _ = jfilt.run(algo, algo.init(jax.random.key(0), jax.random.uniform), [4, 2, 1])
    >>> print(f"the state is {state.hidden.estimate:.1f} and shrinks by {state.estimate:.1f}")
    the state is 1.0 and shrinks by 0.5
    """
    count, resampler = as_particle_count(num_particles), Resampler(ess_threshold, resampling)
    jitter, devices = Jitter(jitter_var, bounds, truncate=True), Devices(mesh)
    devices.check_divides(count, "num_particles")
    each = Filters(make_filter, devices)

    def init(key: Array, sample_prior: Callable[[Array], PyTree]) -> NestedState:
        def start(key: Array) -> NestedState:
            key, draw_key, filter_key = fused_split(standard_key(key), 3)
            particles = jitter.first_draws(draw_key, sample_prior, count)
            filters = each.start(filter_key, particles)
            state = NestedState.evenly_weighted(key, particles, filters=filters)
            check_state_fits(state, "num_particles", devices.count)
            return each.shared_out(state)

        return compiled(start)(as_key(key, "key"))

    def step(state: NestedState, datum: PyTree) -> NestedState:
        observed = is_observed(split_pair(single(datum))[1])
        key, resample_key, jitter_key, filter_key = fused_split(state.key, 4)
        cloud = each.gathered(state)

        def resampled(_: Any) -> tuple[PyTree, Array, FilterState]:
            parents = resampler.always(resample_key, cloud)
            filters = devices.take(state.filters, parents.ancestors)
            return parents.particles, parents.log_weights, filters

        due = observed & resampler.is_due(cloud.ess, count)
        unchanged = cloud.particles, cloud.log_weights, state.filters
        parents, log_weights, filters = when(due, resampled, unchanged)
        particles = select(observed, jitter(jitter_key, parents, state.count), parents)
        filters, factors, statuses = each.step(filter_key, particles, filters, datum)
        cloud, log_total, status = cloud.reweighted(particles, log_weights + factors)
        status |= union(jnp.where(log_weights > -jnp.inf, statuses, 0))
        cloud = cloud.replace(
            filters=select(log_total > -jnp.inf, filters, state.filters),
            evidence=cloud.evidence.add(jnp.where(observed | (status != 0), log_total, 0)),
            key=key,
        )
        return each.shared_out(cloud.tally(status[None]))

    return assemble(NestedState, init, step, outlook=each.outlook)
