"""Integer inputs stay integers, as labels and indices must, but do not overflow or run off an end.

Beside each sum and product of integers goes the same in floats, which says how often the integer
has wrapped around. That is made up for where it becomes a float.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jfilt.core.arguments.inputs import default_float

_Value = tuple[Any, Array | None]  # and its twin in floats, if it may have wrapped around
_ARITHMETIC = {"add", "sub", "mul", "neg", "integer_pow", "square", "dot_general"}
_ARITHMETIC |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack", "transpose"}
_BY_VALUE = {"div", "rem", "max", "min", "abs", "sign", "lt", "le", "gt", "ge", "eq", "ne"}
_UNCHECKED = lax.GatherScatterMode.PROMISE_IN_BOUNDS  # what plain indexing asks for
_TO_FLOATS = {"convert_element_type", "dot_general", "pow"}


def has_integers(leaves: list[Any]) -> bool:
    return any(_counts(leaf.dtype) for leaf in leaves if hasattr(leaf, "dtype"))


def without_overflow(closed: Any, args: list[Any], num_params: int) -> list[Any]:
    """A traced function's results. An entry past the end of one of its first arguments is NaN."""
    values: list[_Value] = [(arg, None) for arg in args]
    return [value for value, _ in _evaluate(closed, values, args[:num_params])]


def _counts(dtype: Any) -> bool:
    """Wide unsigned integers are bits, which are meant to wrap around."""
    return bool(jnp.issubdtype(dtype, jnp.integer)) and dtype not in (np.uint32, np.uint64)


def _evaluate(closed: Any, args: list[_Value], params: list[Any]) -> list[_Value]:
    jaxpr, given = closed.jaxpr, [*((const, None) for const in closed.consts), *args]
    variables = list(dict.fromkeys([*jaxpr.constvars, *jaxpr.invars]))
    found: dict[Any, _Value] = dict(zip(variables, given, strict=True))

    def read(atom: Any) -> _Value:
        return (atom.val, None) if isinstance(atom, Literal) else found[atom]

    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit" and has_integers([atom.aval for atom in eqn.invars]):
            results = _evaluate(eqn.params["jaxpr"], inputs, params)
        else:
            results = _apply(jaxpr, eqn, inputs, params)
        found.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(jaxpr: Any, eqn: Any, inputs: list[_Value], params: list[Any]) -> list[_Value]:
    name, values = eqn.primitive.name, [value for value, _ in inputs]
    has_twin = any(twin is not None for _, twin in inputs)
    dtype: Any = getattr(eqn.outvars[0].aval, "dtype", bool) if eqn.outvars else bool
    is_float = jnp.issubdtype(dtype, jnp.floating)
    if has_twin and is_float and name in _TO_FLOATS:
        operands = [v if twin is None else _unwrapped(v, twin, dtype) for v, twin in inputs]
        return [(eqn.primitive.bind(*operands, **eqn.params), None)]
    is_of_params = is_float and any(values and values[0] is leaf for leaf in params)
    if is_of_params and name == "gather" and eqn.params["mode"] == _UNCHECKED:
        options = eqn.params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": np.nan}
        return [(eqn.primitive.bind(*values, **options), None)]
    results = _as_traced(jaxpr, eqn, values)
    if has_twin and name in _BY_VALUE:
        return [_by_value(eqn, inputs, results[0])]
    if has_twin and name == "select_n":
        cases = [_unwrapped(*case, default_float()) for case in inputs[1:]]
        return [(results[0], lax.select_n(values[0], *cases))]
    if name == "dynamic_slice" and is_of_params:
        return [(_nan_past_the_end(results[0], *values), None)]
    if _counts(dtype) and (name in _ARITHMETIC or (has_twin and name in _MOVES)):
        twins = [jnp.asarray(v, default_float()) if twin is None else twin for v, twin in inputs]
        options = {k: None if k.endswith(("_type", "_dtype")) else v for k, v in eqn.params.items()}
        return [(results[0], eqn.primitive.bind(*twins, **options))]
    keeps_twin = name == "convert_element_type" and dtype == eqn.invars[0].aval.dtype
    return [(result, inputs[0][1] if keeps_twin else None) for result in results]


def _by_value(eqn: Any, inputs: list[_Value], plain: Array) -> _Value:
    """A step that wrapping around would spoil. A remainder is then beyond floats, and is NaN."""
    floats = [_unwrapped(value, twin, default_float()) for value, twin in inputs]
    changed = (
        f != jnp.asarray(value, f.dtype) for f, (value, _) in zip(floats, inputs, strict=True)
    )
    has_wrapped, true = functools.reduce(jnp.logical_or, changed), eqn.primitive.bind(*floats)
    if true.dtype == bool:
        return jnp.where(has_wrapped, true, plain), None
    true = jnp.trunc(true) + (np.nan if eqn.primitive.name == "rem" else 0)
    period = 2.0 ** (8 * plain.dtype.itemsize)
    wrapped = (true - period * jnp.round(true / period)).astype(plain.dtype)
    return jnp.where(has_wrapped, wrapped, plain), jnp.where(
        has_wrapped, true, plain.astype(true.dtype)
    )


def _as_traced(jaxpr: Any, eqn: Any, values: list[Any]) -> list[Any]:
    pairs = zip(eqn.invars, values, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(given), eqns=[eqn], outvars=eqn.outvars)
    return jax.core.eval_jaxpr(alone, [], *given.values())


def _unwrapped(value: Any, twin: Array | None, dtype: Any) -> Any:
    if twin is None:
        return jnp.asarray(value, dtype)
    period, near = 2.0 ** (8 * value.dtype.itemsize), value.astype(twin.dtype)
    return (near + period * jnp.round((twin - near) / period)).astype(dtype)


def _nan_past_the_end(entry: Array, array: Array, *starts: Any) -> Array:
    for start, size, taken in zip(starts, array.shape, entry.shape, strict=True):
        if taken == 1:
            entry = lax.select((start >= 0) & (start < size), entry, lax.full_like(entry, np.nan))
    return entry
