"""What released versions pickled, beside the states that the conformance test opens."""

import subprocess
import sys

import pytest

from tests.checkpoints import STORED

PROGRAM = """
import pickle, sys
found = pickle.load(open(sys.argv[1], "rb"))  # before jfilt is imported
import jfilt
algo = jfilt.kalman_filter(found["gaussian_model"])
assert abs(algo.step(algo.init(), 3.0).estimate[0] - 1) < 1e-5
assert found["state_space_model"] == jfilt.StateSpaceModel(abs, max, min)
assert type(found["batch"]) is jfilt.Batch and type(found["error"]) is jfilt.NumericalError
assert found["status"] is jfilt.Status.STUCK and found["likelihood"] == jfilt.student_t(4)
assert abs(found["smoothed"].estimate[1] - 2) < 1e-5
"""


@pytest.mark.slow
def test_models_and_results_open_in_a_new_process():
    subprocess.run([sys.executable, "-c", PROGRAM, STORED / "others.pickle"], check=True)
