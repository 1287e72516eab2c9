"""Algorithms under donation, JAX's checking modes and explicit mesh axes."""

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jfilt
from tests.conformance.cases import CASES
from tests.helpers import rows

ONE_OF_EACH_KIND = ("ekf_ipm", "online_fit", "from_optax", "kalman", "bootstrap", "least_squares")


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def buffers(tree):
    return [a.unsafe_buffer_pointer() for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)]


@pytest.mark.slow
@each(CASES)
def test_a_state_owns_its_buffers(case):
    toy = case.toy(dtype=np.float32)
    algo = case.make(toy)
    states = [case.start(algo, toy) for _ in range(2)]
    owned, others = buffers(states), buffers((algo, list(vars(toy).values())))
    assert len(set(owned)) == len(owned)
    assert not set(owned) & set(others)


@pytest.mark.slow
@each([case for case in CASES if case.name in ONE_OF_EACH_KIND])
def test_a_healthy_run_passes_debug_nans_on_an_explicit_mesh(case):
    def run(place):
        toy = case.toy(dtype=np.float32)
        algo = case.make(toy)
        data = place(rows(toy.data, slice(4)))
        return jfilt.run(algo, case.start(algo, toy), data, record=lambda s: s.estimate)[1]

    mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.debug_nans(), jax.set_mesh(mesh):
        found = run(lambda data: jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows"))))
    assert np.isfinite(found).all()
