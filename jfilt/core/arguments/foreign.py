"""What is not a plain array of numbers: pandas' own types, dates, and explicit shardings."""

import datetime
import decimal
import numbers
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_MISSING = ("NoneType", "NAType")  # by name, as pandas is optional


def unboxed(array: np.ndarray) -> np.ndarray:
    """An array of objects as numbers, with NaN for those that are missing, if they all are."""
    items = [np.nan if type(item).__name__ in _MISSING else item for item in array.flat]
    if not all(isinstance(item, numbers.Real | np.bool_ | decimal.Decimal) for item in items):
        return array
    found = np.array(items).reshape(array.shape)
    return found.astype(float) if found.dtype == object else found


def refuse_times(array: np.ndarray, name: str) -> None:
    """Their unit and their origin are for the user to choose."""
    items = array.flat if array.dtype == object else ()
    times = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    if array.dtype.kind in "mM" or any(isinstance(item, times) for item in items):
        raise TypeError(
            f"{name} must hold numbers, got dates or durations. Make them seconds, by "
            "(t - t.min()) / np.timedelta64(1, 's') for dates or t / np.timedelta64(1, 's') for "
            "durations."
        )


def without_explicit_axes(array: Any) -> Any:
    """The array with no sharding in its type, which loops and users' functions do not expect."""
    sharding = jax.typeof(array).sharding
    if not sharding.mesh.explicit_axes:
        return array
    if isinstance(array, jax.core.Tracer) or jax.sharding.get_abstract_mesh().explicit_axes:
        if not any(sharding.spec):
            return array
        return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))
    mesh = array.sharding.mesh
    return jax.device_put(array, NamedSharding(Mesh(mesh.devices, mesh.axis_names), sharding.spec))
