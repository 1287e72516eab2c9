"""The pair of pure functions that every method is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jfilt.core.inputs import Batch, PyTree, as_data, count_rows
from jfilt.core.options import check_callable

Step = Callable[[Any, PyTree], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """A method: `init(...) -> state`, and a pure `step(state, datum) -> state`.

    Attributes:
        sweep: Optionally, a faster `sweep(state, rows) -> state` that equals `step` in a loop
            over the rows. The runners use it. Leave it out when you wrap or replace `step`.

    >>> import jfilt
    >>> running_sum = jfilt.Algorithm(init=lambda: 0.0, step=lambda total, y: total + y)
    >>> total, _ = jfilt.run(running_sum, running_sum.init(), [1.0, 2.0, 3.0])
    >>> float(total)
    6.0
    """

    init: Callable[..., Any]
    step: Step
    sweep: Step | None = dataclasses.field(default=None, kw_only=True)
    # Compiled runners live and die with the algorithm, which may hold tracers as options.
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check_callable(self.init, "init")
        check_callable(self.step, "step")


def assemble(
    state_type: type, init: Callable[..., Any], step: Step, sweep: Step | None = None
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

    def checked_sweep(state: Any, rows: PyTree) -> Any:
        check_state(state)
        return sweep(state, rows) if sweep else step_through(compiled, state, rows)

    return Algorithm(init, checked_step, sweep=checked_sweep)


def step_through(step: Step, state: Any, rows: PyTree) -> Any:
    """The state after one step on each row."""
    return lax.scan(lambda state, row: (step(state, row), None), state, rows)[0]
