"""Take an algorithm through data."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.dtypes import canonicalize_dtype

from jfilt.core.arguments.inputs import Batch, PyTree, count_rows, explaining_no_inputs
from jfilt.core.arguments.memory import bytes_of, check_fits
from jfilt.core.arguments.options import as_key, as_size, check_callable
from jfilt.core.arguments.precision import RoundingWatch, warn_if_rounded
from jfilt.core.arguments.programs import Traced, trace_at
from jfilt.core.running import padding
from jfilt.core.running.algorithm import Algorithm, Engine, engine_of
from jfilt.core.running.audit import warn_if_astray
from jfilt.core.running.chunks import checked, cut, regrouped
from jfilt.core.running.compiled import is_staging
from jfilt.core.running.loop import Plan, shuffled, whole_run
from jfilt.core.running.pieces import Driver, peek
from jfilt.core.running.records import as_recorded, stackable
from jfilt.core.states.health import warn_if_unhealthy

Record = Callable[[Any], PyTree]
S = TypeVar("S")
_BAR_UPDATES = 100


def run(
    algo: Algorithm,
    state: S,
    data: PyTree,
    *,
    record: Record | None = None,
    every: int = 1,
    passes: int = 1,
    shuffle: Array | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    verify: bool = True,
) -> tuple[S, PyTree]:
    """Step through the rows of `data`, as `algo.step` in a loop would, but compiled.

    Args:
        algo: The method.
        state: Where to start: from `algo.init`, or from an earlier run.
        data: `ys` or `(xs, ys)`, with one row per datum along the first axis.
        record: A function of the state, whose values make up the trace.
        every: Record after every `every`-th step.
        passes: Times to go through the data. A Kalman-type optimizer counts each datum anew
            on each pass, so several passes make its error bars falsely small: use `fit`.
        shuffle: A key. With it, each pass takes the rows in an order of its own.
        batch_size: Rows per step, handed over as a `Batch`. A pass's last batch may be shorter.
        progress: Show a bar.
        verify: After one pass of `ekf_ipm`, `ukf_ipm` or `pipg` from a fresh state, with no drift
            and outside `jit`, go through the data again for the gradient at the end point. Warn
            if that is more than about 3 standard errors from the minimum of the method's cost.

    Returns:
        The last state, and the stacked records (`None` without `record`). Warns if any step
        has failed.

    >>> import jfilt
    >>> algo = jfilt.kf_ipm()
    >>> data = ([1, 1, 1], [2.0, 4.0, 6.0])
    >>> state, trace = jfilt.run(algo, algo.init(0.0), data, record=lambda s: s.estimate)
    >>> print(*(f"{estimate:.1f}" for estimate in trace))
    1.0 2.0 3.0
    """
    engine, plan = engine_of(algo), _plan(record, every, batch_size)
    passes = as_size(passes, "passes")
    key = None if shuffle is None else as_key(shuffle, "shuffle")
    if isinstance(data, Batch):
        raise TypeError("data must be rows, got a Batch: pass its rows, and set batch_size")
    data = engine.outline.as_data(data, "data")
    rows = count_rows(data, "data")
    warn_if_rounded(data, state, functools.partial(algo.step, state))
    with explaining_no_inputs(data):
        end, trace = _run(engine, plan, record, state, data, rows, progress, passes, key)
    warn_if_unhealthy(end)
    if verify and passes == 1:
        warn_if_astray(engine, state, end, data)
    return end, trace


def run_stream(
    algo: Algorithm,
    state: S,
    chunks: Iterable[PyTree],
    *,
    record: Record | None = None,
    every: int = 1,
    batch_size: int | None = None,
    progress: bool = False,
) -> tuple[S, PyTree]:
    """`run` on data that arrive in chunks, which are read once and never held together.

    Chunks may have any lengths. Batches and records run on across their borders, so the
    result is that of `run` on the joined data. The device works while the next chunk is read.

    If the source raises or the user interrupts, the exception goes on its way with the run so
    far in `error.jfilt_result`, a pair `(state, trace)`. `state.count` says where to resume.

    >>> import jfilt
    >>> algo = jfilt.kf_ipm()
    >>> chunks = iter([([1], [2.0]), ([1, 1], [4.0, 6.0])])
    >>> state, _ = jfilt.run_stream(algo, algo.init(0.0), chunks)
    >>> print(f"{state.estimate:.1f} from {state.count} rows")
    3.0 from 3 rows
    """
    engine, plan = engine_of(algo), _plan(record, every, batch_size)
    if not isinstance(chunks, Iterable):
        raise TypeError(f"chunks must be an iterable of data, got {type(chunks).__name__}")
    like, pieces = peek(checked(chunks, engine.outline.as_data))
    state, traced = _prepared(engine, plan, record, state, like)
    driver = Driver(engine, plan, traced, state, like)
    size = driver.shorter_rows(padding.MOST_STEPS // 10) if progress else driver.rows
    watch = RoundingWatch(state, functools.partial(algo.step, state))
    with explaining_no_inputs(like):
        state, trace = driver.run(regrouped(pieces, size, watch), progress, None)
    warn_if_unhealthy(state)
    return state, trace


def iterate(
    algo: Algorithm,
    state: S,
    data: PyTree,
    num_steps: int,
    *,
    record: Record | None = None,
    every: int = 1,
    progress: bool = False,
) -> tuple[S, PyTree]:
    """`run` for `num_steps` steps that each get the same `data`.

    >>> import jfilt
    >>> algo = jfilt.ipm(lambda theta, target: (theta - target) ** 2 / 2)
    >>> state, _ = jfilt.iterate(algo, algo.init(0.0), 8.0, 3)
    >>> print(f"{state.estimate:.1f}")
    7.0
    """
    engine, plan = engine_of(algo), _plan(record, every, None)._replace(repeat=True)
    num_steps = as_size(num_steps, "num_steps", minimum=0)
    data = engine.outline.as_data(data, "data")
    with explaining_no_inputs(data):
        state, trace = _run(engine, plan, record, state, data, num_steps, progress)
    warn_if_unhealthy(state)
    return state, trace


def _plan(record: Record | None, every: int, batch_size: int | None) -> Plan:
    if record is not None:
        check_callable(record, "record")
    batch_size = None if batch_size is None else as_size(batch_size, "batch_size")
    return Plan(as_size(every, "every"), batch_size)


def _prepared(
    engine: Engine, plan: Plan, record: Record | None, state: Any, data: PyTree
) -> tuple[Any, Traced | None]:
    """The state in the types that its steps keep, and `record` as it traces now."""
    engine.check_state(state)
    if engine.outline.state_type is object:
        state = _promoted(engine, plan, state, data)
    return state, None if record is None else trace_at(stackable(record), state)


def _promoted(engine: Engine, plan: Plan, state: Any, data: PyTree) -> Any:
    """A user's own state may hold plain numbers, whose types its first step settles."""
    if data is None or not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(state)):
        return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jnp.asarray(a), state)
    lead = () if plan.batch_size is None else (plan.batch_size,)
    if not plan.repeat:
        data = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(lead + a.shape[1:], canonicalize_dtype(a.dtype, True)),
            data,
        )
    step: Any = engine.value[0]  # type: ignore[index]
    after = jax.eval_shape(lambda *args: step(*args), state, Batch(data) if lead else data)

    def promote(leaf: Any, later: Any) -> Array:
        is_weak = jax.typeof(leaf).weak_type and not later.weak_type
        return jnp.asarray(leaf, later.dtype if is_weak else None)

    return jax.tree.map(promote, state, after)


def _run(
    engine: Engine,
    plan: Plan,
    record: Record | None,
    state: Any,
    data: PyTree,
    rows: int,
    progress: bool,
    passes: int = 1,
    key: Array | None = None,
) -> tuple[Any, PyTree]:
    state, traced = _prepared(engine, plan, record, state, data)
    steps, progress = plan.steps(rows), progress and _can_show_progress()
    if not progress:
        _check_size(rows, steps * passes, plan, traced)
    driver = Driver(engine, plan, traced, state, data)
    if not (progress or (driver.pads and passes == 1)):
        plan = plan._replace(stride=math.gcd(plan.every, steps) if passes > 1 else plan.every)
        state, trace = engine.call(whole_run, (plan, rows, passes), traced, state, data, key)
        return state, as_recorded(trace)
    size = driver.shorter_rows(steps * passes // _BAR_UPDATES) if progress else driver.rows
    if plan.repeat:
        pieces = ((data, length) for _, length in cut(None, rows, size))
    else:
        orders = (data if key is None else shuffled(data, key, i, rows) for i in range(passes))
        pieces = (part for order in orders for part in cut(padding.on_host(order), rows, size))
    return driver.run(pieces, progress, rows * passes)


def _check_size(rows: int, steps: int, plan: Plan, record: Traced | None) -> None:
    if (size := max(rows, steps)) >= 2**31:
        raise ValueError(
            f"a run takes fewer than 2**31 rows and steps, got {size:,}. Use run_stream or "
            "progress=True, which show how far they have come."
        )
    if record is not None:
        size = steps // plan.every * bytes_of(record.shapes)
        check_fits(size, "the trace", "Raise every, or record less.", copies=2)


def _can_show_progress() -> bool:
    """False while a caller's `jit` or `scan` is being traced, when nothing runs yet."""
    if staged := is_staging():
        warnings.warn("progress=True shows no bar inside jit or scan", stacklevel=4)
    return not staged
