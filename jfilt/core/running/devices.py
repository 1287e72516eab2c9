"""Share a leading axis among the devices of a mesh. Without a mesh, all of this does nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, reshard

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.cloud import take

T = TypeVar("T")


class Devices:
    """All the devices of a checked `mesh` argument, whatever its axes."""

    def __init__(self, mesh: Mesh | None) -> None:
        if mesh is not None and not (isinstance(mesh, Mesh) and mesh.axis_names):
            raise TypeError(f"mesh must be a jax.sharding.Mesh with devices, got {mesh!r}")
        # Explicit axes would put shardings in array types, which users' functions do not expect.
        self.mesh = None if mesh is None else Mesh(mesh.devices, mesh.axis_names)
        self.count = 1 if mesh is None else mesh.size

    def check_divides(self, size: int, name: str) -> None:
        if size % self.count:
            raise ValueError(
                f"{name} must be a multiple of the mesh's {self.count} devices, got {size}"
            )

    def split(self, tree: T) -> T:
        """The arrays, each device holding its share of their first axis."""
        return self._placed(tree, 0)

    def whole(self, tree: T) -> T:
        """The arrays, each device holding all of them."""
        return self._placed(tree, None)

    def on_shares(self, function: Callable[..., T], *axes: int | None) -> Callable[..., T]:
        """`function` run by each device on its share, with the results joined along axis 0.

        `axes` has the axis along which each argument is shared out, or `None`.
        """
        if self.mesh is None:
            return function
        specs, context = tuple(map(self._spec, axes)), _explicit_context()
        mesh = self.mesh if context is None else context
        if mesh.shape_tuple != self.mesh.shape_tuple:
            raise ValueError(f"under jax.set_mesh, mesh must be that mesh, {mesh}; got {self.mesh}")
        shared = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=self._spec(0), check_vma=False
        )
        if context is None:
            return shared
        # Types would tell of the shares, so they are made for the work and joined after it.
        return lambda *args: reshard(shared(*map(reshard, args, specs)), PartitionSpec())

    def each(self, function: Callable[..., T], *axes: int | None) -> Callable[..., T]:
        """`jax.vmap(function, axes)`, with no communication."""
        return self.on_shares(jax.vmap(function, axes), *axes)

    def take(self, tree: PyTree, indices: Array) -> PyTree:
        """Rows of split arrays. Shares go round a ring, so that no device holds them all."""
        if self.mesh is None:
            return take(tree, indices)
        names, ring = self.mesh.axis_names, [(i, (i + 1) % self.count) for i in range(self.count)]

        def collect(share: PyTree, wanted: Array) -> PyTree:
            owner, place = jnp.divmod(wanted, len(wanted))

            def turn(passed: Array, now: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
                held = lax.ppermute(now[0], names, ring)
                here = owner == (lax.axis_index(names) - passed) % self.count
                found = jax.tree.map(
                    lambda new, old: jax.vmap(lax.select)(here, new, old), take(held, place), now[1]
                )
                return held, found

            start = share, take(share, place)
            return lax.fori_loop(1, self.count, turn, start)[1]

        return self.on_shares(collect, 0, 0)(tree, indices)

    def _spec(self, axis: int | None) -> PartitionSpec:
        assert self.mesh is not None
        return PartitionSpec(*(() if axis is None else (*[None] * axis, self.mesh.axis_names)))

    def _placed(self, tree: T, axis: int | None) -> T:
        if self.mesh is None or _explicit_context() is not None:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(self.mesh, self._spec(axis)))


def _explicit_context() -> Any:
    """The mesh of a caller's `jax.set_mesh`, if it has explicit axes."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if mesh.explicit_axes else None
