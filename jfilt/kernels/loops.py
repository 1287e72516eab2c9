"""Loops over rows: for a number of them that may be traced, and as one kernel if they are small."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import subjaxprs

from jfilt.kernels.control import when
from jfilt.kernels.derivatives import opened, shortcut, with_derivatives_of

C = TypeVar("C")
Count = Array | int  # a Python number allows reverse derivatives; an array, any number of rows
Repeat = Callable[[int, Callable[[Any], Array], Callable[[Any], Any], Any], Any]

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


def row_shapes(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


def row_at(rows: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False),
        rows,
    )


def with_row(rows: Any, index: Array, row: Any) -> Any:
    def write(leaf: Array, entry: Array) -> Array:
        entry = jnp.asarray(entry, leaf.dtype)
        return lax.dynamic_update_index_in_dim(leaf, entry, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, rows, row)


def room_for(count: int, row: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def scan_rows(
    body: Callable[[C, Any], tuple[C, Any]],
    carry: C,
    rows: Any,
    count: Count,
    *,
    reverse: bool = False,
    small: bool = False,
) -> tuple[C, Any]:
    """`lax.scan` over the first `count` rows. Results for the others are zeros.

    `small` says that the body is a little plain arithmetic, with none of a user's code.
    """
    if isinstance(count, int):
        # Going back, it is quicker to take a small step again than to store all its parts.
        body = jax.checkpoint(body, prevent_cse=False) if small else body
        whole = functools.partial(lax.scan, body, carry, rows, count, reverse)
        return as_one_kernel(whole) if small else whole()
    once = jax.jit(body, inline=True)  # so that it is traced once
    result = once.eval_shape(carry, row_shapes(rows))[1]

    def turn(index: Array, now: tuple[C, Any]) -> tuple[C, Any]:
        index = count - 1 - index if reverse else index
        carry, result = once(now[0], row_at(rows, index))
        return carry, with_row(now[1], index, result)

    def loop() -> tuple[C, Any]:
        results = room_for(len(jax.tree.leaves(rows)[0]), result)
        return lax.fori_loop(np.int32(0), count, turn, (carry, results))

    return as_one_kernel(loop, transformable=False) if small else loop()


def scan_recalling(
    body: Callable[..., tuple[C, Any, Any]],
    carry: C,
    rows: Any,
    count: Count,
    reverse: bool = False,
) -> tuple[C, Any]:
    """`scan_rows` for a `body(carry, row, memo=None)` that also returns a memo for the next row."""

    def with_memo(now: tuple[C, Any], row: Any) -> tuple[tuple[C, Any], Any]:
        carry, result, memo = body(now[0], row, now[1])
        return (carry, memo), result

    def fast() -> tuple[C, Any]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(body, carry, row_shapes(rows))[2])
        (end, _), results = scan_rows(with_memo, (carry, blank), rows, count, reverse=reverse)
        return end, results

    def plain() -> tuple[C, Any]:
        return scan_rows(lambda *args: body(*args)[:2], carry, rows, count, reverse=reverse)

    return unless_differentiated(fast, plain, count)


def unless_differentiated(fast: Callable[[], C], plain: Callable[[], C], count: Count) -> C:
    """`fast()`, with the derivatives of `plain()` where the count allows any."""
    return shortcut(fast, plain) if isinstance(count, int) else fast()


def with_repeats(job: Callable[[Repeat], C]) -> C:
    """`job(repeat)`, where `repeat(most, goes_on, body, start)` is a loop with derivatives."""

    def while_needed(most: int, goes_on: Any, body: Any, start: Any) -> Any:
        return lax.while_loop(
            lambda now: (now[0] < most) & goes_on(now[1]),
            lambda now: (now[0] + 1, body(now[1])),
            (jnp.int32(0), start),
        )[1]

    def to_the_end(most: int, goes_on: Any, body: Any, start: Any) -> Any:
        return lax.scan(lambda now, _: (when(goes_on(now), body, now), None), start, length=most)[0]

    return shortcut(lambda: job(while_needed), lambda: job(to_the_end))


def hurry(
    hasty: Callable[[C, Any, Array], tuple[C, Array]],
    step: Callable[[C, Any], C],
    keep: Callable[[C], Any],
    state: C,
    rows: Any,
    count: Count,
    unroll: int,
) -> tuple[C, Any]:
    """Take `count` rows by `hasty`, and those that it refuses by `step`; `keep` each new state."""

    def quickly(now: Any) -> Any:
        index, state, kept, _ = now
        for _ in range(unroll):  # a row that is refused once is refused again
            state, taken = hasty(state, row_at(rows, index), index < count)
            index += taken.astype(np.int32)
            kept = with_row(kept, index - 1, keep(state))
        return index, state, kept, taken

    def carefully(now: Any) -> Any:
        index, state, kept, _ = now
        state = step(state, row_at(rows, index))
        now = index + 1, state, with_row(kept, index, keep(state)), jnp.array(True)
        return lax.while_loop(lambda now: now[3], quickly, now)

    kept = room_for(len(jax.tree.leaves(rows)[0]), jax.eval_shape(keep, state))
    start = jnp.int32(0), state, kept, jnp.array(True)
    return lax.while_loop(lambda now: now[0] < count, carefully, start)[1:3]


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
