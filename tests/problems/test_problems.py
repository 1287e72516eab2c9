import jax
import numpy as np
from statsmodels.datasets import co2

import jfilt


def test_mauna_loa_is_the_record_that_statsmodels_ships():
    times, values = jfilt.problems.mauna_loa()
    np.testing.assert_array_equal(values, co2.load_pandas().data["co2"])
    np.testing.assert_allclose(times[0], 1958 + 87 / 365)
    np.testing.assert_allclose(np.diff(times), 7 / 365.25, rtol=3e-3)


def test_sparse_system_follows_the_paper():
    count = 20_000
    problem = jfilt.problems.sparse_system(jax.random.key(0), count)
    xs, ys = map(np.asarray, problem.data)
    np.testing.assert_array_equal(np.roll(xs, 1, axis=0)[:, 1:], xs[:, :-1])
    assert np.count_nonzero(problem.truth) == 8
    shocks = xs[:, -1] - 0.8 * xs[:, -2]
    noise = ys - 1 / (1 + np.exp(-xs.astype(float) @ np.asarray(problem.truth)))
    for sample in (shocks, noise):  # four standard errors
        assert abs(sample.var() - 1) < 4 * np.sqrt(2 / count)
        assert abs(np.corrcoef(sample, xs[:, -2])[0, 1]) < 4 / np.sqrt(count)
