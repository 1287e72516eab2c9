"""Inputs that JAX would round, wrap around or clamp in silence, and others that it refuses."""

import contextlib
import dataclasses
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jfilt
from jfilt.core.arguments.inputs import as_data
from jfilt.core.arguments.options import scalar_valued
from jfilt.core.arguments.precision import warn_if_rounded
from tests.helpers import close, linear_data, rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KF, DATA = jfilt.kf_ipm(), linear_data(8, 2)
POSTERIOR = np.linalg.solve(np.eye(2) + DATA[0].T @ DATA[0], DATA[0].T @ DATA[1])
EPOCH, SECONDS = 1_700_000_000, np.arange(600)
LEVEL = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))


def chunked(data, size):
    return [rows(data, slice(start, start + size)) for start in range(0, len(data[1]), size)]


def ekf(predict, params, data, **options):
    algo = jfilt.ekf_ipm(predict, **options)
    return jfilt.run(algo, algo.init(params), data, verify=False)[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.int64, np.float64, jnp.asarray])
def test_times_that_float32_blurs(kind):
    algo = jfilt.ekf_ipm(lambda size, t: size * jnp.exp(-(t - 1.7e9) / 60))
    data = kind(EPOCH + SECONDS), 5 * np.exp(-SECONDS / 60)
    for use in (
        lambda: jfilt.run(algo, algo.init(1.0), data),
        lambda: jfilt.run_stream(algo, algo.init(1.0), chunked(jax.device_get(data), 2)),
        lambda: jfilt.smooth(LEVEL, LEVEL.init(), data),
    ):
        with pytest.warns(UserWarning, match="Subtract an offset"):
            use()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_blurred_times_in_fit_and_with_float32_parameters():
    def decay(p, t):
        return p[0] * jnp.exp(-(t - 1.7e9) / p[1])

    data = EPOCH + SECONDS, 5 * np.exp(-SECONDS / 60)
    for source in (data, lambda: chunked(data, 100)):
        with pytest.warns(UserWarning, match="Subtract an offset"):
            jfilt.fit(decay, [4, 50], source)
    with jax.enable_x64(), pytest.warns(UserWarning, match="Subtract an offset"):
        ekf(decay, np.float32([4, 50]), (1.0 * data[0], data[1]))


def test_times_that_are_not_blurred():
    state = ekf(lambda a, t: a * (t - EPOCH), 0.0, (EPOCH + SECONDS, 2.0 * SECONDS))
    close(state.estimate, 2, 1e-5)
    for column in (10**6 + SECONDS, EPOCH + 86400 * SECONDS, np.linspace(1990, 2020, 10**6)):
        warn_if_rounded(column)
    with pytest.warns(UserWarning, match="Subtract an offset"):
        warn_if_rounded(EPOCH + np.arange(10**5))  # a long span, whose rows still merge


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda xp, x: x**2 / 2, np.int32(60_000)),
        (lambda xp, x: 1.0 * (x * x * x - 5 * x), np.int32(-3000)),
        (lambda xp, x: xp.sqrt(xp.square(x).sum() + x @ x), np.int32([60_000, 7])),
        (lambda xp, x: np.float32([1, 2, 3]) @ xp.array([1, x, x**2]), np.int32(60_000)),
        (
            lambda xp, x: (jax.jit(jnp.square) if xp is jnp else np.square)(x * x) / 1,
            np.int32(50_000),
        ),
        (lambda xp, x: (x - 128) / 255, np.uint8(3)),
    ],
)
def test_integer_arithmetic_means_what_it_would_in_floats(function, x):
    found = jax.jit(scalar_valued(lambda _, x: function(jnp, x), "loss"))(0.0, x)
    close(found, function(np, x.astype(float)), 1e-6)


def test_integers_that_overflow_and_labels_that_stay_integers():
    def predict(p, x):
        assert x["group"].dtype == x["size"].dtype == np.int32
        return p[x["group"]] * 1e-9 * x["size"] ** 2

    sizes = np.arange(0, 60_001, 500)
    xs = {"size": sizes, "group": np.arange(121) % 2}
    ys = np.array([2e-9, 3e-9])[xs["group"]] * sizes**2
    close(ekf(predict, [0, 0], (xs, ys), noise_var=1e-4).estimate, [2, 3], 1e-5)
    xs["group"][5] = 2
    with pytest.warns(RuntimeWarning, match="data index 5"):
        ekf(predict, [0, 0], (xs, ys), noise_var=1e-4)


@pytest.mark.slow
def test_integers_that_overflow_in_fit():
    xs = np.arange(0, 60_001, 500)
    found = jfilt.fit(lambda p, x: p[0] + p[1] * x**2, [1, 1e-9], (xs, 3 + 2e-9 * xs**2))
    np.testing.assert_allclose(found.estimate, [3, 2e-9], rtol=1e-5)


def test_pandas_own_types():
    frame = pd.DataFrame({"a": [1, None], "b": [0.5, 2.5], "c": [True, None]}).convert_dtypes()
    np.testing.assert_array_equal(as_data(frame, "x"), [[1, 0.5, 1], [np.nan, 2.5, np.nan]])
    np.testing.assert_array_equal(as_data([1, pd.NA], "x"), [1, np.nan])
    assert as_data(pd.DataFrame({"a": [1], "b": [2]}).convert_dtypes(), "x").dtype.kind == "i"


DATES = pd.date_range("2020", periods=3)


@pytest.mark.parametrize(
    "times",
    [DATES, DATES.tz_localize("UTC"), DATES - DATES[0], pd.DataFrame({"t": DATES, "x": 1.0})]
    + [[time] for time in (datetime.date.min, datetime.timedelta(1), np.timedelta64(1, "D"))],
)
def test_dates_and_durations_are_told_how_to_become_seconds(times):
    with pytest.raises(TypeError, match=r"seconds.*timedelta64\(1, 's'\)"):
        as_data(times, "x")


def test_traced_numbers_in_a_list():
    def evidence(a):
        model = jfilt.GaussianModel([a, 0], [a, 1], [[1, a], [0, 1]], [[a, 0], [0, 1]], [1, 0], 1)
        algo = jfilt.kalman_filter(model)
        return algo.step(algo.init(), 3.0).log_evidence

    def exact(a):
        return jax.scipy.stats.norm.logpdf(3.0, a, jnp.sqrt(2 * a + a**2 + 1))

    half = jnp.float32(0.5)
    close(jax.jit(jax.grad(evidence))(half), jax.grad(exact)(half), 1e-5)
    assert jax.grad(lambda a: KF.init([a, 0]).estimate.sum())(half) == 1


@jax.tree_util.register_pytree_node_class
class Pair:
    def __init__(self, x, y):
        self.x, self.y = x, y

    def tree_flatten(self):
        return (self.x, self.y), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


def test_chunks_of_the_users_own_type():
    algo = jfilt.Algorithm(lambda: 0.0, lambda total, pair: total + pair.x.sum() * pair.y)
    chunks = [Pair(*chunk) for chunk in chunked(DATA, 3)]
    close(jfilt.run_stream(algo, 0.0, chunks)[0], DATA[0].sum(axis=1) @ DATA[1], 1e-5)
    with pytest.raises(ValueError, match=r"chunks\[3\] has rows of shape"):
        jfilt.run_stream(algo, 0.0, [*chunks, Pair(DATA[1], DATA[1])])


@dataclasses.dataclass
class Reading:
    value: float

    def __call__(self, state):
        return Reading(self.value * state.estimate)


@pytest.mark.slow
def test_a_dataclass_as_record_under_the_checking_modes():
    with jax.checking_leaks():
        for options in ({}, {"passes": 2, "every": 8}):
            trace = jfilt.run(LEVEL, LEVEL.init(), [3.0] * 8, record=Reading(2), **options)[1]
            assert type(trace) is Reading
            close(trace.value[-1], 6, 1e-3)
    with jax.debug_nans():
        _, trace = jfilt.run(LEVEL, LEVEL.init(), [3, np.nan], record=lambda s: s.estimate / s.std)
    close(trace, 2 / np.sqrt([2 / 3, 5 / 3]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("is_set", [False, True])
def test_data_on_explicit_mesh_axes(is_set):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    data = jax.device_put(DATA, NamedSharding(mesh, PartitionSpec("rows")))

    def estimates():
        yield jfilt.run(KF, KF.init([0, 0]), data)[0].estimate
        yield jax.jit(KF.step)(KF.init([0, 0]), jfilt.Batch(data)).estimate

    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        for estimate in estimates():
            close(estimate, POSTERIOR, 1e-5)


FILTERS = {
    "kalman": jfilt.kalman_filter,
    "unscented": jfilt.unscented_filter,
    "ensemble": lambda model: jfilt.ensemble_filter(model, num_members=4),
    "bootstrap": lambda model: jfilt.bootstrap_filter(model, num_particles=4),
    "fixed_lag": lambda model: jfilt.fixed_lag_smoother(model, lag=1),
}


@pytest.mark.parametrize(
    "name", ["kalman", *(pytest.param(n, marks=pytest.mark.slow) for n in list(FILTERS)[1:])]
)
@pytest.mark.parametrize("move", [lambda x, u: x + u, lambda x, u: x + np.ones(2) @ u])
def test_a_model_that_reads_an_input_that_is_not_there(name, move):
    algo = FILTERS[name](jfilt.GaussianModel(0, 1, move, 1, 1, 1))
    state = algo.init(*[jax.random.key(0)] * (name in ("ensemble", "bootstrap")))
    with pytest.raises(TypeError, match=r"datum is the tuple \(u, y\)"):
        jfilt.run(algo, state, [1.0, 2.0])


def scipys(x, a, b):
    return a * x + b


MISTAKES = [
    (r"index 2 of an array of shape \(2,\)", lambda p, x: p[0] * x + p[1] + p[2] * x**2),
    ("index -3 of", lambda p, x: jax.jit(lambda q: q[-3])(jnp.exp(p))),
    (r"predict\(params, x\)", scipys),
    ("whole=True", lambda p, x: p[0] + p[1] * x / x.max()),
    ("whole=True", lambda p, x: p[0] + p[1] * (x - x.mean())),
    ("whole=True", lambda p, x: p[0] + p[1] * x / x.std()),
    ("whole=True", lambda p, x: p[0] + p[1] * (x - x[0])),
    ("whole=True", lambda p, x: p[0] + p[1] * x / len(x)),
]


@pytest.mark.parametrize(("message", "predict"), MISTAKES)
def test_a_mistaken_model_is_refused(message, predict):
    data, online = (np.arange(1.0, 5), np.ones(4)), jfilt.online_fit(predict)
    for use in (
        lambda: jfilt.fit(predict, [1, 1], data),
        lambda: online.init([1, 1], rows(data, 0)),
        lambda: ekf(predict, [1, 1], data),
    ):
        with pytest.raises((TypeError, ValueError, IndexError), match=message):
            use()


def test_a_loss_that_reads_past_the_end_is_refused():
    algo = jfilt.ipm(lambda p, y: (p[2] - y) ** 2)
    with pytest.raises(ValueError, match="loss reads index 2"):
        algo.step(algo.init([0, 0]), 1.0)


@pytest.mark.parametrize(
    ("predict", "x"),
    [
        (lambda p, x: p[-1] * x / x.max() + (x - x.mean()), np.arange(2.0)),
        (lambda p, x: jnp.sum(p * x) / jnp.sum(x**2) - jnp.max(p * x), 2.0),
        (lambda p, x: p[0] * x - jnp.sum(x**2), 2.0),
        (lambda p, x: jax.nn.logsumexp(p[0] * x) + jnp.interp(x, jnp.arange(2.0), p), 2.0),
    ],
)
def test_an_ordinary_model_is_not(predict, x):
    algo = jfilt.ekf_ipm(predict)
    jax.eval_shape(algo.step, algo.init([1, 1]), (x, x))


def test_the_same_care_in_step_smooth_predict_and_gaussian_models():
    algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, lambda x, u: x + u**2, 1, 1, 1))
    for use in (lambda: algo.step(algo.init(), 1.0), lambda: jfilt.smooth(algo, algo.init(), [1])):
        with pytest.raises(TypeError, match=r"datum is the tuple \(u, y\)"):
            use()
    close(algo.step(algo.init(), (60_000, np.nan)).estimate, 3.6e9, 1e-6)
    close(jfilt.predict(KF.init(1.0), lambda a, x: a * x**2, [60_000]).estimate, [3.6e9], 1e-6)
    with pytest.warns(UserWarning, match="Subtract an offset"):
        jfilt.predict(KF.init(1.0), lambda a, t: a * (t - 1.7e9), EPOCH + SECONDS)
    algo = jfilt.kalman_filter(jfilt.GaussianModel([0, 0], 1, np.eye(2), 1, lambda x, u: x[2], 1))
    with pytest.raises(ValueError, match="observation reads index 2"):
        algo.step(algo.init(), 1.0)


def test_a_covariance_whose_entries_are_all_traced():
    def total(v):
        return KF.init([0, 0], [[v[0], v[1]], [v[1], v[2]]]).cov.sum()

    close(jax.jit(jax.grad(total))(jnp.array([2, 0.5, 1])), [1, 2, 1], 1e-5)


@pytest.mark.parametrize(
    "feature",
    [
        lambda x, xp: x * x // 1000,
        lambda x, xp: xp.maximum(x * x, 5),
        lambda x, xp: xp.where(x * x > 10**9, x * x, abs(-x * x) + 1),
    ],
)
def test_integers_that_overflow_are_divided_and_compared_as_they_should_be(feature):
    algo, xs = jfilt.kf_ipm(), np.array([3, 40_000, 60_000, 100_000])
    state = algo.step(algo.init(0.0), (1.0, 2.0))
    found = jfilt.predict(state, lambda p, x: p * feature(x, jnp), xs).estimate
    np.testing.assert_allclose(found, feature(xs, np), 1e-6)


def test_what_overflow_has_spoilt_is_not_a_number():
    state = jfilt.kf_ipm().init(1.0)
    found = jfilt.predict(state, lambda p, x: p * (x * x % 7), [3, 60_000]).estimate
    np.testing.assert_array_equal(found, [2, np.nan])


def test_an_array_of_indices_past_the_end_is_told():
    state = jfilt.kf_ipm().init([1.0, 2.0])
    with pytest.raises(ValueError, match="reads index 2 of an array of shape"):
        jfilt.predict(state, lambda p, x: x * p[np.array([0, 2])], [1.0])
    found = jfilt.predict(state, lambda p, x: p[x].sum(), [[0, -1], [0, 2]]).estimate
    np.testing.assert_array_equal(found, [3, np.nan])
