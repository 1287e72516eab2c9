"""What a filter says of a whole series: its past frames, its residuals and its future."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import (
    PyTree,
    as_data,
    as_inputs,
    cast_floats,
    count_rows,
    explaining_no_inputs,
    split_pair,
)
from jfilt.core.arguments.options import as_key, as_size
from jfilt.core.arguments.precision import warn_if_rounded
from jfilt.core.running.algorithm import Algorithm, Engine, engine_of
from jfilt.core.running.parts import Parts, Request
from jfilt.core.running.prediction import Estimate, Smoothed
from jfilt.core.running.two_passes import forwards
from jfilt.core.states.health import warn_if_unhealthy
from jfilt.kernels.rows import between


class Innovations(NamedTuple):
    """What each datum was expected to be, given those before it. All are shaped like the data's y.

    Attributes:
        predicted: The mean of y.
        residual: y less that, by the model's own `residual` if it has one. NaN where y is missing.
        std: Of y, noise included. It is infinite while a diffuse start leaves y open.
        standardized: `residual / std`. Under a right model these have mean 0 and variance 1, and
            those of different data are uncorrelated. They are 0 where `std` is 0 or infinite.
    """

    predicted: PyTree
    residual: PyTree
    std: PyTree
    standardized: PyTree


class Forecast(NamedTuple):
    """The hidden states and the observations to come, a row for each step."""

    states: Estimate
    observations: Estimate


def smooth(algo: Algorithm, state: Any, data: PyTree, *, cov: bool = False) -> Any:
    """The `estimate` and `std` of frames 0 to T given all T data. Frame 0 is `state`'s own.

    With `cov` the result also has each frame's `cov`, of shape (T + 1, d, d), and `lag_cov`, of
    shape (T, d, d), whose entry t is cov(frame t + 1, frame t).

    It keeps every step's belief, so its memory grows with the data. Warns if a step fails;
    that step's frame repeats the one before it.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    >>> print(*(f"{x:.1f}" for x in jfilt.smooth(algo, algo.init(), [3.0]).estimate))
    1.0 2.0
    """
    engine = engine_of(algo)
    if algo.smoother is None:
        raise TypeError(
            f"algo must be a filter or a streaming solver that can look back, but {engine.name} "
            "has no smoother"
        )
    data = as_data(data, "data")
    if count_rows(data, "data") == 0:
        found = Estimate(state.estimate, state.std)
        alone = jax.tree.map(
            lambda a: a[None], Smoothed(*found, state.cov, state.cov) if cov else found
        )
        return alone._replace(lag_cov=alone.cov[:0]) if cov else alone
    warn_if_rounded(data, state, lambda row: algo.step(state, row))
    with explaining_no_inputs(data):
        last, smoothed = engine.smooth(state, data, cov=True) if cov else algo.smoother(state, data)
    warn_if_unhealthy(last)
    return smoothed._replace(lag_cov=between(smoothed.lag_cov, 0, -1)) if cov else smoothed


def sample_paths(key: Array, algo: Algorithm, state: Any, data: PyTree, num_paths: int) -> PyTree:
    """Joint draws of frames 0 to T given all T data: shaped like the state, after (paths, T + 1).

    For a Gaussian filter the paths are independent. A particle filter's run through its particles,
    and an ensemble filter's are its members, so those repeat once they outnumber them. An entry
    that a diffuse start leaves open is NaN.

    >>> import jax, jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    >>> paths = jfilt.sample_paths(jax.random.key(0), algo, algo.init(), [3.0], 10_000)
    >>> print(paths.shape, *(f"{x:.1f}" for x in paths.mean(axis=0)))
    (10000, 2) 1.0 2.0
    """
    engine, key = _filter(algo, state, "sample_paths"), as_key(key, "key")
    if algo.smoother is None:
        raise TypeError(f"sample_paths draws backwards, and {engine.name} has no smoother")
    request, data = Request(num_paths=as_size(num_paths, "num_paths")), as_data(data, "data")
    warn_if_rounded(data, state, lambda row: algo.step(state, row))
    with explaining_no_inputs(data):
        last, paths = engine.there_and_back(request, state, data, key)
    warn_if_unhealthy(last)
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), paths)


def innovations(algo: Algorithm, state: Any, data: PyTree) -> Innovations:
    """Filter the data, and compare each y with its forecast from the data before it.

    A particle filter on a `StateSpaceModel` needs the model's `observe`.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 2))
    >>> found = jfilt.innovations(algo, algo.init(), [3.0])
    >>> print(found.predicted, found.std, found.standardized)
    [0.] [2.] [1.5]
    """
    engine, data = _filter(algo, state, "innovations"), as_data(data, "data")
    count_rows(data, "data")
    warn_if_rounded(data, state, lambda row: algo.step(state, row))
    with explaining_no_inputs(data):
        last, found = forwards(engine.call, _innovation, state, data)
    warn_if_unhealthy(last)
    return found


def forecast(algo: Algorithm, state: Any, num_steps: int, inputs: PyTree = None) -> Forecast:
    """The next `num_steps` hidden states and observations, each with `estimate` and `std`.

    The observations' `std` includes their noise. `inputs` has one row u for each step. A particle
    filter on a `StateSpaceModel` needs the model's `observe`. After `smc2` or `nested_filter`,
    both include the doubt about the parameters.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(5, 0, 1, 1, 1, 3))
    >>> ahead = jfilt.forecast(algo, algo.init(), 6).observations
    >>> print(f"{ahead.estimate[-1]:.0f} ± {ahead.std[-1]:.0f}")
    5 ± 3
    """
    engine, num_steps = _filter(algo, state, "forecast"), as_size(num_steps, "num_steps", minimum=0)
    inputs = as_inputs(inputs, num_steps)
    last, found = forwards(engine.call, _ahead, state, (inputs, np.zeros(num_steps, bool)))
    warn_if_unhealthy(last)
    return found


def _filter(algo: Algorithm, state: Any, job: str) -> Engine:
    engine = engine_of(algo)
    if not engine.outline.has_outlook:
        raise TypeError(
            f"{job} needs a filter of a state-space model, such as kalman_filter or "
            f"bootstrap_filter; got {engine.name}"
        )
    engine.check_state(state)
    return engine


def _innovation(parts: Parts, state: Any, datum: PyTree) -> tuple[Any, Innovations]:
    assert parts.outlook is not None
    after = parts.step(state, datum)  # first, as it has the better message for a bad datum
    _, mean, std, residual, _ = parts.outlook(
        state, *split_pair(cast_floats(datum, _precision(state)))
    )
    standardized = jax.tree.map(lambda r, s: r / jnp.where(s == 0, jnp.inf, s), residual, std)
    return after, Innovations(mean, residual, std, standardized)


def _ahead(parts: Parts, state: Any, row: PyTree) -> tuple[Any, Forecast]:
    assert parts.outlook is not None
    state, mean, std, _, hidden = parts.outlook(state, cast_floats(row[0], _precision(state)), None)
    return state, Forecast(hidden or Estimate(state.estimate, state.std), Estimate(mean, std))


def _precision(state: Any) -> Any:
    return state.log_evidence.dtype
