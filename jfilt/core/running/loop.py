"""The compiled loop under all the runners."""

import dis
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, slice_rows
from jfilt.core.arguments.memory import bytes_of, check_fits
from jfilt.core.running.algorithm import Algorithm, step_through

Record = Callable[[Any], PyTree]
_MAX_COMPILED = 32


class Plan(NamedTuple):
    """How to go through data.

    Attributes:
        stride: Steps taken between looks at whether a record is due. It divides `every`.
        repeat: Whether each step gets the whole of the data rather than its next rows.
    """

    record: Record | None
    every: int
    batch_size: int | None
    repeat: bool = False
    stride: int = 1

    @property
    def rows_per_step(self) -> int:
        return self.batch_size or 1

    def steps(self, rows: int) -> int:
        return -(-rows // self.rows_per_step)


def compiled_loop(algo: Algorithm, plan: Plan) -> Callable[..., tuple[Any, PyTree]]:
    """`_loop` for this algorithm and plan, compiled on first use."""
    key = (_identity(plan.record), *plan[1:])
    if key not in algo._compiled:
        if len(algo._compiled) >= _MAX_COMPILED:
            del algo._compiled[next(iter(algo._compiled))]
        # A copy without the cache, so that no cycle keeps traced options alive.
        bare = Algorithm(algo.init, algo.step, sweep=algo.sweep)
        loop = functools.partial(_loop, bare, plan)
        algo._compiled[key] = jax.jit(loop, static_argnames=("rows", "passes", "slots"))
    return algo._compiled[key]


def _identity(record: Record | None) -> Hashable:
    """Equal for each evaluation of a `lambda` that depends on nothing but its argument."""
    if not isinstance(record, types.FunctionType):
        return record if isinstance(record, Hashable) else id(record)
    code = record.__code__
    captures = record.__closure__ or record.__defaults__ or record.__kwdefaults__
    nested = any(isinstance(constant, types.CodeType) for constant in code.co_consts)
    reads_globals = any(op.opname == "LOAD_GLOBAL" for op in dis.get_instructions(code))
    return record if captures or nested or reads_globals else code


def shuffled(data: PyTree, key: Array, pass_index: Array | int, rows: int) -> PyTree:
    order = jax.random.permutation(jax.random.fold_in(key, pass_index), rows)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], data)


class _Progress(NamedTuple):
    state: Any
    trace: PyTree
    steps: Array  # since the last record before this loop


def _loop(
    algo: Algorithm,
    plan: Plan,
    state: Any,
    data: PyTree,
    phase: Array,
    shuffle: Array | None,
    *,
    rows: int,
    passes: int,
    slots: int,
) -> tuple[Any, PyTree]:
    """Make passes over `rows` rows, `phase` steps after a record, into a trace of `slots`."""

    def one_pass(now: _Progress, index: Array | int) -> tuple[_Progress, None]:
        ordered = data if shuffle is None else shuffled(data, shuffle, index, rows)
        return _one_pass(algo, plan, now, ordered, rows, slots), None

    now = _Progress(state, _empty_trace(plan.record, state, slots), jnp.asarray(phase, jnp.int32))
    if rows:
        now = lax.scan(one_pass, now, jnp.arange(passes))[0] if passes > 1 else one_pass(now, 0)[0]
    return now.state, now.trace


def _one_pass(
    algo: Algorithm, plan: Plan, now: _Progress, data: PyTree, rows: int, slots: int
) -> _Progress:
    def advance(now: _Progress, start: Array | int, size: int) -> _Progress:
        state = _take_steps(algo, plan, now.state, data, start, size)
        return _Progress(state, now.trace, now.steps + plan.steps(size))

    if plan.record is None or slots == 0:
        return now._replace(state=_take_steps(algo, plan, now.state, data, 0, rows))
    size = plan.stride * plan.rows_per_step
    whole, rest = divmod(rows, size)
    if whole:
        now = lax.fori_loop(0, whole, lambda i, now: _note(plan, advance(now, i * size, size)), now)
    if rest:
        now = advance(now, rows - rest, rest)
        if plan.steps(rest) == plan.stride:
            now = _note(plan, now)
    return now


def _take_steps(
    algo: Algorithm, plan: Plan, state: Any, data: PyTree, start: Array | int, size: int
) -> Any:
    """The state after `size` rows from `start` on."""
    if plan.repeat:
        return lax.fori_loop(0, size, lambda _, state: algo.step(state, data), state)
    rows = slice_rows(data, start, size)
    if algo.sweep:
        return algo.sweep(state, rows, plan.batch_size)
    return step_through(algo.step, state, rows, plan.batch_size)


def _empty_trace(record: Record | None, state: Any, slots: int) -> PyTree:
    if record is None:
        return None
    entry = jax.eval_shape(lambda state: record(state), state)
    check_fits(slots * bytes_of(entry), "the trace", "Raise every, or record less.", copies=1)
    return jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), entry)


def _note(plan: Plan, now: _Progress) -> _Progress:
    """Write `record(state)` into the trace, if one is due."""

    def write() -> PyTree:
        assert plan.record is not None
        slot = now.steps // plan.every - 1
        return jax.tree.map(
            lambda column, entry: lax.dynamic_update_index_in_dim(
                column, jnp.asarray(entry, column.dtype), slot, 0
            ),
            now.trace,
            plan.record(now.state),
        )

    if plan.stride == plan.every:
        return now._replace(trace=write())
    return now._replace(trace=lax.cond(now.steps % plan.every == 0, write, lambda: now.trace))
