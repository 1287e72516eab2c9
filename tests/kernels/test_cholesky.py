"""The inverse of a lower factor, at the sizes on either side of each change of method."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_triangular

from jfilt.kernels import cholesky


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [6, 7, 31, 32, 75, 124, 125])
def test_the_inverse_in_odd_units_and_with_pivots_of_zero(size, dtype, x64):
    rng = np.random.default_rng(size)
    spread, units = rng.normal(size=(size, 2 * size)), 10 ** rng.uniform(-8, 8, size)
    lower = (units[:, None] * np.linalg.cholesky(spread @ spread.T / size)).astype(dtype)
    for known in (0, size // 2, size - 1):
        lower[:, known] = 0
        lower[known] /= units[known]
        units[known] = 1
    regular = (lower + np.diag(np.diag(lower) == 0)).astype(float)
    expected = solve_triangular(regular, np.eye(size), lower=True) * units
    found = np.asarray(jax.jit(cholesky.inverse)(lower))
    assert found.dtype == dtype
    assert np.abs(found * units - expected).max() < size * np.finfo(dtype).eps * abs(expected).max()
