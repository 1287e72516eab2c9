"""`online_fit` against SciPy, statsmodels and closed forms. Small blocks make it fold often."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import jfilt
from bench import nist
from bench.curves import CURVES, batch_fit, gaps
from jfilt import Status
from tests.helpers import close, linear_data, loop, needs_data, rows

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
PEAK, DECAY = CURVES["peak"], CURVES["decay to a level"]
ROWS = 1000


@functools.cache
def method(predict, **options):
    return jfilt.online_fit(predict, **{"block_size": 64} | options)


def fitted(algo, start, data, cov=None, dtype=float):
    """The state after one batch, which warns of nothing."""
    state = algo.init(np.asarray(start, dtype), rows(data, 0), cov)
    return algo.step(state, jfilt.Batch(data))


def first(data, count):
    """The same rows with all but the first few missing, which needs no new compilation."""
    return data[0], np.where(np.arange(len(data[1])) < count, data[1], np.nan)


def assert_matches(state, batch, distance=0.01, bars=0.01):
    assert state.status == 0
    np.testing.assert_array_less(gaps(state.estimate, state.std, batch), (distance, bars))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[slow] * ((name, dtype) != ("peak", float)))
        for name, dtype in zip(CURVES, [float, np.float32] * 4, strict=True)
    ],
)
def test_one_pass_gives_the_batch_fit(name, dtype):
    curve = CURVES[name]
    for seed in range(8):
        data, prior = curve.rows(ROWS, seed, shuffled=seed % 2), seed % 4 > 1
        cov = curve.cov if prior else None
        state = fitted(method(curve.predict), curve.start, data, cov, dtype)
        assert_matches(state, curve.batch(data, prior), 0.05)


@slow
def test_a_thousand_folds_in_float32_lose_nothing():
    data = PEAK.rows(10**6, 1)
    state = fitted(jfilt.online_fit(PEAK.predict), PEAK.start, data, dtype=np.float32)
    assert_matches(state, PEAK.batch(data, given=True), 0.05)


@slow
def test_the_search_does_not_get_caught_beyond_a_pole():
    curve = CURVES["saturation"]
    for seed in range(30):
        data = curve.rows(ROWS, seed, shuffled=True)
        state = fitted(method(curve.predict, block_size=1024), curve.start, data, dtype=np.float32)
        assert_matches(state, curve.batch(data))


def test_any_number_of_rows():
    data = PEAK.rows(ROWS, 0, shuffled=True)
    for count in (12, 63, 64, 65, 70, 999):
        state = fitted(method(PEAK.predict), PEAK.start, first(data, count))
        batch = PEAK.batch(rows(data, slice(count)))
        assert_matches(state, batch)
        left = PEAK.model(np, data[0][:count], *batch[0]) - data[1][:count]
        close((state.rss, state.dof), (left @ left, count - 4), 1e-5)
        close(state.noise_var, left @ left / (count - 4), 1e-5)
    for count in (0, 1, 4):
        state = fitted(method(PEAK.predict), PEAK.start, first(data, count))
        assert state.status == 0
        assert np.isinf([*state.std, state.noise_var]).all()
        assert np.isfinite(state.estimate).all()


def test_a_broken_row_costs_only_itself():
    times, ys = PEAK.rows(ROWS, 1)
    missing = np.where(np.isin(np.arange(ROWS), [0, 70, 500, 999]), np.nan, ys)
    expected = fitted(method(PEAK.predict), PEAK.start, (times, missing))
    assert_matches(expected, PEAK.batch(rows((times, ys), ~np.isnan(missing))))
    times[[0, 500]], ys[[0, 70, 999]] = np.nan, [np.nan, np.inf, 1e200]
    state = fitted(method(PEAK.predict), PEAK.start, (times, ys))
    assert (state.status, state.failed_at, state.count) == (Status.NONFINITE, 70, ROWS)
    close((state.estimate, state.cov), (expected.estimate, expected.cov), 1e-9)
    with pytest.raises(jfilt.NumericalError, match=r"data index 70\)\. NONFINITE"):
        jfilt.check(state)


def test_data_without_noise():
    for shuffled in (False, True):
        times, _ = PEAK.rows(ROWS, 0, shuffled)
        data = times, PEAK.model(np, times, *PEAK.truth)
        state = fitted(method(PEAK.predict), PEAK.start, data)
        assert state.status == 0
        close(state.estimate, np.array(PEAK.truth), 1e-9)


def test_units_only_rescale():
    times, ys = PEAK.rows(ROWS, 2)
    batch = PEAK.batch((times, ys))
    for height, width in [(1e-12, 1e9), (1e15, 1e-7)]:
        units = np.array([height, width, width, height])
        state = fitted(method(PEAK.predict), PEAK.start * units, (width * times, height * ys))
        assert_matches(state, (batch[0] * units, batch[1] * np.outer(units, units)))


def test_a_prior_may_freeze_a_parameter_or_leave_it_alone():
    times, ys = PEAK.rows(ROWS, 3)
    state = fitted(method(PEAK.predict), (1, 4.5, 0.8, 0), (times, ys), [np.inf, np.inf, 0, np.inf])
    batch = batch_fit(lambda p: PEAK.model(np, times, p[0], p[1], 0.8, p[2]) - ys, (2, 5, 0.2))
    assert (state.estimate[2], state.std[2], state.dof) == (0.8, 0, ROWS - 3)
    assert max(gaps(*(np.delete(a, 2) for a in (state.estimate, state.std)), batch)) < 0.01


@slow
def test_every_way_through_the_rows_agrees():
    algo, data = method(DECAY.predict), DECAY.rows(200, 0)
    start = algo.init(np.array(DECAY.start, float), (0.0, 0.0))
    stepped = loop(algo, start, data)
    chunks = (rows(data, slice(a, b)) for a, b in [(0, 1), (1, 64), (64, 190), (190, 200)])
    recorded, path = jfilt.run(algo, start, data, record=lambda s: s.estimate)
    resumed = pickle.loads(pickle.dumps(loop(algo, start, rows(data, slice(100)))))
    close(path[99], resumed.estimate, 1e-8)
    resumed = loop(algo, resumed, rows(data, slice(100, None)))
    for state in (recorded, resumed, jfilt.run_stream(algo, start, chunks)[0]):
        close((state.estimate, state.cov), (stepped.estimate, stepped.cov), 1e-8)
    assert_matches(stepped, DECAY.batch(data))


@slow
def test_a_linear_model_is_the_kalman_filter_and_open_only_where_unseen():
    xs, ys = linear_data(ROWS, 3)
    algo = method(jnp.dot, noise_var=2.0)
    state = fitted(algo, np.ones(3), (xs, ys), cov=3.0)
    cov = np.linalg.inv(xs.T @ xs / 2 + np.eye(3) / 3)
    close((state.estimate, state.cov), (cov @ (xs.T @ ys / 2 + 1 / 3), cov), 1e-9)
    evidence = stats.multivariate_normal(xs.sum(1), 3 * xs @ xs.T + 2 * np.eye(ROWS)).logpdf(ys)
    close(state.log_evidence, evidence, 1e-9)

    xs[:900, 1] = 1e3 * xs[:900, 0]
    early = fitted(algo, np.zeros(3), first((xs, ys), 900))
    batch = jfilt.fit(jnp.dot, np.zeros(3), (xs, ys), noise_var=2.0)
    assert_matches(fitted(algo, np.zeros(3), (xs, ys)), (batch.estimate, batch.cov))
    with pytest.warns(RuntimeWarning, match="UNDETERMINED"):
        batch = jfilt.fit(jnp.dot, np.zeros(3), first((xs, ys), 900), noise_var=2.0)
    seen = np.sqrt(2 * np.diag(np.linalg.inv(xs[:900, ::2].T @ xs[:900, ::2])))
    for state in (early, batch):
        assert np.isinf(state.std).tolist() == [True, True, False]
        std = jfilt.predict(state, jnp.dot, [[1, 1e3, 0], [0, 0, 1.0], [1, 0, 0], [1, 999, 0]]).std
        close(std[:2], seen, 1e-6)
        assert np.isinf(std[2:]).all()


@slow
def test_pytrees_and_correlated_readings_with_gaps():
    rng, noise = np.random.default_rng(0), 0.01 * np.array([[1, 0.6], [0.6, 2]])
    xs = {"t": np.linspace(0, 6, ROWS), "site": rng.integers(2, size=ROWS)}

    def model(xp, size, rate, x):
        return xp.stack([size[x["site"]] * xp.exp(-rate * x["t"]), xp.sin(rate * x["t"])], -1)

    ys = model(np, np.array([2, 3]), 0.7, xs) + rng.multivariate_normal([0, 0], noise, ROWS)
    ys[rng.random(ys.shape) < 0.3] = np.nan

    def whitened(p):
        errors, whole = model(np, p[1:], p[0], xs) - ys, ~np.isnan(ys).any(axis=1)
        alone = errors[~whole] / np.sqrt(np.diag(noise))
        both = np.linalg.solve(np.linalg.cholesky(noise), errors[whole].T)
        return np.append(both, alone[~np.isnan(alone)])

    algo = jfilt.online_fit(
        lambda p, x: model(jnp, p["size"], p["rate"], x), noise_var=noise, block_size=128
    )
    start = algo.init({"rate": 1.0, "size": np.ones(2)}, rows((xs, ys), 0))
    state, _ = jfilt.run(algo, start, (xs, ys))
    flat = (np.append(tree["rate"], tree["size"]) for tree in (state.estimate, state.std))
    assert max(gaps(*flat, batch_fit(whitened, (0.7, 2, 3), 1.0))) < 0.01


@slow
def test_bounds_hold_at_every_evaluation():
    lower, upper = np.array([0, 0.55, -np.inf]), np.array([np.inf, 5, 0.35])

    def predict(params, t):  # one evaluation outside would cost a row
        return jnp.where(jnp.all((lower <= params) & (params <= upper)), 1, jnp.nan) * (
            DECAY.predict(params, t)
        )

    algo = jfilt.online_fit(predict, bounds=(lower, upper), block_size=64)
    for seed in range(4):
        times, ys = DECAY.rows(ROWS, seed, shuffled=seed % 2)
        batch = batch_fit(
            lambda p, t=times, y=ys: DECAY.model(np, t, *p) - y, DECAY.start, bounds=(lower, upper)
        )
        state = fitted(algo, DECAY.start, (times, ys))
        assert state.estimate[1] == 0.55
        assert_matches(state, batch)


@slow
def test_forgetting_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 8, ROWS)
    ys = DECAY.model(np, times, 2, np.linspace(0.4, 0.7, ROWS), 0.3) + 0.05 * rng.normal(size=ROWS)

    def last(forgetting):
        algo = jfilt.online_fit(
            DECAY.predict, noise_var=0.05**2, forgetting=forgetting, block_size=64
        )
        return fitted(algo, DECAY.start, (times, ys))

    states = jax.vmap(last)(np.array([0.9, 0.99, 0.999]))
    for index, forgetting in enumerate([0.9, 0.99, 0.999]):
        weights = forgetting ** (np.arange(ROWS)[::-1] / 2)
        batch = batch_fit(
            lambda p, w=weights: w * (DECAY.model(np, times, *p) - ys), DECAY.truth, 0.05
        )
        assert_matches(rows(states, index), batch)


def _labelled(likelihood, rng):
    """Rows in the order of one input, a model, and statsmodels' fit."""
    xs = np.column_stack([np.ones(3000), np.linspace(-2, 2, 3000), rng.normal(size=3000)])
    eta = xs @ [0.3, 1.0, -0.5]
    if likelihood == "categorical":
        logits = np.column_stack([0 * eta, eta, -eta / 2])
        ys = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
        found = sm.MNLogit(ys, xs).fit(disp=0)
        model = lambda p, x: jnp.append(0, p.reshape(2, 3) @ x)  # noqa: E731
        return (xs, ys), model, (found.params.T.ravel(), found.cov_params())
    is_count = likelihood == "poisson"
    ys = rng.poisson(np.exp(eta)) if is_count else rng.binomial(1, special.expit(eta))
    found = (sm.Poisson if is_count else sm.Logit)(ys, xs).fit(disp=0)
    return (xs, ys), jnp.dot, (found.params, found.cov_params())


@slow
@pytest.mark.parametrize("likelihood", ["bernoulli", "poisson", "categorical"])
def test_likelihoods_come_near_statsmodels(likelihood):
    data, predict, batch = _labelled(likelihood, np.random.default_rng(0))
    algo, start = jfilt.online_fit(predict, likelihood=likelihood), np.zeros(len(batch[0]))
    assert_matches(fitted(algo, start, data), batch, 0.2, 0.05)
    data[1][5] = -1
    assert fitted(algo, start, data).status == Status.NONFINITE


@slow
def test_student_t_learns_its_scale_among_outliers():
    times, ys = DECAY.rows(3000, 0)
    ys[::20] += 50

    def cost(p):
        return -stats.t.logpdf(ys, 4, DECAY.model(np, times, *p[:3]), np.exp(p[3])).sum()

    best = optimize.minimize(cost, (*DECAY.truth, -3), method="Nelder-Mead", tol=1e-8).x
    algo = jfilt.online_fit(DECAY.predict, likelihood=jfilt.student_t(4))
    state = fitted(algo, DECAY.start, (times, ys))
    assert state.status == 0
    assert (np.abs(state.estimate - best[:3]) < 0.2 * state.std).all()
    close(state.noise_var, np.exp(2 * best[3]), 0.02)


@slow
def test_it_says_when_its_summary_falls_short():
    algo, flagged = method(PEAK.predict, num_anchors=2), []
    for seed in range(10):
        data = PEAK.rows(ROWS, seed, shuffled=seed % 2)
        state = fitted(algo, PEAK.start, data)
        assert state.status or gaps(state.estimate, state.std, PEAK.batch(data))[0] < 0.5
        flagged += [state] * bool(state.status & Status.INEXACT)
    with pytest.raises(jfilt.NumericalError, match=r"^INEXACT.*num_anchors.*fit"):
        jfilt.check(flagged[0])
    with pytest.raises(jfilt.NumericalError, match="2 of 2 are in doubt"):
        jfilt.check(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), flagged[0]))


@slow
def test_first_and_second_derivatives_are_the_batch_fits():
    times, ys = DECAY.rows(150, 0)
    times[7] = ys[7] = np.nan

    def ours(v):
        algo = jfilt.online_fit(
            lambda p, t: DECAY.predict(p, t + v[2] * t**2),
            noise_var=0.05**2 * v[0],
            forgetting=v[1],
            block_size=64,
        )
        state = fitted(algo, DECAY.start, (times, ys), cov=0.1)
        return state.estimate[1] + 10 * state.std[1]

    def theirs(v):
        kept, weights = ~np.isnan(ys), v[1] ** (np.arange(150)[::-1] / 2)
        estimate, cov = batch_fit(
            lambda p: (weights * (DECAY.model(np, times + v[2] * times**2, *p) - ys))[kept],
            DECAY.truth,
            0.05 * v[0] ** 0.5,
            (DECAY.start, 0.1 / v[1] ** 150),
        )
        return estimate[1] + 10 * cov[1, 1] ** 0.5

    at, along = np.array([1.0, 0.99, 0.01]), np.array([1.0, 0.01, 0.03])
    low, middle, high = (theirs(at + step * along) for step in (-0.01, 0, 0.01))
    slope, bend = jax.jit(lambda v: jax.jvp(jax.grad(ours), (v,), (along,)))(at)
    close(slope @ along, (high - low) / 0.02, 1e-3)
    close(bend @ along, (high - 2 * middle + low) / 1e-4, 1e-2)


@slow
def test_in_an_optax_loop():
    algo, data, start = method(DECAY.predict), DECAY.rows(200, 0), np.array(DECAY.start, float)
    for tx in (jfilt.as_optax(algo), jfilt.as_optax(algo, example=(0.0, 0.0))):
        params, state = start, tx.init(start)
        for index in range(200):
            updates, state = tx.update(None, state, params, data=rows(data, index))
            params = optax.apply_updates(params, updates)
        assert max(gaps(params, state.belief.std, DECAY.batch(data))) < 0.01
    chex.assert_trees_all_equal_shapes(state, tx.init(start))


@slow
@needs_data
@pytest.mark.parametrize("name", ["MGH10", "Hahn1", "Gauss3"])
def test_nist_in_file_order(name):
    problem = nist.load(name)
    state = fitted(method(nist.MODELS[name]), problem.starts[1], problem.data)
    assert_matches(state, (problem.estimate, np.diag(problem.std**2)), 0.1, 0.05)


def test_bad_input_is_named():
    def begin(start=DECAY.start, example=(0.0, 0.0), cov=None, **options):
        return jfilt.online_fit(DECAY.predict, **options).init(np.array(start), example, cov)

    for arguments, message in [
        ({"noise_var": 0}, "noise_var must be positive"),
        ({"noise_var": [1, 2]}, "noise_var must be a scalar"),
        ({"forgetting": 1.5}, "forgetting must be in"),
        ({"num_anchors": 0}, "num_anchors must be at least 1"),
        ({"block_size": 10**12}, "Lower block_size"),
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"bounds": (0.5, None)}, r"within bounds, but \[2\] is 0"),
        ({"cov": -1}, "cov must not hold negative"),
        ({"cov": np.ones((3, 3))}, "cov must be positive definite"),
        ({"example": (0.0, [1.0, 2.0])}, r"but y has shape \(2,\)"),
        ({"example": 1.0}, "the data have no inputs"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            begin(**arguments)
    algo = jfilt.online_fit(DECAY.predict)
    with pytest.raises(TypeError, match="datum holds float64 where init's example holds int"):
        algo.step(begin(example=(0, 0)), (0.5, 1.0))
    with pytest.raises(ValueError, match="shaped like init's example"):
        algo.step(begin(), ([0.5, 1.0], [1.0, 2.0]))


@pytest.mark.slow
def test_slopes_that_are_not_finite_but_need_not_be():
    xs = np.linspace(0, 4, 60)
    for predict, start, truth, inputs, cov in [
        (lambda p, x: p[0] / (1 + (x / p[1]) ** p[2]), [1, 1, 0.7], [2, 1.5, 0.8], xs, None),
        (lambda p, x: p[0] * x ** p[1], [1, 2], [3, 2], xs - 2, [np.inf, 0]),
    ]:
        algo = jfilt.online_fit(predict)
        state = algo.init(start, (0.0, 0.0), cov)
        close(jfilt.run(algo, state, (inputs, predict(truth, inputs)))[0].estimate, truth, 1e-4)


@pytest.mark.slow
def test_it_says_when_squares_leave_float32s_range():
    algo, ys = jfilt.online_fit(lambda level, _: level), 1e-19 * (2 + np.sin(np.arange(60)))
    with pytest.warns(RuntimeWarning, match="too small to square"):
        jfilt.run(algo, algo.init(np.float32(1e-19), 0.0), ys)


@pytest.mark.slow
def test_a_model_with_only_reverse_derivatives():
    @jax.custom_vjp
    def exp(z):
        return jnp.exp(z)

    exp.defvjp(lambda z: (exp(z), z), lambda z, weight: (exp(z) * weight,))
    xs = np.linspace(0, 4, 60)

    def rate(exp, gain):
        algo = jfilt.online_fit(lambda p, x: exp(-p * x), block_size=64)
        ys = gain * np.exp(-xs / 2) + np.sin(9 * xs) / 20
        return jfilt.run(algo, algo.init(1.0, (0.0, 0.0)), (xs, ys))[0].estimate

    close(*(jax.value_and_grad(rate, 1)(f, 1.0) for f in (exp, jnp.exp)), 1e-7)
