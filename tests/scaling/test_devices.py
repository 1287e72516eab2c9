"""Several devices, and several processes, give what one gives."""

import json
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jfilt
from examples import two_processes
from tests.helpers import close, compilations, linear_data, rows, squared_error
from tests.inference import reference

KEY, DATA = jax.random.key(0), linear_data(101, 2)
COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


@pytest.fixture
def mesh(x64):
    return jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices("cpu"))


def search(mesh, **options):
    options |= {"num_samplers": 8, "num_particles": 16, "jitter_var": 0.1, "mesh": mesh}
    algo = jfilt.psmco(squared_error, **options)
    return algo, algo.init(KEY, lambda key: jax.random.normal(key, (2,)))


def nested(mesh):
    def make_filter(pull):
        return jfilt.bootstrap_filter(reference.model(pull), num_particles=8)

    options = {"num_particles": 16, "jitter_var": 0.01, "ess_threshold": 0.9, "mesh": mesh}
    algo = jfilt.nested_filter(make_filter, **options)
    return algo, algo.init(KEY, jax.random.uniform)


def squared(mesh):
    def make_filter(pull):
        return jfilt.bootstrap_filter(reference.model(pull), num_particles=8)

    options = {"num_particles": 32, "max_steps": 20, "ess_threshold": 0.9, "mesh": mesh}
    algo = jfilt.smc2(make_filter, jax.scipy.stats.uniform.logpdf, **options)
    return algo, algo.init(KEY, jax.random.uniform, 0.0)


def assert_quartered(tree):
    for leaf in jax.tree.leaves(tree):
        assert [len(shard.data) for shard in leaf.addressable_shards] == [len(leaf) // 4] * 4


@pytest.mark.slow
@pytest.mark.parametrize("order", ["shared", "own"])
def test_psmco(mesh, order):
    data = jfilt.shuffle_per_sampler(KEY, DATA, 8) if order == "own" else DATA
    (algo, start), alone = search(mesh, order=order), search(None, order=order)
    ends = [jfilt.run(*pair, data, batch_size=10)[0] for pair in ((algo, start), alone)]
    close(
        *((end.particles, end.log_evidence, end.estimate, end.std, end.count) for end in ends),
        1e-12,
    )
    assert_quartered((start, ends[0]))
    whole_run = jax.jit(lambda state: jfilt.run(algo, state, data)[0]).lower(start).compile()
    assert not COLLECTIVES.search(whole_run.as_text())


@pytest.mark.slow
def test_smc2(mesh):
    ends = [jfilt.run(*squared(where), reference.YS)[0] for where in (mesh, None)]
    close(*((end.particles, end.log_evidence, end.hidden) for end in ends), 1e-10)
    assert ends[0].acceptance_rate < 1
    assert_quartered(ends[0].filters)


@pytest.mark.slow
def test_nested_filter(mesh):
    algo, start = nested(mesh)
    ends = [jfilt.run(*pair, reference.YS)[0] for pair in ((algo, start), nested(None))]
    close(
        *((end.particles, end.log_evidence, end.hidden, end.filters.particles) for end in ends),
        1e-12,
    )
    assert_quartered([(state.particles, state.filters) for state in (start, ends[0])])
    program = jax.jit(algo.step).lower(start, 1.0).compile().as_text()
    assert COLLECTIVES.search(program)
    assert "f64[4,8]" in program
    assert "f64[16,8]" not in program  # no device ever holds all the filters


@pytest.mark.slow
def test_fit(mesh):
    def predict(theta, x):
        return jnp.tanh(theta @ x)

    alone = jfilt.fit(predict, np.zeros(2), DATA)
    for data in (DATA, lambda: [rows(DATA, slice(7)), rows(DATA, slice(7, None))]):
        shared = jfilt.fit(predict, np.zeros(2), data, mesh=mesh)
        close(*((f.estimate, f.cov, f.noise_var, f.count) for f in (shared, alone)), 1e-10)
    with pytest.raises(ValueError, match="row 70 "):
        jfilt.fit(
            predict, np.zeros(2), (DATA[0], np.where(np.arange(101) < 70, 0, np.inf)), mesh=mesh
        )


@pytest.mark.slow
def test_a_second_fit_on_a_mesh_compiles_nothing(mesh):
    def fitted(gain):
        return jfilt.fit(lambda p, x: gain * x @ p, np.zeros(2), DATA, mesh=mesh).estimate

    first = fitted(1.0)
    with compilations() as made:
        close(fitted(1.0), first, 1e-12)
    assert made == []
    close(2 * fitted(2.0), first, 1e-9)


def test_a_batch_that_the_caller_has_shared_out(x64):
    xs, ys = linear_data(64, 2)
    ys[40] = np.inf
    sharding = NamedSharding(Mesh(jax.devices("cpu"), ("rows",)), PartitionSpec("rows"))
    algo = jfilt.kf_ipm()
    state = algo.step(algo.init(np.zeros(2)), jfilt.Batch(jax.device_put((xs, ys), sharding)))
    xs, ys = np.delete(xs, 40, axis=0), np.delete(ys, 40)
    close(state.estimate, np.linalg.solve(np.eye(2) + xs.T @ xs, xs.T @ ys), 1e-9)
    assert (state.status, state.failed_at) == (jfilt.Status.NONFINITE, 40)


@pytest.mark.slow
@pytest.mark.parametrize("explicit", [False, True])
def test_a_mesh_that_the_caller_has_set(mesh, explicit):
    expected = jfilt.run(*search(None), DATA)[0].particles
    with jax.set_mesh(mesh if explicit else Mesh(mesh.devices, mesh.axis_names)):
        end, _ = jfilt.run(*search(mesh), DATA)
        tracked, _ = jfilt.run(*nested(mesh), reference.YS)
        fitted = jfilt.fit(jnp.dot, np.zeros(2), DATA, mesh=mesh)
        assert np.isfinite([*end.estimate, tracked.hidden.estimate]).all()
    close((end.particles, fitted.estimate), (expected, np.linalg.lstsq(*DATA)[0]), 1e-10)


@pytest.mark.slow
def test_chains_under_shard_map(mesh):
    algo = jfilt.pmmh(lambda pull: jfilt.kalman_filter(reference.model(pull)), lambda p: -(p**2))

    @jax.vmap
    def chains(key):
        return jfilt.iterate(algo, algo.init(key, 0.5, reference.YS), reference.YS, 10)[0]

    spec, keys = PartitionSpec("all"), jax.random.split(KEY, 8)
    flat = Mesh(mesh.devices.ravel(), "all")
    shared = jax.jit(
        jax.shard_map(chains, mesh=flat, in_specs=spec, out_specs=spec, check_vma=False)
    )
    compiled = shared.lower(keys).compile()
    close(compiled(keys).estimate, jax.jit(chains)(keys).estimate, 1e-12)
    assert_quartered(compiled(keys))
    assert not COLLECTIVES.search(compiled.as_text())


@pytest.mark.slow
def test_a_gradient_through_a_mesh(mesh):
    def slope(mesh):
        algo, start = nested(mesh)
        return jax.grad(lambda y: jfilt.iterate(algo, start, y, 3)[0].log_evidence)(1.0)

    close(slope(mesh), slope(None), 1e-10)


def test_refusals(mesh):
    with pytest.raises(
        ValueError, match="num_particles must be a multiple of the mesh's 4 devices"
    ):
        jfilt.nested_filter(abs, num_particles=6, jitter_var=1, mesh=mesh)
    with pytest.raises(TypeError, match="mesh must be"):
        search(jax.devices())


@pytest.mark.slow
def test_two_processes(x64):
    command = [sys.executable, two_processes.__file__]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=400).stdout
    shared, alone = json.loads(output.splitlines()[-1]), two_processes.work(None)
    assert (shared.pop("samplers here"), alone.pop("samplers here")) == (4, 8)
    close(shared, alone, 1e-9)
