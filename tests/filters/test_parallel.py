"""`kalman_filter(parallel=True)`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import jfilt
from jfilt.kernels import parallel_scan
from tests.filters import dense
from tests.helpers import assert_lowers_for_accelerators, close

KEY, STEPS = jax.random.key(0), 200
DRIFT, BOTH = np.array([[1.0, 1.0], [0.0, 1.0]]), np.eye(2)
MODELS = {  # of the same shapes, so that they share their compilations
    "regular": (BOTH, DRIFT, [[0.3, 0.5], [0.5, 1]], BOTH, [[1, 0.5], [0.5, 2]]),
    "no process noise": (BOTH, DRIFT, 0 * BOTH, BOTH, BOTH),
    "known start": (0 * BOTH, DRIFT, np.diag([0, 1]), BOTH, BOTH),
    "exact position": (BOTH, DRIFT, np.diag([0, 1]), [[1, 0], [1, 0]], np.diag([0, 1])),
    "redundant sensors": (BOTH, 0.9 * DRIFT, BOTH, [[1, 1], [2, 2]], 0 * BOTH),
    "no noise at all": (BOTH, [[0, 1], [-1, 0]], 0 * BOTH, [[1, 0], [1, 0]], 0 * BOTH),
    "arma": (BOTH, [[0.7, 1], [0, 0]], [[1, 0.5], [0.5, 0.25]], [[1, 0], [0, 0]], np.diag([0, 1])),
    "odd units": (
        np.diag([1e12, 1e-12]),
        0.9 * BOTH,
        np.diag([1e12, 1e-12]),
        np.diag([1e-6, 1e6]),
        BOTH,
    ),
}


def problem(name, steps=STEPS):
    model = jfilt.GaussianModel(np.ones(2), *(np.array(part, float) for part in MODELS[name]))
    ys = np.array(jfilt.simulate(model, KEY, steps)[1])
    ys[np.random.default_rng(0).random(ys.shape) < 0.2] = np.nan
    ys[40:75] = np.nan
    return model, ys


def record(state):
    return state.estimate, state.cov, state.log_evidence, state.count, state.status, state.failed_at


def job(model, data, parallel, smooths=True):
    algo = jfilt.kalman_filter(model, parallel=parallel)
    end, path = jfilt.run(algo, algo.init(), data, record=record)
    return record(end), path, smooths and jfilt.smooth(algo, algo.init(), data, cov=True)


def agree(found, expected, tolerance):
    for got, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(got, wanted, tolerance, tolerance * max(1, np.abs(wanted).max()))


@pytest.mark.slow
@pytest.mark.xdist_group("parallel-models")
@pytest.mark.parametrize("name", MODELS)
def test_it_equals_the_sequential_filter_and_smoother(x64, name):
    agree(job(*problem(name), True), job(*problem(name), False), 1e-7)


@pytest.mark.slow
def test_the_associative_scan_alone_is_right(x64, patch_library):
    """Or mending would hide its faults, at the cost of a long depth."""
    patch_library("jfilt.kernels.parallel_scan._mended", lambda *args: args[3])
    for name in MODELS:
        both = (job(*problem(name), parallel, name != "arma") for parallel in (True, False))
        agree(*both, 1e-7)


@pytest.mark.slow
@pytest.mark.xdist_group("parallel-models")
def test_failures_are_those_of_the_sequential_filter(x64):
    for name, wrong in (("regular", np.inf), ("no noise at all", 7.0)):
        model, ys = problem(name)
        ys[[100, 130]] = wrong
        with pytest.warns(RuntimeWarning, match="data index 100"):
            agree(job(model, ys, True), job(model, ys, False), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, parallel_scan.CHUNK + 1])
def test_inputs_pytrees_and_a_first_frame(x64, steps):
    model = jfilt.GaussianModel(
        {"x": 0.0, "v": 1.0},
        1.0,
        lambda s, u: {"x": s["x"] + u * s["v"], "v": jnp.cos(u) * s["v"] + u},
        lambda u: u**2,
        lambda s, u: s["x"] - u**2,
        lambda u: u,
        initial_frame=1,
    )
    data = tuple(np.random.default_rng(0).random((2, steps)))
    agree(job(model, data, True), job(model, data, False), 1e-9)


@pytest.mark.slow
def test_every_and_streams(x64):
    model, ys = problem("regular", 100)
    algo, expected = jfilt.kalman_filter(model, parallel=True), job(model, ys, False, False)
    agree(
        jfilt.run(algo, algo.init(), ys, record=record, every=7)[1],
        [a[6::7] for a in expected[1]],
        1e-9,
    )
    agree(
        jfilt.run_stream(algo, algo.init(), [ys[:9], ys[9:]], record=record)[1], expected[1], 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regular", "exact position"])
def test_gradients_are_those_of_the_joint_gaussian(x64, name):
    model, ys = problem(name, 36)
    numbers = [getattr(model, field.name) for field in dataclasses.fields(model)[:6]]
    kept = np.flatnonzero(~np.isnan(ys.ravel()))

    def ours(numbers):
        algo = jfilt.kalman_filter(jfilt.GaussianModel(*numbers), parallel=True)
        past = jfilt.smooth(algo, algo.init(), ys, cov=True)
        return (
            jfilt.run(algo, algo.init(), ys)[0].log_evidence
            + past.estimate[2, 1]
            + past.cov[2, 1, 1]
        )

    def written_out(numbers):
        numbers = [(a + a.T) / 2 if i in (1, 3, 5) else a for i, a in enumerate(numbers)]
        mean, cov, evidence = dense.posterior(*dense.joint(*numbers, len(ys)), ys, kept)
        return evidence + mean[5] + cov[5, 5]

    agree(_gradient(ours)(numbers), _gradient(written_out)(numbers), 1e-6)


def _gradient(function):
    return jax.jit(jax.grad(function))


@pytest.mark.slow
def test_float32_stays_healthy_over_a_long_series():
    model = jfilt.GaussianModel(np.zeros(2, "f4"), 1, [[1, 0.1], [0, 0.99]], [0, 0.1], [1, 0], 1)
    ys = jfilt.simulate(model, KEY, 100_000)[1]
    algo = jfilt.kalman_filter(model, parallel=True)
    end, path = jfilt.run(algo, algo.init(), ys, record=lambda s: (s.estimate, s.std))
    past = jfilt.smooth(algo, algo.init(), ys)
    with jax.enable_x64():
        exact = jfilt.kalman_filter(dataclasses.replace(model, initial_mean=np.zeros(2)))
        last, true_path = jfilt.run(exact, exact.init(), ys, record=lambda s: (s.estimate, s.std))
        true_past = jfilt.smooth(exact, exact.init(), ys)
    assert end.status == 0
    close(end.log_evidence, last.log_evidence, 1e-5)
    for found, expected in ((path, true_path), (past, true_past)):
        assert np.max(np.abs(np.array(found) - np.array(expected)) / np.array(expected[1])) < 0.02


def depth(jaxpr):
    """Operations in a row, were none to run side by side. Mending is left out."""
    return sum(
        eqn.params.get("length", 1) * (1 + sum(map(depth, subjaxprs(jaxpr.replace(eqns=[eqn])))))
        for eqn in jaxpr.eqns
    )


@pytest.mark.slow
def test_its_depth_is_logarithmic_and_it_lowers_for_accelerators(x64):
    model = problem("regular")[0]

    def whole(ys):
        return job(model, ys, True)

    shapes = (jax.ShapeDtypeStruct((2**power, 2), float) for power in (8, 12, 16))
    depths = [depth(jax.make_jaxpr(whole)(shape).jaxpr) for shape in shapes]
    assert depths[0] < depths[1] < depths[2] < 2 * depths[0]  # as 16 is twice 8
    assert_lowers_for_accelerators(whole, np.zeros((100, 2)))


def test_what_is_not_linear_is_refused_by_name():
    model = jfilt.GaussianModel(0.0, 1, 1, 1, 1, 1)

    def made(**changes):
        return jfilt.kalman_filter(dataclasses.replace(model, **changes), parallel=True)

    with pytest.raises(ValueError, match="its transition is nonlinear"):
        made(transition=lambda x, _: jnp.sin(x))
    algo = made(observation=lambda x, u: u * jnp.abs(x))
    with pytest.raises(ValueError, match="its observation is nonlinear"):
        jfilt.run(algo, algo.init(), (np.ones(3), np.ones(3)))
    with pytest.raises(ValueError, match="infinite initial_cov"):
        made(initial_cov=np.inf)
    with pytest.raises(ValueError, match="a gate"):
        jfilt.kalman_filter(model, gate=0.99, parallel=True)
