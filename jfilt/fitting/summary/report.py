"""Turn the cost's minimum into what users read."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.states.state import unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.fitting.summary import probes
from jfilt.fitting.summary.cost import Cost, Terms
from jfilt.fitting.summary.search import Found
from jfilt.fitting.summary.state import OnlineFitState
from jfilt.kernels.control import select
from jfilt.kernels.derivatives import as_minimum, constant
from jfilt.kernels.levenberg_marquardt import Inverse, Region, invert
from jfilt.kernels.linalg import epsilon, matmul, triangular_root

PASSING = int(Status.INEXACT | Status.NOT_CONVERGED)  # bits about the latest estimate alone
_MOST_ERROR, _MOST_VARIANCE_ERROR = 0.2, 0.2


def report(state: OnlineFitState, cost: Cost, found: Found, box: tuple[Array, Array]) -> OnlineFitState:
    free, dtype = cost.prior.free, found.point.dtype
    inside = (box[0] < found.point) & (found.point < box[1])
    point = as_minimum(cost.gradient, found.point, invert(found.root, inside).root)
    terms = cost.terms(point)
    rough = invert(found.root, free)
    dof = terms.tallies.entries - rough.rank
    blind = jnp.array(cost.model.learns_noise) & ~(dof > 0)
    unit = cost.unit(terms)
    if cost.learns_variance:
        unit = unit * cost.freedom(terms) / jnp.where(blind, 1, dof)
    data = jnp.where(blind, 0, terms.tangents[:, :-1] / jnp.sqrt(unit))
    slopes = jnp.concatenate([data, cost.prior_tangents(point)[:, :-1]])
    rough = constant(lambda: invert(triangular_root(slopes.T), free))
    inverse = _refined(rough, slopes)
    errors = constant(lambda: probes.errors(cost, terms, rough.root))
    sound = jnp.isfinite(found.cost)
    inexact = ~((errors.estimate < _MOST_ERROR) & (errors.variance < _MOST_VARIANCE_ERROR))
    grain = 16 * epsilon(point) ** 2 * terms.tallies.size / unit
    unsettled = ~blind & (found.distance > 0.01 + grain)
    status = status_if(inexact, Status.INEXACT) | status_if(unsettled, Status.NOT_CONVERGED)
    noise_var = state.noise_var
    if cost.model.learns_noise:
        noise_var = jnp.where(blind, jnp.inf, unit * terms.scale_var)
    return state.replace(
        mean=unflattener(state.mean)(point),
        root=inverse.root,
        open_axes=inverse.open_axes,
        noise_var=noise_var,
        rss=terms.squares,
        dof=dof,
        log_evidence=jnp.where(blind, 0, _log_evidence(cost, terms, unit, inverse)),
        inexactness=errors.estimate,
        status=state.status | status,
    )


def _refined(rough: Inverse, slopes: Array) -> Inverse:
    """The same inverse, with derivatives, which singular vectors lack where values coincide."""
    idle, whitened = jnp.all(rough.root == 0, axis=0), matmul(slopes, rough.root)
    lower = jnp.linalg.cholesky(matmul(whitened.T, whitened) + jnp.diag(idle.astype(slopes.dtype)))
    root = lax.linalg.triangular_solve(lower, rough.root, lower=True, transpose_a=True)
    return rough._replace(root=root, log_det=rough.log_det + 2 * jnp.sum(jnp.log(jnp.diag(lower))))


def _log_evidence(cost: Cost, terms: Terms, unit: Array, inverse: Inverse) -> Array:
    prior, tallies = cost.prior, terms.tallies
    misfit = terms.squares / unit + tallies.entries * jnp.log(unit) + 2 * tallies.excess
    misfit += jnp.sum(cost.prior_tangents(terms.point)[:, -1] ** 2)
    known = jnp.sum(prior.free & jnp.isfinite(prior.std), dtype=unit.dtype)
    volume = (inverse.rank - known) * math.log(2 * math.pi) + prior.log_det - inverse.log_det
    return (volume - misfit) / 2
