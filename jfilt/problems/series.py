"""Real series that ship with the package. `data/README.md` credits each."""

from importlib import resources
from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    """Times in decimal years, and values with NaN where none was measured."""

    times: np.ndarray
    values: np.ndarray


def mauna_loa() -> Series:
    """Weekly atmospheric CO₂ at Mauna Loa in ppm, 1958 to 2001, by Keeling and Whorf.

    >>> times, values = mauna_loa()
    >>> len(values), int(np.isnan(values).sum())
    (2284, 59)
    """
    dates, values = _read("mauna_loa.csv")
    return Series(_decimal_years(dates), values)


def _read(name: str) -> tuple[np.ndarray, np.ndarray]:
    text = (resources.files("jfilt.problems") / "data" / name).read_text(encoding="ascii")
    dates, values = zip(*(line.split(",") for line in text.splitlines()[1:]), strict=True)
    return np.array(dates, "datetime64[D]"), np.array([float(v or "nan") for v in values])


def _decimal_years(dates: np.ndarray) -> np.ndarray:
    years = dates.astype("datetime64[Y]")
    start, end = years.astype(dates.dtype), (years + np.timedelta64(1, "Y")).astype(dates.dtype)
    return np.asarray(1970 + years.astype(int) + (dates - start) / (end - start))
