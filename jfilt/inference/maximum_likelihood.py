"""The parameters that give a Gaussian filter's data the highest evidence."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import (
    PyTree,
    as_data,
    as_params,
    count_rows,
    explaining_no_inputs,
)
from jfilt.core.arguments.options import check_callable
from jfilt.core.arguments.precision import warn_if_rounded
from jfilt.core.arguments.values import Function
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.algorithm import Engine, engine_of
from jfilt.core.running.compiled import Compiled
from jfilt.core.states.belief import GaussianState
from jfilt.core.states.health import warn_if_unhealthy
from jfilt.core.states.state import flatten, unflattener
from jfilt.fitting.constraints import check_within
from jfilt.inference import inner
from jfilt.inference.likeliest import Likeliest
from jfilt.kernels import difference_newton
from jfilt.kernels.folded import Folded
from jfilt.kernels.one_kernel import members_in_turn


def maximum_likelihood(
    make_filter: inner.MakeFilter, params: PyTree, data: PyTree, *, bounds: Any = None
) -> Likeliest:
    """Learn a state-space model's parameters, with standard errors from the Hessian.

    The search is Newton's method on differences of the evidence, so the parameters need no
    scaling. With p of them an iteration filters the data about p² + p + 10 times. It works under
    `jit`, and under `vmap` across series, but not under `grad`.

    Args:
        make_filter: `make_filter(params)` returns a `kalman_filter` or an `unscented_filter`.
            `params` is traced.
        params: Where to start: any pytree of floats.
        data: As for `jfilt.run`.
        bounds: `(lower, upper)`, each `None`, a number or shaped like the parameters. A parameter
            that the model takes as a fixed variance is kept from going below 0 in any case.

    Returns:
        A result with `estimate`, `std`, `cov`, `log_evidence`, `aic`, `on_bound` and `status`.
        Warns if the search failed, or the data leave a parameter open.

    >>> import jax.numpy as jnp, jfilt
    >>> def make_filter(p):
    ...     model = jfilt.GaussianModel(0, jnp.inf, 1, p["drift"], 1, p["noise"])
    ...     return jfilt.kalman_filter(model)
    >>> flow = jfilt.problems.nile().values
    >>> found = jfilt.maximum_likelihood(make_filter, {"drift": 1, "noise": 1}, flow)
    >>> print(f"{found.estimate['noise']:.3g} ± {found.std['noise']:.1g}")
    1.51e+04 ± 3e+03
    """
    check_callable(make_filter, "make_filter")
    start, data = as_params(params), as_data(data, "data")
    if not count_rows(data, "data"):
        raise ValueError("data must have at least one row")
    warn_if_rounded(data)
    limits = Bounds((None, None) if bounds is None else bounds)
    check_within(start, limits)
    box = Folded(*limits.over(start))

    def build(params: PyTree) -> Any:
        with jax.ensure_compile_time_eval():  # so that an infinite initial_cov stays known
            return inner.build(make_filter, params)

    with explaining_no_inputs(data):
        found = Compiled(Function(build), is_scalar=True)(_search, (), start, box, data)
    warn_if_unhealthy(found)
    return found


def _search(build: Any, start: PyTree, box: Folded, data: PyTree) -> Likeliest:
    unflatten, count = unflattener(start), count_rows(data, "data")
    _check_filter(engine_of(build(start)))

    def search() -> Likeliest:
        folded = _with_variances_bounded(lambda flat: build(unflatten(flat)), flatten(start), box)

        def cost(point: Array) -> Array:
            parts = engine_of(build(unflatten(folded.params(point)))).value.make().for_rows(data)
            end = parts.advance(parts.init(), data, None, jnp.int32(count))
            return -inner.evidence(end)[0].astype(point.dtype)

        widest = jnp.where(folded.has_both, 0.3, jnp.inf).astype(box.lower.dtype)
        found = difference_newton.minimize(cost, folded.point(flatten(start)), widest, count)
        return Likeliest.of(found, folded, start, count)

    return members_in_turn(search)


def _check_filter(engine: Engine) -> None:
    if not (engine.outline.has_outlook and issubclass(engine.outline.state_type, GaussianState)):
        raise TypeError(
            f"make_filter must return a kalman_filter or an unscented_filter, got {engine.name}. A "
            "particle filter's evidence is noisy: use jfilt.pmmh, smc2 or nested_filter."
        )
    if engine.option("gate") is not None:
        raise ValueError(
            "make_filter must return a filter with no gate, as dropping data raises the evidence. "
            "Make the outliers NaN instead."
        )


def _with_variances_bounded(build: Any, start: Array, box: Folded) -> Folded:
    """A lower bound of 0 for each parameter that, just below it, makes a variance invalid."""

    def is_variance(index: Array) -> Array:
        probe = jnp.where(jnp.arange(len(start)) == index, -start / 1000, start)
        model = FlatModel(engine_of(build(probe)).option("model"), any_start=True)
        least = [jnp.min(variances(cov)) for cov in model.fixed_covariances()]
        return ~jnp.all(jnp.array(least) >= 0)

    found = (start > 0) & jax.vmap(is_variance)(jnp.arange(len(start)))
    return box._replace(lower=jnp.where(found, jnp.maximum(box.lower, 0), box.lower))
