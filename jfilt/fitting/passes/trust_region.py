"""Levenberg-Marquardt as a trust region, with one pass over the data for each trial point.

Lengths are measured by how much each parameter has mattered so far, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", so that units play no part.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.fitting.passes.expansion import NO_ROW
from jfilt.fitting.passes.objective import Objective, Quadratic, Visit
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import epsilon, matmul, nonzero, singular_axes

_MOST_STALLS = 3


class Solution(NamedTuple):
    """A quadratic's minimum within the directions that it determines.

    Attributes:
        step: To the minimum, where the quadratic is `gain` lower.
        root: Of the inverse curvature.
        open_share: How much of each coordinate lies in the other directions.
        open_axes: Columns that span those.
    """

    step: Array
    gain: Array
    root: Array
    open_share: Array
    open_axes: Array


class Search(NamedTuple):
    """`distance` is the squared way to go in standard errors, times the objective's unit.

    `rate` is the factor by which the next step is trusted to cut it, going by the last.
    """

    best: Visit
    quadratic: Quadratic
    solution: Solution
    distance: Array
    rate: Array
    metric: Array
    radius: Array
    trial: Array
    stalls: Array
    done: Array
    converged: Array


def solve(quadratic: Quadratic) -> Solution:
    norms = nonzero(_norms(quadratic))
    axes, strengths = singular_axes(quadratic.root / norms[:, None])
    known = strengths > 32 * epsilon(norms) * strengths[0]
    root = axes * jnp.where(known, 1 / nonzero(strengths), 0)[None, :] / norms[:, None]
    pull = matmul(quadratic.gradient, root)
    open_share = jnp.sum(jnp.where(known[None, :], 0, axes**2), axis=1)
    open_axes = jnp.where(known[None, :], 0, axes) / norms[:, None]
    return Solution(-matmul(root, pull), matmul(pull, pull) / 2, root, open_share, open_axes)


@jax.jit
def is_sound(visit: Visit) -> Array:
    return all_finite(visit) & (visit.data.first_broken == NO_ROW)


def has_arrived(objective: Objective, search: Search) -> Array:
    """Whether one more step leaves under a rounding of the cost, and 1% of a standard error."""
    tolerance = jnp.minimum(epsilon(search.distance) * search.best.data.sums.entries, 1e-4)
    return search.distance * search.rate <= tolerance * objective.unit(search.best)


@jax.jit
def begin(objective: Objective, visit: Visit) -> Search:
    quadratic, solution, distance = _examined(objective, visit)
    # The first step may be as long as the starting point itself.
    reach = jnp.linalg.norm(visit.data.root * objective.params(visit.z)[:, None])
    radius = jnp.maximum(reach, jnp.sqrt(2 * solution.gain) / 10)
    radius = jnp.where(reach > 0, radius, jnp.inf)
    no = jnp.array(False)
    search = Search(
        visit,
        quadratic,
        solution,
        distance,
        jnp.ones_like(distance),
        _norms(quadratic),
        radius,
        visit.z,
        jnp.int32(0),
        no,
        no,
    )
    search = _planned(objective, search)
    sound = is_sound(visit) & all_finite(quadratic)
    return search._replace(done=search.done | ~sound, converged=search.converged & sound)


@jax.jit
def judge(objective: Objective, search: Search, visit: Visit) -> Search:
    """The search after a visit to its trial point."""
    best, before, step = search.best, search.quadratic, visit.z - search.best.z
    quadratic, solution, distance = _examined(objective, visit)
    hoped = -matmul(before.gradient, step) - jnp.sum(matmul(step, before.root) ** 2) / 2
    gained = best.data.sums.cost - visit.data.sums.earlier_cost
    gained += objective.penalty(best.z, best) - objective.penalty(visit.z, best)
    # Near the minimum, rounding hides the fall in cost but not the change in gradient.
    blind = ~(hoped > objective.rounding(best))
    within_rounding = search.distance <= 2 * objective.rounding(best)
    nearer = distance < 0.999 * search.distance
    by_gradients = -matmul(before.gradient + quadratic.gradient, step) / 2
    ratio = jnp.where(blind, by_gradients, gained) / nonzero(hoped)
    ratio = jnp.where(blind & nearer, jnp.maximum(ratio, 0.5), ratio)
    ratio = jnp.where(is_sound(visit) & all_finite((quadratic, ratio)), ratio, -1)
    length = jnp.linalg.norm(nonzero(search.metric) * step)
    growth = jnp.where(jnp.abs(ratio - 1) < 1e-3, 100, 2)
    radius = jnp.where(ratio > 0.75, jnp.maximum(search.radius, growth * length), search.radius)
    # Stopping a pass early leaves the covariance further back, which only long data can afford.
    least_rate = jnp.maximum(1e-3, 1e3 / visit.data.sums.entries)
    moved = search._replace(
        best=visit,
        quadratic=quadratic,
        solution=solution,
        distance=distance,
        rate=jnp.minimum(jnp.maximum(distance / search.distance, least_rate), 1),
        metric=jnp.maximum(search.metric, _norms(quadratic)),
    )
    search = select(ratio > 1e-4, moved, search)._replace(
        radius=jnp.where(ratio < 0.25, length / 3, radius),
        stalls=search.stalls + (within_rounding & ~(nearer & (ratio > 0))).astype(jnp.int32),
    )
    return _planned(objective, search)


def _norms(quadratic: Quadratic) -> Array:
    return jnp.linalg.norm(quadratic.root, axis=1)


def _examined(objective: Objective, visit: Visit) -> tuple[Quadratic, Solution, Array]:
    quadratic = objective.quadratic(visit)
    solution = solve(quadratic)
    scale_step = jnp.log(objective.next_scale_var(visit) / visit.scale_var)
    return quadratic, solution, 2 * solution.gain + visit.data.sums.entries * scale_step**2 / 4


def _planned(objective: Objective, search: Search) -> Search:
    """The search with its next trial point, or its verdict."""
    best, metric = search.best, nonzero(search.metric)
    converged = has_arrived(objective, search) | (search.stalls >= _MOST_STALLS)
    cornered = ~(search.radius > epsilon(metric) ** 2 * jnp.sqrt(search.distance))
    converged |= cornered & (search.distance <= 2 * objective.rounding(best))
    inside = jnp.linalg.norm(metric * search.solution.step) <= search.radius
    damped = _damped_step(search.quadratic, metric, search.radius)
    return search._replace(
        trial=best.z + jnp.where(inside, search.solution.step, damped),
        done=converged | cornered,
        converged=converged,
    )


def _damped_step(quadratic: Quadratic, metric: Array, radius: Array) -> Array:
    """The quadratic's minimum at the given distance."""
    axes, strengths = singular_axes(quadratic.root / metric[:, None])
    pull = matmul(quadratic.gradient / metric, axes) / radius

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        too_long = jnp.linalg.norm(pull / (strengths**2 + jnp.exp(middle))) > 1
        return select(too_long, (middle, bracket[1]), (bracket[0], middle))

    most = jnp.log(jnp.linalg.norm(pull))
    bracket = most + 3 * math.log(epsilon(pull)), most
    damping = jnp.exp(lax.fori_loop(0, 16, bisect, bracket)[1])
    return -matmul(axes, pull / (strengths**2 + damping)) * radius / metric
