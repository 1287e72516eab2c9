"""What every state holds: how many data it has met, and whether any step failed."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree, as_jax, is_running, is_traced, shapes
from jfilt.core.states.printing import brief, table
from jfilt.core.states.serialization import add_state_type, tell_flax
from jfilt.core.states.status import Status, union
from jfilt.kernels.keys import renewed

T = TypeVar("T")
_MAX_COUNT = np.iinfo(np.int32).max


@dataclass_transform(frozen_default=True, kw_only_default=True)
def state_class(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields are the children of a pytree."""
    add_state_type(cls)
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
    )


class Readable:
    """Anything with a `count`, a `status`, a `failed_at` and an `estimate`, stored or derived."""

    figures: ClassVar[tuple[str, ...]] = ()  # the scalars that it prints

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]

    def __repr__(self: Any) -> str:
        name, leaves = type(self).__name__, jax.tree.leaves(self)
        at_hand = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves)
        if not (leaves and at_hand and not is_traced(leaves) and _is_local(leaves)):
            return f"{name}({', '.join(field.name for field in dataclasses.fields(self))})"
        if self.count.ndim:
            return (
                f"{name}: {self.count.shape} stacked, {np.count_nonzero(self.status)} failed, "
                f"estimate of shape {shapes(self.estimate)}"
            )
        figures = [f"{figure} {brief(getattr(self, figure))}" for figure in self.figures]
        facts = [f"count {self.count}", f"status {Status(int(self.status)).name}", *figures]
        return f"{name}: {', '.join(facts)}\n{self._table()}"

    def _table(self: Any) -> str:
        columns = ["estimate", "std"] if hasattr(type(self), "std") else ["estimate"]
        return table({name: getattr(self, name) for name in columns})


def _is_local(leaves: list[Any]) -> bool:
    """Reading a state that spans processes takes all of them, which printing must not need."""
    return all(isinstance(leaf, np.ndarray) or leaf.is_fully_addressable for leaf in leaves)


@state_class
class State(Readable):
    """The base of the states that count data and note failures as they go.

    Attributes:
        count: Data met so far, missing ones included. Each row of a batch counts. It stops
            at 2³¹ - 1, and the algorithm goes on.
        status: The `Status` bits of every failure so far; 0 is healthy.
        failed_at: The index, from 0, of the first datum that failed; -1 if none has.
    """

    count: Array
    status: Array
    failed_at: Array

    @classmethod
    def start(cls, **fields: Any) -> Self:
        """A healthy state that has met no data, in arrays of its own."""
        tell_flax()
        count, status, failed_at = (as_jax(value, np.int32) for value in (0, 0, -1))
        return cls(count=count, status=status, failed_at=failed_at, **own_copy(fields))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(jax.tree.map(renewed, fields))

    def flag(self, status: Array, index: Array) -> Self:
        """Note the status bits, if any, of the datum at `index`."""
        first = (self.status == 0) & (status != 0)
        return self.replace(
            status=self.status | status, failed_at=jnp.where(first, index, self.failed_at)
        )

    def tally(self, statuses: Array, met: Array | None = None) -> Self:
        """Count data, given each one's status. `met` picks those that are not padding."""
        if met is None and len(statuses) == 1:
            return self.flag(statuses[0], self.count).replace(count=self.next_count())
        met = jnp.ones(len(statuses), bool) if met is None else met
        before = jnp.arange(len(statuses)) < jnp.argmax(statuses != 0)
        return self.flag(union(statuses), self._count_after(met & before)).replace(
            count=self._count_after(met)
        )

    def counted(self, rows: Array | int) -> Self:
        """Count so many data, none of which failed."""
        return self.replace(count=self.count + jnp.minimum(rows, _MAX_COUNT - self.count))

    def next_count(self) -> Array:
        return jnp.minimum(self.count, _MAX_COUNT - 1) + 1

    def _count_after(self, met: Array) -> Array:
        return self.counted(jnp.sum(met, dtype=jnp.int32)).count


@state_class
class PointState(State):
    """A state with an estimate and no distribution."""

    estimate: PyTree


def own_copy(tree: T) -> T:
    """The arrays in buffers that nothing else holds, so that they can be donated."""

    def copy(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        return jax.device_put(leaf, may_alias=False) if is_running() else leaf.copy()

    return jax.tree.map(copy, tree)


def flatten(tree: PyTree) -> Array:
    """A pytree's entries as one vector, in the order of `jax.tree.leaves`."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def unflattener(like: PyTree) -> Callable[[Array], PyTree]:
    """The inverse of `flatten`. Leading axes of its argument lead in every leaf."""
    leaves, structure = jax.tree.flatten(like)
    shapes = [leaf.shape for leaf in leaves]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes]).tolist()

    def unflatten(flat: Array) -> PyTree:
        parts = zip([0, *ends], ends, shapes, strict=False)
        return jax.tree.unflatten(
            structure, [flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in parts]
        )

    return unflatten


def per_member(function: Callable[[Any], T], state: Any) -> T:
    """Apply a function of one state to each member of a state stacked by `vmap`."""
    for _ in range(state.count.ndim):
        function = jax.vmap(function)
    return function(state)


def unless_empty(tree: T) -> T | None:
    """What a state stores for arrays that may have no entries, which Orbax refuses to save."""
    return tree if all(leaf.size for leaf in jax.tree.leaves(tree)) else None
