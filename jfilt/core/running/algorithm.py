"""The pair of pure functions that every method is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jfilt.core.arguments.inputs import Batch, PyTree, as_data, count_rows, slice_rows
from jfilt.core.arguments.options import check_callable

Step = Callable[[Any, PyTree], Any]
Sweep = Callable[[Any, PyTree, int | None], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """A method: `init(...) -> state`, and a pure `step(state, datum) -> state`.

    Attributes:
        sweep: Optionally, a faster `sweep(state, rows, batch_size) -> state` that equals `step`
            in a loop over the rows, or over their batches unless `batch_size` is `None`. The
            runners use it. Leave it out when you wrap or replace `step`.
        smoother: Optionally, `smoother(state, rows)`, which `jfilt.smooth` calls.

    >>> import jfilt
    >>> running_sum = jfilt.Algorithm(init=lambda: 0.0, step=lambda total, y: total + y)
    >>> total, _ = jfilt.run(running_sum, running_sum.init(), [1.0, 2.0, 3.0])
    >>> float(total)
    6.0
    """

    init: Callable[..., Any]
    step: Step
    sweep: Sweep | None = dataclasses.field(default=None, kw_only=True)
    smoother: Step | None = dataclasses.field(default=None, kw_only=True)
    # Compiled runners live and die with the algorithm, which may hold tracers as options.
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check_callable(self.init, "init")
        check_callable(self.step, "step")


def check_algorithm(algo: Algorithm) -> None:
    if not isinstance(algo, Algorithm):
        raise TypeError(f"algo must be a jfilt.Algorithm, got {type(algo).__name__}")


def assemble(
    state_type: type,
    init: Callable[..., Any],
    step: Step,
    sweep: Sweep | None = None,
    smoother: Step | None = None,
) -> Algorithm:
    """An `Algorithm` whose step checks and converts its arguments, and compiles once."""
    compiled = jax.jit(step)

    def check_state(state: Any) -> None:
        if not isinstance(state, state_type):
            raise TypeError(
                f"state must be the {state_type.__name__} that this algorithm's init returns, "
                f"got {type(state).__name__}"
            )

    def checked_step(state: Any, datum: PyTree) -> Any:
        check_state(state)
        datum = as_data(datum, "datum")
        if isinstance(datum, Batch) and count_rows(datum.data, "Batch.data") == 0:
            return state
        return compiled(state, datum)

    def checked_sweep(state: Any, rows: PyTree, batch_size: int | None) -> Any:
        check_state(state)
        if sweep:
            return sweep(state, rows, batch_size)
        return step_through(compiled, state, rows, batch_size)

    @jax.jit
    def checked_smoother(state: Any, rows: PyTree) -> Any:
        check_state(state)
        return smoother and smoother(state, rows)

    return Algorithm(
        init, checked_step, sweep=checked_sweep, smoother=smoother and checked_smoother
    )


def step_through(step: Step, state: Any, rows: PyTree, batch_size: int | None = None) -> Any:
    """The state after one step on each row, or on each batch of rows."""
    if batch_size is None:
        return lax.scan(lambda state, row: (step(state, row), None), state, rows)[0]
    count = count_rows(rows, "data")
    whole, rest = divmod(count, batch_size)

    def full_step(index: Array, state: Any) -> Any:
        return step(state, Batch(slice_rows(rows, index * batch_size, batch_size)))

    state = lax.fori_loop(0, whole, full_step, state) if whole else state
    return step(state, Batch(slice_rows(rows, count - rest, rest))) if rest else state
