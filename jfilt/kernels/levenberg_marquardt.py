"""Levenberg-Marquardt within a box, as a trust region.

Lengths are measured by how much each parameter has mattered, as in Moré, "The Levenberg-Marquardt
algorithm: implementation and theory", so that units play no part. Costs are negative
log-densities, so a distance is in standard errors. `minimize` is the whole loop; a caller who
evaluates the cost outside JAX alternates `judge` with its own evaluation at `search.trial`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import all_finite, select
from jfilt.kernels.jacobi import jacobi_axes
from jfilt.kernels.linalg import epsilon, nonzero, norm, singular_axes, small_apply
from jfilt.kernels.reductions import any_of, largest, total

_MEMORY = 100.0  # how far the metric may stay above a parameter's present effect
_MOST_STALLS = 12
_LEAST_GAIN = 1e-6  # a shortened step that gains less is creeping along a level valley


class Local(NamedTuple):
    """A cost about a point: its gradient, a root (d, d) of its curvature, and its rounding."""

    cost: Array
    gradient: Array
    root: Array
    rounding: Array

    def gain(self, step: Array) -> Array:
        """How far the quadratic falls over a step."""
        return -total(self.gradient * step + small_apply(self.root.T, step) ** 2 / 2)


class Region(NamedTuple):
    """The box. `least_metric` is the inverse of a step that is long for each parameter, or 0.

    With `None` for both sides, the work of keeping within them is left out.

    Attributes:
        from_afar: For one search from a guess, with no `least_metric` to hold it. The metric
            then forgets nothing, no correction crosses zero, where mirror images of the answer
            begin, and a cost that looks quadratic is soon trusted.
        small: Whether to do without LAPACK, so that a step can be one kernel.
    """

    lower: Any
    upper: Any
    least_metric: Array
    from_afar: bool = False
    small: bool = False

    def clip(self, point: Array) -> Array:
        return point if self.lower is None else jnp.clip(point, self.lower, self.upper)

    def inside(self, point: Array) -> Array:
        """The parameters that are on no bound."""
        if self.lower is None:
            return jnp.ones(point.shape, bool)
        return (self.lower < point) & (point < self.upper)

    def blocks(self, point: Array, step: Array) -> Array:
        """The parameters that are on a bound which the step would cross."""
        return ((point <= self.lower) & (step < 0)) | ((point >= self.upper) & (step > 0))


class Axes(NamedTuple):
    """A quadratic along its principal directions, with its curvature and downhill slope there."""

    directions: Array
    curvatures: Array
    pull: Array

    @property
    def distance(self) -> Array:
        """The squared way to the minimum."""
        return total(self.pull**2 / self.curvatures)

    def step(self, damping: Array | float) -> Array:
        return small_apply(self.directions, self.pull / (self.curvatures + damping))


class Visit(NamedTuple):
    """A point, and what is known there."""

    point: Array
    local: Local
    axes: Axes
    metric: Array


class Search(NamedTuple):
    """The `best` visit so far, and the `trial` to evaluate next, which is `hoped` to gain so much.

    A trial is `shortened` if the radius cut it. A `correction` goes on from one that failed.
    """

    best: Visit
    trial: Array
    hoped: Array
    shortened: Array
    correction: Array
    radius: Array
    evaluations: Array
    stalls: Array
    accepted: Array
    done: Array


def minimize(
    expand: Callable[[Array], Local],
    start: Array,
    region: Region,
    tolerance: Array | float,
    max_evaluations: Array | int,
    boldness: Array | float = 1.0,
) -> Search:
    """Search until the squared way to go is under `tolerance`, or rounding hides it."""
    return lax.while_loop(
        lambda search: ~search.done & (search.evaluations < max_evaluations),
        lambda search: judge(search, expand(search.trial), region, tolerance),
        begin(start, boldness),
    )


def begin(start: Array, boldness: Array | float = 1.0) -> Search:
    """A search whose first step may be `boldness` times as long as `start` itself.

    Its cost stays infinite if that of `start` is not finite.
    """
    zeros, square = jnp.zeros_like(start), jnp.zeros((len(start), len(start)), start.dtype)
    zero, none, no = jnp.zeros((), start.dtype), jnp.int32(0), jnp.array(False)
    local, axes = Local(zero + jnp.inf, zeros, square, zero), Axes(square, zeros + 1, zeros)
    return Search(
        Visit(start, local, axes, zeros), start, zero, no, no, zero + boldness, none, none, no, no
    )


def judge(
    search: Search, local: Local, region: Region, tolerance: Array | float, unit: Array | float = 1
) -> Search:
    """The search, given the cost about its trial point: a negative log-density times `unit`."""
    best, first, sound = search.best, search.evaluations == 0, all_finite(local)
    visit = _visit(search.trial, select(sound, local, best.local), best.metric, region)
    step, before, local = visit.point - best.point, best.local, visit.local
    # Near the minimum, rounding hides the fall in cost but not the change in gradient.
    blind = (search.hoped <= before.rounding) & (local.cost <= before.cost + before.rounding)
    by_gradients = -total((before.gradient + local.gradient) * step) / 2
    gained = jnp.where(blind, by_gradients, before.cost - local.cost)
    ratio = jnp.where(sound & (search.hoped > 0), gained / nonzero(search.hoped), -1)
    accepted, length = jnp.where(first, sound, ratio > 1e-4), norm(best.metric * step)
    # A long step along a curved valley ends up its side, and a short one from there may mend it.
    correct = sound & ~(accepted | blind | search.correction) & (visit.axes.distance > -2 * gained)
    longer = 3 * length
    if region.from_afar:
        correct &= ~any_of(jnp.sign(visit.point) * jnp.sign(best.point) < 0)
        is_quadratic = (search.evaluations == 1) & (jnp.abs(ratio - 1) < 1e-3)
        longer = jnp.where(is_quadratic, 100 * length, longer)

    radius = jnp.where(ratio > 0.75, jnp.maximum(search.radius, longer), search.radius)
    radius = jnp.where((ratio < 0.25) & ~correct, jnp.minimum(length, search.radius) / 3, radius)
    reach = jnp.maximum(norm(visit.metric * visit.point), visit.axes.distance**0.5 / 10)
    radius = jnp.where(first, search.radius * reach, radius)

    least = _LEAST_GAIN * unit
    creeping = jnp.where(accepted, search.shortened & (gained < least), search.hoped < least)
    nearer = accepted & (visit.axes.distance < 0.9 * best.axes.distance)
    stalls = jnp.where(
        blind & ~search.shortened & ~nearer, _MOST_STALLS // 3, creeping.astype(jnp.int32)
    )
    stalls = jnp.where(first, jnp.where(sound, 0, _MOST_STALLS), search.stalls + stalls).astype(
        jnp.int32
    )

    best, origin = select(accepted, visit, best), select(accepted | correct, visit, best)
    trial, hoped, shortened = _plan(origin, jnp.where(correct, length / 4, radius), region)
    hoped, shortened = select(correct, (search.hoped, search.shortened), (hoped, shortened))
    done = (best.axes.distance <= tolerance) | (stalls >= _MOST_STALLS)
    return Search(
        best,
        trial,
        hoped,
        shortened,
        correct,
        radius,
        search.evaluations + 1,
        stalls,
        accepted,
        done,
    )


def _visit(point: Array, local: Local, metric: Array, region: Region) -> Visit:
    norms = norm(local.root, axis=1)
    memory = 1 / epsilon(norms) if region.from_afar else _MEMORY
    metric = jnp.clip(metric, norms, memory * norms)
    metric = nonzero(jnp.maximum(metric, region.least_metric))
    if region.lower is None:
        return Visit(point, local, _axes(local, 1 / metric, region.small), metric)

    def solve(now: tuple[Axes, Array, Array]) -> tuple[Axes, Array, Array]:
        axes = _axes(local, jnp.where(now[1], 0, 1 / metric), region.small)
        more = region.blocks(point, axes.step(0.0)) & ~now[1]
        return axes, now[1] | more, jnp.any(more)

    # A bound holds a parameter if the slope leads out of the box, or else if the step does.
    held = region.blocks(point, -local.gradient) | (region.lower == region.upper)
    unsolved = Axes(local.root, norms, norms), held, jnp.array(True)
    return Visit(point, local, lax.while_loop(lambda now: now[2], solve, unsolved)[0], metric)


def _axes(local: Local, inverse_metric: Array, small: bool) -> Axes:
    axes, strengths = (jacobi_axes if small else singular_axes)(
        local.root * inverse_metric[:, None]
    )
    known = strengths > 8 * epsilon(strengths) * jnp.maximum(largest(strengths), 1)
    directions = jnp.where(known[None, :], axes * inverse_metric[:, None], 0)
    return Axes(
        directions, jnp.where(known, strengths**2, 1), -small_apply(directions.T, local.gradient)
    )


def _plan(origin: Visit, radius: Array, region: Region) -> tuple[Array, Array, Array]:
    """A trial point, its hoped gain, and whether the radius cut it.

    It is the better of the step pressed into the box and the step cut short at its wall.
    """
    point, damping = origin.point, _damping(origin.axes, radius)
    step = origin.axes.step(damping)
    if region.lower is None:
        return point + step, origin.local.gain(point + step - point), damping > 0
    wall = jnp.where(step > 0, region.upper, region.lower)
    room = jnp.where(step == 0, jnp.inf, (wall - point) / nonzero(step))
    share = jnp.minimum(jnp.min(room), 1)
    trials = jnp.stack([point + step, jnp.where(room <= share, wall, point + share * step)])
    trials = jnp.clip(trials, region.lower[None, :], region.upper[None, :])
    gains = jax.vmap(origin.local.gain)(trials - point[None, :])
    return jnp.where(gains[1] > gains[0], trials[1], trials[0]), jnp.max(gains), damping > 0


def _damping(axes: Axes, radius: Array) -> Array:
    """What brings the step within the radius, by Newton's method on the inverse of its length."""

    def improve(_: Array, damping: Array) -> Array:
        step = axes.pull / (axes.curvatures + damping)
        length = norm(step)
        slope = total((step / nonzero(length)) ** 2 / (axes.curvatures + damping))
        return damping + jnp.maximum(length / nonzero(radius) - 1, 0) / nonzero(slope)

    return lax.fori_loop(0, 6, improve, jnp.zeros_like(radius))
