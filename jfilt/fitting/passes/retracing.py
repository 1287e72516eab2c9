"""Trace a user's functions anew for each fit, unless they provably trace as they did before.

Tracing a model takes several times as long as a small fit. It is skipped only for a plain function
that can read nothing but its arguments, JAX's and NumPy's arithmetic, unchanged numbers and other
such functions. One that can reach a list, a NumPy array or any other object is always traced.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.scipy.special
import numpy as np

from jfilt.core.arguments.inputs import is_running
from jfilt.core.arguments.values import Function
from jfilt.core.running.compiled import Compiled

_DEEPEST, _MOST_KEPT = 4, 32
_ARITHMETIC = (math, jax.numpy, jax.numpy.linalg, jax.nn, jax.lax, jax.scipy.special)
_PLAIN = (abs, enumerate, float, int, len, max, min, pow, range, sum, tuple, zip)
_HARMLESS = frozenset(
    id(value)
    for value in (*_PLAIN, *(value for module in _ARITHMETIC for value in vars(module).values()))
    if callable(value)
)
_KEPT: dict[Hashable, Compiled] = {}


class _MayChangeError(Exception):
    pass


def compiled_for(*functions: Any) -> Compiled:
    """The functions, each of which may be `None`, ready for jobs."""

    def anew() -> Compiled:
        return Compiled(tuple(None if f is None else Function(f) for f in functions))

    try:
        key = _contents(functions, 0), jax.default_matmul_precision.value
    except (_MayChangeError, AttributeError, KeyError, ValueError):  # or a name is unbound
        return anew()
    if not is_running():
        return anew()
    _KEPT[key] = found = _KEPT.pop(key, None) or anew()
    if len(_KEPT) > _MOST_KEPT:
        del _KEPT[next(iter(_KEPT))]
    return found


def _contents(value: Any, depth: int) -> Hashable:
    """Everything that using `value` can depend on."""
    kind = type(value)
    if value is None or kind in (bool, int, float, complex, str, np.float32, np.float64):
        return kind.__name__, repr(value)
    if id(value) in _HARMLESS or kind is np.ufunc:
        return id(value)
    if kind is tuple:
        return tuple(_contents(item, depth) for item in value)
    if kind is not types.FunctionType or vars(value) or value.__kwdefaults__ or depth > _DEEPEST:
        raise _MayChangeError
    code, read = value.__code__, [value.__defaults__]
    read += [cell.cell_contents for cell in value.__closure__ or ()]
    for name, *attributes in _globals_read(code):
        found = value.__globals__[name] if name in value.__globals__ else vars(builtins)[name]
        for attribute in attributes:
            if not isinstance(found, types.ModuleType):
                break
            found = getattr(found, attribute)
        read.append(found)
    return code, _contents(tuple(read), depth + 1)


@functools.lru_cache(4 * _MOST_KEPT)
def _globals_read(code: types.CodeType) -> list[list[str]]:
    """Each global name with the attributes taken of it, as in `jnp.linalg.norm`."""
    paths: list[list[str]] = []
    path: list[str] = []
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and not step.argval.startswith("_"):
            path.append(step.argval)
        elif step.opname == "LOAD_GLOBAL":
            paths.append(path := [step.argval])
        elif any(word in step.opname for word in ("IMPORT", "GLOBAL", "ATTR", "NAME", "METHOD")):
            raise _MayChangeError
        else:
            path = []
    inner = [item for item in code.co_consts if isinstance(item, types.CodeType)]
    return paths + [path for item in inner for path in _globals_read(item)]
