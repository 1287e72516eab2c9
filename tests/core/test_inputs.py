"""Everyday inputs give the clean result, and bad ones an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jfilt
from jfilt import regularizers
from tests.helpers import close, squared_error

KF = jfilt.kf_ipm()
XS, YS = [[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]], [1.0, np.nan, 5.0]


def start():
    return KF.init([0, 0])


@pytest.mark.parametrize(
    "data",
    [
        (XS, YS),
        (XS, [1, None, 5]),
        (pd.DataFrame(XS), pd.Series([1, None, 5], dtype="Int64")),
        (list(np.array(XS)), np.ma.masked_equal([1, -999, 5], -999)),
        list(zip(XS, YS, strict=True)),
    ],
    ids=["lists", "none", "pandas", "masked", "list of data"],
)
def test_everyday_data(data):
    close(jfilt.run(KF, start(), data)[0].estimate, [0.5, 2], 1e-6)


def test_no_rows_change_nothing():
    for state in (jfilt.run(KF, start(), ([], []))[0], KF.step(start(), jfilt.Batch(([], [])))):
        close(state, start(), 0)


def test_lists_survive_jit():
    state = jax.jit(KF.step)(jax.jit(KF.init)([0, 0.0]), ([1, 0.0], 1))
    close(state.estimate, np.array([0.5, 0]), 1e-6)


def test_integers_too_large_for_int32_keep_their_value():
    close(KF.step(KF.init(0, 1e20), (1, 6_000_000_000)).estimate, 6e9, 1e-6)


@pytest.mark.parametrize(
    ("params", "dtype"),
    [
        (1, "float64"),
        (np.ones(2, int), "float64"),
        ({"a": np.float32(1), "b": 2.0}, "float32"),
        (np.float16(1), "float32"),
        ((np.float32(1), np.float64(1)), "float64"),
    ],
)
def test_working_precision(x64, params, dtype):
    assert {leaf.dtype for leaf in jax.tree.leaves(KF.init(params).estimate)} == {np.dtype(dtype)}


REFUSALS = {
    "params must be finite": lambda: KF.init([0, np.nan]),
    "params must hold at least one": lambda: KF.init({}),
    "params must hold real numbers": lambda: KF.init(1j),
    "params must hold numbers": lambda: KF.init("1"),
    r"cov must be a scalar, a diagonal of shape \(2,\).*\(3,\)": lambda: KF.init([0, 0], [1, 1, 1]),
    r"cov must be .*got shape \(1,\)": lambda: KF.init([0, 0], [1]),
    "cov must be a symmetric": lambda: KF.init([0, 0], [[1, 0.5], [0, 1]]),
    "cov must be positive semidefinite": lambda: KF.init([0, 0], [[1e-20, 2e-20], [2e-20, 1e-20]]),
    "cov must be finite": lambda: KF.init([0, 0], np.inf),
    "cov must not hold negative": lambda: KF.init([0, 0], [1, -1]),
    "noise_var must be a scalar.*None": lambda: jfilt.kf_ipm(noise_var=None),
    r"noise_var must be .*got shape \(2,\)": lambda: jfilt.kf_ipm(noise_var=[1, 1]).step(
        start(), ([1, 1], 1)
    ),
    r"process_var must be .*\(3,\)": lambda: jfilt.kf_ipm(process_var=[1, 1, 1]).init([0, 0]),
    r"forgetting must be in \(0, 1\], got 1.1": lambda: jfilt.kf_ipm(forgetting=1.1),
    "forgetting must be a scalar": lambda: jfilt.kf_ipm(forgetting=[0.9, 0.9]),
    r"x has shape \(3,\).*must have shape \(2,\)": lambda: KF.step(start(), ([1, 2, 3], 1)),
    "x has shape None": lambda: KF.step(start(), 1.0),
    "a datum must be": lambda: KF.step(start(), ([1, 1], 1, 1)),
    r"as a tuple \(x, y\)": lambda: jfilt.run(KF, start(), [XS, YS]),
    "Batch.data must be": lambda: KF.step(start(), jfilt.Batch((XS, YS[:2]))),
    "data must be rows": lambda: jfilt.run(KF, start(), jfilt.Batch((XS, YS))),
    "one row per datum": lambda: jfilt.run(KF, start(), ([1, 1], 1)),
    "every must be at least 1": lambda: jfilt.run(KF, start(), (XS, YS), every=0),
    "batch_size must be a static integer": lambda: jfilt.run(KF, start(), (XS, YS), batch_size=2.5),
    "shuffle must be one random key": lambda: jfilt.run(KF, start(), (XS, YS), shuffle=True),
    "record must be a function": lambda: jfilt.run(KF, start(), (XS, YS), record="estimate"),
    "algo must be": lambda: jfilt.run(jfilt.kf_ipm, start(), (XS, YS)),
    r"chunks\[1\] has rows of shape": lambda: jfilt.run_stream(KF, start(), [(XS, YS), (YS, YS)]),
    "chunks must be an iterable": lambda: jfilt.run_stream(KF, start(), lambda: []),
    "predict must be a function": lambda: jfilt.ekf_ipm(None),
    "predict must return an array": lambda: jfilt.ekf_ipm(lambda *_: None).step(start(), 1.0),
    "iterations must be at least 1": lambda: jfilt.ekf_ipm(jnp.dot, iterations=0),
    "scheme must be one of": lambda: jfilt.pipg(jnp.dot, jnp.sum, scheme="proximal"),
    "noise_var must be positive": lambda: jfilt.pipg(jnp.dot, jnp.sum, noise_var=0),
    "regularizer must return a scalar": lambda: jfilt.pipg(jnp.dot, jnp.abs).init([0, 0]),
    "step_size must be positive": lambda: jfilt.ipm(squared_error, step_size=0),
    "metric must be": lambda: jfilt.ipm(squared_error, metric=np.eye(3)).init([0, 0]),
    "loss must return a scalar": lambda: (a := jfilt.ipm(jnp.subtract)).step(a.init([0, 0]), 1.0),
    "tx must be": lambda: jfilt.from_optax("adam", squared_error),
    "A must have 2 columns": lambda: regularizers.ridge(A=np.eye(3))([0, 0]),
    "delta must be positive": lambda: regularizers.smoothed_l1(1, 0),
    "strength must be finite and not negative": lambda: regularizers.ridge(-1),
    "state must be a jfilt state": lambda: jfilt.check((1, 2)),
    "state is traced": lambda: jax.jit(jfilt.check)(start()),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def test_impossible_traced_options_show_in_the_status():
    def status(noise_var, forgetting, cov):
        algo = jfilt.kf_ipm(noise_var=noise_var, forgetting=forgetting)
        return algo.step(algo.init([0, 0], cov), ([1, 0], 1)).status

    covs = np.array([np.eye(2)] * 3 + [[[1, 2], [2, 1]]])
    statuses = jax.vmap(status)(np.array([1, -1, 1, 1.0]), np.array([1, 1, 2, 1.0]), covs)
    assert statuses.tolist() == [0, 1, 1, 1]
