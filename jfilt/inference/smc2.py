"""SMC²: the posterior of a model's parameters, and its evidence, as the data arrive."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jfilt.core.arguments.inputs import (
    PyTree,
    as_data,
    as_params,
    is_observed,
    is_traced,
    single,
    split_pair,
)
from jfilt.core.arguments.memory import check_state_fits
from jfilt.core.arguments.options import Scalar, as_key, as_size, check_callable, scalar_valued
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.compiled import compiled
from jfilt.core.running.devices import Devices
from jfilt.core.states.cloud import Resampler, as_particle_count, take
from jfilt.core.states.state import state_class
from jfilt.core.states.status import Status, status_if, union
from jfilt.inference.history import History
from jfilt.inference.inner import MakeFilter
from jfilt.inference.population import Filters, NestedState
from jfilt.inference.random_walk import like_cloud
from jfilt.kernels.control import select, select_rows, when
from jfilt.kernels.keys import fused_split, map_with_keys, standard_key
from jfilt.kernels.loops import Repeat, with_repeats
from jfilt.kernels.weights import bearable_share, tempered

_ENOUGH, _TOO_FEW = 0.8, 0.2  # shares of the particles that have moved


@state_class
class SMC2State(NestedState):
    """A cloud of parameters, each with a filter, and the data that they have met.

    Attributes:
        log_posteriors: Each particle's log-prior plus its filter's log-evidence.
        acceptance_rate: Of the latest moves, and 1 before any.
    """

    log_posteriors: Array
    acceptance_rate: Array
    history: History

    figures = ("log_evidence", "ess", "acceptance_rate")

    def resized(self, max_steps: int) -> "SMC2State":
        """With room for so many data, and without `Status.FULL`. Resume at datum `count`."""
        history = self.history.resized(as_size(max_steps, "max_steps"))
        status = self.status & ~Status.FULL.value
        return self.replace(
            history=history,
            count=self.count - self.history.refused,
            status=status,
            failed_at=jnp.where(status == 0, -1, self.failed_at),
        )


class _Stage(NamedTuple):
    """A state whose weights lack a share, `left`, of the latest datum's log-`factors`."""

    state: SMC2State
    factors: Array
    left: Array
    status: Array


@method
def smc2(
    make_filter: MakeFilter,
    log_prior: Callable[[Any], Any],
    *,
    num_particles: int,
    max_steps: int,
    max_moves: int = 16,
    max_stages: int = 50,
    mesh: Mesh | None = None,
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """Learn the posterior of a model's parameters, and its evidence, one datum at a time.

    Each particle is a value θ with a filter of its own, and w ← w p(y | θ, earlier data). When the
    weights grow uneven, the particles are resampled and then moved as in `pmmh`: each proposal
    runs a new filter over all the data so far. So nothing is forgotten, the data are kept, and a
    step that moves takes time in proportion to them. See Chopin, Jacob and Papaspiliopoulos,
    "SMC²: an efficient algorithm for sequential analysis of state space models".

    Args:
        make_filter: `make_filter(params)` returns any filter. `params` is traced.
        log_prior: `log_prior(params)`, the log-density of what `sample_prior` draws.
        num_particles: Of the parameters.
        max_steps: The room for data. Any beyond it set `Status.FULL` and leave the belief as it
            is; `state.resized(n)` makes more room.
        max_moves: Proposals go on until 80% of the particles have moved, or for so many rounds.
            If under 20% have by then, the status is `STUCK`.
        max_stages: A datum that would leave few particles is absorbed in up to so many parts,
            with moves between them. The paper's algorithm has 1 here, and 1 for `max_moves`.
        mesh: Devices that share the filters.
        ess_threshold: As in `bootstrap_filter`, like `resampling`, for the parameters.

    Returns:
        An algorithm with `init(key, sample_prior, example)`. `sample_prior(key)` draws one value
        of the parameters, and `example` is one datum, read only for its shapes and types. The
        state's `estimate` is the parameters', and `hidden.estimate` the hidden state's.

    >>> import jax, jfilt
    >>> def make_filter(level):
    ...     return jfilt.kalman_filter(jfilt.GaussianModel(level, 0, 1, 0, 1, 1))
    >>> algo = jfilt.smc2(make_filter, jax.scipy.stats.norm.logpdf, num_particles=4000, max_steps=3)
    >>> start = algo.init(jax.random.key(0), jax.random.normal, example=0.0)
    >>> state, _ = jfilt.run(algo, start, [3.0, 4.0, 5.0])
    >>> print(f"{state.estimate:.1f} ± {state.std:.1f}")
    3.0 ± 0.5
    """
    count, devices = as_particle_count(num_particles, minimum=2), Devices(mesh)
    devices.check_divides(count, "num_particles")
    filters, resampler = Filters(make_filter, devices), Resampler(ess_threshold, resampling)
    log_priors = functools.partial(_log_priors, scalar_valued(log_prior, "log_prior"))
    max_steps, max_moves = as_size(max_steps, "max_steps"), as_size(max_moves, "max_moves")
    max_stages = as_size(max_stages, "max_stages")

    def init(key: Array, sample_prior: Callable[[Array], PyTree], example: PyTree) -> SMC2State:
        check_callable(sample_prior, "sample_prior")

        def draw(key: Array) -> PyTree:
            return as_params(sample_prior(key), "the result of sample_prior")

        def start(key: Array, example: PyTree) -> SMC2State:
            key, draw_key, filter_key = fused_split(standard_key(key), 3)
            particles = map_with_keys(draw, draw_key, count)
            priors, started = log_priors(particles), filters.start(filter_key, particles)
            history = History.empty(example, max_steps, started.log_evidence.dtype)
            own = {"log_posteriors": priors, "acceptance_rate": jnp.ones_like(priors[0])}
            state = SMC2State.evenly_weighted(
                key, particles, filters=started, history=history, **own
            )
            check_state_fits(state, "num_particles or max_steps", devices.count)
            return filters.shared_out(state)

        return _checked(compiled(start)(as_key(key, "key"), single(as_data(example, "example"))))

    def step(state: SMC2State, datum: PyTree) -> SMC2State:
        datum, is_full = state.history.as_kept(single(datum)), state.history.is_full

        def absorb(now: tuple[SMC2State, Array]) -> tuple[SMC2State, Array]:
            return with_repeats(functools.partial(absorbed, now[0], datum))

        refused = state.replace(history=state.history.refusing(is_full))
        state, status = when(~is_full, absorb, (refused, status_if(is_full, Status.FULL)))
        return filters.shared_out(state.tally(status[None]))

    def absorbed(before: SMC2State, datum: PyTree, repeat: Repeat) -> tuple[SMC2State, Array]:
        key, filter_key = fused_split(before.key, 2)
        stepped, factors, statuses = filters.step(
            filter_key, before.particles, before.filters, datum
        )
        state = filters.gathered(before).replace(
            key=key, filters=stepped, history=before.history.adding(datum)
        )
        status = union(jnp.where(state.log_weights > -jnp.inf, statuses, 0))
        start = _Stage(state, factors, jnp.ones_like(state.ess), status)
        stage = functools.partial(one_stage, repeat, is_observed(split_pair(datum)[1]))
        state, factors, left, status = repeat(max_stages, lambda now: now.left > 0, stage, start)
        state = state.replace(log_posteriors=state.log_posteriors + factors)
        vanished = status & Status.WEIGHTS_VANISHED.value != 0
        evidence = select(vanished, state.evidence, before.evidence)
        state = select(
            vanished | (left > 0), before.replace(key=state.key, evidence=evidence), state
        )
        return state, status | status_if(left > 0, Status.NOT_CONVERGED)

    def one_stage(repeat: Repeat, observed: Array, now: _Stage) -> _Stage:
        state, factors, left, _ = now
        share = left if max_stages == 1 else bearable_share(state.log_weights, factors, left)
        state, log_total, status = state.reweighted(
            state.particles, state.log_weights + tempered(share, factors)
        )
        evidence = state.evidence.add(jnp.where(observed | (status != 0), log_total, 0))
        left = jnp.where(status == 0, left - share, 0)
        now = _Stage(state.replace(evidence=evidence), factors, left, now.status | status)
        is_due = observed & (status == 0) & ((left > 0) | resampler.is_due(state.ess, count))
        return when(is_due, functools.partial(renewed, repeat), now)

    def renewed(repeat: Repeat, now: _Stage) -> _Stage:
        """Resample, and then move until most particles have."""
        weighted, (key, resample_key) = now.state, fused_split(now.state.key, 2)
        parents = resampler.always(resample_key, weighted)
        state = weighted.reweighted(parents.particles, parents.log_weights)[0].replace(
            key=key,
            filters=devices.take(weighted.filters, parents.ancestors),
            log_posteriors=take(weighted.log_posteriors, parents.ancestors),
        )

        def one_move(so_far: tuple[_Stage, Array]) -> tuple[_Stage, Array]:
            after, accepted = moved(repeat, weighted, so_far[0])
            return after, so_far[1] | accepted

        def share_of(has_moved: Array) -> Array:
            return jnp.mean(has_moved, dtype=state.ess.dtype)

        now = now._replace(state=state, factors=take(now.factors, parents.ancestors))
        start = now, jnp.zeros(count, bool)
        now, has_moved = repeat(max_moves, lambda s: share_of(s[1]) < _ENOUGH, one_move, start)
        # Proposals lie in the span of the cloud that they are fitted to.
        is_stuck = (share_of(has_moved) < _TOO_FEW) | (weighted.ess < len(weighted.moments()[0]))
        return now._replace(status=now.status | status_if(is_stuck, Status.STUCK))

    def moved(repeat: Repeat, weighted: SMC2State, now: _Stage) -> tuple[_Stage, Array]:
        """One step of Metropolis-Hastings for every particle."""
        state, (key, walk_key, filter_key, coin_key) = now.state, fused_split(now.state.key, 4)
        flat, log_odds = like_cloud(walk_key, state.flattened(), *weighted.moments())
        possible = jnp.isfinite(log_priors(state.unflatten(flat)))
        proposed = select_rows(possible, state.unflatten(flat), state.particles)
        rerun, earlier, factors, statuses = filters.through(
            repeat, filter_key, proposed, state.history
        )
        new = proposed, log_priors(proposed) + earlier, factors
        old = state.particles, state.log_posteriors, now.factors
        gain = (new[1] - old[1]) + (tempered(1 - now.left, new[2]) - tempered(1 - now.left, old[2]))
        coins = jax.random.uniform(coin_key, (count,), gain.dtype)
        accepted = possible & (jnp.log(coins) < gain + log_odds)
        particles, log_posteriors, factors = select_rows(accepted, new, old)
        state = state.replace(
            particles=particles,
            log_posteriors=log_posteriors,
            filters=select_rows(accepted, rerun, state.filters),
            acceptance_rate=jnp.mean(accepted, dtype=gain.dtype),
            key=key,
        )
        status = now.status | union(jnp.where(possible, statuses, 0))
        return _Stage(state, factors, now.left, status), accepted

    return assemble(SMC2State, init, step, outlook=filters.outlook)


def _log_priors(log_prior: Callable[[Any], Array], particles: PyTree) -> Array:
    return jax.vmap(log_prior)(particles).astype(jax.tree.leaves(particles)[0].dtype)


def _checked(state: SMC2State) -> SMC2State:
    outside = ~jnp.isfinite(state.log_posteriors)
    if not is_traced(outside) and outside.any():
        params = jax.tree.map(lambda leaf: leaf[jnp.argmax(outside)].tolist(), state.particles)
        raise ValueError(f"log_prior must be finite wherever sample_prior draws, as at {params}")
    return state.replace(status=status_if(jnp.any(outside), Status.NONFINITE))
