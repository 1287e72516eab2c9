"""The options of `fit` against SciPy and lmfit, its derivatives, and what it keeps."""

import os
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.experimental.ode import odeint
from scipy import optimize, stats

import jfilt
from tests import checkpoints
from tests.helpers import close, compilations

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
TS = np.linspace(0, 4, 60)
NOISE = RNG.normal(size=60)
SIGMA = 0.02 + 0.03 * TS
YS = 2 * np.exp(-TS / 2) + 0.3 + SIGMA * NOISE
START = np.array([1.0, 1.0, 0.0])
SETTINGS = types.SimpleNamespace(gain=1.0)
GAIN = 1.0


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def numpy_decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


def curve_fit(model=numpy_decay, start=START, ys=YS, **options):
    return optimize.curve_fit(model, TS, ys, start, xtol=1e-14, ftol=1e-14, **options)


def test_nothing_is_stale_and_new_numbers_or_lengths_do_not_compile(monkeypatch):
    table = np.ones(())

    def gain():
        return GAIN

    models = [
        lambda p, t: GAIN * decay(p, t),
        lambda p, t: gain() * decay(p, t),
        lambda p, t: SETTINGS.gain * decay(p, t),
        lambda p, t: float(table) * decay(p, t),
    ]
    with compilations() as made:
        before = [np.asarray(jfilt.fit(model, START, (TS, YS)).estimate) for model in models]
    assert made
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    monkeypatch.setattr(SETTINGS, "gain", 2.0)
    table[...] = 2
    longer = np.tile(TS, 20), np.tile(YS, 20)
    with compilations() as made:
        after = [np.asarray(jfilt.fit(model, START, longer).estimate) for model in models]
    assert not made
    for new, old in zip(after, before, strict=True):
        close(new, old / [2, 1, 2], 1e-3)


@slow
def test_a_regularizer_is_not_stale(x64):
    weight = [0.0]

    def regularizer(level):
        return weight[0] * level**2 / 2

    for weight[0] in (1.0, 3.0):
        found = jfilt.fit(lambda level, _: level, 0.0, YS, regularizer=regularizer)
        close(found.estimate, YS.mean() / (1 + weight[0]), 1e-9)


def test_sigma_and_the_figures_equal_lmfits(x64):
    lmfit = pytest.importorskip("lmfit")
    peer = lmfit.Model(numpy_decay).fit(YS, t=TS, size=1, rate=1, floor=0.1, weights=1 / SIGMA)
    found = jfilt.fit(decay, START, (TS, YS), sigma=SIGMA)
    close((found.estimate, found.cov), curve_fit(sigma=SIGMA), 1e-6)
    close((found.rss, found.dof, found.aic), (peer.chisqr, peer.nfree, peer.aic), 1e-6)


@slow
def test_absolute_sigma_from_arrays_and_from_chunks(x64):
    expected = curve_fit(sigma=SIGMA, absolute_sigma=True)
    parts = np.split(np.arange(60), [7, 30])
    for data, sigma in [
        ((TS, YS), SIGMA),
        (lambda: ((TS[i], YS[i]) for i in parts), SIGMA),
        (lambda: ((TS[i], YS[i], SIGMA[i]) for i in parts), None),
    ]:
        found = jfilt.fit(decay, START, data, sigma=sigma, noise_var=1)
        close((found.estimate, found.cov), expected, 1e-6)
        chi_squared = np.sum(((YS - numpy_decay(TS, *expected[0])) / SIGMA) ** 2)
        close((found.rss, found.aic), (chi_squared, chi_squared + 6), 1e-8)


def test_bounds_and_fixed_parameters_equal_scipys(x64):
    seen = []

    def watched(p, t):
        jax.debug.callback(lambda floor: seen.append(float(floor)), p[2])
        return decay(p, t)

    upper = np.array([np.inf, np.inf, 0.1])
    found = jfilt.fit(watched, START, (TS, YS), bounds=(0, upper))
    close(found.estimate, curve_fit(start=[1, 1, 0.05], bounds=(0, upper))[0], 1e-6)
    assert np.array_equal(np.float32([min(seen), max(seen)]), np.float32([0, 0.1]))
    assert found.on_bound.tolist() == [False, False, True]
    assert str(found).endswith("error bars: [2]")
    held = jfilt.fit(decay, [1, 1, 0.1], (TS, YS), fixed=[False, False, True])
    expected = curve_fit(lambda t, size, rate: numpy_decay(t, size, rate, 0.1), [1, 1])
    for one in (found, held):
        close((one.estimate[:2], one.cov[:2, :2]), expected, 1e-6)
        assert (one.std[2], one.dof, one.status) == (0, 58, 0)


@slow
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_model_with_no_slope_at_its_bound(start, x64):
    def root(p, t):
        return jnp.sqrt(p[0]) * t + p[1]

    for slope in (0.5, -0.5):
        ys = slope * TS + 0.1 * NOISE
        found = jfilt.fit(root, [start, 0], (TS, ys), bounds=([0, -np.inf], None))
        line = np.polyfit(TS, ys, 1)
        close(found.estimate, [line[0] ** 2, line[1]] if slope > 0 else [0, ys.mean()], 1e-6)


@slow
def test_complex_data_equal_their_parts(x64):
    def response(p, w):
        return p[0] / (1 + 1j * w * p[1])

    def parts(w, *p):
        return np.concatenate([response(p, w).real, response(p, w).imag])

    ys = response([2, 0.7], TS) + 0.05 * (NOISE + 1j * NOISE[::-1])
    expected = curve_fit(parts, [1, 1], np.concatenate([ys.real, ys.imag]), sigma=np.tile(SIGMA, 2))
    for data in ((TS, ys), lambda: [(TS, ys)]):
        found = jfilt.fit(response, [1, 1], data, sigma=SIGMA)
        close((found.estimate, found.cov), expected, 1e-6)


def by_diffrax(p, ts):
    diffrax = pytest.importorskip("diffrax")
    term, at = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.SaveAt(ts=ts)
    solved = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.05, p[0], p[1], saveat=at)
    return solved.ys + p[2]


def by_while_loop(p, t):
    def halve(now):
        return now[0] + 1, now[1] * jnp.exp(-p[1] * t / 2)

    return jax.lax.while_loop(lambda now: now[0] < 2, halve, (0, p[0]))[1] + p[2]


@slow
@pytest.mark.parametrize(
    ("model", "whole"),
    [
        (by_diffrax, True),
        (lambda p, ts: odeint(lambda y, _, rate: -rate * y, p[0], ts, p[1]) + p[2], True),
        (by_while_loop, False),
    ],
)
def test_models_with_one_mode_of_differentiation(model, whole, x64):
    found = jfilt.fit(model, START, (TS, YS), whole=whole)
    close((found.estimate, found.cov), curve_fit(), 1e-5)


@slow
def test_a_start_on_a_symmetry_leaves_it(x64):
    def two(p, t):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    found = jfilt.fit(two, np.ones(4), (TS, two([2, 0.3, 1, 3], TS)))
    close(np.sort(found.estimate), [0.3, 1, 2, 3], 1e-8)


@slow
@pytest.mark.parametrize("unit", [1e-19, 1e-30, 1e25])
def test_squares_beyond_float32s_range(unit):
    units, expected = np.array([unit, 1, unit]), curve_fit()
    found = jfilt.fit(decay, START * units, (TS, YS * unit))
    close(
        (found.estimate / units, found.std / units),
        (expected[0], np.diag(expected[1]) ** 0.5),
        1e-3,
    )


@slow
def test_slopes_that_are_not_finite_but_need_not_be():
    def hill(p, x):
        return p[0] / (1 + (x / p[1]) ** p[2])

    close(jfilt.fit(hill, [1, 1, 0.7], (TS, hill([2, 1.5, 0.8], TS))).estimate, [2, 1.5, 0.8], 1e-4)
    data = TS - 2, 3 * (TS - 2) ** 2
    found = jfilt.fit(lambda p, x: p[0] * x ** p[1], [1, 2], data, prior_cov=[np.inf, 0])
    close(found.estimate, [3, 2], 1e-5)


@slow
def test_a_tight_prior_uses_up_no_rows():
    xs, ys = RNG.normal(size=(40, 30)), NOISE[:40]
    found = jfilt.fit(jnp.dot, np.zeros(30), (xs, ys), prior_cov=1e-6)
    close((found.noise_var, found.dof), (np.mean(ys**2), 40), 1e-3)


@slow
def test_aic_of_counts_equals_statsmodels(x64):
    xs, ys = sm.add_constant(TS), RNG.poisson(np.exp(1 + TS / 4))
    found = jfilt.fit(jnp.dot, np.zeros(2), (xs, ys), likelihood="poisson")
    close(found.aic, sm.Poisson(ys, xs).fit(disp=False).aic, 1e-9)


@slow
def test_jaxs_checking_modes():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        for data in ((TS, YS), lambda: [(TS, YS)]):
            found = jfilt.fit(decay, START, data, bounds=(-5, 5), prior_cov=1e6)
            close((found.estimate, found.dof), (curve_fit()[0], 57), 1e-3)


@slow
@pytest.mark.parametrize(
    "options",
    [
        lambda a: {"sigma": SIGMA**a},
        lambda a: {"prior_cov": 0.01 * a},
        lambda a: {"bounds": (None, jnp.array([9, 9, 0.1 * a]))},
        lambda a: {"likelihood": jfilt.student_t(4 * a)},
    ],
)
def test_derivatives_equal_finite_differences(options, x64):
    def outputs(a):
        data = TS * a[0], YS + a[1] * NOISE**2 / 10
        found = jfilt.fit(lambda p, t: decay(p, t ** a[2]), START, data, **options(a[3]))
        return jnp.hstack([found.estimate, found.std, found.noise_var, found.rss])

    point, steps = np.array([1, 0.1, 1.1, 1]), 1e-3 * np.vstack([np.eye(4), -np.eye(4)])
    values = jax.jit(jax.vmap(outputs))(point + steps)
    close(list(jax.jit(jax.jacrev(outputs))(point)), list((values[:4] - values[4:]).T / 2e-3), 2e-3)


@slow
def test_each_member_of_a_batch_has_its_own_figures(x64):
    ys = np.stack([YS, np.where(TS < 1, np.nan, YS), YS * np.nan, YS])
    sigmas = np.array([1, 2, 1, -1])
    found = jax.vmap(lambda y, s: jfilt.fit(lambda p, _: p, 0.0, y, sigma=s))(ys, sigmas)
    assert found.status.tolist() == [0, 0, 1, 1]
    close(found.dof[:2], [59, 44], 1e-12)
    close(found.rss[:2], [60 * YS.var(), 45 * YS[15:].var() / 4], 1e-9)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_figures_and_the_open_directions(tmp_path):
    def line(p, t):
        return p[0] + p[1] + p[2] * t

    with pytest.warns(RuntimeWarning, match=r"determine \[0\], \[1\] at"):
        found = jfilt.fit(line, START, (TS, YS))
    released = "count status failed_at mean root noise_var passes undetermined remaining"
    assert [path[0].name for path, _ in jax.tree.leaves_with_path(found)] == released.split()
    checkpoints.save(os.fspath(tmp_path / "fit"), found)
    restored = checkpoints.restore(tmp_path / "fit", jax.tree.map(jnp.zeros_like, found))
    peer = stats.linregress(TS, YS)
    for one in (restored, pickle.loads(pickle.dumps(found))):
        close(one.rss, np.sum((YS - peer.intercept - peer.slope * TS) ** 2), 1e-4)
        close(jfilt.predict(one, line, [0.0]).std, [peer.intercept_stderr], 1e-4)
        assert (one.dof, one.failed_at) == (58, -1)
        assert jfilt.predict(one, lambda p, _: p[0], [0.0]).std == np.inf


REFUSALS = {
    "bounds must have lower < upper": {"bounds": (1, 0)},
    r"within bounds, but \[2\] is 0": {"bounds": (0.5, None)},
    "sigma must be positive": {"sigma": SIGMA - 0.02},
    r"sigma must be a number or have the shape of y, \(60,\)": {"sigma": SIGMA[1:]},
    "sigma has no meaning": {"sigma": SIGMA, "likelihood": "poisson"},
    "fixed must be shaped like params": {"fixed": [True]},
    "fixed must hold True or False": {"fixed": [0, 1, 2]},
    "whole=True, data must be arrays": {"whole": True, "data": lambda: [(TS, YS)]},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        jfilt.fit(**{"predict": decay, "params": START, "data": (TS, YS)} | REFUSALS[message])


@slow
def test_whole_numbers_that_the_model_offsets_are_not_blurred(recwarn):
    times, epoch = 1_700_000_000 + np.arange(20), 1_700_000_000
    found = jfilt.fit(lambda p, t: p * (t - epoch), 1.0, (times, 2.0 * np.arange(20)), noise_var=1)
    close(found.estimate, 2, 1e-4)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="Subtract an offset"):
        jfilt.fit(lambda p, t: p * (t * 1.0 - epoch), 1.0, (times, np.ones(20)), prior_cov=1)
