"""Newton's method for a negative log-likelihood, from its values alone.

Differences are taken over a fixed share of a standard error, so that units play no part. The
cost is called from one place only, and so compiles once; its derivatives would take far longer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.control import select
from jfilt.kernels.linalg import epsilon, matmul, nonzero

_LENGTHS = (1.0, 2.5, 8.0, 50.0, 0.4, 0.1)  # of a step, all of which are tried
_PROBES = (-0.02, -0.01, 0.01, 0.02)  # so near that their fourth difference is rounding alone
_MOST_TURNS, _MOST_FAILURES = 400, 3


class Quadratic(NamedTuple):
    """The cost about a point.

    Attributes:
        step: To its minimum, if curvatures are taken by their size.
        distance: The square of that, in standard errors.
        root: Of the inverse curvature, within the directions where that is positive.
        open_axes: Columns that span the other directions.
    """

    step: Array
    distance: Array
    root: Array
    open_axes: Array


class Search(NamedTuple):
    """`widths` are those of the differences, and `noise` is the cost's rounding error."""

    point: Array
    value: Array
    widths: Array
    noise: Array
    quadratic: Quadratic
    is_stepping: Array
    failures: Array
    turns: Array
    done: Array
    converged: Array


def minimize(cost: Callable[[Array], Array], start: Array, widest: Array, terms: int) -> Search:
    """`cost` sums so many terms, and is infinite where it fails. `widest` bounds the widths."""
    offsets = _stencil(len(start)).astype(start.dtype)
    lengths = np.resize(_LENGTHS, len(offsets)).astype(start.dtype)[:, None]
    widths = jnp.minimum(nonzero(jnp.abs(start)) / 100, widest)
    widest = jnp.minimum(widest, widths / epsilon(start))

    def turn(now: Search) -> Search:
        """Either try a step, or take the differences that give the next."""
        moves = lengths * now.quadratic.step[None, :], offsets * now.widths[None, :]
        points = now.point[None, :] + jnp.where(now.is_stepping, *moves)
        count = jnp.where(now.is_stepping, len(_LENGTHS), len(offsets))
        values = jnp.full(len(points), jnp.inf, start.dtype)
        values = lax.fori_loop(
            0, count, lambda i, values: values.at[i].set(cost(points[i])), values
        )
        new = select(
            now.is_stepping, _stepped(now, points, values), _examined(now, values, widest, terms)
        )
        return new._replace(turns=now.turns + 1)

    zero, no, square = jnp.zeros((), start.dtype), jnp.array(False), jnp.diag(0 * start)
    nothing = Quadratic(0 * start, zero + jnp.inf, square, square)
    first = Search(start, zero, widths, zero, nothing, no, jnp.int32(0), jnp.int32(0), no, no)
    return lax.while_loop(lambda now: ~now.done & (now.turns < _MOST_TURNS), turn, first)


def _stencil(size: int) -> np.ndarray:
    """The centre, the probes, and then forwards and backwards each axis and pair of axes."""
    axes, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    forwards = np.vstack([axes, axes[rows] + axes[columns]])
    return np.vstack([np.zeros(size), np.outer(_PROBES, np.ones(size)), forwards, -forwards])


def _stepped(now: Search, points: Array, values: Array) -> Search:
    best = jnp.argmin(values)
    moved = now._replace(point=points[best], value=values[best], is_stepping=jnp.array(False))
    stuck = now.failures + 1 >= _MOST_FAILURES
    failed = now._replace(
        quadratic=now.quadratic._replace(step=now.quadratic.step / 100),
        failures=now.failures + 1,
        done=stuck,
        converged=stuck & (now.quadratic.distance < 0.01),
    )
    return select(values[best] < now.value, moved, failed)


def _examined(now: Search, values: Array, widest: Array, terms: int) -> Search:
    value, size, eps = values[0], len(now.point), epsilon(values)
    probes, (above, below) = values[1:5] - value, jnp.split(values[5:] - value, 2)
    seen = jnp.abs(probes[0] + probes[3] - 4 * (probes[1] + probes[2])) / 8
    noise = jnp.maximum(2 * eps * (jnp.abs(value) + terms), jnp.nan_to_num(seen, posinf=0))
    noise = jnp.maximum(noise, now.noise / 4)
    share = jnp.minimum((10 * noise) ** 0.25, jnp.maximum(0.5, (100 * noise) ** 0.5))
    bends = above + below
    is_finite = jnp.all(jnp.isfinite(bends))
    growth = jnp.clip(share / jnp.sqrt(jnp.abs(bends[:size])), 0.01, 30)
    growth = jnp.where(is_finite, growth, 0.1)
    widths = jnp.minimum(now.widths * growth, widest)
    suits = is_finite & jnp.all((widths < 4 * now.widths) & (widths > now.widths / 4))
    slopes, bends = (jnp.where(is_finite, a, 0) for a in ((above - below)[:size] / 2, bends))
    quadratic = _quadratic(slopes, bends, now.widths, 4 * noise)
    # Far from the minimum, rough differences will do.
    arrived = suits & (quadratic.distance < 30 * noise) & (noise < 0.02)
    is_stepping = suits | (
        is_finite & jnp.isfinite(quadratic.distance) & (quadratic.distance > 100)
    )
    return now._replace(
        point=now.point + jnp.where(arrived, quadratic.step, 0),
        value=value - jnp.where(arrived, quadratic.distance / 2, 0),
        widths=widths,
        noise=noise,
        quadratic=quadratic,
        is_stepping=is_stepping & ~jnp.any(widths < now.widths / 30),
        failures=jnp.int32(0),
        done=arrived | ~jnp.isfinite(value),
        converged=arrived,
    )


def _quadratic(slopes: Array, bends: Array, widths: Array, floor: Array) -> Quadratic:
    """From differences. Curvatures below `floor` are rounding."""
    size = len(slopes)
    rows, columns = np.triu_indices(size, 1)
    mixed = (bends[size:] - bends[rows] - bends[columns]) / 2
    half = jnp.diag(bends[:size] / 2).at[rows, columns].set(mixed)
    curvatures, axes = jnp.linalg.eigh(half + half.T)
    pull, sizes = matmul(slopes, axes), jnp.maximum(jnp.abs(curvatures), floor)
    pull = jnp.where((sizes > floor) | (jnp.abs(pull) > floor), pull, 0)
    # On a ridge the slope may be nothing, so go at least a standard error down its side.
    least = jnp.where(curvatures < -floor, jnp.sqrt(sizes), 0)
    pull = jnp.where(pull < 0, -1, 1) * jnp.maximum(jnp.abs(pull), least)
    axes, known = widths[:, None] * axes, (curvatures > floor)[None, :]
    is_part = jnp.abs(axes) > 0.01 * widths[:, None]
    return Quadratic(
        -matmul(axes, pull / sizes),
        jnp.sum(pull**2 / sizes),
        jnp.where(known, axes / jnp.sqrt(sizes)[None, :], 0),
        jnp.where(~known & is_part, axes, 0),
    )
