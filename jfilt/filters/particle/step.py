"""The step that all particle filters share: resample if due, move, reweight."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import (
    PyTree,
    cast_floats,
    explaining_no_inputs,
    float_type,
    is_observed,
    ones_unless,
    single,
    split_pair,
)
from jfilt.core.arguments.memory import check_state_fits
from jfilt.core.arguments.options import as_key, scalar_valued
from jfilt.core.arguments.vetting import vetted
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.sampled import as_state_space
from jfilt.core.models.state_space import StateSpaceModel, first_state, like_state
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.running.compiled import compiled
from jfilt.core.states.cloud import Parents, ParticleState, Resampler, as_particle_count
from jfilt.filters.particle.outlook import outlook, stays
from jfilt.filters.particle.smoother import backward_sampler
from jfilt.kernels.control import select, when
from jfilt.kernels.keys import fused_split, map_with_keys, standard_key
from jfilt.kernels.weights import normalize, slope_only


class Move(NamedTuple):
    """New particles, and the log of the factor by which each one's weight changes.

    `evidence_factors` stand in for those factors in the evidence, if given.
    """

    particles: PyTree
    log_factors: Array
    evidence_factors: Array | None = None


class ParticleModel:
    """A model's functions, over `count` particles at once."""

    def __init__(self, model: StateSpaceModel | GaussianModel, count: int) -> None:
        self.model, self.count = as_state_space(model), as_particle_count(count)
        self.log_likelihood = scalar_valued(self.model.log_likelihood, "log_likelihood")
        self._move = vetted(self.model.transition, "transition")

    def initial(self, key: Array) -> PyTree:
        return map_with_keys(lambda key: first_state(self.model, key), key, self.count)

    def transition(self, key: Array, particles: PyTree, u: PyTree) -> PyTree:
        def one(key: Array, x: PyTree) -> PyTree:
            return like_state(self._move(key, x, u), x, "transition")

        return map_with_keys(one, key, self.count, particles)

    def log_likelihoods(self, particles: PyTree, y: PyTree, u: PyTree) -> Array:
        return self.each(lambda x: self.log_likelihood(y, x, u), particles)

    @staticmethod
    def each(score: Callable[[PyTree], Array], particles: PyTree) -> Array:
        return jax.vmap(score)(particles).astype(float_type(particles))

    def blind_move(self, key: Array, parents: PyTree, y: PyTree, u: PyTree) -> Move:
        """The bootstrap move: draw from the transition, and weight by the likelihood."""
        particles = self.transition(key, parents, u)
        return Move(particles, self.log_likelihoods(particles, y, u))


Propose = Callable[[Array, PyTree, PyTree, PyTree], Move]  # (key, parents, y, u)
Favour = Callable[[Array, PyTree, PyTree, PyTree], Array]  # (key, particles, y, u)


def initializer(
    cloud: ParticleModel, state_type: type[ParticleState]
) -> Callable[[Array], ParticleState]:
    """`init(key)`, which draws the particles of x₀."""

    def start(key: Array) -> ParticleState:
        key, draw_key = fused_split(standard_key(key), 2)
        state = state_type.evenly_weighted(key, cloud.initial(draw_key))
        check_state_fits(state, "the number of particles")
        return state

    draw = compiled(start)

    def init(key: Array) -> ParticleState:
        key = as_key(key, "key")
        return draw(key)

    return init


def particle_filter(
    cloud: ParticleModel, resampler: Resampler, propose: Propose, favour: Favour | None = None
) -> Algorithm:
    """The filter that moves by `propose`, and resamples with an eye to `favour` if given."""

    def advance(state: ParticleState, datum: PyTree) -> tuple[ParticleState, Array, Array]:
        """The next state, each particle's ancestor, and whether the particles moved on."""
        with explaining_no_inputs(datum):
            return filtered(state, datum)

    def filtered(state: ParticleState, datum: PyTree) -> tuple[ParticleState, Array, Array]:
        u, y = split_pair(cast_floats(single(datum), state.ess.dtype))
        observed = is_observed(y)
        y = ones_unless(observed, y)
        key, favour_key, resample_key, move_key = fused_split(state.key, 4)
        scores = favour and jnp.where(observed, favour(favour_key, state.particles, y, u), 0)
        parents = resampler.if_due(resample_key, state, scores)
        move = _move(cloud, propose, move_key, parents, observed, y, u)
        if (still := stays(cloud.model, state)) is not None:
            parents, move = select(
                still, _in_place(cloud, state, move, observed, y, u), (parents, move)
            )
        state, log_total, status = state.reweighted(
            move.particles, parents.log_weights + move.log_factors
        )
        moved = log_total > -jnp.inf
        if move.evidence_factors is not None:
            other = normalize(parents.log_weights + move.evidence_factors).log_total
            log_total = jnp.where(moved, other, log_total)
        counts = observed | (status != 0)
        evidence = state.evidence.add(jnp.where(counts, log_total, slope_only(log_total)))
        state = state.replace(key=key, evidence=evidence).tally(status[None])
        return state, parents.ancestors, moved if still is None else moved & ~still

    return assemble(
        ParticleState,
        initializer(cloud, ParticleState),
        lambda state, datum: advance(state, datum)[0],
        passes=backward_sampler(cloud.model, advance),
        outlook=functools.partial(outlook, cloud.model, cloud.transition),
    )


def _in_place(
    cloud: ParticleModel, state: ParticleState, like: Move, observed: Array, y: PyTree, u: PyTree
) -> tuple[Parents, Move]:
    """The particles weighted where they stand, for a first datum that has no transition."""
    factors = jnp.where(observed, cloud.log_likelihoods(state.particles, y, u), 0)
    move = Move(state.particles, factors, None if like.evidence_factors is None else factors)
    themselves = jnp.arange(cloud.count, dtype=jnp.int32)
    return Parents(state.particles, state.log_weights, themselves), move


def _move(
    cloud: ParticleModel,
    propose: Propose,
    key: Array,
    parents: Parents,
    observed: Array,
    y: PyTree,
    u: PyTree,
) -> Move:
    """`propose`, or a plain transition where nothing is observed."""
    move = propose(key, parents.particles, y, u)
    forecast = jax.tree.map(jnp.zeros_like, move)._replace(particles=move.particles)
    move = select(observed, move, forecast)
    if propose == cloud.blind_move:  # its particles never saw the stand-in for y
        return move
    return when(
        ~observed,
        lambda move: move._replace(particles=cloud.transition(key, parents.particles, u)),
        move,
    )
