"""The README's model, with the inputs that people have: a clean result, or a named cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jfilt
from tests.helpers import close

TIMES = np.arange(30.0)
COUNTS = np.round(200 * np.exp(-TIMES / 10))
TABLE = pd.DataFrame({"time": TIMES, "count": COUNTS}, index=range(100, 130))
START = {"size": 150, "rate": 0.2}


def decay(p, time):
    return p["size"] * jnp.exp(-p["rate"] * time)


def by_fit(data, predict=decay, start=START, unit=1.0):
    return jfilt.fit(predict, start, data)


def by_stream(data, predict=decay, start=START, unit=1.0):
    algo = jfilt.ekf_ipm(predict, noise_var=unit**2)
    return jfilt.run(algo, algo.init(start, {"size": 1e4 * unit**2, "rate": 0.01}), data)[0]


both = pytest.mark.parametrize("learn", [by_fit, by_stream])


@pytest.mark.slow
@both
def test_the_same_numbers_in_any_container(learn):
    expected = learn((TIMES, COUNTS)).estimate
    close(expected, {"size": 200, "rate": 0.1}, 0.01)
    for data in [
        (TIMES.tolist(), COUNTS.astype(int).tolist()),
        (TABLE["time"], TABLE["count"].astype("Int64")),
        (TABLE[["time"]], TABLE[["count"]]),
    ]:
        close(learn(data).estimate, expected, 1e-5)
    close(learn(({"t": TIMES}, COUNTS), lambda p, x: decay(p, x["t"])).estimate, expected, 1e-5)
    for unit in (1e-14, 1e14):
        found = learn((TIMES, unit * COUNTS), start=START | {"size": 150 * unit}, unit=unit)
        close(found.estimate["size"] / unit, expected["size"], 1e-4)


@both
def test_mistakes_are_named(learn):
    for data, message in [
        (TABLE, r"as a tuple \(xs, ys\)"),
        ([TIMES, COUNTS], r"as a tuple \(xs, ys\)"),
        ({"x": TIMES, "y": COUNTS}, r"a tuple \(x, y\)"),
        ((TIMES, COUNTS[:, None]), r"returned shape \(\), but y has shape \(1,\)"),
        ((pd.date_range("2020", periods=30), COUNTS), "must hold numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            learn(data)
    with pytest.raises(TypeError, match=r"must use jax\.numpy"):
        learn((TIMES, COUNTS), lambda p, time: np.exp(p["rate"] * time))
    with pytest.warns(UserWarning, match="Subtract an offset"):
        learn((1.7e9 + 100 * TIMES, COUNTS), lambda p, time: decay(p, (time - 1.7e9) / 100))


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_variance_that_float32_cannot_hold_is_refused(unit):
    with pytest.raises(ValueError, match="cov is beyond the range of float32"):
        by_stream((TIMES, COUNTS), unit=unit)


def test_a_start_in_the_wrong_units_still_converges():
    close(
        by_fit((TIMES, 1e7 * COUNTS), start={"size": 1, "rate": 0.2}).estimate,
        {"size": 2e9, "rate": 0.1},
        0.01,
    )


def test_a_state_prints_as_a_short_table():
    algo = jfilt.kf_ipm()
    state = algo.step(algo.init({"a": 0, "b": (jnp.zeros(20),)}), (np.eye(21)[0], 3))
    lines = repr(state).splitlines()
    assert lines[0] == "RegressionState: count 1, status OK, log_evidence -3.5155"
    assert [line.split() for line in lines[1:4]] == [
        ["estimate", "std"],
        ["a", "1.5", "0.707"],
        ["b[0][0]", "0", "1"],
    ]
    assert (len(lines), lines[-1]) == (15, "... and 9 more")
    assert "(2,) stacked, 0 failed" in repr(jax.vmap(algo.init)(jnp.zeros(2)))
    assert repr(jax.eval_shape(algo.init, 0.0)).startswith("RegressionState(count, status")
