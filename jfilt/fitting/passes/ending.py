"""From the end of a search to estimates and error bars, and to their derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.states.status import Status, status_if
from jfilt.fitting.observations import Data
from jfilt.fitting.passes import search
from jfilt.fitting.passes.expansion import NO_ROW, fold, named
from jfilt.fitting.passes.objective import Objective, variance_of
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.passes.readings import Sums, read
from jfilt.fitting.passes.result import Fit, packed
from jfilt.fitting.passes.source import Block
from jfilt.kernels.curvature import invert
from jfilt.kernels.implicit import as_minimum
from jfilt.kernels.linalg import matmul, nonzero, small_apply
from jfilt.kernels.reductions import any_of, total

_RUNAWAY = 0.1  # a step in a logit or a log-rate that, at convergence, shows an endless descent
NO_ENTRIES = -1


class Ending(NamedTuple):
    """Where a search ended, in its own units.

    Attributes:
        root: Of the inverse curvature, over the directions that are determined and free.
        used: The effective number of parameters.
        step: What is left of the way.
        trouble: The first row with no finite cost, or `NO_ENTRIES`, or `NO_ROW`.
    """

    z: Array
    units: Array
    y_unit: Array
    sums: Sums
    root: Array
    used: Array
    open_axes: Array
    runaway: Array
    step: Array
    converged: Array
    sound: Array
    length: Array
    passes: Array
    trouble: Array


def ending(problem: Problem, plan: search.Plan, now: search.Round) -> Ending:
    objective, best, end = Objective(problem, plan.units), now.best, now.search.best
    sums, region = best.data.sums(problem), objective.region
    sound = search.is_sound(now) & (sums.entries > 0)
    inverse = invert(end.local.root, region.inside(best.z), problem.is_small)
    step = -small_apply(inverse.root, small_apply(inverse.root.T, end.local.gradient))
    converged, data_root = search.has_converged(problem, plan, now), objective.to_z(best.data.root)
    reach = best.data.reach[:-1] / plan.units
    runaway = problem.has_link & converged & (jnp.abs(objective.from_z(step)) * reach > _RUNAWAY)
    # A step this short needs no pass to vouch for it.
    is_safe = sound & now.arrived & ~any_of(runaway) & ~any_of(inverse.open_axes != 0)
    z = region.clip(best.z + jnp.where(is_safe, step, 0))
    taken = z - best.z
    change = total(objective.to_z(best.data.gradient) * taken)
    change += total(small_apply(data_root.T, taken) ** 2) / 2
    cost = sums.cost + change
    used = inverse.rank
    if problem.prior is not None:
        used -= best.variance * jnp.sum(matmul(inverse.root.T, objective.prior_root) ** 2)
    return Ending(
        z,
        plan.units,
        best.y_unit,
        sums._replace(cost=jnp.maximum(cost, 0) if problem.likelihood is None else cost),
        inverse.root,
        used,
        inverse.open_axes,
        runaway,
        step,
        converged,
        sound,
        best.data.length,
        now.passes,
        jnp.where(sums.entries > 0, best.data.first_broken, NO_ENTRIES),
    )


def report(problem: Problem, end: Ending) -> Fit:
    objective, sums, sound = Objective(problem, end.units), end.sums, end.sound
    open_axes = jnp.where(sound, objective.from_z(end.open_axes), 0)
    undetermined = any_of(open_axes != 0, axis=1) | end.runaway
    noise_var = jax.tree.map(jnp.asarray, problem.noise_var)
    root, rss = end.root, 2 * sums.cost
    if problem.learns_variance:
        variance, has_spare = variance_of(sums, end.used), sums.entries - end.used > 0.5
        noise_var = jnp.where(has_spare, variance * end.y_unit * end.y_unit, jnp.inf)
        # An exact fit keeps a trace of its root, which shows its rank.
        least = jnp.finfo(root.dtype).tiny
        root, rss = root * jnp.sqrt(jnp.maximum(variance, least)), rss * end.y_unit * end.y_unit
        undetermined |= ~has_spare & any_of(objective.from_z(end.root) != 0, axis=1)
    elif noise_var is None:
        noise_var = end.y_unit**2
    status = status_if(~end.converged, Status.NOT_CONVERGED)
    status |= status_if(any_of(undetermined), Status.UNDETERMINED)
    root, point = jnp.where(sound, objective.from_z(root), 0), objective.params(end.z)
    spread = jnp.sqrt(total((root / end.units[:, None]) ** 2, axis=1))
    marks = {}
    if problem.layout.bounded and problem.box is not None:
        lower, upper = problem.box
        marks["on_bound"] = (lower < upper) & ((point == lower) | (point == upper))
    entries = jnp.minimum(sums.entries, 2.0**31 - 256).astype(jnp.int32)
    return packed(
        count=end.length,
        status=jnp.where(sound, status, Status.NONFINITE.value),
        mean=problem.layout.form.unflatten(point),
        noise_var=noise_var,
        passes=end.passes,
        undetermined=undetermined | ~sound,
        root=root,
        open_axes=open_axes,
        remaining=lax.stop_gradient(
            jnp.abs(objective.from_z(end.step)) / end.units / nonzero(spread)
        ),
        notes=jnp.stack([rss, end.used]),
        entries=entries if problem.learns_variance else -entries,
        **marks,
    )


def with_derivatives(size: int, length: int, problem: Problem, data: Data, end: Ending) -> Ending:
    """`end`, moving with the problem and the data so that it stays a solution.

    The unknowns are z and the logarithm of the noise, where that is learnt and moves z.
    """
    objective, region = Objective(problem, end.units), Objective(problem, end.units).region
    held = end.z
    if problem.box is not None:  # a parameter on a bound moves with it
        held = jnp.where(end.z <= region.lower, region.lower, end.z)
        held = jnp.where((end.z >= region.upper) & (end.z > region.lower), region.upper, held)
    shift, basis = held - lax.stop_gradient(held), end.root
    state_at = functools.partial(_state_at, size, objective, Block(data, length), end)

    def imbalance(unknowns: Array) -> Array:
        return state_at(unknowns[:-1] + shift, unknowns[-1])[0]

    has_weight = problem.learns_scale or (problem.learns_variance and problem.prior is not None)
    widened = jnp.pad(basis, (0, 1)).at[-1, -1].set(float(has_weight))
    unknowns = as_minimum(imbalance, jnp.append(end.z, jnp.zeros_like(end.y_unit)), widened)
    return state_at(unknowns[:-1] + shift, unknowns[-1])[1]


def _state_at(
    size: int, objective: Objective, rows: Block, end: Ending, z: Array, log_noise: Array
) -> tuple[Array, Ending]:
    """What vanishes at a solution, and the ending that would stand there."""
    problem, basis = objective.problem, end.root
    y_unit = end.y_unit * jnp.exp(log_noise) if problem.learns_scale else end.y_unit
    variance = jnp.ones_like(y_unit)
    if problem.learns_variance:
        variance = variance_of(end.sums, end.used) * jnp.exp(log_noise)

    def absorb(so_far: Any, data: Data, real: Array) -> Any:
        found = read(problem, objective.place(z, y_unit, y_unit), data, real)
        slopes = objective.to_z(found.slopes.T)
        whitened = matmul(basis.T, slopes)
        parts = found.sums, -matmul(slopes, found.residuals), matmul(whitened, whitened.T)
        return jax.tree.map(jnp.add, so_far, parts)

    zeros = jax.tree.map(jnp.zeros_like, (jnp.stack(jax.tree.leaves(end.sums)), z, basis))
    totals, gradient, curvature = fold(absorb, zeros, rows, size)
    sums, idle = named(problem, totals), jnp.all(basis == 0, axis=0).astype(z.dtype)
    if problem.prior is not None or problem.regularizer is not None:
        gradient += jax.grad(objective.penalty)(z, sums, y_unit, variance)
        curvature += matmul(
            basis.T, matmul(objective.penalty_curvature(z, sums, y_unit, variance), basis)
        )
    lower = jnp.linalg.cholesky(curvature + jnp.diag(idle))
    root = lax.linalg.triangular_solve(lower, basis, lower=True, transpose_a=True)
    used, balance = jnp.sum(1 - idle), jnp.zeros_like(log_noise)
    if problem.prior is not None:
        used -= variance * jnp.sum(matmul(root.T, objective.prior_root) ** 2)
        if problem.learns_variance:
            balance = variance_of(sums, used) / nonzero(variance) - 1
    if problem.learns_scale:
        balance = sums.squares / sums.weights - 1
    moved = end._replace(z=z, y_unit=y_unit, sums=sums, root=root, used=used)
    return jnp.append(gradient, balance), moved


def check_start(trouble: int) -> None:
    """Say why a fit could not begin."""
    if trouble == NO_ENTRIES:
        raise ValueError("data must hold an observation, but every y is NaN")
    if trouble != NO_ROW:
        raise ValueError(
            f"row {trouble} of the data has no finite cost at the starting params. Check that its "
            "x is finite, that the likelihood allows its y, and that predict is defined there. To "
            "leave a row out, make its y NaN."
        )
    raise ValueError(
        "predict's derivative is not finite at the starting params, or its square overflows. "
        "Check that x is finite, start elsewhere, or rescale the problem."
    )
