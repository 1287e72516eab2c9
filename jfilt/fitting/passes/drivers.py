"""Two ways through one search: as a single compiled call, or with the host handing over blocks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.inputs import cast_floats, is_traced
from jfilt.core.arguments.programs import trace_at
from jfilt.core.running.compiled import Compiled
from jfilt.fitting.observations import Data
from jfilt.fitting.passes import search, warm_start
from jfilt.fitting.passes.ending import Ending, ending, report, with_derivatives
from jfilt.fitting.passes.expansion import Expansion, add_block, fold
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.passes.readings import Place
from jfilt.fitting.passes.result import Fit
from jfilt.fitting.passes.search import Plan, Round
from jfilt.fitting.passes.source import Block, Source
from jfilt.kernels.derivatives import opened, with_derivatives_of
from jfilt.kernels.one_kernel import as_one_kernel, in_turn

Outcome = tuple[Fit, Array]  # and the `Ending`'s trouble


def at_once(functions: Any, size: int, problem: Problem, rows: Block) -> Outcome:
    problem = problem.using(functions)
    end = _searched(problem, rows, size)
    return _fused(report, problem, end), end.trouble


def transformable(functions: Any, size: int, length: int, problem: Problem, data: Data) -> Outcome:
    """`at_once` for a caller's `vmap` and `grad`."""
    problem = problem.using(functions)
    rows = Block(data, length)
    run, values, structure = opened(lambda: _searched(problem, rows, size))
    # A CPU takes a batch's members in turn, so that none waits for the slowest. Leaving the choice
    # to the compiler would have `vmap` trace the other way too, which takes seconds.
    mapped = in_turn(run) if jax.default_backend() == "cpu" else run
    end = structure.unflatten(mapped(*lax.stop_gradient(values)))
    smooth = functools.partial(with_derivatives, size, length)
    moving = with_derivatives_of(smooth, lambda *args: args[-1])
    end = moving(_with_constants(problem, data), data, end)
    return report(problem, end), end.trouble


def _with_constants(problem: Problem, data: Data) -> Problem:
    """With all that its functions close over among its leaves."""
    params, xs = problem.layout.form.like, cast_floats(data.xs, problem.start.dtype)
    x = xs if problem.layout.whole else jax.tree.map(lambda leaf: leaf[0], xs)
    regularizer = problem.regularizer and trace_at(problem.regularizer, params)
    return problem.using((trace_at(problem.predict, params, x), regularizer))


def _searched(problem: Problem, rows: Block, size: int) -> Ending:
    def one_round(before: tuple[Plan, Round]) -> tuple[Plan, Round]:
        plan = before[0]

        def one_pass(now: Round) -> Round:
            absorb = functools.partial(add_block, problem, search.next_place(problem, plan, now))
            data = fold(absorb, Expansion.empty(problem), rows, size)
            return _fused(search.after_pass, problem, plan, now, data)

        now = search.begin(problem, plan, before[1].passes)
        now = lax.while_loop(functools.partial(search.goes_on, problem, plan), one_pass, now)
        return _fused(search.after_round, problem, plan, now), now

    plan = search.first_plan(problem)
    start = plan, search.begin(problem, plan, jnp.int32(0))
    return _fused(ending, problem, *lax.while_loop(lambda now: ~now[0].is_over, one_round, start))


def _fused(step: Callable[..., Any], problem: Problem, *args: Any) -> Any:
    """A step on a few parameters costs less than launching its many operations one by one."""
    run = functools.partial(step, problem, *args)
    if not problem.is_small or problem.regularizer is not None:
        return run()
    return as_one_kernel(run, transformable=False)


class Passes:
    """The same loops in Python, for data that are long or come in chunks."""

    def __init__(
        self, compiled: Compiled, problem: Problem, source: Source, advance: Callable[[int], object]
    ) -> None:
        self.compiled, self.source, self.advance = compiled, source, advance
        self.problem, self.max_passes = jax.device_put(problem), int(problem.max_passes)
        self.jitted: dict[Any, Any] = {}

    def run(self) -> Outcome:
        plan, self.empty = self._call(_start)
        passes = np.int32(0)
        while not plan.is_over:
            is_first = passes == 0 or (passes == 1 and plan.is_measured)
            now, place, goes_on = self._pass(plan, *self._call(_begin, plan, passes))
            is_long = self.source.blocks >= warm_start.FEWEST_BLOCKS
            if is_first and is_long and goes_on and int(now.passes) + 2 <= self.max_passes:
                now, place, goes_on = self._warmed(plan, now)
            while goes_on:
                now, place, goes_on = self._pass(plan, now, place)
            plan, passes = self._call(search.after_round, plan, now), np.int32(now.passes)
        return self._call(_outcome, plan, now)

    def _pass(self, plan: Plan, now: Round, place: Place) -> tuple[Round, Place, Array]:
        return self._call(_after_pass, plan, now, self._fold(_add, self.empty, place))

    def _warmed(self, plan: Plan, cold: Round) -> tuple[Round, Place, Array]:
        blocks = np.asarray(self.source.blocks, self.problem.start.dtype)
        start = warm_start.Filtered.at(cold.best.z)
        z = self._fold(warm_start.filter_block, start, plan, cold, blocks).z
        begun = self._call(_begin, plan._replace(z=z), np.int32(int(cold.passes) + 1))
        return self._call(_better_start, plan, cold, self._pass(plan, *begun)[0])

    def _fold(self, absorb: Callable[..., Any], carry: Any, *shared: Any) -> Any:
        for block in self.source:
            before, carry = jax.tree.leaves(carry)[0], self._call(absorb, *shared, carry, block)
            before.block_until_ready()  # stay one block ahead of the device, and no more
        self.advance(1)
        return jax.block_until_ready(carry)

    def _call(self, step: Callable[..., Any], *args: Any) -> Any:
        call = functools.partial(self.compiled, _step, (step,))
        if not jax.sharding.get_abstract_mesh().empty:  # where `Compiled` leaves jit to its caller
            call = self.jitted.setdefault(step, jax.jit(call))
        result = call(self.problem, *args)
        if is_traced(result):
            raise TypeError("under jit, vmap or grad, data must be arrays and not a function")
        return result


def _step(functions: Any, step: Callable[..., Any], problem: Problem, *args: Any) -> Any:
    return step(problem.using(functions), *args)


def _start(problem: Problem) -> tuple[Plan, Expansion]:
    return search.first_plan(problem), Expansion.empty(problem)


def _begin(problem: Problem, plan: Plan, passes: Array) -> tuple[Round, Place]:
    return _poised(problem, plan, search.begin(problem, plan, passes))[:2]


def _add(problem: Problem, place: Place, so_far: Expansion, block: Block) -> Expansion:
    absorb = functools.partial(add_block, problem, place)
    return fold(absorb, so_far, block, len(block.data.ys))


def _after_pass(problem: Problem, plan: Plan, now: Round, data: Expansion) -> Any:
    return _poised(problem, plan, search.after_pass(problem, plan, now, data))


def _better_start(problem: Problem, plan: Plan, cold: Round, warm: Round) -> Any:
    return _poised(problem, plan, warm_start.better_start(problem, plan, cold, warm))


def _poised(problem: Problem, plan: Plan, now: Round) -> tuple[Round, Place, Array]:
    return now, search.next_place(problem, plan, now), search.goes_on(problem, plan, now)


def _outcome(problem: Problem, plan: Plan, now: Round) -> Outcome:
    end = ending(problem, plan, now)
    return report(problem, end), end.trouble
