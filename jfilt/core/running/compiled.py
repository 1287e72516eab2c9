"""Compile a job once for all values that differ only in their numbers.

A value is a pytree, in which each of the user's functions is a `Function`. Before a call, each is
replaced by what it traces to. Which signatures a job calls it with is learnt on the first try,
and remembered for other values of that structure.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, default_float, is_running, is_traced
from jfilt.core.arguments.programs import Signature, Traced, signature_of, trace_at
from jfilt.core.arguments.values import Function, is_function
from jfilt.kernels.one_kernel import cpu_options

_MOST_KEPT = 32  # a program takes hundreds of memory maps, and Linux allows 65,530
_Calls = list[tuple[int, Signature]]  # a function's place among the value's, and a signature


class _Recent(collections.OrderedDict):
    """A mapping that forgets what was used longest ago."""

    def find(self, key: Hashable, make: Callable[[], Any]) -> Any:
        self[key] = found = self.pop(key) if key in self else make()
        while len(self) > _MOST_KEPT:
            self.popitem(last=False)
        return found


_JITTED, _CALLS = _Recent(), _Recent()


class _NotTracedError(BaseException):
    """A job called function `args[0]` with signature `args[1]`, or `None` if it has none.

    It is no `Exception`, so that it passes the handlers of a user's errors on its way.
    """


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Traces:
    """Stands in for a `Function` inside a job."""

    traces: tuple[Traced, ...]
    signatures: tuple[Signature, ...] = dataclasses.field(metadata={"static": True})
    place: int = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        try:
            signature = None if _on_a_mesh() else signature_of((args, keywords))
        except TypeError:
            signature = None
        if signature not in self.signatures:
            raise _NotTracedError(self.place, signature)
        return self.traces[self.signatures.index(signature)](*args, **keywords)


class Compiled:
    """Calls `job(value, *sizes, *args)` compiled, where `job` is a module's own function.

    The value's functions are traced once for each signature, and then kept with this object.
    `is_scalar` says that the work has few long vectors, which allows it to compile sooner.
    """

    def __init__(self, value: PyTree, is_scalar: bool = False) -> None:
        self.is_scalar = is_scalar
        self.parts, self.structure = jax.tree.flatten(value, is_leaf=is_function)
        self.functions = [part for part in self.parts if is_function(part)]
        self._ready = _Recent()

    def __call__(self, job: Callable[..., Any], sizes: tuple[Hashable, ...], *args: Any) -> Any:
        signature = signature_of(args) if self.functions else None
        key = job, sizes, default_float(), is_running(), signature
        is_kept = all(arg.can_be_kept for arg in args if type(arg) is Traced)
        if is_kept and (ready := self._ready.get(key)) is not None:
            return ready(args)
        if self.functions and _on_a_mesh():  # types then tell of devices, which traces do not
            return job(self._with(self.parts), *sizes, *args)
        calls = _CALLS.find((self._outline(), *key), list) if is_kept and self.functions else []
        result, ready = self._first_call(job, sizes, args, calls)
        if is_kept:
            self._ready.find(key, lambda: ready)
        return result

    def _first_call(self, job: Any, sizes: Any, args: Any, calls: _Calls) -> tuple[Any, Any]:
        # One that was learnt from other functions may not suit these.
        calls[:] = [call for call in calls if self._can_trace(*call)]
        while True:
            ready = _Ready(job, sizes, self._bound(calls), args, self.is_scalar)
            try:
                return ready(args), ready
            except _NotTracedError as missing:
                place, signature = missing.args
            if signature is None or not self._can_trace(place, signature):
                ready = _Ready(
                    _call, (), self._traced_whole(job, sizes, args), args, self.is_scalar
                )
                return ready(args), ready
            calls.append((place, signature))

    def _can_trace(self, place: int, signature: Signature) -> bool:
        """Whether the function takes and gives arrays alone. Its errors are for the job to meet."""
        try:
            self.functions[place].traced(signature)
        except Exception:
            return False
        return True

    def _outline(self) -> Hashable:
        """What decides the signatures: the structure, and the shapes of the numbers."""
        return self.structure, *(None if is_function(p) else np.shape(p) for p in self.parts)

    def _bound(self, calls: _Calls) -> PyTree:
        def traces(place: int) -> _Traces:
            signatures = tuple(signature for where, signature in calls if where == place)
            return _Traces(tuple(map(self.functions[place].traced, signatures)), signatures, place)

        places = iter(range(len(self.functions)))
        return self._with([traces(next(places)) if is_function(p) else p for p in self.parts])

    def _traced_whole(self, job: Any, sizes: Any, args: Any) -> tuple[Traced, list[Any]]:
        """For functions that cannot be traced alone, such as one that returns a filter."""

        def whole(numbers: list[Any], *args: Any) -> Any:
            given = iter(numbers)
            parts = [part.function if is_function(part) else next(given) for part in self.parts]
            return job(self._with(parts), *sizes, *args)

        numbers = [part for part in self.parts if not is_function(part)]
        return trace_at(whole, numbers, *args), numbers

    def _with(self, parts: list[Any]) -> PyTree:
        return jax.tree.unflatten(self.structure, parts)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a closure, which shares a compilation with any that traces to the same."""
    shared = Compiled(Function(function))
    return lambda *args: shared(_call_alone, (), *args)


def is_staging() -> bool:
    """Whether a caller's `jit` or `scan` is being traced, so that nothing runs yet."""
    return not is_running() and is_traced(_probe())


@jax.jit
def _probe() -> Any:
    return np.int32(0)


def _call(value: tuple[Traced, list[Any]], *args: Any) -> Any:
    return value[0](value[1], *args)


def _call_alone(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


class _Ready:
    """A job compiled for a value's structure, with that value's numbers."""

    def __init__(self, job: Any, sizes: Any, value: PyTree, args: Any, is_scalar: bool) -> None:
        self.numbers, structure = jax.tree.flatten(value)
        key = job, sizes, structure, is_running(), is_scalar

        def make() -> Any:
            return _jitted(*key)

        parts = jax.tree.leaves((value, args), is_leaf=lambda node: isinstance(node, Traced))
        is_shared = all(part.can_be_kept for part in parts if isinstance(part, Traced))
        self.jitted = _JITTED.find(key, make) if is_shared else make()
        self.calls = 0

    def __call__(self, args: tuple[Any, ...]) -> Any:
        self.calls += 1
        if self.calls == 3 and is_running():  # they are worth moving to the device for good
            self.numbers = jax.device_put(self.numbers)
        return self.jitted(self.numbers, *args)


def _jitted(job: Any, sizes: Any, structure: Any, is_outermost: bool, is_scalar: bool) -> Any:
    def call(numbers: list[Any], *args: Any) -> Any:
        return job(jax.tree.unflatten(structure, numbers), *sizes, *args)

    call.__name__ = job.__name__.lstrip("_")
    return jax.jit(call, compiler_options=cpu_options(is_scalar) if is_outermost else None)


def _on_a_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty
