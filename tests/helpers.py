"""What many tests need."""

import contextlib
import os

import jax
import numpy as np
import pytest

needs_data = pytest.mark.skipif(not os.environ.get("JFILT_DATA"), reason="JFILT_DATA is not set")


def close(actual, expected, tolerance):
    """Assert that two pytrees agree, relative to the largest entry of each expected leaf."""
    leaves = (jax.tree.leaves(tree, lambda n: isinstance(n, list)) for tree in (actual, expected))
    for got, wanted in zip(*leaves, strict=True):
        got, wanted = np.asarray(got, float), np.asarray(wanted, float)
        assert got.shape == wanted.shape
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(got, wanted, 0, tolerance * np.abs(wanted).max(initial=0))


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: _COMPILED.append(about) if "backend_compile" in event else None
)


@contextlib.contextmanager
def compilations():
    """A list that ends up with an entry for each program compiled meanwhile."""
    made, before = [], len(_COMPILED)
    yield made
    made.extend(_COMPILED[before:])


def rows(data, index):
    return jax.tree.map(lambda leaf: leaf[index], data)


def loop(algo, state, data):
    """`step` on each row, from Python."""
    for index in range(len(jax.tree.leaves(data)[0])):
        state = algo.step(state, rows(data, index))
    return state


def linear_data(count, size, seed=0, outputs=()):
    rng = np.random.default_rng(seed)
    xs = rng.normal(size=(count, *outputs, size))
    return xs, xs @ rng.normal(size=size) + rng.normal(size=(count, *outputs))


def squared_error(theta, datum):
    x, y = datum
    return (y - x @ theta) ** 2 / 2


def within_errors(samples, expected, errors=4):
    """Assert that the mean of independent samples is within so many standard errors."""
    samples = np.asarray(samples, float)
    bound = errors * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), bound)


def replicate(function, runs):
    """`function(key)` for so many independent keys."""
    return jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), runs))


def assert_lowers_for_accelerators(function, *args):
    """For CUDA and TPU, with no call to the host and no product at reduced precision."""
    module = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert "callback" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
