"""A Gaussian filter's parts, from its recursion."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.covariance import tracked_root
from jfilt.core.arguments.inputs import PyTree, as_jax, split_pair
from jfilt.core.arguments.memory import check_covariance_fits
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.states.belief import GaussianState
from jfilt.filters.gaussian.parallel import forward_scan, parallel_passes
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.filters.gaussian.smoother import backward_passes
from jfilt.filters.gaussian.state import FilterState, Rejections
from jfilt.kernels.cholesky import SMALL


def gaussian_filter(recursion: Recursion, **ways: Any) -> Algorithm:
    """`ways` are the parts that go through data. By default a datum's shape decides on them."""
    ways = ways or {"for_datum": functools.partial(_for_datum, recursion)}
    return assemble(
        GaussianState,
        functools.partial(first_state, recursion),
        lambda state, datum: recursion.advance(state, datum)[0],
        outlook=recursion.outlook,
        is_scalar=True,
        **{"passes": functools.partial(backward_passes, recursion)} | ways,
    )


def parallel_filter(recursion: Recursion) -> Algorithm:
    def with_roots(datum: PyTree) -> Algorithm:
        model = recursion.model.with_roots(split_pair(datum)[1])
        return of(dataclasses.replace(recursion, model=model))

    def of(recursion: Recursion, **ways: Any) -> Algorithm:
        scan, passes = (functools.partial(f, recursion) for f in (forward_scan, parallel_passes))
        return gaussian_filter(recursion, in_parallel=scan, passes=passes, **ways)

    return of(recursion, for_datum=with_roots)


def first_state(recursion: Recursion) -> GaussianState:
    model = recursion.model
    check_covariance_fits(model.mean, "Use ensemble_filter.")
    mean, root = model.own_mean(), tracked_root(model.initial_cov)
    if model.diffuse is None and recursion.gate is None:
        return GaussianState.believing(mean, root)
    diffuse = None if model.diffuse is None else as_jax(np.diag(model.diffuse), model.dtype)
    none_yet = Rejections(as_jax(False), as_jax(0, np.int32), as_jax(0, np.int32))
    rejections = None if recursion.gate is None else none_yet
    return FilterState.believing(mean, root, diffuse=diffuse, rejections=rejections)


def _for_datum(recursion: Recursion, datum: PyTree) -> Algorithm:
    """The filter with the fastest loop that such data allow. All give the same values."""
    y, model = split_pair(datum)[1], recursion.model
    recursion = dataclasses.replace(recursion, model=model.with_roots(y))
    readings = sum(leaf.size for leaf in jax.tree.leaves(y))
    is_small = model.size + max(model.size, readings) <= SMALL
    if model.is_time_invariant and is_small:
        return gaussian_filter(recursion, is_small=True)
    is_plain = recursion.iterations == 1 and not recursion.has_many(readings)
    is_plain &= model.diffuse is None and recursion.gate is None
    if is_plain and is_small:  # its time goes into launching operations, most of them guards
        return gaussian_filter(recursion, hasty=recursion.hasty)
    recalls = is_plain and model.is_time_invariant and not model.initial_frame
    return gaussian_filter(recursion, recalling=recursion.advance if recalls else None)
