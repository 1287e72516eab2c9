"""Find the cost's minimum, and a working point near it that early rows cannot lead astray.

Rows that leave a parameter open can send the minimum anywhere, and anchors chosen out there would
be useless later. So the working point is on a leash: a prior about the start with heavy tails,
which is left out of everything that is reported.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.fitting.summary.cost import Cost
from jfilt.kernels import levenberg_marquardt
from jfilt.kernels.control import select, when
from jfilt.kernels.levenberg_marquardt import Local, Region, Visit
from jfilt.kernels.linalg import epsilon, nonzero

_SAMPLED_ROWS = 64
_BENDS = 4.0  # a parameter's scale, in distances over which its slope changes by its own size
_PULL = 6.0  # enough that fitting a spike of noise does not pay
_RUNAWAY = 0.01  # of a parameter's size: a step that is still to go
# First steps. Until the first fold both searches leave from the start, so they take different ways.
_WARY, _BOLD = 0.1, 100.0
_RESTART_EVERY = 16  # blocks
_MOST_STAGES = 60
_ROUGH_TOLERANCE, _ROUGH_EVALUATIONS, _MOST_EVALUATIONS = 1e-2, 40, 1000


class Leash(NamedTuple):
    """A cost that grows as Σ log(1 + z²), where z is the way from `start` in units of `scale`."""

    start: Array
    scale: Array

    def cost(self, point: Array) -> Array:
        return _PULL * jnp.sum(jnp.log(self.length(point) / self.scale))

    def length(self, point: Array) -> Array:
        return jnp.hypot(self.scale, point - self.start)

    def tangents(self, point: Array) -> Array:
        firmness = _PULL**0.5 / self.length(point)
        return jnp.column_stack([jnp.diag(firmness), firmness * (point - self.start)])


class Found(NamedTuple):
    """A point, its cost on the leash, and a root of the curvature there.

    `distance` is the squared way still to go, in standard errors. `pace` is for each parameter
    its size, or infinity unless the next step would change it by much of that.
    """

    point: Array
    cost: Array
    root: Array
    distance: Array
    pace: Array
    used: Array

    @classmethod
    def at(cls, end: Visit, cost: Array, leash: Leash, used: Array) -> "Found":
        size = jnp.maximum(leash.length(end.point), jnp.abs(end.point))
        pace = jnp.where(jnp.abs(end.axes.step(0.0)) > _RUNAWAY * size, size, jnp.inf)
        return cls(end.point, cost, end.local.root, end.axes.distance, pace, used)

    @classmethod
    def nothing(cls, point: Array) -> "Found":
        never = jnp.array(jnp.inf, point.dtype)
        return cls(point, never, jnp.zeros((len(point),) * 2, point.dtype), never, point, never)


def leash_for(cost: Cost) -> Leash:
    """Each parameter's scale is the least that its start, its prior and the model suggest."""
    start, stride = cost.prior.mean, -(-cost.length // _SAMPLED_ROWS)
    xs, ys = jax.tree.map(lambda leaf: leaf[::stride], (cost.xs, cost.ys))

    def largest(values: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0), axis=(0, 1))

    def slopes_at(point: Array) -> tuple[Array, tuple[Array, Array]]:
        eta, slopes = cost.model.raw_tangents(point, xs, len(ys))
        return slopes, (eta, slopes)

    try:
        bends, (eta, slopes) = jax.jacfwd(slopes_at, has_aux=True)(start)
    except TypeError:  # a custom_vjp, such as an ODE solver's
        bends, (eta, slopes) = jax.jacrev(slopes_at, has_aux=True)(start)
    has_link = cost.model.likelihood is not None and not cost.model.likelihood.has_scale
    size = jnp.maximum(largest(eta), 1 if has_link else largest(ys))
    slope, bend = largest(slopes), largest(jnp.diagonal(bends, axis1=2, axis2=3))
    own = jnp.where(start == 0, size / slope, jnp.abs(start))
    hints = jnp.stack([own, _BENDS * slope / bend, 2 * cost.prior.std])
    scale = jnp.min(jnp.where(hints > 0, hints, jnp.inf), axis=0)
    return Leash(start, jnp.where(jnp.isfinite(scale), scale, nonzero(jnp.max(jnp.abs(start)))))


def search(cost: Cost, leash: Leash, box: tuple[Array, Array], to_report: Array) -> Found:
    """The next working point, or else the minimum itself.

    One search begins at the last working point. Now and then a second begins at the start, in
    case the first is in the wrong valley, and a third slips the leash, in case that is too short.
    Under a prior, the last is repeated until it agrees with the variance that it implies.
    """
    blocks, eps = cost.summary.blocks, epsilon(leash.start)
    thorough = to_report | (blocks < _RESTART_EVERY) | (blocks % _RESTART_EVERY == 0)

    def stage(now: tuple[Array, Found, Array]) -> tuple[Array, Found, Array]:
        index, best, used = now
        loose, now_cost = index >= 2, cost._replace(used=used)
        final, held = loose & to_report, (~loose).astype(best.cost.dtype)

        def expand(point: Array) -> Local:
            local = now_cost.local(cost.terms(point), held * leash.tangents(point))
            return local._replace(cost=local.cost + held * leash.cost(point))

        start = jnp.where(index == 1, leash.start, best.point)
        end = levenberg_marquardt.minimize(
            expand,
            start,
            Region(*box, 1 / leash.length(start)),
            jnp.where(final, (1e3 * eps) ** 2, _ROUGH_TOLERANCE),
            jnp.where(final, _MOST_EVALUATIONS, _ROUGH_EVALUATIONS),
            jnp.where(index == 1, jnp.where(blocks == 0, _BOLD, 1), _WARY).astype(start.dtype),
        ).best
        value = end.local.cost + (1 - held) * leash.cost(end.point)
        found = Found.at(end, value, leash, used)
        wins = (final & jnp.isfinite(value)) | _beats(found, best, leash, end.local.rounding)
        goes_on = thorough | (index > 0) | ~(found.distance <= _ROUGH_TOLERANCE) | jnp.isinf(value)
        goes_on &= ~loose
        if cost.shares_with_prior:
            used = when(final, lambda _: now_cost.used_at(end.point), used)
            goes_on |= jnp.abs(used - found.used) > eps**0.5 * cost.used
        return jnp.where(goes_on, index + 1, _MOST_STAGES), select(wins, found, best), used

    first = jnp.int32(0), Found.nothing(cost.summary.point), cost.used
    return lax.while_loop(lambda now: now[0] < _MOST_STAGES, stage, first)[1]


def _beats(rival: Found, best: Found, leash: Leash, rounding: Array) -> Array:
    """A rival must win clearly, as the summary is best near the working point. But of two that
    fit alike, such as mirror images, the one nearer the start is what was meant.
    """
    nearer = leash.cost(rival.point) < leash.cost(best.point) - 1
    return rival.cost < best.cost + jnp.where(nearer, rounding, -1 - rounding)
