"""The belief after a datum, from a forecast and a reading that are both linear."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.states.belief import Outcome
from jfilt.core.states.status import Status, status_if
from jfilt.core.updates.conditioning import log_volume
from jfilt.filters.gaussian.linearised import Forecast, Reading
from jfilt.kernels import roots
from jfilt.kernels.diffuse import Settled
from jfilt.kernels.gaussian import Gaussian, contradicts
from jfilt.kernels.joint import Conditional
from jfilt.kernels.linalg import diagonal, small_apply
from jfilt.kernels.reductions import all_of, any_of, total


class Update(NamedTuple):
    """`squares` sums the whitened residuals' squares, over so many `degrees` of freedom."""

    outcome: Outcome
    diffuse: Array | None = None
    squares: Any = None
    degrees: Any = None


def updated(
    forecast: Forecast, reading: Reading, y: Array, settled: Settled, guarded: bool = True
) -> Update:
    """Unless `guarded`, nothing is done about exact readings, and a failure leaves NaN."""
    y, observed, found = y.ravel(), ~jnp.isnan(y).ravel(), settled.found
    residual = y - reading.mean
    usable = jnp.isfinite(residual * residual) if guarded else observed
    both, known = small_apply(found.whitening, jnp.where(usable, residual, 0)), found.stds == 0
    whitened = jnp.where(known, 0, both)
    change, root = small_apply(found.gain, whitened), found.root
    if reading.lift is not None:
        change, root = small_apply(reading.lift, change), roots.transformed(root, reading.lift)
    mean, status = forecast.mean + change, jnp.int32(0)
    if guarded:
        mean, sizes = _exactly(
            forecast.mean, change, reading, found, jnp.where(usable, y, 0), usable
        )
        disagrees = known & contradicts(both, small_apply(jnp.abs(found.whitening), sizes))
        status = status_if(any_of(disagrees), Status.CONTRADICTION)
        status |= status_if(~(reading.sound & all_of(usable | ~observed)), Status.NONFINITE)
    squares = total(jnp.where(settled.spent, 0, whitened) ** 2)
    outcome = Outcome(Gaussian(mean, root), -squares / 2 - log_volume(found.stds), status[None])
    degrees = total((~known & ~jnp.asarray(settled.spent)).astype(jnp.int32))
    return Update(outcome, settled.diffuse, squares, degrees)


def _exactly(
    prior: Array, change: Array, reading: Reading, found: Conditional, y: Array, usable: Array
) -> tuple[Array, Array]:
    """The new mean, and the sizes of the numbers behind each residual.

    A reading without noise is met to the rounding of the new mean, however large the old one.
    """
    mean, (slopes, noise, blur) = prior + change, reading.view
    assert slopes is not None
    assert noise is not None
    if reading.lift is not None:
        assert blur is not None
        return mean, jnp.where(usable, jnp.abs(y) + jnp.abs(reading.mean) + blur, 0)
    slopes = jnp.where(usable[:, None], slopes, 0)
    left = y - (reading.mean - small_apply(slopes, prior)) - small_apply(slopes, mean)
    left = small_apply(found.whitening, jnp.where(usable & (diagonal(noise.cov) == 0), left, 0))
    sizes = jnp.abs(y) + small_apply(jnp.abs(slopes), jnp.abs(prior) + jnp.abs(change))
    return mean + lax.stop_gradient(small_apply(found.gain, left)), sizes
