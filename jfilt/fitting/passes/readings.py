"""A block of rows under any likelihood, as linear readings with unit noise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import Batch, cast_floats
from jfilt.core.models.likelihoods import StudentT
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.updates.conditioning import decorrelate
from jfilt.fitting.observations import NO_SIGMA, Data, with_real_values
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.slopes import mended
from jfilt.kernels.derivatives import linearize
from jfilt.kernels.linalg import nonzero


class Place(NamedTuple):
    """Where a pass linearises, and the units that keep its squares in range.

    `y_unit` is also the scale of Student-t noise that is being learnt, which before its latest
    change was `earlier_y_unit`. Only a pass that `measures` finds the `reach` of its readings.
    """

    point: Array
    units: Array
    y_unit: Array
    earlier_y_unit: Array
    measures: Any = False


class Sums(NamedTuple):
    """Sums over entries of y.

    Attributes:
        earlier_cost: The cost under the earlier scale of Student-t noise.
        squares: Σ w e² under that noise. Over `weights`, Σ w, it is a better squared scale.
        size: Σ (whitened prediction)², to judge rounding by.
        rows: Those that were observed, at least in part; `entries` counts their entries.
        noise_var: The mean over a row's entries, summed over the observed rows.
    """

    cost: Any
    size: Any
    entries: Any
    earlier_cost: Any = None
    squares: Any = None
    weights: Any = None
    rows: Any = None
    noise_var: Any = None

    @classmethod
    def zero(cls, problem: Problem) -> "Sums":
        """With only those that the problem needs."""
        scale, regularizer = problem.learns_scale, problem.regularizer is not None
        needed = [True] * 3 + [scale] * 3 + [regularizer] * 2
        return cls(*(0 if is_needed else None for is_needed in needed))


class Readings(NamedTuple):
    """The cost is |residuals - slopes @ step|² / 2 and a constant, to second order.

    Attributes:
        sums: Those of the `Sums` that are needed, as a vector.
        reach: Each parameter's largest effect on a prediction, and then the largest y or
            prediction, in units of the noise.
        broken: The rows that have no finite cost.
    """

    slopes: Array
    residuals: Array
    sums: Array
    reach: Array
    broken: Array


def as_rows(problem: Problem, data: Data) -> Rows:
    like, regression = problem.layout.form.like, _regression(problem, problem.predict)
    if not problem.layout.whole:
        return regression.rows(like, Batch((data.xs, data.ys)))
    xs = cast_floats(data.xs, problem.start.dtype)
    first_row = _regression(problem, lambda params, _: problem.predict(params, xs)[0])
    return first_row.rows(like, Batch((None, data.ys)))._replace(xs=xs)


def read(problem: Problem, place: Place, data: Data, real: Array) -> Readings:
    """Of the rows that are `real`."""
    rows = as_rows(problem, data)
    noise, count = rows.noise.over(rows.ys[0]), len(rows.ys)
    ys = jnp.where(real[:, None], rows.ys.reshape(count, -1), jnp.nan)
    observed = ~jnp.isnan(ys)
    predicted, jacobian = _tangents(problem, rows, place.point, observed)
    unit = jnp.broadcast_to(place.y_unit, ys.shape)
    if data.sigma is not None:
        if problem.has_link:
            raise ValueError(NO_SIGMA)
        sigma = data.sigma.reshape(ys.shape).astype(ys.dtype)
        unit *= jnp.where(observed, jnp.where((sigma > 0) & (sigma < jnp.inf), sigma, jnp.nan), 1)
    known, per_unit = jnp.where(observed, ys, 0), 1 / unit
    errors, predicted = (known - predicted) * per_unit, predicted * per_unit

    def in_units() -> Array:  # each user works it out, which spares a copy of the block
        return jacobian * place.units[None, None, :] * per_unit[..., None]

    per_std = lax.rsqrt(variances(noise))[None, :]

    def reach() -> Array:
        largest = jnp.maximum(jnp.abs(known * per_unit), jnp.abs(predicted))[..., None]
        effects = jnp.concatenate([jnp.abs(in_units()), largest], axis=2) * per_std[..., None]
        return jnp.max(lax.stop_gradient(effects), axis=(0, 1))

    if rows.likelihood is None:
        whitened = jax.vmap(decorrelate, (0, 0, 0, None))(in_units(), errors, observed, noise)
        slopes, residuals = jax.vmap(lambda one: one.standardized())(whitened)
        sums = Sums(residuals**2 / 2, (predicted * per_std) ** 2, 0)
    else:
        ys = jnp.where(observed, known * per_unit, jnp.nan)
        one = functools.partial(_under_likelihood, problem, rows, place)
        slopes, residuals, sums = jax.vmap(one)(ys, predicted, in_units())
    broken = jnp.any(~jnp.isfinite(sums.cost) | jnp.isinf(ys), axis=1)
    sums = sums._replace(entries=observed.astype(ys.dtype))
    if problem.regularizer is not None:
        share = sums.entries / nonzero(jnp.sum(sums.entries, axis=1, keepdims=True))
        sums = sums._replace(rows=share, noise_var=share * jnp.mean(variances(noise)))
    return Readings(
        slopes.reshape(ys.size, -1),
        residuals.ravel(),
        jnp.sum(jnp.stack([part.ravel() for part in jax.tree.leaves(sums)]), axis=1),
        lax.cond(place.measures, reach, lambda: jnp.zeros(len(place.point) + 1, ys.dtype)),
        broken,
    )


def _regression(problem: Problem, predict: Callable[..., Any]) -> Regression:
    noise_var = 1.0 if problem.noise_var is None else problem.noise_var
    return Regression(with_real_values(predict), noise_var, problem.likelihood)


def _under_likelihood(
    problem: Problem, rows: Rows, place: Place, y: Array, eta: Array, slopes: Array
) -> tuple[Array, Array, Sums]:
    row = rows.row(y)

    def cost(y_unit: Array) -> Array:
        ratio = place.y_unit / y_unit if problem.learns_scale else 1
        at = eta * ratio, jnp.where(row.usable, y, 0) * ratio, row.scale_var
        return jnp.where(row.usable, jnp.log(y_unit) - row.likelihood.log_densities(*at), 0)

    sums = Sums(cost(place.y_unit), row.whitened(eta, eta[:, None])[0][:, 0] ** 2, None)
    if problem.learns_scale:
        assert isinstance(row.likelihood, StudentT)
        error = jnp.where(row.usable, y, 0) - eta
        weights = jnp.where(row.usable, row.likelihood.precision(error, row.scale_var), 0)
        earlier = cost(place.earlier_y_unit)
        sums = sums._replace(earlier_cost=earlier, squares=weights * error**2, weights=weights)
    return *row.whitened(eta, slopes), sums


def _tangents(problem: Problem, rows: Rows, point: Array, observed: Array) -> tuple[Array, Array]:
    """The predictions (n, m) and their Jacobians, with zeros for what is missing or fixed."""
    form = problem.layout.form
    if problem.layout.whole:
        regression = _regression(problem, problem.predict)

        def predict(point: Array) -> Array:
            values = regression.evaluate(form.unflatten(point), rows.xs, rows.ys.shape)
            return values.astype(form.dtype).reshape(observed.shape)

        values, slopes = linearize(lambda flat: predict(flat).ravel(), point, mend=False)
        values, slopes = values.reshape(observed.shape), slopes.reshape(*observed.shape, -1)
    else:
        predict = rows.predictions
        values, slopes = jax.vmap(
            lambda x: linearize(lambda flat: rows.predict(flat, x), point, mend=False),
            axis_size=len(observed),
        )(rows.filled().xs)
    lower, upper = problem.box or (point - jnp.inf, point + jnp.inf)
    needed = observed[..., None] & ((problem.box is None) | (lower < upper)[None, None, :])
    values, slopes = jnp.where(observed, values, 0), jnp.where(needed, slopes, 0)
    return values, mended(predict, point, values, slopes, (lower, upper))
