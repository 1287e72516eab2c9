"""The Kalman filter and smoother, parallel in time."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, count_rows, split_datum
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.parts import Request, TwoPasses
from jfilt.core.states.belief import GaussianState
from jfilt.core.states.state import flatten
from jfilt.filters.gaussian.link import Link
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.filters.gaussian.smoother import Frame, backward_passes
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import small_apply, small_matmul
from jfilt.kernels.parallel_scan import Belief, prefixes, scan_in_parallel
from jfilt.kernels.rows import row_at, row_shapes
from jfilt.kernels.spans import Span
from jfilt.kernels.total import Total


def check_parallel(recursion: Recursion) -> None:
    model = recursion.model
    refused = {
        "a gate": recursion.gate is not None,
        "an infinite initial_cov": model.diffuse is not None,
        "a model with a residual, which is not linear": model.model.residual is not None,
    }
    for name, is_given in refused.items():
        if is_given:
            raise ValueError(f"parallel=True cannot take {name}. Use parallel=False.")
    with contextlib.suppress(TypeError, AttributeError, IndexError):  # it needs inputs
        _check_linear(model, None, inspect.isfunction)


def _check_linear(model: FlatModel, u: PyTree, wanted: Callable[[Any], bool] = callable) -> None:
    for name, function in (("transition", model.move), ("observation", model.expect)):
        if wanted(getattr(model.model, name)) and not _is_affine(function, flatten(model.mean), u):
            raise ValueError(
                f"parallel=True needs a linear model, but its {name} is nonlinear in the state. "
                "Use parallel=False."
            )


def _is_affine(function: Callable[[Array, PyTree], Array], point: Array, u: PyTree) -> bool:
    """Whether its slopes can be worked out without the point, which is what `vmap` tracks."""

    def slope(point: Array, change: Array, u: PyTree) -> Array:
        return jax.jvp(lambda x: function(x, u), (point,), (change,))[1]

    try:
        jax.eval_shape(jax.vmap(slope, (0, None, None), None), point[None], point, u)
    except ValueError as error:
        return "out_axes" not in str(error)  # any other error is for the step to report
    return True


def forward_scan(recursion: Recursion, body: Any, state: GaussianState, rows: PyTree) -> Any:
    """As `Parts.in_parallel`."""
    length, model = count_rows(rows, "data"), recursion.model
    jax.eval_shape(body, state, row_shapes(rows))  # which has the better messages for bad data
    _check_linear(model, split_datum(row_at(rows, jnp.int32(0)), model.dtype)[0])
    counts = jax.vmap(lambda met: state.counted(met).count)(jnp.arange(length, dtype=np.int32))
    blank = state.replace(evidence=Total.zero(model.dtype), status=0 * state.status)

    def step(belief: Belief, row: tuple[PyTree, Array]) -> Any:
        after, result = body(blank.holding(Gaussian(*belief)).replace(count=row[1]), row[0])[:2]
        return Belief(*after.belief), (after.log_evidence, (after, result))

    propose = functools.partial(_filtered, recursion)
    terms, (each, results) = scan_in_parallel(
        step, Belief(*state.belief), (rows, counts), propose, is_root=True
    )
    first_failure = counts[jnp.argmax(each.status != 0)]
    flagged = jax.vmap(state.flag, (0, None))(prefixes(jnp.bitwise_or, each.status), first_failure)
    evidence = jax.vmap(state.evidence.add)(jnp.cumsum(terms))
    states = each.replace(evidence=evidence, status=flagged.status, failed_at=flagged.failed_at)
    return states, results


def _filtered(recursion: Recursion, first: Belief, chunks: Any) -> Belief:
    """The belief after each chunk, from the spans of all up to it."""
    zero = Gaussian(*jax.tree.map(jnp.zeros_like, first))

    def step(span: Span, row: tuple[PyTree, Array]) -> tuple[Span, None]:
        u, y = split_datum(row[0], recursion.model.dtype)
        forecast = recursion.forecast(zero, u, row[1])
        reading = recursion.reading(forecast, y, u)
        after = span.stepped(forecast.move, forecast.mean, reading.view, y.ravel() - reading.mean)
        return select(reading.sound & all_finite(after), after, span), None

    def span_of(start: Span, chunk: Any) -> Span:
        return lax.scan(step, start, chunk)[0]

    # The first chunk begins with the belief, and each of the others with any state at all.
    anything = Span.of(jnp.eye(len(zero.mean), dtype=zero.mean.dtype), *zero)
    is_first = np.arange(count_rows(chunks, "data")) == 0
    starts = jax.vmap(select, (0, None, None))(is_first, Span.of(zero.root, *first), anything)
    spans = prefixes(Span.then, jax.vmap(span_of)(starts, chunks))
    return Belief(spans.affine[..., -1], spans.root)


def parallel_passes(recursion: Recursion, request: Request) -> TwoPasses:
    """Paths are drawn one frame after another, as each takes its key from the next."""
    passes = backward_passes(recursion, request)
    back = functools.partial(_backward_scan, recursion, passes.backward)
    return passes if request.num_paths else passes._replace(in_parallel=back)


def _backward_scan(recursion: Recursion, body: Any, last: Any, rows: tuple[Frame, PyTree]) -> Any:
    def step(later: Belief, row: tuple[Frame, PyTree]) -> Any:
        now, result, _ = body((*later, None), row)
        return Belief(*now[:2]), (jnp.zeros((), later.mean.dtype), result)

    flipped = functools.partial(jax.tree.map, lambda leaf: leaf[::-1])
    propose = functools.partial(_smoothed, recursion)
    return flipped(scan_in_parallel(step, Belief(*last[:2]), flipped(rows), propose, False)[1])


def _smoothed(recursion: Recursion, last: Belief, chunks: Any) -> Belief:
    """Each frame is a gain times the next, plus Gaussian noise, and such maps compose."""
    identity = jnp.eye(len(last.mean), dtype=last.mean.dtype)
    same = identity, jax.tree.map(jnp.zeros_like, last)

    def step(so_far: tuple[Array, Belief], row: tuple[Frame, PyTree]) -> Any:
        frame, u = row[0], split_datum(row[1], recursion.model.dtype)[0]
        forecast = recursion.forecast(frame.belief, u, frame.met)
        link = Link.of(recursion, forecast, None)
        noise = Belief(frame.belief.mean - small_apply(link.gain, forecast.mean), link.cov)
        return select(frame.taken, _composed(so_far, (link.gain, noise)), so_far), None

    maps = prefixes(_composed, jax.vmap(lambda chunk: lax.scan(step, same, chunk)[0])(chunks))
    return jax.vmap(_composed, (None, 0))((identity, last), maps)[1]


def _composed(first: tuple[Array, Belief], second: tuple[Array, Belief]) -> tuple[Array, Belief]:
    (gain, noise), (mean, cov) = second, first[1]
    cov = small_matmul(small_matmul(gain, cov), gain.T) + noise.spread
    return small_matmul(gain, first[0]), Belief(small_apply(gain, mean) + noise.mean, cov)
