"""Checkpoints beyond the conformance test's."""

import subprocess
import sys

import chex
import jax.numpy as jnp
import pytest

import jfilt
from tests import checkpoints
from tests.scaling import resumable


@pytest.mark.slow
def test_a_killed_run_resumes_bit_for_bit(tmp_path):
    assert subprocess.run([sys.executable, resumable.__file__, tmp_path / "killed"]).returncode
    resumed, done = resumable.job(tmp_path / "killed")
    assert done == resumable.CHUNKS // 2
    chex.assert_trees_all_equal(resumed, resumable.job(tmp_path / "unbroken")[0])


def test_a_lag_or_a_rank_of_zero_can_be_saved(tmp_path):
    states = [
        jfilt.ekf_ipm(jnp.dot, rank=0).init([1, 2]),
        jfilt.streaming_least_squares(lag=0).init([[1]], [2]),
        jfilt.fixed_lag_smoother(jfilt.GaussianModel(0, 1, 1, 1, 1, 1), lag=0).init(),
    ]
    checkpoints.save(tmp_path / "states", states)
    chex.assert_trees_all_equal(checkpoints.restore(tmp_path / "states", states), states)
