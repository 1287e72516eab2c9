"""Take rows into the block, fold it each time it fills, and report once at the end."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.status import Status, status_if
from jfilt.fitting.summary.cost import Cost, row_sums
from jfilt.fitting.summary.fold import fold
from jfilt.fitting.summary.report import report
from jfilt.fitting.summary.residuals import Model
from jfilt.fitting.summary.search import Found, leash_for, search
from jfilt.fitting.summary.state import PASSING, Block, OnlineFitState, with_gaps_as
from jfilt.kernels.control import anywhere, select_rows
from jfilt.kernels.implicit import constant

T = TypeVar("T")


class _Progress(NamedTuple):
    state: OnlineFitState
    found: Found
    taken: Array
    finished: Array


def sweep(
    model: Model,
    forgetting: Array,
    state: OnlineFitState,
    rows: tuple[PyTree, Array],
    count: Array | int,
) -> OnlineFitState:
    """The state after the first `count` of the rows, whose y are vectors.

    Blocks end at fixed places in the stream, and the report depends on nothing but the summary
    and the block, so it does not matter how the stream is cut.
    """
    size, box = len(state.block.y), model.box

    def one_round(now: _Progress) -> _Progress:
        more = jnp.minimum(size - now.state.block.filled, count - now.taken)
        state = _filled(model, now.state, rows, now.taken, more)
        cost, full = Cost.of(model, state, forgetting), state.block.filled == size
        leash = constant(lambda: leash_for(cost))
        found = constant(lambda: search(cost, leash, box, ~full))

        def folded(state: OnlineFitState) -> OnlineFitState:
            summary = fold(cost, found.point, found.root, leash, box)
            return state.replace(
                summary=summary, prior=state.prior._replace(fading=state.prior.fading * cost.fading)
            )

        # Should rows have no point in common at which they are all finite, the block is lost.
        state = _when(full & jnp.isfinite(found.cost), folded, state)
        lost = status_if(full & ~jnp.isfinite(found.cost), Status.NONFINITE)
        block = state.block
        block = Block(block.x, jnp.where(full, jnp.nan, block.y), block.filled % size)
        state = state.flag(lost, state.count - 1).replace(block=block)
        return _Progress(state, found, now.taken + more, ~full)

    state = with_gaps_as(state, jnp.nan).replace(status=state.status & ~PASSING)
    # A loop of fixed length, which skips the rounds that it does not need, has derivatives.
    end, _ = lax.scan(
        lambda now, _: (_when(~now.finished, one_round, now), None),
        _Progress(state, Found.nothing(state.summary.point), jnp.int32(0), jnp.array(False)),
        length=(len(rows[1]) - 1) // size + 2,
    )
    cost = Cost.of(model, end.state, forgetting)
    return with_gaps_as(report(end.state, cost, lax.stop_gradient(end.found), box), jnp.inf)


def _when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`control.when`, but with nothing to compile for each array outside `vmap`."""

    def each() -> T:
        return lax.cond(condition, change, lambda same: same, value)

    return lax.cond(anywhere(condition), each, lambda: value)


def _filled(
    model: Model, state: OnlineFitState, rows: tuple[PyTree, Array], start: Array, count: Array
) -> OnlineFitState:
    """The state with `count` more rows in its block, from `start` on."""
    block = state.block
    places = jnp.arange(len(block.y), dtype=jnp.int32) - block.filled
    new = (places >= 0) & (places < count)
    xs, ys = jax.tree.map(lambda leaf: jnp.asarray(leaf).at[start + places].get(mode="clip"), rows)
    points = jnp.stack([state.summary.point, state.prior.mean])
    usable = constant(lambda: lax.map(lambda point: _is_usable(model, point, xs, ys), points))
    broken = new & ~jnp.any(usable, axis=0)
    x, y = select_rows(new, (xs, jnp.where(broken[:, None], jnp.nan, ys)), (block.x, block.y))
    state = state.replace(block=Block(x, y, block.filled + count))
    return state.tally(status_if(broken, Status.NONFINITE), new)


def _is_usable(model: Model, point: Array, xs: PyTree, ys: Array) -> Array:
    """Which rows have a finite cost and slope at the point."""
    eta, slopes = model.tangents(point, xs, len(ys))
    tangents = model.residual_tangents(eta, slopes, ys, eta, jnp.ones(len(ys), ys.dtype))
    sizes = row_sums(tangents.reshape(len(ys), -1) ** 2)
    return jnp.isfinite(sizes) & ~jnp.any(jnp.isinf(ys), axis=1)
