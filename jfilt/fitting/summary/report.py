"""Turn the cost's minimum into what users read."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.states.state import unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.fitting.summary import probes
from jfilt.fitting.summary.cost import Cost, Terms
from jfilt.fitting.summary.search import Found
from jfilt.fitting.summary.state import OnlineFitState, least_variance
from jfilt.kernels.curvature import Inverse, invert
from jfilt.kernels.implicit import as_minimum, constant
from jfilt.kernels.linalg import epsilon, matmul, nonzero, triangular_root

_MOST_ERROR = 0.3  # in standard errors
_MOST_VARIANCE_ERROR = 0.2
_MOST_DISTANCE, _MOST_ALONG_VALLEY = 0.1, 100.0  # squared standard errors still to go


def report(
    state: OnlineFitState, cost: Cost, found: Found, box: tuple[Array, Array]
) -> OnlineFitState:
    """The state with its estimate, error bars and verdict, once the minimum is `found`."""
    point, cost = _solution(cost, found, (box[0] < found.point) & (found.point < box[1]))
    terms, free = cost.terms(point), cost.prior.free
    # With no rows to spare, the noise might be anything, and so the rows say nothing.
    spare = terms.tallies.entries - cost.used
    blind = cost.model.learns_noise & ~(spare > (0.5 if cost.shares_with_prior else 0))
    telling = terms._replace(tangents=jnp.where(blind, 0, terms.tangents))
    slopes = cost.posterior_tangents(telling)[:, :-1]
    rough = constant(lambda: invert(triangular_root(slopes.T), free))
    inverse, unit = _refined(rough, slopes), cost.unit(terms)
    used = _used(cost, inverse, point)
    dof = terms.tallies.entries - used
    # Open directions use up no rows.
    spared = jnp.where(cost.learns_variance & ~blind, cost.freedom(terms) / nonzero(dof), 1)
    # The square of what one rounding of every number does, in standard errors.
    grain = lax.stop_gradient(jnp.where(blind, 0, epsilon(point) ** 2 * terms.tallies.size / unit))
    # A parameter that is vague and still on its way has its minimum at infinity.
    runaway = jnp.linalg.norm(rough.root, axis=1) > found.pace
    errors = constant(lambda: probes.errors(cost, terms, rough.root))
    allowed = 16 * grain + jnp.where(jnp.any(runaway), _MOST_ALONG_VALLEY, _MOST_DISTANCE)
    exact = (errors.estimate < _MOST_ERROR) & (errors.variance < _MOST_VARIANCE_ERROR)
    has_size = jnp.any(jnp.abs(cost.ys) > 0)
    exact &= blind | ~has_size | (unit > least_variance(unit.dtype))
    status = status_if(~exact | ~jnp.isfinite(found.cost), Status.INEXACT)
    status |= status_if(~blind & (found.distance > allowed), Status.NOT_CONVERGED)
    learnt = jnp.where(blind, jnp.inf, unit * spared * terms.scale_var)
    return state.replace(
        mean=unflattener(state.mean)(point),
        root=inverse.root * jnp.sqrt(spared + grain / 12),
        open_axes=_opened(rough.open_axes, runaway),
        noise_var=learnt if cost.model.learns_noise else state.noise_var,
        rss=terms.squares,
        dof=jnp.maximum(dof, 0),
        aic=jnp.where(blind, 0, _deviance(cost, terms) + 2 * used),
        log_evidence=jnp.where(blind, 0, _log_evidence(cost, terms, inverse)),
        inexactness=errors.estimate,
        status=state.status | status,
    )


def _solution(cost: Cost, found: Found, inside: Array) -> tuple[Array, Cost]:
    """The point and the cost's `used`, with the derivatives that keep them a solution."""
    root = invert(found.root, inside).root
    if not cost.shares_with_prior:
        return as_minimum(cost.gradient, found.point, root), cost
    rough = invert(found.root, cost.prior.free)

    def imbalance(unknowns: Array) -> Array:
        point, there = unknowns[:-1], cost._replace(used=unknowns[-1])
        inverse = _refined(rough, there.posterior_tangents(there.terms(point))[:, :-1])
        return jnp.append(there.gradient(point), there.used - _used(cost, inverse, point))

    used = jnp.where(jnp.isfinite(found.used), found.used, cost.used)
    widened = jnp.pad(root, (0, 1)).at[-1, -1].set(1)
    unknowns = as_minimum(imbalance, jnp.append(found.point, used), widened)
    return unknowns[:-1], cost._replace(used=unknowns[-1])


def _used(cost: Cost, inverse: Inverse, point: Array) -> Array:
    """The effective number of parameters: those determined, less the prior's share in them."""
    return inverse.rank - jnp.sum(matmul(cost.prior_tangents(point)[:, :-1], inverse.root) ** 2)


def _deviance(cost: Cost, terms: Terms) -> Array:
    entries = terms.tallies.entries
    if cost.learns_variance:
        return entries * jnp.log(cost.unit(terms) * cost.freedom(terms) / nonzero(entries))
    return terms.squares + (0 if cost.model.likelihood is None else 2 * terms.tallies.excess)


def _opened(axes: Array, more: Array) -> Array:
    """Open directions that take in `more` parameters."""
    each = jnp.diag((more | jnp.any(axes != 0, axis=1)).astype(axes.dtype))
    return jnp.where(jnp.any(more), each, axes)


def _refined(rough: Inverse, slopes: Array) -> Inverse:
    """The same inverse, with derivatives, which singular vectors lack where values coincide."""
    idle, whitened = jnp.all(rough.root == 0, axis=0), matmul(slopes, rough.root)
    lower = jnp.linalg.cholesky(matmul(whitened.T, whitened) + jnp.diag(idle.astype(slopes.dtype)))
    root = lax.linalg.triangular_solve(lower, rough.root, lower=True, transpose_a=True)
    return rough._replace(root=root, log_det=rough.log_det + 2 * jnp.sum(jnp.log(jnp.diag(lower))))


def _log_evidence(cost: Cost, terms: Terms, inverse: Inverse) -> Array:
    prior, tallies, unit = cost.prior, terms.tallies, cost.unit(terms)
    misfit = terms.squares / unit + tallies.entries * jnp.log(unit) + 2 * tallies.excess
    misfit += jnp.sum(cost.prior_tangents(terms.point)[:, -1] ** 2)
    known = jnp.sum(prior.free & jnp.isfinite(prior.std), dtype=unit.dtype)
    volume = (inverse.rank - known) * math.log(2 * math.pi) - inverse.log_det
    volume += 0 if prior.log_det is None else prior.log_det
    return (volume - misfit) / 2
