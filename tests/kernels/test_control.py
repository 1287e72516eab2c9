"""The check for NaN and infinity, on either side of the length at which its method changes."""

import jax
import numpy as np
import pytest

from jfilt.kernels.control import all_finite


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(10_000,), (10_001,), (10, 2410)])
def test_one_entry_that_is_not_finite_is_found_among_huge_ones(shape, dtype, x64):
    arrays = np.full((4, *shape), np.finfo(dtype).max, dtype)
    arrays.reshape(4, -1)[[1, 2, 3], [0, 5000, -1]] = np.nan, np.inf, -np.inf
    expected = [True, False, False, False]
    assert [bool(jax.jit(all_finite)(array)) for array in arrays] == expected
    assert jax.jit(jax.vmap(all_finite))(arrays).tolist() == expected
