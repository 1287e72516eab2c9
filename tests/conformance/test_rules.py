"""The rules of docs/architecture.md, for every algorithm."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.extend.core import subjaxprs
from jax.flatten_util import ravel_pytree

import jfilt
from tests import checkpoints
from tests.conformance.cases import CASES
from tests.conformance.toys import STEPS
from tests.helpers import assert_lowers_for_accelerators, close, compilations, loop, rows

RUNS = 50  # few enough that the bias of a finite cloud stays below the standard error
LONG = 600  # past the quick steps' sharp start, online_fit's blocks and a settling covariance
WITH_CLOSURES = ("from_optax", "pfso", "newton_online")  # of their own, which cannot be pickled
COMPILED_ANEW = ("pmmh", "nested", "smc2", "rao-blackwellized")  # the option is in a function
BY_LENGTH = ("parallel",)  # whose depth is fixed when it is compiled
pytestmark = pytest.mark.parametrize(
    "case", [pytest.param(c, id=c.name, marks=pytest.mark.xdist_group(c.name)) for c in CASES]
)


def build(case, **variation):
    # In float32, rounding can flip one resampling decision, after which two runs part ways.
    toy = case.toy(**{"dtype": np.float64 if case.random else np.float32} | variation)
    algo = case.make(toy)
    return algo, case.start(algo, toy), toy.data


plain = functools.cache(build)  # tests share it, to share what it has compiled


@functools.cache
def plain_end(case):
    return loop(*plain(case))


def final(case, **variation):
    return jfilt.run(*build(case, **variation))[0]


@pytest.fixture(autouse=True)
def _precision(case):
    with jax.enable_x64(case.random):
        yield


def joined(value):
    """A pair (z, x) of vectors as one."""
    return jnp.concatenate(value, axis=-1) if isinstance(value, tuple) else value


def estimate(state):
    return joined(state.estimate)


def read(case, state):
    return {name: joined(getattr(state, name)) for name in (*case.offers, "count", "status")}


def flat(tree):
    return ravel_pytree(tree)[0]


def types(tree):
    return jax.tree.map(jax.typeof, tree)


def first(data):
    return rows(data, 0)


def with_y(data, change):
    return (*data[:-1], change(data[-1]))


def frames(ys):
    return pd.DataFrame(ys) if ys.ndim == 2 else [pd.DataFrame(series) for series in ys]


def equations(jaxpr):
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def test_rule_1_step_is_pure(case):
    algo, state, data = plain(case)
    chex.assert_trees_all_equal(algo.step(state, first(data)), algo.step(state, first(data)))
    fresh = case.start(algo, case.toy(dtype=estimate(state).dtype))
    chex.assert_trees_all_equal(jax.tree.leaves(state), jax.tree.leaves(fresh))
    traced = jax.make_jaxpr(algo.step)(state, first(data))
    assert not traced.effects
    assert not [eq for eq in equations(traced.jaxpr) if "callback" in eq.primitive.name]


@pytest.mark.slow
def test_rule_2_state_keeps_its_form_and_checkpoints(case, tmp_path):
    _, start, _ = plain(case)
    end = plain_end(case)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(start))
    assert jax.tree.flatten(types(end)) == jax.tree.flatten(types(start))
    algo, _, data = plain(case)
    half, _ = jfilt.run(algo, start, rows(data, slice(STEPS // 2)))
    checkpoints.save(tmp_path / "state", half)
    restored = checkpoints.restore(tmp_path / "state", start)
    chex.assert_trees_all_equal(restored, half)
    resumed, unbroken = (
        jfilt.run(algo, s, rows(data, slice(STEPS // 2, None)))[0] for s in (restored, half)
    )
    chex.assert_trees_all_equal(resumed, unbroken)


def test_a_stored_state_still_opens_and_steps(case):
    algo, start, data = plain(case)
    stored = checkpoints.open_stored(
        case.name, start, functools.partial(read, case), plain_end(case)
    )
    later = algo.step(stored, first(data))
    assert (later.count, later.status) == (STEPS + 1, 0)


def test_rule_3_run_is_step_in_a_loop(case):
    algo, start, data = plain(case)
    whole, _ = jfilt.run(algo, start, data)
    half, _ = jfilt.run(algo, start, rows(data, slice(STEPS // 2)))
    halves, _ = jfilt.run(algo, half, rows(data, slice(STEPS // 2, None)))
    close(read(case, whole), read(case, plain_end(case)), 1e-4)
    close(read(case, halves), read(case, whole), 1e-4)


@pytest.mark.slow
def test_rule_4_any_pytree(case):
    if not case.pytrees:
        assert plain_end(case).window.shape[1:] == plain_end(case).estimate.shape == (3,)
        return
    nested = final(case, layout="nested")
    chex.assert_trees_all_equal_shapes(case.part(nested.estimate), case.toy(layout="nested").params)
    close(flat(nested.estimate), estimate(plain_end(case)), 1e-4)
    scalar = jax.eval_shape(lambda: final(case, layout="scalar").estimate)
    assert case.part(scalar).shape == ()


@pytest.mark.slow
def test_rule_5_precision_follows_the_parameters(case):
    with jax.enable_x64():
        algo, start, _ = build(case, dtype=np.float32)
        end = jax.eval_shape(algo.step, start, first(case.toy(dtype=np.float64).data))
        chex.assert_trees_all_equal_dtypes(end, start)
        assert estimate(start).dtype == np.float32
        assert np.dtype(float) not in [leaf.dtype for leaf in jax.tree.leaves(start)]
    algo, start, data = plain(case)
    with jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(lambda state: jfilt.run(algo, state, data), start)


@pytest.mark.slow
def test_rule_5_everyday_inputs_mean_their_floats(case):
    algo, start, data = plain(case)
    expected = read(case, jfilt.run(algo, start, data)[0])
    for convert in (np.ndarray.tolist, frames, lambda y: y.astype(int)):
        close(read(case, jfilt.run(algo, start, with_y(data, convert))[0]), expected, 1e-5)


@pytest.mark.slow
def test_rules_6_and_8_options_may_be_traced_even_with_gaps(case, x64, patch_library):
    # Differences at one seed cannot see the term for resampling, which has tests of its own.
    if case.random:
        patch_library("jfilt.core.states.cloud.slope_only", jnp.zeros_like)
    gaps = np.ones((STEPS, 2))
    gaps[0], gaps[3, 0], gaps[4, 1] = np.nan, np.nan, np.nan

    def summary(option):
        algo, start, data = build(case, dtype=np.float64, option=option)
        state, _ = jfilt.run(
            algo,
            start,
            with_y(data, lambda y: y * (gaps[3:5] * np.ones(y.shape) if case.chain else gaps)),
        )
        return jnp.sum(estimate(state)) + jnp.sum(getattr(state, "log_evidence", 0)), state.status

    options = 1 + 1e-7 * np.array([-1, 0, 1])
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))(options)
    assert not status.any()
    assert slopes[1] != 0
    close(slopes[1], (values[2] - values[0]) / 2e-7, 1e-5)


def test_rule_7_what_a_state_offers(case):
    _, start, _ = plain(case)
    end = plain_end(case)
    assert (start.count, end.count, end.status) == (0, STEPS, 0)
    if "std" in case.offers:
        chex.assert_trees_all_equal_shapes(end.std, end.estimate)
        close(flat(end.std) ** 2, np.diag(end.cov), 1e-5)
        np.testing.assert_array_equal(end.cov, end.cov.T)
    if "particles" in case.offers:
        weights = np.exp(end.log_weights)
        close((weights.sum(), 1 / np.sum(weights**2)), (1, end.ess), 1e-5)
        close(weights @ joined(end.particles), estimate(end), 1e-5)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), end, start, end)
    close(rows(read(case, stacked), 2), read(case, end), 1e-5)


@pytest.mark.slow
def test_rule_8_nan_is_missing(case):
    algo, start, data = plain(case)
    state = algo.step(start, rows(data, 1))
    forecast = algo.step(state, with_y(first(data), lambda y: y * np.nan))
    assert (forecast.count, forecast.status) == (2, 0)
    if case.chain:
        assert forecast.log_evidence == 0  # of a series with nothing in it
        return
    if not case.takes_loss or case.decay == 1:  # a loss on pairs has no normalising constant
        close(getattr(forecast, "log_evidence", 0), getattr(state, "log_evidence", 0), 1e-6)
    if case.random and case.decay != 1:  # five standard errors
        error = 5 * joined(forecast.std) / np.sqrt(min(state.ess, forecast.ess))
        assert (np.abs(estimate(forecast) - case.decay * estimate(state)) < error).all()
    else:
        close(estimate(forecast), case.decay * estimate(state), 1e-5)


def test_rule_9_bad_input_is_refused_at_once(case):
    algo, start, data = plain(case)
    with pytest.raises(ValueError, match=rf"same length.*\({STEPS}, .*\({STEPS - 1}, "):
        jfilt.run(algo, start, with_y(data, lambda y: y[1:]))
    with pytest.raises(TypeError, match="datum must hold numbers"):
        algo.step(start, with_y(first(data), lambda y: y.astype(str)))
    with pytest.raises(TypeError, match="state must be"):
        algo.step(estimate(start), first(data))
    with pytest.raises(ValueError, match="finite"):
        build(case, unit=np.nan)
    if not case.takes_loss:
        with pytest.raises(ValueError, match=r"(but y has shape|must be).*\(2, 1\)"):
            algo.step(start, with_y(first(data), lambda y: y[..., None]))
        with pytest.raises(ValueError, match="negative"):
            build(case, option=-1.0)


def test_rule_10_a_failure_loses_nothing(case):
    algo, start, data = plain(case)
    good = algo.step(start, rows(data, 1))
    failed = algo.step(good, with_y(first(data), lambda y: y + np.inf))
    assert failed.status != 0
    beliefs = [name for name in case.offers if name != "log_evidence"]
    close(*(tuple(getattr(state, name) for name in beliefs) for state in (failed, good)), 1e-5)
    assert not np.isnan(getattr(failed, "log_evidence", 0)).any()
    with pytest.warns(RuntimeWarning, match="step 2 "):
        later, _ = jfilt.run(algo, failed, data)
    assert later.status == failed.status
    assert np.isfinite(estimate(later)).all()
    assert (estimate(later) != estimate(good)).any()
    jfilt.check(good)
    with pytest.raises(jfilt.NumericalError, match=r"step 2 \(data index 1\)\. [A-Z_]+: "):
        jfilt.check(later)


@pytest.mark.slow
def test_rule_11_units_only_rescale(case):
    def in_units(unit):
        state = final(case, unit=unit)
        scaled = {"estimate", "std"}.intersection(case.offers)
        return {name: joined(getattr(state, name)) / unit for name in scaled}

    results = jax.jit(jax.vmap(in_units))(np.float32([2.0**-40, 2.0**40]))
    for index in range(2):
        close(rows(results, index), {k: read(case, plain_end(case))[k] for k in results}, 1e-4)


@pytest.mark.slow
def test_rule_12_products_ask_for_full_precision(case):
    algo, start, data = plain(case)
    long_data = rows(data, np.arange(10_000) % STEPS)
    traced = jax.make_jaxpr(lambda s: read(case, jfilt.run(algo, s, long_data)[0]))(start)
    products = [eq for eq in equations(traced.jaxpr) if eq.primitive.name == "dot_general"]
    highest = (jax.lax.Precision.HIGHEST,) * 2
    assert [eq for eq in products if eq.params["precision"] != highest] == []
    assert_lowers_for_accelerators(algo.step, start, first(data))


@pytest.mark.slow
def test_rule_13_runs_the_papers_recursion(case):
    if case.random:
        one_run = jax.vmap(lambda seed: estimate(final(case, seed=seed, dtype=np.float32)))
        runs = np.asarray(jax.jit(one_run)(np.arange(RUNS)))
        error = np.abs(runs.mean(axis=0) - case.paper(case.toy(dtype=np.float64)))
        assert (error < 4 * runs.std(axis=0) / np.sqrt(RUNS)).all()
        return
    with jax.enable_x64():
        expected = case.paper(case.toy(dtype=np.float64))
        precise = final(case, dtype=np.float64).estimate
    assert precise.dtype == np.float64
    close(precise, expected, 1e-9)
    close(plain_end(case).estimate, expected, 1e-4)  # and float32 works well


@pytest.mark.slow
def test_rule_15_every_way_has_the_same_values_and_derivatives(case, x64, patch_library):
    # A random method has one way. Over many steps, some draw would flip within a difference.
    if case.random:
        patch_library("jfilt.core.states.cloud.slope_only", jnp.zeros_like)
    order = np.arange(STEPS if case.random else LONG) % STEPS

    def summary(option, way):
        algo, start, data = build(case, dtype=np.float64, option=option)
        end, path = way(algo, start, rows(data, order))
        return jnp.sum(estimate(end)) + jnp.sum(getattr(end, "log_evidence", 0)) + jnp.mean(path)

    def by_run(algo, start, data):
        return jfilt.run(algo, start, data, record=estimate, verify=False)

    def by_steps(algo, start, data):
        return lax.scan(lambda s, row: (s := algo.step(s, row), estimate(s)), start, data)

    def with_derivatives(slope):
        return jax.jit(lambda option: jax.jvp(slope, (option,), (1.0,)))

    run = with_derivatives(jax.value_and_grad(lambda option: summary(option, by_run)))
    steps = with_derivatives(lambda o: jax.jvp(lambda o: summary(o, by_steps), (o,), (1.0,)))
    (value, slope), (_, bend) = found = run(1.0)
    close(found, steps(1.0), 1e-7)
    close(summary(1.0, by_run), value, 1e-9)  # at hand, and so by the fastest way
    width = 1e-7 if case.random else 1e-4
    above, below = (np.array(run(1 + sign * width)[0]) for sign in (1, -1))
    assert slope != 0
    close((slope, bend), tuple((above - below) / (2 * width)), 1e-5)


@pytest.mark.slow
def test_rule_16_an_algorithm_is_a_value(case):
    algo, start, data = plain(case)
    expected = read(case, algo.step(start, first(data)))
    passed = jax.jit(lambda algo, state: algo.step(state, first(data)))
    close(read(case, passed(algo, start)), expected, 1e-5)
    if case.name not in WITH_CLOSURES:
        copy = pickle.loads(pickle.dumps(algo))
        close(
            read(
                case,
                copy.step(case.start(copy, case.toy(dtype=estimate(start).dtype)), first(data)),
            ),
            expected,
            1e-5,
        )
    # A new algorithm, as the cache may have let go of the old one's programs.
    jfilt.run(build(case)[0], start, data)
    other = case.make(case.toy(dtype=estimate(start).dtype.type, option=1.5))
    with compilations() as made:
        end, _ = jfilt.run(other, start, rows(data, slice(7)))
    assert end.count == 7
    assert made == [] or case.name in COMPILED_ANEW + BY_LENGTH
