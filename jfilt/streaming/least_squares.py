"""Streaming least squares."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, as_data, float_type, shapes, single
from jfilt.core.arguments.options import Scalar, as_nonnegative, as_size
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.compiled import compiled
from jfilt.core.running.parts import step_through
from jfilt.core.running.prediction import Estimate, Smoothed
from jfilt.core.states.state import state_class
from jfilt.core.states.status import Status, status_if
from jfilt.kernels import tridiagonal
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI
from jfilt.kernels.linalg import diagonal, nonzero, safe_sqrt
from jfilt.kernels.loops import Count, scan_rows
from jfilt.kernels.reductions import all_of, total
from jfilt.kernels.rows import appended, between
from jfilt.kernels.total import Total
from jfilt.kernels.tridiagonal import Link
from jfilt.streaming.gaussian.window_state import WindowState


@state_class
class LeastSquaresState(WindowState):
    """`factor` is [R | z]: all terms so far say |R x - z|² about the newest frame."""

    factor: Array
    evidence: Total  # without the integral over the newest frame

    @property
    def last_cov(self) -> Array:
        return _newest_link(self.factor).cov


class _Swept(NamedTuple):
    """One step of the forward sweep: the links of the previous frame and of the new one."""

    previous: Link
    newest: Link
    factor: Array
    log_density: Array
    log_volume: Array
    determined: Array
    finite: Array


@method
def streaming_least_squares(*, lag: int, ridge: Scalar = 0.0) -> Algorithm:
    """Minimise Σ |B x_prev + A x - y|² + ridge |x|² over frames x, as their terms arrive.

    The forward sweep is exact, and the backward sweep stops after `lag` frames. So every frame
    in the window is its least-squares value given all data so far, and errors do not build up.
    See Hamam and Romberg, "Streaming Solutions for Time-Varying Optimization Problems".

    Error bars and evidence read each row as having unit noise, and the ridge as a prior. A frame
    that the data so far leave open sets `Status.UNDETERMINED`. It takes one of its least-squares
    values, its open entries have infinite variances, and later data may still settle it.

    Args:
        lag: How many past frames are still revised.
        ridge: Its weight, on every frame. Like the rows' squares, it is not halved.

    Returns:
        An algorithm with `init(A0, y0)`, where A0 sets the precision. A datum is `(B, A, y)` with
        shapes (m, n), (m, n) and (m,). Pad y with NaN where a frame has fewer than m rows.

    >>> import jfilt
    >>> algo = jfilt.streaming_least_squares(lag=1)
    >>> state = algo.step(algo.init([[1]], [0]), ([[-1], [0]], [[1], [1]], [0, 3]))
    >>> print(*(f"{x:.1f}" for x in state.window[:, 0]))
    1.0 2.0
    """
    lag, ridge = as_size(lag, "lag", minimum=0), as_nonnegative(ridge, "ridge")

    @compiled
    def start(a: Array, y: Array) -> LeastSquaresState:
        size = a.shape[1]
        before = jnp.eye(size, size + 1, dtype=a.dtype)  # a frame that nothing depends on
        swept = _sweep(before, jnp.zeros_like(a), a, y, ridge)
        status = _status(swept)
        evidence = Total.zero(a.dtype).add(swept.log_density - size * LOG_ROOT_TWO_PI)
        return LeastSquaresState.opening(
            jnp.nan_to_num(swept.newest.offset),
            tridiagonal.plain_cov(swept.newest.cov),
            lag,
            factor=swept.factor,
            evidence=evidence,
            log_evidence=evidence.value + swept.log_volume,
        ).flag(status, jnp.int32(-1))

    def init(A0: Any, y0: Any) -> LeastSquaresState:
        a, y = as_data(A0, "A0"), as_data(y0, "y0")
        if jnp.ndim(a) != 2 or not a.shape[1] or jnp.shape(y) != a.shape[:1]:
            raise ValueError(f"A0 and y0 must have shapes (m, n) and (m,), got {shapes((a, y))}")
        dtype = float_type(A0)
        return start(jnp.asarray(a, dtype), jnp.asarray(y, dtype))

    def advance(state: LeastSquaresState, datum: PyTree) -> tuple[LeastSquaresState, Link]:
        """The next state, and the link of the frame before."""
        swept = _sweep(state.factor, *_checked(single(datum), state.factor), ridge)
        links = between(appended(state.links, swept.previous), 1)
        evidence = state.evidence.add(swept.log_density)
        moved = state.slid(
            tridiagonal.substitute(links, swept.newest.offset),
            links,
            tridiagonal.plain_cov(swept.newest.cov),
            factor=swept.factor,
            evidence=evidence,
            log_evidence=evidence.value + swept.log_volume,
        )
        link = select(swept.finite, swept.previous, Link.same(swept.newest.offset))
        return select(swept.finite, moved, state).tally(_status(swept)[None]), link

    def step(state: LeastSquaresState, datum: PyTree) -> LeastSquaresState:
        return advance(state, datum)[0]

    def sweep(state: LeastSquaresState, rows: PyTree, size: int | None, count: Count) -> Any:
        if size is not None:
            return step_through(step, state, rows, size, count)
        small = len(state.factor) <= tridiagonal.SMALL
        return scan_rows(lambda *now: (step(*now), None), state, rows, count, small=small)[0]

    def smoother(state: LeastSquaresState, data: PyTree, cov: bool = False) -> tuple[Any, Any]:
        last, links = lax.scan(advance, state, data)
        variances = tridiagonal.variances(links, last.last_cov)
        # A frame that was open only for a while is no failure here.
        passing = status_if(all_finite(variances), Status.UNDETERMINED)
        last = last.replace(status=last.status & ~passing)
        found = Estimate(tridiagonal.substitute(links, last.estimate), safe_sqrt(variances))
        if not cov:
            return last, found
        both = tridiagonal.covariances(links, last.last_cov, jnp.isinf(variances))
        return last, Smoothed(*found, *both)

    return assemble(LeastSquaresState, init, step, sweep, smoother, sweep_has_derivatives=True)


def _sweep(factor: Array, b: Array, a: Array, y: Array, ridge: Scalar) -> _Swept:
    """Triangularise the rows on (x_prev, x): what is known of x_prev, the datum, the ridge."""
    size, observed, weight = len(factor), ~jnp.isnan(y), jnp.asarray(ridge, factor.dtype)
    old, new, zeros = slice(size), slice(size, 2 * size), jnp.zeros((size, size), factor.dtype)
    known = jnp.hstack([factor[:, :-1], zeros, factor[:, -1:]])
    datum = jnp.where(observed[:, None], jnp.column_stack([b, a, y]), 0)
    prior = safe_sqrt(weight) * jnp.eye(size, 2 * size + 1, size, dtype=factor.dtype)
    rows = jnp.vstack([known, datum, prior])
    upper, determined, left_over = tridiagonal.eliminate_rows(rows[:, :-1], rows[:, -1])
    volumes = LOG_ROOT_TWO_PI - jnp.log(jnp.where(determined, diagonal(upper[:, :-1]), 1))
    constants = jnp.where(weight > 0, size * (jnp.log(nonzero(weight)) / 2 - LOG_ROOT_TWO_PI), 0)
    constants -= total(observed.astype(factor.dtype)) * LOG_ROOT_TWO_PI
    log_density = constants - left_over / 2 + total(volumes[old])
    links = (
        tridiagonal.link_from_rows(
            upper[old, old], upper[old, new], upper[old, -1], ~all_of(determined)
        ),
        _newest_link(upper[new, size:]),
    )
    variances = jnp.where(determined, jnp.concatenate([diagonal(link.cov) for link in links]), 0)
    finite = all_finite((upper, log_density, variances, [link[:2] for link in links]))
    return _Swept(
        *links, upper[new, size:], log_density, total(volumes[new]), all_of(determined), finite
    )


def _newest_link(factor: Array) -> Link:
    upper = factor[:, :-1]
    return tridiagonal.link_from_rows(
        upper, jnp.zeros_like(upper), factor[:, -1], ~all_of(diagonal(upper) != 0)
    )


def _status(swept: _Swept) -> Array:
    open_ = swept.finite & ~swept.determined
    return status_if(~swept.finite, Status.NONFINITE) | status_if(open_, Status.UNDETERMINED)


def _checked(datum: PyTree, factor: Array) -> tuple[Array, Array, Array]:
    size = len(factor)
    arrays = (
        isinstance(datum, tuple) and len(datum) == 3 and all(isinstance(a, Array) for a in datum)
    )
    if (
        not arrays
        or datum[2].ndim != 1
        or {datum[0].shape, datum[1].shape} != {(len(datum[2]), size)}
    ):
        expected = f"(B, A, y) with shapes (m, {size}), (m, {size}) and (m,)"
        raise ValueError(f"a datum must be {expected}, got {shapes(datum)}")
    b, a, y = (part.astype(factor.dtype) for part in datum)
    return b, a, y
