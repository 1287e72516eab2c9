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


def nile() -> Series:
    """The Nile's annual flow at Aswan in 10⁸ m³, 1871 to 1970, as published by Cobb.

    >>> nile().values[:3].tolist()
    [1120.0, 1160.0, 963.0]
    """
    dates, values = _read("nile.csv")
    return Series(_decimal_years(dates), values)


def eur_usd() -> Series:
    """Daily returns 100 log(sₜ / sₜ₋₁) of the euro in dollars, 2015 and 2016, from ECB rates.

    >>> len(eur_usd().values)
    513
    """
    dates, rates = _read("eur_usd_ecb_2015_2016.csv")
    return Series(_decimal_years(dates[1:]), 100 * np.diff(np.log(rates)))


def _read(name: str) -> tuple[np.ndarray, np.ndarray]:
    text = (resources.files("jfilt.problems") / "data" / name).read_text(encoding="ascii")
    dates, values = zip(*(line.split(",") for line in text.splitlines()[1:]), strict=True)
    return np.array(dates, "datetime64[D]"), np.array([float(v or "nan") for v in values])


def _decimal_years(dates: np.ndarray) -> np.ndarray:
    years = dates.astype("datetime64[Y]")
    start, end = years.astype(dates.dtype), (years + np.timedelta64(1, "Y")).astype(dates.dtype)
    return np.asarray(1970 + years.astype(int) + (dates - start) / (end - start))
