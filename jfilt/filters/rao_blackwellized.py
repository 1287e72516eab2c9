"""The Rao-Blackwellised particle filter: particles for the hard part, and a Kalman filter each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, cast_floats, is_observed, single, split_pair
from jfilt.core.arguments.memory import check_state_fits
from jfilt.core.arguments.options import Scalar, as_key, check_callable
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.compiled import compiled
from jfilt.core.running.parts import Outlook
from jfilt.core.states.belief import GaussianState
from jfilt.core.states.cloud import Resampler, take
from jfilt.core.states.status import Status
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.filters.gaussian.step import first_state
from jfilt.filters.particle.mixture import MixtureState
from jfilt.filters.particle.outlook import mixed_outlook
from jfilt.filters.particle.step import ParticleModel
from jfilt.kernels.control import select
from jfilt.kernels.keys import fused_split, standard_key
from jfilt.kernels.weights import slope_only


@method
def rao_blackwellized_filter(
    initial: Callable[[Array], PyTree],
    transition: Callable[[Array, Any, Any], PyTree],
    conditional: Callable[[Any], GaussianModel],
    *,
    num_particles: int,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """Filter a state (z, x) whose x is linear and Gaussian once the path of z is known.

    Each particle is a value of z with a Kalman filter of x:

        z ~ p(z | z_prev),    the filter steps under conditional(z),    w ← w p(y | z, earlier data)

    Only z is sampled, so far fewer particles do than in `bootstrap_filter`. See Doucet, de Freitas,
    Murphy and Russell, "Rao-Blackwellised particle filtering for dynamic Bayesian networks".

    Args:
        initial: `initial(key)` draws z₀: any pytree of floats and integers.
        transition: `transition(key, z, u)` draws the next z.
        conditional: `conditional(z)` is the `GaussianModel` of x and y for the step that ends at z.
            That of z₀ gives the first belief about x. Its functions, if not linear, are
            linearised. With `initial_frame=1`, neither z nor x moves in the first step.
        num_particles: As in `bootstrap_filter`, like `ess_threshold` and `resampling`.

    Returns:
        An algorithm with `init(key)`. The state's `estimate` and `std` are pairs (z, x). Its
        `particles` are the values of z and their filters' means. It has no smoother.

    >>> import jax, jax.numpy as jnp, jfilt
    >>> def is_outlier(key, *_):
    ...     return jax.random.bernoulli(key, 0.1).astype(int)
    >>> def level(outlier):
    ...     return jfilt.GaussianModel(0, 1, 1, 0.01, 1, jnp.where(outlier, 1e4, 0.01))
    >>> algo = jfilt.rao_blackwellized_filter(is_outlier, is_outlier, level, num_particles=200)
    >>> state, _ = jfilt.run(algo, algo.init(jax.random.key(0)), [1.0, 1.0, 50.0])
    >>> print("outlier {:.1f}, level {:.1f}".format(*state.estimate))
    outlier 1.0, level 1.0
    """
    check_callable(conditional, "conditional")
    cloud = ParticleModel(StateSpaceModel(initial, transition, lambda *_: 0.0), num_particles)
    resampler = Resampler(ess_threshold, resampling)

    def model_at(z: PyTree) -> FlatModel:
        if not isinstance(model := conditional(z), GaussianModel):
            raise TypeError(f"conditional must return a GaussianModel, got {type(model).__name__}")
        return FlatModel(model)

    def start(key: Array) -> MixtureState:
        key, draw_key = fused_split(standard_key(key), 2)
        zs = cloud.initial(draw_key)
        filters = jax.vmap(lambda z: first_state(Recursion(model_at(z))))(zs)
        particles = cast_floats(zs, filters.root.dtype), filters.mean
        state = MixtureState.evenly_weighted(key, particles, roots=filters.root)
        check_state_fits(state, "num_particles")
        return state

    def moved(key: Array, state: MixtureState, zs: PyTree, u: PyTree) -> PyTree:
        later = cloud.transition(key, zs, u)
        return select(state.count == 0, zs, later) if model_at(take(zs, 0)).initial_frame else later

    def filtered(z: PyTree, prior: GaussianState, datum: PyTree) -> GaussianState:
        return Recursion(model_at(z)).advance(prior, datum)[0]

    def step(state: MixtureState, datum: PyTree) -> MixtureState:
        u, y = split_pair(datum := cast_floats(single(datum), state.ess.dtype))
        key, resample_key, move_key = fused_split(state.key, 3)
        parents = resampler.if_due(resample_key, state)
        zs = moved(move_key, state, parents.particles[0], u)
        priors = take(state.filters(), parents.ancestors)
        filters = jax.vmap(filtered, (0, 0, None))(zs, priors, datum)
        state, log_total, status = state.holding(zs, filters, parents.log_weights + _fit(filters))
        counts = is_observed(y) | (status != 0)
        evidence = state.evidence.add(jnp.where(counts, log_total, slope_only(log_total)))
        return state.replace(key=key, evidence=evidence).tally(status[None])

    def outlook(state: MixtureState, u: PyTree, y: Array | None) -> Outlook:
        key, move_key = fused_split(state.key, 5)[3:]  # which no step uses
        zs = moved(move_key, state, state.particles[0], u)
        each = jax.vmap(lambda z, x: Recursion(model_at(z)).outlook(x, u, y))(zs, state.filters())
        ahead, _, status = state.holding(zs, each.state, state.log_weights + _fit(each.state))
        ahead = ahead.replace(key=key).tally(status[None])
        model = model_at(take(zs, jnp.argmax(ahead.log_weights)))
        return mixed_outlook(model, ahead, each.mean, each.std**2, y)

    draw = compiled(start)

    def init(key: Array) -> MixtureState:
        return draw(as_key(key, "key"))

    return assemble(MixtureState, init, step, outlook=outlook)


def _fit(filters: GaussianState) -> Array:
    """Each filter's log-likelihood. A reading without noise may simply rule a particle out."""
    failed = jnp.where(filters.status == Status.CONTRADICTION.value, -jnp.inf, jnp.nan)
    return jnp.where(filters.status == 0, filters.log_evidence, failed.astype(filters.root.dtype))
