"""Records that are plain dataclasses, which JAX cannot stack as they are."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jfilt.core.arguments.inputs import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Fields:
    values: dict[str, PyTree]
    kind: type = dataclasses.field(metadata={"static": True})


def stackable(record: Callable[[Any], PyTree]) -> Callable[[Any], PyTree]:
    return lambda state: jax.tree.map(_opened, record(state))


def as_recorded(trace: PyTree) -> PyTree:
    """A trace of `stackable` records, in the user's own types."""
    return jax.tree.map(_closed, trace, is_leaf=lambda node: isinstance(node, _Fields))


def _opened(leaf: Any) -> Any:
    if not dataclasses.is_dataclass(leaf):
        return leaf
    values = {field.name: getattr(leaf, field.name) for field in dataclasses.fields(leaf)}
    return _Fields(jax.tree.map(_opened, values), type(leaf))


def _closed(node: Any) -> Any:
    if not isinstance(node, _Fields):
        return node
    instance: Any = object.__new__(node.kind)  # its own checks were made for one record
    for name, value in as_recorded(node.values).items():
        object.__setattr__(instance, name, value)
    return instance
