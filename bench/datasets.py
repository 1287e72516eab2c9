"""Public data sets that the project does not ship, found through `JFILT_DATA`."""

import os
from pathlib import Path

import numpy as np


def path(name: str) -> Path:
    folder = os.environ.get("JFILT_DATA")
    if not folder or not (Path(folder) / name).is_file():
        raise FileNotFoundError(f"set JFILT_DATA to a folder that holds {name}")
    return Path(folder) / name


def columns(name: str) -> np.ndarray:
    """A CSV file of numbers under one header row, with a column per leading index."""
    return np.loadtxt(path(name), delimiter=",", skiprows=1, ndmin=2).T
