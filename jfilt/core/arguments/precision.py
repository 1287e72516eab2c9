"""Warn of data that float32 cannot tell apart, such as seconds since 1970."""

import warnings

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree

_SAMPLE = 256
_MOST_ROUNDING = 0.01  # of a column's range


def warn_if_rounded(data: PyTree) -> None:
    """Warn the caller's caller, if JAX is about to round these rows to float32."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 and len(leaf) > 2:
            sample = leaf[:: len(leaf) // _SAMPLE + 1]
            low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
            with np.errstate(invalid="ignore"):
                span, size = high - low, np.abs(high)
            varies = span > 1e3 * np.finfo(float).eps * size
            if np.any(varies & (np.finfo(np.float32).eps * size > _MOST_ROUNDING * span)):
                warnings.warn(
                    "a column of the data varies so little beside its size that float32 rounds "
                    "much of that away. Subtract an offset first, or enable float64 with "
                    "jax.config.update('jax_enable_x64', True).",
                    stacklevel=3,
                )
                return
