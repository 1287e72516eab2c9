"""Loops over rows, whose number may be traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.control import when
from jfilt.kernels.derivatives import shortcut
from jfilt.kernels.one_kernel import as_one_kernel
from jfilt.kernels.rows import room_for, row_at, row_shapes, with_row

C = TypeVar("C")
Count = Array | int  # a Python number allows reverse derivatives; an array, any number of rows
Repeat = Callable[[int, Callable[[Any], Array], Callable[[Any], Any], Any], Any]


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
