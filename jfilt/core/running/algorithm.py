"""The pair of pure functions that every method is, as a value."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import jax
import numpy as np

from jfilt.core.arguments.inputs import (
    Batch,
    PyTree,
    as_data,
    count_rows,
    explaining_no_inputs,
    is_running,
)
from jfilt.core.arguments.options import check_callable
from jfilt.core.arguments.values import Function, Recipe, unfixed
from jfilt.core.running.compiled import Compiled
from jfilt.core.running.parts import Parts, Request, Step
from jfilt.core.running.two_passes import there_and_back

P = ParamSpec("P")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """A method: `init(...) -> state`, and a pure `step(state, datum) -> state`.

    It is a pytree whose leaves are its numeric options, so it can be an argument of `jax.jit`.
    It can be pickled if the functions that it was given can.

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
    sweep: Callable[..., Any] | None = dataclasses.field(default=None, kw_only=True)
    smoother: Step | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_callable(self.init, "init")
        check_callable(self.step, "step")

    @functools.cached_property
    def _engine(self) -> "Engine":
        """A library's method is given its own. This is for a user's functions."""
        own = _Own(*(f and Function(f) for f in (self.step, self.sweep, self.smoother)))
        return Engine(own, Outline(object, None, self.smoother is not None, False, not self.sweep))

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        value = self._engine.value
        return (value,), self.init if isinstance(value, _Own) else self._engine.outline

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any]) -> "Algorithm":
        (value,) = children
        if isinstance(static, Outline):
            return Engine(value, static).algorithm()
        return cls(static, value.step, sweep=value.sweep, smoother=value.smoother)

    def __reduce__(self) -> Any:
        if isinstance(value := self._engine.value, Recipe):
            return _from_recipe, (value,)
        again = functools.partial(Algorithm, sweep=self.sweep, smoother=self.smoother)
        return again, (self.init, self.step)


class _Own(NamedTuple):
    step: Any
    sweep: Any
    smoother: Any

    def make(self) -> Parts:
        sweep = self.sweep and (lambda state, rows, size, _: self.sweep(state, rows, size))
        return Parts(object, self.step, self.step, sweep, self.smoother, sweep_has_derivatives=True)


class Outline(NamedTuple):
    """What the runners need to know of a method without making its parts."""

    state_type: type
    init_signature: inspect.Signature | None
    smooths: bool
    has_passes: bool
    takes_padding: bool
    has_slope: bool = False
    has_outlook: bool = False
    as_data: Callable[[PyTree, str], PyTree] = as_data
    is_scalar: bool = False
    variant: str = ""

    @classmethod
    def of(cls, parts: Parts) -> "Outline":
        has_passes = parts.passes is not None
        smooths, has_slope = has_passes or parts.smoother is not None, parts.slope is not None
        signature = inspect.signature(parts.init)
        return cls(
            parts.state_type,
            signature,
            smooths,
            has_passes,
            parts.in_parallel is None,
            has_slope,
            parts.outlook is not None,
            parts.as_data,
            parts.is_scalar,
            parts.variant,
        )


class Engine:
    """Runs compiled jobs on a method's `value`, whose `make()` gives its `Parts`."""

    def __init__(self, value: Recipe | _Own, outline: Outline) -> None:
        self.value, self.outline = value, outline

    @functools.cached_property
    def call(self) -> Compiled:
        return Compiled(self.value, self.outline.is_scalar)

    @property
    def name(self) -> str:
        if isinstance(self.value, _Own):
            return "an Algorithm of your own"
        return self.value.factory.__name__ + self.outline.variant

    def option(self, name: str) -> Any:
        """What the method's factory was given."""
        assert isinstance(self.value, Recipe)
        return unfixed(self.value.options[name])

    def algorithm(self, init: Callable[..., Any] | None = None) -> Algorithm:
        def init_later(*args: Any, **keywords: Any) -> Any:
            return self.value.make().init(*args, **keywords)

        vars(init_later)["__signature__"] = self.outline.init_signature
        smoother = self.smooth if self.outline.smooths else None
        algo = Algorithm(init or init_later, self.step, sweep=self.sweep, smoother=smoother)
        vars(algo)["_engine"] = self
        return algo

    def check_state(self, state: Any) -> None:
        if not isinstance(state, self.outline.state_type):
            raise TypeError(
                f"state must be the {self.outline.state_type.__name__} that this algorithm's init "
                f"returns, got {type(state).__name__}"
            )

    def step(self, state: Any, datum: PyTree) -> Any:
        """The state after one datum, or one `Batch`."""
        self.check_state(state)
        if not _is_floats(datum):
            datum = self.outline.as_data(datum, "datum")
            if isinstance(datum, Batch) and count_rows(datum.data, "Batch.data") == 0:
                return state
        try:
            return self.call(_step, (), state, datum)
        except Exception:
            with explaining_no_inputs(datum):
                raise

    def sweep(self, state: Any, rows: PyTree, batch_size: int | None) -> Any:
        self.check_state(state)
        return self.call(_sweep, (batch_size,), state, rows)

    def smooth(self, state: Any, rows: PyTree, cov: bool = False) -> Any:
        self.check_state(state)
        if self.outline.has_passes:
            return self.there_and_back(Request(cov), state, rows)
        if cov and isinstance(self.value, _Own):
            raise TypeError("smooth has no covariances from a smoother of your own")
        return self.call(_smooth, (cov,), state, rows)

    def there_and_back(self, request: Request, state: Any, rows: PyTree, *extras: Any) -> Any:
        in_pieces = self.outline.takes_padding and is_running()
        return there_and_back(self.call, request, in_pieces, state, rows, *extras)


def _is_floats(datum: PyTree) -> bool:
    """Whether there is nothing to convert. Shapes are checked when the step is traced."""
    if type(datum) is tuple:
        return all(map(_is_floats, datum))
    is_array = type(datum) is np.ndarray or isinstance(datum, np.floating | jax.Array)
    return is_array and getattr(datum.dtype, "kind", "") == "f"


def _step(value: Any, state: Any, datum: PyTree) -> Any:
    return value.make().step(state, datum)


def _sweep(value: Any, batch_size: int | None, state: Any, rows: PyTree) -> Any:
    return value.make().for_rows(rows).advance(state, rows, batch_size, count_rows(rows, "data"))


def _smooth(value: Any, cov: bool, state: Any, rows: PyTree) -> Any:
    smoother = value.make().smoother
    return smoother(state, rows, cov=True) if cov else smoother(state, rows)


def _from_recipe(recipe: Recipe) -> Algorithm:
    return Engine(recipe, Outline.of(recipe.make())).algorithm()


def engine_of(algo: Algorithm) -> Engine:
    check_algorithm(algo)
    return algo._engine


def check_algorithm(algo: Algorithm) -> None:
    if not isinstance(algo, Algorithm):
        raise TypeError(f"algo must be a jfilt.Algorithm, got {type(algo).__name__}")


def assemble(*args: Any, **keywords: Any) -> Algorithm:
    """`Parts(...)`, for a factory to return. `method` turns them into the `Algorithm`."""
    return Parts(*args, **keywords)  # type: ignore[return-value]


def method(factory: Callable[P, Algorithm]) -> Callable[P, Algorithm]:
    """Make a factory's algorithms values, which share a compilation if only their numbers differ.

    The factory is called once as it is, to check its options, and then again inside each
    compiled job with the numeric ones traced. Options annotated as `int` stay static.
    """

    @functools.wraps(factory)
    def make(*args: P.args, **keywords: P.kwargs) -> Algorithm:
        parts: Any = factory(*args, **keywords)
        return Engine(Recipe.of(make, args, keywords), Outline.of(parts)).algorithm(parts.init)

    return make
