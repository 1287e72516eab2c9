"""Compile a small loop for a CPU as one kernel, and take the members of a `vmap` in turn."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import subjaxprs

from jfilt.kernels.derivatives import opened, with_derivatives_of

C = TypeVar("C")

# JAX 0.12 makes one kernel of a small loop by itself. JAX 0.10 does when given an attribute that
# is not documented, so it gets that only for the library's own plain arithmetic.
_NEEDS_ATTRIBUTE = jaxlib.version.__version__ == "0.10.2"
_LARGEST_REDUCTION = 1000  # XLA hands larger ones to a library, which such a kernel cannot call
_NOT_IN_ONE_KERNEL = ("dot_general", "scatter", "sort", "cholesky", "qr", "triangular_solve", "lu")


def cpu_options(is_scalar: bool) -> dict[str, bool] | None:
    """For an outermost `jit`. On JAX 0.10.2, a loop of small operations is faster in their order.

    Its older code generator takes 60% of the time, and loses only where vectors are long.
    """
    options = {"xla_cpu_enable_concurrency_optimized_scheduler": False}
    options |= {"xla_cpu_use_fusion_emitters": False} if is_scalar else {}
    return options if _NEEDS_ATTRIBUTE else None


def as_one_kernel(loop: Callable[[], C], transformable: bool = True) -> C:
    """`loop()`, compiled for a CPU with no launch of a kernel for each of its operations.

    Under `vmap` a CPU takes the members in turn, which is several times faster than in step.
    """
    plain, values, structure = opened(loop)
    fits = _NEEDS_ATTRIBUTE and all(map(_fits_one_kernel, _equations(plain.args[0])))

    def fused(*constants: Array) -> list[Array]:
        if not fits:
            return plain(*constants)
        # XLA would move a known argument into the kernel, and leave its place unused.
        results, (first, *rest) = jax.jit(reading_all)(*lax.optimization_barrier(constants))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((results, first, rest))[0]

    def reading_all(*constants: Array) -> tuple[list[Array], list[Array]]:
        """XLA aborts on an argument that such a kernel does not use, so each is read."""
        return plain(*constants), [a.ravel()[:1].astype(np.int8) for a in constants]

    def by_platform(*constants: Array) -> list[Array]:
        on_cpu = in_turn(fused) if transformable else fused
        return lax.platform_dependent(*constants, cpu=on_cpu, default=plain)

    whole = with_derivatives_of(plain, by_platform) if transformable else by_platform
    return structure.unflatten(whole(*values))


def members_in_turn(job: Callable[[], C]) -> C:
    """`job()`. Under `vmap` a CPU takes the members in turn, so that none waits for another."""
    plain, values, structure = opened(job)
    return structure.unflatten(lax.platform_dependent(*values, cpu=in_turn(plain), default=plain))


def in_turn(function: Callable[..., C]) -> Callable[..., C]:
    """`function`, which `vmap` turns into a loop."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(_size: int, batched: list[bool], *args: Array) -> tuple[C, Any]:
        def one(parts: list[Any]) -> C:
            return mapped(*(a if p is None else p for a, p in zip(args, parts, strict=True)))

        results = lax.map(one, [a if b else None for a, b in zip(args, batched, strict=True)])
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def _equations(jaxpr: Any) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _fits_one_kernel(eqn: Any) -> bool:
    name = eqn.primitive.name
    is_large = name.startswith("reduce") and eqn.invars[0].aval.size > _LARGEST_REDUCTION
    return not (is_large or name.startswith(_NOT_IN_ONE_KERNEL))
