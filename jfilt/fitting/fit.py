"""Fit a model to data that can be read more than once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jfilt.core.arguments.inputs import PyTree, count_rows, is_running, is_traced
from jfilt.core.arguments.memory import check_covariance_fits
from jfilt.core.arguments.options import as_size, check_callable
from jfilt.core.arguments.precision import warn_if_rounded
from jfilt.core.arguments.values import Function
from jfilt.core.models.regression import Predict, Regression
from jfilt.core.running.compiled import Compiled
from jfilt.core.running.devices import Devices
from jfilt.core.running.progress import progress_bar
from jfilt.core.states.health import warn_if_unhealthy
from jfilt.core.states.serialization import tell_flax
from jfilt.core.states.status import Status
from jfilt.fitting.observations import Data, as_arrays
from jfilt.fitting.passes import drivers, source
from jfilt.fitting.passes.ending import check_start
from jfilt.fitting.passes.problem import Form, Layout, Problem, as_start, constraints
from jfilt.fitting.passes.result import Fit
from jfilt.fitting.passes.source import Source


def fit(
    predict: Predict,
    params: PyTree,
    data: Any,
    *,
    noise_var: PyTree = None,
    likelihood: Any = None,
    prior_cov: PyTree = None,
    regularizer: Callable[[Any], Any] | None = None,
    bounds: Any = None,
    sigma: Any = None,
    fixed: PyTree = None,
    whole: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_passes: int = 1000,
) -> Fit:
    """Fit y = predict(θ, x) + noise until it converges, with standard errors.

    Each pass linearises every row at one point and builds the covariance anew, so no row counts
    twice, and memory does not grow with the rows. On long data a filtering pass comes early.
    With arrays for `data` it also works under `jit`, `vmap` and `grad`.

    Args:
        predict: `predict(params, x)` for one datum, shaped like y.
        params: Where to start: any pytree of floats.
        data: `(xs, ys)`, or a function that returns a new iterable of such chunks each time.
            NaN in y is missing, and y may be complex. A third item is the rows' `sigma`.
        noise_var: The variance of y: a scalar, a diagonal or a matrix. By default one variance
            is estimated from the residuals.
        likelihood: As in `ekf_ipm`.
        prior_cov: Makes N(params, prior_cov) a prior. A zero freezes a parameter, and infinity
            leaves it without a prior.
        regularizer: As in `pipg`: it counts once per observed row.
        bounds: `(lower, upper)`, each `None`, a number or shaped like the parameters. `predict`
            is never evaluated outside them.
        sigma: Each y's standard deviation, shaped like ys. It is relative, unless `noise_var=1`.
        fixed: Booleans shaped like `params`, true for those that keep their starting value.
        whole: `predict(params, xs)` returns all of ys at once, as the solution of an ODE does.
        mesh: Devices that share each block of rows.
        progress: Show a count of the passes.
        max_passes: When to give up.

    Returns:
        A result with `estimate`, `std`, `cov`, `noise_var`, `rss`, `dof`, `aic`, `on_bound`,
        `passes` and `status`, which `jfilt.predict` takes too. Warns, by name, of a parameter
        that did not converge or that the data do not determine.

    >>> import jfilt
    >>> data = [0, 1, 2, 3], [1.0, 3.1, 4.9, 7.2]
    >>> print(jfilt.fit(lambda p, x: p["a"] + p["b"] * x, {"a": 0, "b": 0}, data))
    Fit: count 4, status OK, passes 2, noise_var 0.021
       estimate     std
    a      0.99   0.121
    b      2.04  0.0648
    """
    start, form = as_start(params)
    check_covariance_fits(start)
    check_callable(predict, "predict")
    if noise_var is not None or likelihood is not None:
        given = Regression(predict, 1.0 if noise_var is None else noise_var, likelihood)
        given.noise.check_positive("in fit")
        noise_var, likelihood = None if noise_var is None else given.noise.value, given.likelihood
    if regularizer is not None:
        check_callable(regularizer, "regularizer")
    if whole and (callable(data) or mesh is not None):
        raise ValueError("with whole=True, data must be arrays, and there can be no mesh")
    prior, box = constraints(start, form, prior_cov, bounds, fixed)
    most = np.int32(min(as_size(max_passes, "max_passes"), 2**31 - 1))
    layout = Layout(form, mesh, bool(whole), bounds is not None)
    problem = Problem(start, noise_var, likelihood, prior, box, most, layout)
    source.check_rereadable(data)
    tell_flax()
    if not callable(data):
        data, sigma = as_arrays(data, sigma), None
        count_rows(data.ys if whole else data, "data")
        source.check_count(len(data.ys))
        if whole:
            warn_if_rounded(data.ys)
        else:
            warn_if_rounded(data[:2], start, functools.partial(_at_row, predict, form, start))
    functions = Function(predict), None if regularizer is None else Function(regularizer)
    result, trouble = _run(Compiled(functions, is_scalar=True), problem, data, sigma, progress)
    if not is_traced(result.status) and (status := int(np.asarray(result.status))):
        if status == Status.NONFINITE:
            check_start(int(trouble))
        warn_if_unhealthy(result)
    return result


def _at_row(predict: Predict, form: Form, start: Any, row: PyTree) -> PyTree:
    return jax.jit(lambda x: predict(form.unflatten(start), x))(row[0])


def _run(
    compiled: Compiled, problem: Problem, data: Any, sigma: Any, progress: bool
) -> drivers.Outcome:
    layout, parameters = problem.layout, len(problem.start)
    devices = Devices(layout.mesh).count
    if isinstance(data, Data):
        rows = len(data.ys)
        size = rows if layout.whole else source.block_size(data, parameters) * devices
        if not is_running():
            if rows < size and rows % devices:
                data, size = source.repeated_to(data, devices), rows + -rows % devices
            return compiled(drivers.transformable, (size, rows), problem, data)
        if layout.whole:
            return compiled(drivers.at_once, (size,), problem, source.Block(data, np.int32(rows)))
        size = min(size, max(source.SHORT_BLOCK, 4 * parameters))
        if not progress and layout.mesh is None and (short := source.padded(data, rows, size)):
            return compiled(drivers.at_once, (size,), problem, short)
    with progress_bar(progress, "pass") as advance:
        blocks = Source(data, sigma, parameters, devices)
        return drivers.Passes(compiled, problem, blocks, advance).run()
