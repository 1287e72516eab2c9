"""The course of a fit: rounds of Levenberg-Marquardt, with one pass for each trial point.

Most fits take one round. Another begins if the first pass shows that other units are needed, if
the scale of the noise is still moving, or to leave a symmetry.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.fitting.passes.expansion import Expansion
from jfilt.fitting.passes.objective import Objective, Visit
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.passes.readings import Place
from jfilt.kernels import levenberg_marquardt
from jfilt.kernels.control import select
from jfilt.kernels.levenberg_marquardt import Search
from jfilt.kernels.linalg import epsilon, nonzero
from jfilt.kernels.reductions import all_of, any_of, total

_MOST_IDLE = 3  # passes that come no nearer, once rounding hides what is left
_NUDGE = 0.1  # of each parameter
_PLAIN, _NUDGED, _RETURNED = map(np.int32, range(3))


class Round(NamedTuple):
    """A search, and the visit at its best point. It has `arrived` if one more step is enough."""

    search: Search
    best: Visit
    passes: Array
    idle: Array
    arrived: Array


class Plan(NamedTuple):
    """How a round begins. `kept` is where the search ended before it was nudged."""

    z: Array
    units: Array
    y_unit: Array
    is_measured: Array
    stage: Array
    kept: Array
    kept_cost: Array
    is_over: Array


def first_plan(problem: Problem) -> Plan:
    units, one, no = jnp.ones_like(problem.start), jnp.ones((), problem.start.dtype), np.False_
    z = Objective(problem, units).first_z()
    return Plan(z, units, one, jnp.array(no), jnp.array(_PLAIN), z, one, jnp.array(no))


def begin(problem: Problem, plan: Plan, passes: Array) -> Round:
    # A start at zero says nothing of how long a step may be.
    boldness = jnp.where(all_of(plan.z == 0), 1e9, jnp.ones_like(plan.y_unit))
    visit = Visit(plan.z, Expansion.empty(problem), plan.y_unit, jnp.ones_like(plan.y_unit))
    search = levenberg_marquardt.begin(plan.z, boldness)
    return Round(search, visit, passes, jnp.int32(0), jnp.array(False))


def goes_on(problem: Problem, plan: Plan, now: Round) -> Array:
    """A nudged round leaves one pass to return with."""
    most = problem.max_passes - (plan.stage == _NUDGED).astype(jnp.int32)
    return ~now.search.done & (now.passes < most)


def next_place(problem: Problem, plan: Plan, now: Round) -> Place:
    objective = Objective(problem, plan.units)
    place = objective.place(now.search.trial, objective.next_y_unit(now.best), now.best.y_unit)
    return place._replace(measures=problem.has_link | (now.passes == 0))


def after_pass(problem: Problem, plan: Plan, now: Round, data: Expansion) -> Round:
    objective, before, first = Objective(problem, plan.units), now.best, now.search.evaluations == 0
    visit = objective.visit(now.search.trial, data, objective.next_y_unit(before))
    search = _judged(objective, now.search, before, visit)
    best = select(search.accepted | first, visit, before)
    distance, earlier = _distance(objective, search, best), _distance(objective, now.search, before)
    entries = best.data.sums(problem).entries
    # The next step is trusted to gain as the last did. Stopping a pass early leaves the
    # covariance further back, which only long data can afford.
    least_rate = jnp.maximum(1e-3, 1e3 / nonzero(entries))
    rate = jnp.minimum(jnp.maximum(distance / nonzero(earlier), least_rate), 1)
    # Under a rounding of the cost, and 1% of a standard error.
    tolerance = jnp.minimum(epsilon(distance) * entries, 1e-4) * best.variance
    arrived = distance * jnp.where(first, 1, rate) <= tolerance
    is_idle = ~first & (earlier <= 2 * now.search.best.local.rounding)
    idle = now.idle + (is_idle & ~(distance < 0.999 * earlier)).astype(jnp.int32)
    done = (
        search.done | arrived | (idle >= _MOST_IDLE) | (first & _needs_units(problem, plan, data))
    )
    return Round(search._replace(done=done), best, now.passes + 1, idle, arrived)


def _judged(objective: Objective, search: Search, before: Visit, visit: Visit) -> Search:
    """The noise changes from one visit to the next, so both are costed with the earlier one."""
    problem, local, region = objective.problem, objective.local(visit), objective.region
    first = search.evaluations == 0
    cost, variance = local.cost, jnp.where(first, visit.variance, before.variance)
    if problem.box is not None:  # a traced start could not be refused
        cost = jnp.where(
            all_of((region.lower <= visit.z) & (visit.z <= region.upper)), cost, jnp.inf
        )
    if not (problem.learns_scale or (problem.learns_variance and problem.prior is not None)):
        return levenberg_marquardt.judge(search, local._replace(cost=cost), region, 0, variance)
    sums = visit.data.sums(problem)
    earlier = sums.earlier_cost if problem.learns_scale else sums.cost
    earlier += objective.penalty(visit.z, sums, before.y_unit, variance)
    cost = jnp.where(jnp.isfinite(cost), earlier, cost)
    search = levenberg_marquardt.judge(search, local._replace(cost=cost), region, 0, variance)
    kept = select(search.accepted, local, search.best.local)
    return search._replace(best=search.best._replace(local=kept))


def _distance(objective: Objective, search: Search, best: Visit) -> Array:
    """The squared way to go in standard errors, times the variance."""
    if not objective.problem.learns_scale:
        return search.best.axes.distance
    change = jnp.log(objective.next_y_unit(best) / best.y_unit)
    return search.best.axes.distance + best.data.sums(objective.problem).entries * change**2


def is_sound(now: Round) -> Array:
    return jnp.isfinite(now.search.best.local.cost)


def has_converged(problem: Problem, plan: Plan, now: Round) -> Array:
    distance = _distance(Objective(problem, plan.units), now.search, now.best)
    hidden = jnp.maximum(2 * now.search.best.local.rounding, 1e-6 * now.best.variance)
    return is_sound(now) & (now.arrived | (now.search.done & (distance <= hidden)))


def _is_extreme(sizes: Array) -> Array:
    most = float(jnp.finfo(sizes.dtype).max) ** (1 / 6)
    return (sizes > 0) & (sizes < jnp.inf) & ((sizes > most) | (sizes < 1 / most))


def _needs_units(problem: Problem, plan: Plan, data: Expansion) -> Array:
    sizes = data.reach if problem.learns_variance else data.reach[:-1]
    return ~plan.is_measured & (problem.learns_scale | any_of(_is_extreme(sizes)))


def _measured(problem: Problem, plan: Plan, reach: Array) -> Plan:
    """With units in which the largest slopes and values are near 1. Powers of 2 lose nothing."""
    usable = (reach > 0) & (reach < jnp.inf)
    powers = jnp.round(jnp.log2(jnp.where(usable, reach, 1))).astype(jnp.int32)
    y_power = powers[-1] if problem.learns_variance or problem.learns_scale else 0
    powers = jnp.where(usable[:-1] & (problem.basis is None), y_power - powers[:-1], 0)
    limits = jnp.finfo(reach.dtype)
    powers = jnp.clip(jnp.append(powers, jnp.int32(y_power)), limits.minexp + 2, limits.maxexp - 3)
    bits = (powers + limits.maxexp - 1).astype(f"int{limits.bits}") << limits.nmant
    units = bits.view(reach.dtype)
    z = Objective(problem, units[:-1]).first_z()
    return plan._replace(z=z, units=units[:-1], y_unit=units[-1])


def after_round(problem: Problem, plan: Plan, now: Round) -> Plan:
    objective, end = Objective(problem, plan.units), now.search.best
    region, z, cost = objective.region, end.point, end.local.cost
    converged, spare = has_converged(problem, plan, now), problem.max_passes - now.passes
    measure = (now.passes == 1) & _needs_units(problem, plan, now.best.data)
    scale_step = _distance(objective, now.search, now.best) - end.axes.distance
    settle = is_sound(now) & ~converged & (scale_step > end.axes.distance) & (spare > 1)

    # Two parts of a model that begin alike get the same steps, and end as one part.
    resolved = end.axes.curvatures > (100 * epsilon(z)) ** 2
    rank = total((resolved & any_of(end.axes.directions != 0, axis=0)).astype(jnp.int32))
    is_degenerate = rank < total(region.inside(z).astype(jnp.int32))
    nudge = (plan.stage == _PLAIN) & is_sound(now) & is_degenerate & ~settle & (spare > 2)
    pattern = np.sin(1 + 2.4 * np.arange(len(z))).astype(z.dtype)
    nudged = region.clip(z + _NUDGE * pattern * nonzero(jnp.abs(z)))
    margin = end.local.rounding + 1e-3 * now.best.variance
    back = (plan.stage == _NUDGED) & ~settle & ~(cost < plan.kept_cost - margin)

    following = plan._replace(
        z=jnp.where(nudge, nudged, jnp.where(back, plan.kept, z)),
        y_unit=objective.next_y_unit(now.best),
        stage=jnp.where(nudge, _NUDGED, jnp.where(back, _RETURNED, plan.stage)),
        kept=jnp.where(nudge, z, plan.kept),
        kept_cost=jnp.where(nudge, cost, plan.kept_cost),
    )
    is_over = ~(measure | settle | nudge | back) | (spare < 1)
    following = select(measure, _measured(problem, plan, now.best.data.reach), following)
    following = select(is_over, plan, following)
    return following._replace(is_measured=jnp.array(True), is_over=is_over)
