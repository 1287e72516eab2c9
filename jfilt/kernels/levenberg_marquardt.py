"""Levenberg-Marquardt within a box, as a trust region.

Lengths are measured by how much each parameter has mattered, as in Moré, "The Levenberg-Marquardt
algorithm: implementation and theory", so that units play no part. Costs are negative
log-densities, so a distance is in standard errors. `minimize` is the whole loop; a caller who
evaluates the cost outside JAX alternates `judge` with its own evaluation at `search.trial`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import epsilon, matmul, nonzero, singular_axes

_MOST_STALLS = 12
_LEAST_GAIN = 1e-6  # a shortened step that gains less is creeping along a level valley
_MEMORY = 100.0  # how far the metric may stay above a parameter's present effect


class Local(NamedTuple):
    """A cost about a point: its gradient, a root (d, d) of its curvature, and its rounding."""

    cost: Array
    gradient: Array
    root: Array
    rounding: Array

    def gain(self, step: Array) -> Array:
        """How far the quadratic falls over a step."""
        return -matmul(self.gradient, step) - jnp.sum(matmul(step, self.root) ** 2) / 2


class Region(NamedTuple):
    """The box. `least_metric` is the inverse of a step that is long for each parameter, or 0."""

    lower: Array
    upper: Array
    least_metric: Array

    def movable(self, point: Array, gradient: Array) -> Array:
        """The parameters that no bound holds."""
        held = ((point <= self.lower) & (gradient >= 0)) | ((point >= self.upper) & (gradient <= 0))
        return ~held


class Axes(NamedTuple):
    """A quadratic along its principal directions, with its curvature and downhill slope there."""

    directions: Array
    curvatures: Array
    pull: Array

    @property
    def distance(self) -> Array:
        """The squared way to the minimum."""
        return jnp.sum(self.pull**2 / self.curvatures)

    def step(self, damping: Array | float) -> Array:
        return matmul(self.directions, self.pull / (self.curvatures + damping))


class Search(NamedTuple):
    """The best `point` so far, what is known there, and the `trial` to evaluate next."""

    point: Array
    local: Local
    axes: Axes
    metric: Array
    radius: Array
    trial: Array
    shortened: Array
    evaluations: Array
    stalls: Array
    done: Array


def minimize(
    expand: Callable[[Array], Local],
    start: Array,
    region: Region,
    tolerance: Array | float,
    max_evaluations: Array | int,
) -> Search:
    """Search until the squared way to go is under `tolerance`, or rounding hides it."""
    return lax.while_loop(
        lambda search: ~search.done & (search.evaluations < max_evaluations),
        lambda search: judge(search, expand(search.trial), region, tolerance),
        begin(start),
    )


def begin(start: Array) -> Search:
    """A search whose cost stays infinite if that of `start` is not finite."""
    zeros, square = jnp.zeros_like(start), jnp.zeros((len(start), len(start)), start.dtype)
    zero, none, no = jnp.zeros((), start.dtype), jnp.int32(0), jnp.array(False)
    local, axes = Local(zero + jnp.inf, zeros, square, zero), Axes(square, zeros + 1, zeros)
    return Search(start, local, axes, zeros, zero, start, no, none, none, no)


def judge(search: Search, local: Local, region: Region, tolerance: Array | float) -> Search:
    """The search, given the cost about its trial point."""
    first, sound = search.evaluations == 0, all_finite(local)
    local = select(sound, local, search.local)
    norms = jnp.linalg.norm(local.root, axis=1)
    metric = nonzero(
        jnp.maximum(jnp.clip(search.metric, norms, _MEMORY * norms), region.least_metric)
    )
    axes = _axes(local, metric, region.movable(search.trial, local.gradient))

    step, before = search.trial - search.point, search.local
    hoped, nearer = before.gain(step), axes.distance < 0.9 * search.axes.distance
    # Near the minimum, rounding hides the fall in cost but not the change in gradient.
    blind = (hoped <= before.rounding) & (local.cost <= before.cost + before.rounding)
    by_gradients = -matmul(before.gradient + local.gradient, step) / 2
    gained = jnp.where(blind, by_gradients, before.cost - local.cost)
    ratio = jnp.where(sound & (hoped > 0), gained / nonzero(hoped), -1)
    length = jnp.linalg.norm(search.metric * step)
    radius = jnp.where(ratio > 0.75, jnp.maximum(search.radius, 3 * length), search.radius)
    radius = jnp.where(ratio < 0.25, jnp.minimum(length, search.radius) / 3, radius)
    # The first step may be as long as the starting point itself.
    reach = jnp.maximum(jnp.linalg.norm(metric * search.trial), jnp.sqrt(axes.distance) / 10)

    accepted = jnp.where(first, sound, ratio > 1e-4)
    creeping = jnp.where(accepted, search.shortened & (gained < _LEAST_GAIN), hoped < _LEAST_GAIN)
    at_rounding = blind & ~search.shortened & ~(accepted & nearer)
    stalls = jnp.where(at_rounding, _MOST_STALLS // 3, creeping.astype(jnp.int32))
    moved = search._replace(point=search.trial, local=local, axes=axes, metric=metric)
    search = select(accepted, moved, search)._replace(
        radius=jnp.where(first, reach, radius),
        evaluations=search.evaluations + 1,
        stalls=jnp.where(first, 0, search.stalls + stalls),
    )
    done = (search.axes.distance <= tolerance) | (search.stalls >= _MOST_STALLS)
    return _with_trial(search, region)._replace(done=done)


def _axes(local: Local, metric: Array, movable: Array) -> Axes:
    inverse = jnp.where(movable, 1 / metric, 0)
    axes, strengths = singular_axes(local.root * inverse[:, None])
    known = strengths > 8 * epsilon(strengths) * jnp.maximum(strengths[0], 1)
    directions = jnp.where(known[None, :], axes * inverse[:, None], 0)
    return Axes(directions, jnp.where(known, strengths**2, 1), -matmul(local.gradient, directions))


def _with_trial(search: Search, region: Region) -> Search:
    """Of the step pressed into the box and the step cut short at its wall, the better."""
    damping = _damping(search.axes, search.radius)
    step = search.axes.step(damping)
    pressed = jnp.clip(search.point + step, region.lower, region.upper)
    wall = jnp.where(step > 0, region.upper, region.lower)
    room = jnp.where(step == 0, jnp.inf, (wall - search.point) / nonzero(step))
    share = jnp.minimum(jnp.min(room), 1)
    cut = jnp.where(room <= share, wall, search.point + share * step)
    cut = jnp.clip(cut, region.lower, region.upper)
    better = search.local.gain(cut - search.point) > search.local.gain(pressed - search.point)
    return search._replace(trial=jnp.where(better, cut, pressed), shortened=damping > 0)


def _damping(axes: Axes, radius: Array) -> Array:
    """What brings the step within the radius, by Newton's method on the inverse of its length."""

    def improve(_: Array, damping: Array) -> Array:
        step = axes.pull / (axes.curvatures + damping)
        length = jnp.linalg.norm(step)
        slope = jnp.sum((step / nonzero(length)) ** 2 / (axes.curvatures + damping))
        return damping + jnp.maximum(length / nonzero(radius) - 1, 0) / nonzero(slope)

    return lax.fori_loop(0, 6, improve, jnp.zeros_like(radius))


class Inverse(NamedTuple):
    """The inverse of a curvature within the directions that it determines.

    Attributes:
        open_axes: Columns that span the other directions. The row of a parameter that takes no
            part in them is zero.
        log_det: Of the curvature, over the directions that it determines.
    """

    root: Array
    open_axes: Array
    rank: Array
    log_det: Array


def invert(root: Array, free: Array) -> Inverse:
    """For a curvature `root rootᵀ` (d, d), over the parameters that are `free`."""
    root = jnp.where(free[:, None], root, 0)
    norms = nonzero(jnp.linalg.norm(root, axis=1))
    axes, strengths = singular_axes(root / norms[:, None])
    known = strengths > 32 * epsilon(norms) * strengths[0]
    open_axes = jnp.where(known[None, :], 0, axes)
    is_open = free & (jnp.linalg.norm(open_axes, axis=1) > epsilon(norms) ** 0.4)
    strengths = jnp.where(known, strengths, 1)
    return Inverse(
        jnp.where(known[None, :] & free[:, None], axes / strengths[None, :], 0) / norms[:, None],
        jnp.where(is_open[:, None], open_axes / norms[:, None], 0),
        jnp.sum(known, dtype=norms.dtype),
        2 * jnp.sum(jnp.log(strengths) + jnp.log(norms)),
    )
