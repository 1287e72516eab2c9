"""Smoothing for particle filters, by sampling paths backwards."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, cast_floats, split_pair
from jfilt.core.arguments.options import scalar_valued
from jfilt.core.models.state_space import StateSpaceModel, require
from jfilt.core.running.parts import Request, TwoPasses
from jfilt.core.states.cloud import ParticleState, take
from jfilt.filters.particle.outlook import reported
from jfilt.kernels.keys import fused_key, fused_split, standard_key
from jfilt.kernels.resampling import systematic

_PROPOSALS = 8


def backward_sampler(
    model: StateSpaceModel, advance: Callable[..., Any]
) -> Callable[[Any], TwoPasses]:
    """A smoother that draws N paths from the filter's clouds, last frame first.

    A path at x picks its earlier particle with probability proportional to wⱼ p(x | xⱼ).
    Computing those for every pair costs N². Instead each path starts at its true ancestor,
    which already has that distribution, and takes a few Metropolis steps that keep it.
    """

    def forward(before: ParticleState, datum: PyTree) -> tuple[ParticleState, Any]:
        require(model.transition_log_density, "transition_log_density", "smooth")
        after, ancestors, moved = advance(before, datum)
        return after, (before, ancestors, moved)

    def turn(request: Request, last: ParticleState, key: Array | None = None) -> Any:
        # An index that no step uses, so that the paths are independent of a continued run.
        key, draw_key = fused_split(last.key if key is None else standard_key(key), 6)[4:]
        weights = jnp.exp(lax.stop_gradient(last.log_weights))
        if request.num_paths:
            chosen = jax.random.choice(draw_key, len(weights), (request.num_paths,), p=weights)
        else:
            chosen = systematic(draw_key, weights)
        paths = take(last.particles, chosen)
        frame = last.replace(particles=paths) if request.num_paths else last
        return (key, chosen.astype(jnp.int32), paths), reported(request, frame, frame.particles)

    def backward(request: Request, carry: Any, row: tuple[Any, PyTree]) -> Any:
        (key, chosen, later), (cloud, ancestors, moved) = carry, row[0]
        u = split_pair(cast_floats(row[1], cloud.ess.dtype))[0]
        assert model.transition_log_density is not None
        density = scalar_valued(model.transition_log_density, "transition_log_density")
        key, draw_key = fused_split(key, 2)
        transition = jax.vmap(lambda x, x_prev: density(x, x_prev, u))
        earlier = _metropolis(draw_key, cloud, ancestors[chosen], lambda xs: transition(later, xs))
        chosen = jnp.where(moved, earlier, chosen)
        paths = take(cloud.particles, chosen)
        return (key, chosen, paths), reported(request, _evenly(cloud, paths), later)

    return lambda request: TwoPasses(forward, partial(turn, request), partial(backward, request))


def _metropolis(
    key: Array, cloud: ParticleState, start: Array, log_density: Callable[[PyTree], Array]
) -> Array:
    """Independent Metropolis steps on the indices, proposing by the filter's weights."""
    count, (pool_key, key) = len(start), fused_split(key, 2)
    pool = systematic(pool_key, jnp.exp(lax.stop_gradient(cloud.log_weights)))

    def step(now: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        pick_key, accept_key = map(fused_key, fused_split(key, 2))
        proposed = pool[jax.random.randint(pick_key, (count,), 0, len(pool), pool.dtype)]
        value = log_density(take(cloud.particles, proposed))
        accept = value - now[1] > -jax.random.exponential(accept_key, (count,), cloud.ess.dtype)
        return (jnp.where(accept, proposed, now[0]), jnp.where(accept, value, now[1])), None

    first = start, log_density(take(cloud.particles, start))
    return lax.scan(step, first, fused_split(key, _PROPOSALS))[0][0]


def _evenly(cloud: ParticleState, paths: PyTree) -> ParticleState:
    count = len(jax.tree.leaves(paths)[0])
    log_weights = jnp.full(count, -math.log(count), cloud.ess.dtype)
    return cloud.replace(particles=paths, log_weights=log_weights)
