"""Answers that must not depend on units, row order, chunking or the pytree's shape."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jfilt
from tests.helpers import close, linear_data, rows

COUNT, SIZE = 40, 4
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=15)
seeds = st.integers(0, 2**16)
units = st.floats(-30, 30).map(lambda exponent: 10.0**exponent)
LAYOUTS = [
    lambda v: v.reshape(2, 2),
    lambda v: {"a": v[0], "b": (v[1:3], {"c": v[3:]})},
    lambda v: [v[:1], v[1:]],
]


def linear(params, x):
    return ravel_pytree(params)[0] @ x


OPTIMIZERS = {
    "kf_ipm": jfilt.kf_ipm,
    "low rank": functools.partial(jfilt.ekf_ipm, linear, rank=2),
    "ukf_ipm": functools.partial(jfilt.ukf_ipm, linear),
}


@functools.partial(jax.jit, static_argnums=0)
def solve(name, params, cov, noise_var, data):
    """The flat estimate and its standard deviations."""
    if name == "fit":
        end = jfilt.fit(linear, params, data, prior_cov=cov, noise_var=noise_var)
    else:
        algo = OPTIMIZERS[name](noise_var=noise_var)
        end, _ = jfilt.run(algo, algo.init(params, cov), data)
    return ravel_pytree(end.estimate)[0], ravel_pytree(end.std)[0]


def with_gaps(seed):
    xs, ys = linear_data(COUNT, SIZE, seed)
    return xs, np.where(np.random.default_rng(seed).random(COUNT) < 0.2, np.nan, ys)


def plain(name, data, layout=lambda v: v):
    return solve(name, layout(np.zeros(SIZE)), layout(np.ones(SIZE)), 1.0, data)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kf_ipm", "low rank", "ukf_ipm", "fit"])
@seeded
@given(seeds, st.lists(units, min_size=SIZE, max_size=SIZE).map(np.array), units)
@jax.enable_x64()
def test_each_parameter_and_y_may_have_units_of_its_own(name, seed, scales, y_unit):
    xs, ys = with_gaps(seed)
    found = solve(name, np.zeros(SIZE), scales**2, y_unit**2, (xs * y_unit / scales, ys * y_unit))
    close(tuple(part / scales for part in found), plain(name, (xs, ys)), 1e-7)


@pytest.mark.parametrize("name", ["kf_ipm", "ukf_ipm", "fit"])
@seeded
@given(seeds, st.permutations(range(COUNT)).map(np.array))
@jax.enable_x64()
def test_row_order_does_not_matter_to_a_linear_model(name, seed, order):
    data = with_gaps(seed)
    close(plain(name, rows(data, order)), plain(name, data), 1e-9)


STREAMED = jfilt.ekf_ipm(lambda params, x: jnp.tanh(params @ x))


@pytest.mark.slow
@seeded
@given(seeds, st.lists(st.integers(0, COUNT), max_size=6).map(sorted))
@jax.enable_x64()
def test_chunking_does_not_matter(seed, cuts):
    data, start = with_gaps(seed), STREAMED.init(np.zeros(SIZE))
    chunks = [rows(data, slice(*ends)) for ends in zip([0, *cuts], [*cuts, COUNT], strict=True)]
    pairs = [
        (jfilt.run_stream(STREAMED, start, chunks)[0], jfilt.run(STREAMED, start, data)[0]),
        [jfilt.fit(linear, np.zeros(SIZE), source) for source in (lambda: chunks, data)],
    ]
    for pair in pairs:
        close(*((end.estimate, end.cov, end.count) for end in pair), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["low rank", "fit"])
@seeded
@given(seeds, st.sampled_from(LAYOUTS))
@jax.enable_x64()
def test_the_pytrees_shape_does_not_matter(name, seed, layout):
    data = with_gaps(seed)
    close(plain(name, data, layout), plain(name, data), 1e-9)
