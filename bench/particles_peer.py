"""The particles package, which needs NumPy 1.x and so runs in an environment of its own.

`pip install particles` there, and name its interpreter in `JFILT_PARTICLES_PYTHON`.
"""

import contextlib
import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np


def is_available() -> bool:
    if "JFILT_PARTICLES_PYTHON" not in os.environ:
        print("\nJFILT_PARTICLES_PYTHON is not set, so the particles package was not timed.")
    return "JFILT_PARTICLES_PYTHON" in os.environ


@contextlib.contextmanager
def call(job: str, count: int, option: float, ys: np.ndarray) -> Iterator[Callable]:
    """A call that makes a waiting worker do its job on the series once, and gives its answer."""
    worker = Path(__file__).with_name("particles_worker.py")
    command = [os.environ["JFILT_PARTICLES_PYTHON"], worker, job, str(count), str(option)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def answer() -> float:
            print(*ys.tolist(), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield answer
