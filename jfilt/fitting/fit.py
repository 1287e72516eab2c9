"""Fit a model to data that can be read more than once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import PyTree, as_params, is_traced
from jfilt.core.arguments.memory import check_covariance_fits
from jfilt.core.arguments.options import as_size, check_callable
from jfilt.core.arguments.precision import warn_if_rounded
from jfilt.core.models.regression import Predict, Regression
from jfilt.core.running.devices import Devices
from jfilt.core.running.progress import progress_bar
from jfilt.core.states.health import warn_if_unhealthy
from jfilt.fitting.passes import trust_region, warm_start
from jfilt.fitting.passes.expansion import NO_ROW, Expansion, Model, add_block
from jfilt.fitting.passes.objective import Objective, Visit
from jfilt.fitting.passes.result import Fit, conclude
from jfilt.fitting.passes.source import Source
from jfilt.fitting.passes.trust_region import Search


def fit(
    predict: Predict,
    params: PyTree,
    data: Any,
    *,
    noise_var: PyTree = None,
    likelihood: Any = None,
    prior_cov: PyTree = None,
    regularizer: Callable[[Any], Any] | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_passes: int = 1000,
) -> Fit:
    """Fit y = predict(θ, x) + noise until it converges, with standard errors.

    Each pass linearises every row at one point and builds the covariance anew, so no row counts
    twice, and memory does not grow with the rows. On long data a filtering pass comes early.
    With arrays for `data` it also works under `jit` and `vmap`, but not `grad`.

    Args:
        predict: `predict(params, x)` for one datum, shaped like y. As with `jax.jit`, it is
            compiled once, so it must not read variables that change between fits.
        params: Where to start: any pytree of floats.
        data: `(xs, ys)`, or a function that returns a new iterable of such chunks each time.
            NaN in y is missing.
        noise_var: The variance of y: a scalar, a diagonal or a matrix. By default one variance
            is estimated from the residuals.
        likelihood: As in `ekf_ipm`.
        prior_cov: Makes N(params, prior_cov) a prior. A zero freezes a parameter.
        regularizer: As in `pipg`: it counts once per observed row.
        mesh: Devices that share each block of rows.
        progress: Show a count of the passes.
        max_passes: When to give up.

    Returns:
        A result with `estimate`, `std`, `cov`, `noise_var`, `passes` and `status`, which
        `jfilt.predict` takes too. Warns, by name, of a parameter that did not converge or that
        the data do not determine.

    >>> import jfilt
    >>> data = [0, 1, 2, 3], [1.0, 3.1, 4.9, 7.2]
    >>> print(jfilt.fit(lambda p, x: p["a"] + p["b"] * x, {"a": 0, "b": 0}, data))
    Fit: count 4, status OK, passes 2, noise_var 0.021
       estimate     std
    a      0.99   0.121
    b      2.04  0.0648
    """
    start, max_passes = as_params(params), as_size(max_passes, "max_passes")
    check_covariance_fits(start)
    given = Regression(predict, 1.0 if noise_var is None else noise_var, likelihood)
    given.noise.check_positive("in fit")
    if regularizer is not None:
        check_callable(regularizer, "regularizer")
    has_link = given.likelihood is not None and not given.likelihood.has_scale
    unknown = "variance" if given.likelihood is None else "scale"
    prior_root = None if prior_cov is None else Covariance(prior_cov, "prior_cov").root(start)
    estimates = unknown if noise_var is None and not has_link else ""
    objective = Objective(start, prior_root, regularizer, estimates, has_link)
    model = Model(
        start, jax.tree.map(jnp.asarray, given.noise.value), given.likelihood, predict, mesh
    )
    source = Source(data, model.block_size, Devices(mesh).count)
    warn_if_rounded(source.data)
    with progress_bar(progress, "pass") as advance:
        search, passes = _Passes(model, objective, source, advance).minimize(max_passes)
    result = conclude(objective, search, model.noise_var, passes)
    warn_if_unhealthy(result)
    return result


@dataclasses.dataclass
class _Passes:
    model: Model
    objective: Objective
    source: Source
    advance_bar: Callable[[int], object]
    made: int = 0

    def minimize(self, max_passes: int) -> tuple[Search, Any]:
        search = trust_region.begin(self.objective, self._first_visit())
        self.source.traced |= is_traced(search)
        is_long = self.source.blocks >= warm_start.FEWEST_BLOCKS
        if is_long and self.made + 2 <= max_passes and (self.source.traced or not search.done):
            search = self._warmed(search)

        def unfinished(now: tuple[Search, Any]) -> Any:
            return ~now[0].done & (now[1] < max_passes)

        def advance(now: tuple[Search, Any]) -> tuple[Search, Any]:
            best = now[0].best
            visit = self._visit(now[0].trial, self.objective.next_scale_var(best), best.scale_var)
            return trust_region.judge(self.objective, now[0], visit), now[1] + 1

        now = search, self.made
        if self.source.traced:
            return lax.while_loop(unfinished, advance, now)
        while unfinished(now):
            now = advance(now)
        return now

    def _first_visit(self) -> Visit:
        z = self.objective.first_z()
        scale_var = jnp.ones((), z.dtype)
        if self.objective.estimates == "scale":  # a pass of least squares finds y's units
            sums = self._expand(dataclasses.replace(self.model, likelihood=None), z).sums
            scale_var = jnp.where(sums.cost > 0, 2 * sums.cost / sums.entries, 1)
        visit = self._visit(z, scale_var, scale_var)
        _check_start(visit)
        return visit

    def _warmed(self, cold: Search) -> Search:
        z, scale_var = cold.best.z, cold.best.scale_var
        fixed = self._under(scale_var), self.objective, cold.metric, self.source.blocks
        absorb = functools.partial(warm_start.filter_block, *fixed)
        z = self._fold(absorb, warm_start.Filtered.at(z)).z
        warm = trust_region.begin(self.objective, self._visit(z, scale_var, scale_var))
        return warm_start.better_start(self.objective, cold, warm)

    def _under(self, scale_var: Array) -> Model:
        if self.objective.estimates != "scale":
            return self.model
        return dataclasses.replace(self.model, noise_var=scale_var)

    def _visit(self, z: Array, scale_var: Array, earlier: Array) -> Visit:
        data = self._expand(self._under(scale_var), z, self._under(earlier).noise_var)
        return Visit(z, data, scale_var)

    def _expand(self, model: Model, z: Array, earlier: PyTree = 1.0) -> Expansion:
        absorb = functools.partial(add_block, model, self.objective.params(z), earlier)
        return self._fold(absorb, Expansion.empty(len(z), z.dtype))

    def _fold(self, absorb: Callable[[Any, Any], Any], carry: Any) -> Any:
        carry = self.source.fold(absorb, carry)
        self.made += 1
        self.advance_bar(1)
        return carry


def _check_start(visit: Visit) -> None:
    if is_traced(visit):
        return
    if (row := visit.data.first_broken) != NO_ROW:
        raise ValueError(
            f"row {row} of the data has no finite cost at the starting params. Check that its x "
            "is finite, that the likelihood allows its y, and that predict is defined there. To "
            "leave a row out, make its y NaN."
        )
    if not trust_region.is_sound(visit):
        raise ValueError(
            "predict's derivative is not finite at the starting params, or its square overflows. "
            "Check that x is finite, start elsewhere, or rescale the problem."
        )
    if not visit.data.sums.entries:
        raise ValueError("data must hold an observation, but every y is NaN")
