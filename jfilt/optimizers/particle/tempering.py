"""The step of the particle optimizers: reweight, and if that thins the cloud, renew it.

A datum that would leave only a few particles is absorbed a fraction at a time, with a renewal
after each, so that the cloud can follow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import Covariance, draw
from jfilt.core.arguments.inputs import PyTree, as_params
from jfilt.core.arguments.memory import check_fits
from jfilt.core.arguments.options import Scalar, as_key, as_positive, as_size, scalar_valued
from jfilt.core.models.loss import Loss
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.states.cloud import ParticleState, Resampler, as_particle_count
from jfilt.core.states.state import flatten, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import select, when
from jfilt.kernels.keys import fused_split, map_with_keys, standard_key
from jfilt.kernels.weights import bearable_share, normalize, tempered
from jfilt.optimizers.particle.loss_weights import as_rows_at_once, potential


class Renewal(NamedTuple):
    """What a move may use: the weighted cloud, its resampled particles, and the last potential."""

    weighted: ParticleState
    particles: PyTree
    log_potential: Callable[[PyTree], Array]


Renew = Callable[[Array, Renewal], PyTree]


class _Stage(NamedTuple):
    state: ParticleState
    log_values: Array  # of the whole datum, at the state's particles
    left: Array  # the fraction of the datum that is still to be absorbed
    status: Array


def particle_optimizer(
    loss: Loss,
    renew: Renew,
    count: int,
    temperature: Scalar,
    resampler: Resampler,
    max_stages: int,
    rows_at_once: int | None,
) -> Algorithm:
    """The optimizer that moves its particles by `renew` after each resampling."""
    loss, temperature = scalar_valued(loss, "loss"), as_positive(temperature, "temperature")
    count, max_stages = as_particle_count(count), as_size(max_stages, "max_stages")
    at_once = as_rows_at_once(rows_at_once, count)

    def init(key: Array, params: PyTree, cov: PyTree = 1.0) -> ParticleState:
        mean = as_params(params)
        check_fits(count * flatten(mean).nbytes, "the particles", "Lower num_particles.")
        return _from_prior(as_key(key, "key"), mean, Covariance(cov, "cov").over(mean), count)

    def step(state: ParticleState, datum: PyTree) -> ParticleState:
        evaluate = functools.partial(potential, loss, temperature, at_once, datum)
        first = evaluate(state.particles)
        new = normalize(state.log_weights + first.log_values)
        vanished = new.log_total == -jnp.inf
        changed = first.informative & ~vanished
        due = changed & resampler.is_due(new.ess, count)
        reweighted = state.replace(log_weights=new.log_weights, ess=new.ess)
        reweighted = reweighted.replace(evidence=state.evidence.add(new.log_total))
        now = (
            select(changed & ~due, reweighted, state),
            status_if(vanished, Status.WEIGHTS_VANISHED),
        )

        def renewed(now: tuple[ParticleState, Array]) -> tuple[ParticleState, Array]:
            start = _Stage(now[0], first.log_values, jnp.ones_like(new.ess), now[1])
            return in_stages(start, lambda particles: evaluate(particles).log_values)

        state, status = when(due, renewed, now)
        statuses = first.statuses | status
        impossible = jnp.any(statuses & Status.WEIGHTS_VANISHED.value != 0)
        evidence = select(impossible, state.evidence.add(-jnp.inf), state.evidence)
        return state.replace(evidence=evidence).tally(statuses)

    def in_stages(
        start: _Stage, evaluate: Callable[[PyTree], Array]
    ) -> tuple[ParticleState, Array]:
        def stage(now: _Stage) -> _Stage:
            share = (
                now.left if max_stages == 1 else bearable_share(now.state.log_weights, *now[1:3])
            )
            state, status = absorb(now.state, share, now.log_values, evaluate)
            left = jnp.where(status == 0, now.left - share, 0)
            values = when(left > 0, lambda _: evaluate(state.particles), now.log_values)
            return _Stage(state, values, left, now.status | status)

        if max_stages == 1:
            end = stage(start)
        else:
            end = lax.fori_loop(0, max_stages, lambda _, now: when(now.left > 0, stage, now), start)
        status = end.status | status_if(end.left > 0, Status.NOT_CONVERGED)
        return select(status == 0, end.state, start.state.replace(key=end.state.key)), status

    def absorb(
        state: ParticleState, share: Array, values: Array, evaluate: Callable[[PyTree], Array]
    ) -> tuple[ParticleState, Array]:
        """Reweight by a share of the datum, resample and move."""
        key, resample_key, move_key = fused_split(state.key, 3)
        state, log_total, status = state.reweighted(
            state.particles, state.log_weights + tempered(share, values)
        )
        parents = resampler.always(resample_key, state)
        moved = renew(
            move_key, Renewal(state, parents.particles, lambda p: tempered(share, evaluate(p)))
        )
        state = state.replace(key=key, evidence=state.evidence.add(log_total))
        state, _, lost = state.reweighted(moved, parents.log_weights)
        return state, status | lost

    return assemble(ParticleState, init, step)


@functools.partial(jax.jit, static_argnums=3)
def _from_prior(key: Array, mean: PyTree, cov: Array, count: int) -> ParticleState:
    key, draw_key = fused_split(standard_key(key), 2)
    flat = map_with_keys(lambda key: flatten(mean) + draw(key, cov), draw_key, count)
    return ParticleState.evenly_weighted(key, unflattener(mean)(flat))
