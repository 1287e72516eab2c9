"""`fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import jfilt
from bench import nist
from bench.cases import nist as nist_case
from tests import checkpoints
from tests.helpers import close, linear_data, needs_data, rows

NAN = np.nan
XS, YS = linear_data(300, 3)
TIMES = np.linspace(0, 4, 50)
DECAY = TIMES, 2 * np.exp(-TIMES / 2) + 0.05 * np.random.default_rng(0).normal(size=50)
START = {"rate": 3.0, "size": 0.1}


def decay(p, t):
    return p["size"] * jnp.exp(-p["rate"] * t)


def line(p, x):
    return p["a"] + p["b"] * x


def chunks_of(data, cuts):
    return lambda: (
        rows(data, slice(*ends)) for ends in zip([0, *cuts], [*cuts, None], strict=True)
    )


def curve_fit(data):
    found, cov = optimize.curve_fit(
        lambda t, rate, size: size * np.exp(-rate * t), *data, xtol=1e-14, ftol=1e-14
    )
    return found, cov


@pytest.mark.parametrize(("precise", "tolerance"), [(False, 1e-4), (True, 1e-6)])
def test_it_gives_what_curve_fit_gives(precise, tolerance):
    with jax.enable_x64(precise):
        found = jfilt.fit(decay, START, DECAY)
        expected = curve_fit(DECAY)
        close((np.array(jax.tree.leaves(found.estimate)), found.cov), expected, tolerance)
        residuals = DECAY[1] - decay(found.estimate, TIMES)
        close(found.noise_var, np.sum(residuals**2) / 48, tolerance)
    assert (found.status, found.count) == (0, 50)


def test_chunks_give_the_same_answer_and_are_read_once_a_pass(x64):
    calls = []
    found = jfilt.fit(decay, START, lambda: calls.append(1) or chunks_of(DECAY, [1, 1, 20])())
    whole = jfilt.fit(decay, START, DECAY)
    close(
        (found.estimate, found.cov, found.noise_var),
        (whole.estimate, whole.cov, whole.noise_var),
        1e-9,
    )
    assert found.passes == len(calls)


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.slow
def test_a_filtering_pass_shortens_a_long_fit(order, x64, patch_library):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 4, 200_000)
    times = np.sort(times) if order == "sorted" else times
    data = times, 2 * np.exp(-times / 2) + rng.normal(size=len(times))
    found = jfilt.fit(decay, START, data)
    close((np.array(jax.tree.leaves(found.estimate)), found.cov), curve_fit(data), 1e-6)
    patch_library("jfilt.fitting.passes.warm_start.FEWEST_BLOCKS", 10**9)
    assert found.passes < jfilt.fit(decay, START, data).passes + 3 * (order == "sorted")


def test_float32_sums_do_not_drift():
    chunk = np.zeros(10**5), np.tile([0.1, 0.3], 50_000)
    found = jfilt.fit(lambda level, _: level, 0.0, lambda: [chunk] * 30)
    close((found.estimate, found.noise_var, found.std), (0.2, 0.01, 0.1 / 3e6**0.5), 1e-5)
    assert found.count == 3 * 10**6


@pytest.mark.parametrize("name", ["bernoulli", "poisson"])
def test_generalised_linear_models_equal_statsmodels(name, x64):
    rng, etas = np.random.default_rng(0), XS @ [1.0, -0.5, 0.2]
    ys = rng.poisson(np.exp(etas)) if name == "poisson" else rng.binomial(1, special.expit(etas))
    peer = (sm.Poisson if name == "poisson" else sm.Logit)(ys, XS).fit(disp=False, tol=1e-12)
    found = jfilt.fit(jnp.dot, np.zeros(3), (XS, ys), likelihood=name)
    close((found.estimate, found.std), (peer.params, peer.bse), 1e-7)


def test_categorical_equals_statsmodels(x64):
    labels = np.argmax(XS + np.random.default_rng(1).gumbel(size=XS.shape), axis=1)
    peer = sm.MNLogit(labels, XS).fit(disp=False, tol=1e-12)

    def logits(weights, x):
        return jnp.concatenate([jnp.zeros(1), x @ weights])

    for ys in (labels, np.eye(3)[labels]):
        found = jfilt.fit(logits, np.zeros((3, 2)), (XS, ys), likelihood="categorical")
        close((found.estimate, found.std), (peer.params, peer.bse), 1e-7)


@pytest.mark.parametrize("noise_var", [None, 4.0])
@pytest.mark.slow
def test_student_t_finds_the_maximum_likelihood(noise_var, x64):
    ys = XS @ [1.0, 2.0, 3.0] + 2 * np.random.default_rng(1).standard_t(3, len(XS))
    ys[:3] = 1e4

    def cost(p):
        return -stats.t.logpdf(ys, 3, XS @ p[:3], np.sqrt(noise_var or p[3])).sum()

    best = optimize.minimize(cost, [1, 2, 3, 4], method="Nelder-Mead", tol=1e-10).x
    found = jfilt.fit(
        jnp.dot, np.zeros(3), (XS, ys), likelihood=jfilt.student_t(3), noise_var=noise_var
    )
    close((found.estimate, found.noise_var), (best[:3], noise_var or best[3]), 1e-6)
    fisher = XS.T @ XS * (3 + 1) / (3 + 3) / found.noise_var
    # The weights average the Fisher information, to within about 2 / √n.
    close(found.std, np.diag(np.linalg.inv(fisher)) ** 0.5, 0.12)


def test_a_prior_and_a_regularizer_give_the_dense_answer(x64):
    mean, cov = np.array([1.0, 2.0, 3.0]), np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1]]) / 100
    ridge = jfilt.regularizers.ridge(0.5)
    found = jfilt.fit(jnp.dot, mean, (XS, YS), noise_var=2, prior_cov=cov, regularizer=ridge)
    precision = (XS.T @ XS + 0.5 * len(XS) * np.eye(3)) / 2 + np.linalg.inv(cov)
    expected = np.linalg.solve(precision, XS.T @ YS / 2 + np.linalg.solve(cov, mean))
    close((found.estimate, found.cov), (expected, np.linalg.inv(precision)), 1e-9)

    unknown = jfilt.fit(jnp.dot, mean, (XS, YS), prior_cov=cov)
    known = jfilt.fit(jnp.dot, mean, (XS, YS), prior_cov=cov, noise_var=unknown.noise_var)
    close((unknown.estimate, unknown.cov), (known.estimate, known.cov), 1e-7)
    used = np.trace(np.linalg.solve(XS.T @ XS + unknown.noise_var * np.linalg.inv(cov), XS.T @ XS))
    close(unknown.dof, 300 - used, 1e-9)
    close(unknown.noise_var, np.sum((YS - XS @ unknown.estimate) ** 2) / (300 - used), 1e-9)


FAULTS = {
    "wide prior": (lambda p, _: p, 0.0, [1, 3], 1e8, 1, 2, 0.5),
    "integers": (
        lambda p, _: p,
        np.int32([0]),
        np.int32([[1]]),
        np.int32([[1]]),
        np.int32([[1]]),
        [0.5],
        0.5,
    ),
    "partly missing": (
        lambda p, _: jnp.stack([p + 5, p]),
        0.0,
        [[NAN, 2]],
        1,
        [[1, 0.5], [0.5, 1]],
        1,
        0.5,
    ),
    "frozen": (line, {"a": 5, "b": 0}, ([1], [7]), {"a": 0, "b": 1}, 1, {"a": 5, "b": 1}, 0.5),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_faults(kind):
    predict, start, data, prior_cov, noise_var, mean, variance = FAULTS[kind]
    found = jfilt.fit(predict, start, data, prior_cov=prior_cov, noise_var=noise_var)
    close((found.estimate, found.cov[-1, -1], found.status), (mean, variance, 0), 1e-5)


def test_normal_equations_are_not_formed_where_they_would_fail():
    xs = np.float32([[0.01, 0, 0], [-100, 100, 0], [0, -100, 100]])
    found = jfilt.fit(jnp.dot, np.zeros(3, np.float32), (xs, [0, 100, 100]), noise_var=1)
    close((found.estimate, found.std), ([0, 1, 2], [100] * 3), 1e-2)
    with pytest.warns(RuntimeWarning, match=r"do not determine \[0\], \[1\], \[2\]"):
        jfilt.fit(jnp.dot, np.zeros(3), (xs[1:], [100, 100]), noise_var=1)


def test_precision_follows_the_parameters(x64):
    assert jfilt.fit(jnp.dot, np.zeros(3, np.float32), (XS, YS)).std.dtype == np.float32


def test_missing_rows_count_for_nothing():
    xs, ys = DECAY[0].copy(), DECAY[1].copy()
    xs[0], ys[:10] = NAN, NAN
    found, expected = (
        jfilt.fit(decay, START, (xs, ys)),
        jfilt.fit(decay, START, rows(DECAY, slice(10, None))),
    )
    close((found.estimate, found.cov), (expected.estimate, expected.cov), 1e-4)


def test_an_exact_fit_converges():
    found = jfilt.fit(decay, START, (TIMES, 2 * np.exp(-TIMES / 2)))
    close(found.estimate, {"rate": 0.5, "size": 2}, 1e-6)
    assert found.std["size"] < 1e-6
    assert jfilt.fit(line, {"a": 0, "b": 0}, (TIMES, 0 * TIMES)).noise_var == 0


def test_failures_are_reported_by_name():
    with pytest.warns(RuntimeWarning, match="NOT_CONVERGED: after 3 passes, (rate|size) was"):
        jfilt.fit(decay, START, DECAY, max_passes=3)
    with pytest.warns(RuntimeWarning, match="UNDETERMINED: the data do not determine a, c at"):
        found = jfilt.fit(lambda p, x: line(p, x) + p["c"], dict.fromkeys("abc", 1), DECAY)
    close(found.std["b"], stats.linregress(*DECAY).stderr, 1e-4)
    assert found.std["a"] == np.inf
    with pytest.raises(jfilt.NumericalError, match="determine a, c"):
        jfilt.check(found)
    with pytest.warns(RuntimeWarning, match="no rows are left over"):
        jfilt.fit(line, {"a": 0, "b": 0}, ([0, 1], [1, 3]))
    with pytest.warns(RuntimeWarning, match="do not determine a, b"):  # the classes are separable
        jfilt.fit(line, {"a": 0, "b": 0}, (TIMES, TIMES > 2), likelihood="bernoulli")


def test_it_works_under_jit_and_vmap_and_feeds_predict():
    ys = np.stack([DECAY[1], 2 * DECAY[1], np.full(50, np.inf)])
    found = jax.jit(jax.vmap(lambda y: jfilt.fit(decay, START, (TIMES, y))))(ys)
    one = jfilt.fit(decay, START, DECAY)
    close(found.estimate["size"][:2], one.estimate["size"] * np.array([1, 2]), 1e-4)
    with pytest.raises(jfilt.NumericalError, match=r"1 of 3 fits failed, first \[2\]. NONFINITE"):
        jfilt.check(found)
    close(jfilt.predict(one, decay, [0.0]), ([one.estimate["size"]], [one.std["size"]]), 1e-6)


def test_a_model_may_close_over_what_vmap_maps():
    found = jax.vmap(lambda gain: jfilt.fit(lambda p, t: gain * decay(p, t), START, DECAY))
    close(
        found(np.array([1.0, 2.0])).estimate["size"],
        curve_fit(DECAY)[0][1] / np.array([1, 2]),
        1e-4,
    )


def test_a_stored_fit_still_opens():
    def read(found):
        return {name: getattr(found, name) for name in ("cov", "noise_var", "passes", "status")}

    found = jfilt.fit(decay, START, DECAY)
    stored = checkpoints.open_stored("fit", jax.tree.map(jnp.zeros_like, found), read, found)
    close(stored.estimate, found.estimate, 1e-4)


ONCE = iter([DECAY])
REFUSALS = {
    r"predict returned shape \(1,\), but y has shape \(\)": {
        "predict": lambda p, t: decay(p, t)[None]
    },
    "row 2 of the data": {"data": ([0, 1, NAN], [1, 2, 3])},
    "row 1 of the data": {"data": ([0, 1, 2], [1, -2, 3]), "likelihood": "poisson"},
    "derivative is not finite": {"predict": lambda p, t: jnp.sqrt(p["rate"] - 3)},
    "every y is NaN": {"data": ([0], [NAN])},
    "from 1 to": {"data": ([], [])},
    "a function that returns a new iterable": {"data": iter([DECAY])},
    "gave 50 and then 0": {"data": lambda: ONCE},
    "noise_var must be positive": {"noise_var": 0},
    "no meaning": {"noise_var": 2, "likelihood": "bernoulli"},
    "likelihood must be": {"likelihood": "normal"},
    "ekf_ipm with a rank": {"params": np.zeros(10**6)},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        jfilt.fit(**{"predict": decay, "params": START, "data": DECAY} | REFUSALS[message])


@needs_data
@pytest.mark.parametrize(("name", "least"), [("Longley", 9), ("Filip", 6)])
def test_nists_hard_linear_problems(name, least, x64):
    (xs, ys), _, estimate, std = nist.load(name)
    design = sm.add_constant(xs) if xs.ndim == 2 else np.vander(xs, len(estimate), True)
    found = jfilt.fit(jnp.dot, np.zeros(len(estimate)), (design, ys))
    assert min(nist.digits(found.estimate, estimate), nist.digits(found.std, std)) >= least


@needs_data
@pytest.mark.slow
def test_nists_nonlinear_problems():
    results = list(nist_case.rows())
    assert sum(estimate >= 6 and std >= 4 for _, estimate, std, *_ in results) >= 52
    assert all(estimate >= 6 or status != "OK" for _, estimate, *_, status in results)
