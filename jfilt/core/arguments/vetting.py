"""Find the mistakes in a user's function that JAX lets pass in silence."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jfilt.core.arguments.inputs import is_traced
from jfilt.core.arguments.integers import has_integers, without_overflow

WHOLE = (
    "It gets one row of x at a time. If it is written for the whole array, pass whole=True to "
    "fit, or work out what it needs of all the rows beforehand."
)
_FOLDED: dict[str, Callable[..., Any]] = {  # what JAX does to an index before it uses it
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    **dict.fromkeys(("convert_element_type", "broadcast_in_dim", "device_put"), lambda a: a),
}


def vetted(function: Callable[..., Any], name: str, *, by_row: bool = False) -> Callable[..., Any]:
    """`function`, refused if it indexes past an array's end, and safe from integer overflow.

    With `by_row` it is `function(params, x)`, and is refused too if it takes x for all the rows.
    """
    passed: set[Any] = set()

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        signature = structure, *map(np.shape, leaves)
        if not is_traced(leaves) or (signature in passed and not has_integers(leaves)):
            return function(*args)
        try:
            closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        except Exception:  # it takes or gives more than arrays, or will fail with its own message
            return function(*args)
        first = len(jax.tree.leaves(args[0]))
        _check_indices(closed, name)
        if by_row:
            _check_by_row(closed.jaxpr, len(leaves), first, name)
        passed.add(signature)
        if not has_integers(leaves):
            return function(*args)
        results = without_overflow(closed, leaves, first)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _steps(jaxpr: Any) -> Iterator[tuple[str, list[Any], list[Any], dict[str, Any]]]:
    """Each equation's name, inputs, outputs and options, with jitted functions opened."""
    for eqn in jaxpr.eqns:
        if eqn.primitive.name != "jit":
            yield eqn.primitive.name, eqn.invars, eqn.outvars, eqn.params
            continue
        inner = eqn.params["jaxpr"].jaxpr
        for given, taken in zip(eqn.invars[::-1], inner.invars[::-1], strict=False):
            yield "copy", [given], [taken], {}
        yield from _steps(inner)
        for given, taken in zip(inner.outvars, eqn.outvars, strict=True):
            yield "copy", [given], [taken], {}


def _check_indices(closed: Any, name: str) -> None:
    constants = zip(closed.jaxpr.constvars, closed.consts, strict=False)
    known: dict[Any, Any] = {v: c for v, c in constants if _is_index(c)}
    for step, inputs, outputs, options in _steps(closed.jaxpr):
        values: Any = [a.val if isinstance(a, Literal) else known.get(a) for a in inputs]
        known |= dict.fromkeys(outputs)
        if step in _FOLDED and all(value is not None for value in values):
            with contextlib.suppress(ValueError):  # shapes are not followed
                known[outputs[0]] = _FOLDED[step](*map(np.ravel, values))
        for axis, starts in _indices(step, values, options):
            size = inputs[0].aval.shape[axis]
            if (outside := starts[(starts < 0) | (starts >= size)]).size:
                raise ValueError(
                    f"{name} reads index {outside[0] - size * (outside[0] < 0)} of an array of "
                    f"shape {inputs[0].aval.shape}, where JAX would take the nearest entry. Check "
                    "that there are as many parameters and inputs as it expects."
                )


def _is_index(constant: Any) -> bool:
    return not is_traced(constant) and getattr(constant.dtype, "kind", "") in ("i", "b")


def _indices(step: str, values: list[Any], options: Any) -> list[tuple[int, np.ndarray]]:
    """The axes from which a step takes single entries at known places, and those places."""
    pairs: Any = []
    if step == "dynamic_slice":
        pairs = enumerate(values[1:])
    elif step == "gather" and options["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = options["dimension_numbers"].start_index_map
        pairs = [(axes[0], values[1])] if len(axes) == 1 else []
    return [(a, np.ravel(s)) for a, s in pairs if s is not None and options["slice_sizes"][a] == 1]


def _check_by_row(jaxpr: Any, count: int, num_params: int, name: str) -> None:
    """Refuse x measured against its own maximum, mean or the like, where x is one number."""
    arguments = jaxpr.invars[len(jaxpr.invars) - count :]
    origins = {v: {"params" if i < num_params else "x"} for i, v in enumerate(arguments)}
    for step, inputs, outputs, _ in _steps(jaxpr):
        parts = [set() if isinstance(a, Literal) else origins.get(a, set()) for a in inputs]
        found = set().union(*parts)
        if step.startswith("reduce_") and found == {"x"} and inputs[0].aval.size == 1:
            found = {"extreme" if step in ("reduce_max", "reduce_min") else "sum"}
        origins |= dict.fromkeys(outputs, found)
        if step in ("sub", "div") and _is_against_itself(*parts):
            raise ValueError(
                f"{name} compares x with a maximum, minimum, mean or sum over one number, which "
                f"is that number itself. {WHOLE}"
            )


def _is_against_itself(first: set[str], second: set[str]) -> bool:
    """A model for any number of inputs may sum over one, so a sum alone proves little."""
    if first | second in ({"x", "sum"}, {"x", "extreme"}):
        return True
    return "x" in first and "x" not in second and "extreme" in second
