"""The pictures of a series hold the numbers that they were given."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

from jfilt import plot
from tests.plot.test_plot import close_figures, corners  # noqa: F401

AHEAD = SimpleNamespace(observations=(np.array([4.0, 5.0]), np.array([0.5, 1.0])))


@pytest.mark.parametrize("times", [[10, 12, 14], [10, 12, 14, 16, 18]])
def test_a_forecast_follows_the_data(times):
    ax = plot.forecast([1.0, np.nan, 3.0], AHEAD, times=times)
    assert_allclose(ax.lines[0].get_xydata(), [[10, 1], [12, np.nan], [14, 3]])
    assert_allclose(ax.lines[1].get_xydata(), [[16, 4], [18, 5]])
    assert corners(ax.collections[0]) == {(16, 3), (16, 5), (18, 3), (18, 7)}


def test_a_forecast_keeps_to_the_calendar():
    months = pd.date_range("2020", periods=5, freq="MS")
    ax = plot.forecast([1.0, 2.0, 3.0], AHEAD, times=months[:3])
    assert (ax.lines[1].get_xdata() == months[3:]).all()


def test_residual_checks_leave_out_what_a_diffuse_start_spends():
    values = np.random.default_rng(0).normal(size=50)
    found = SimpleNamespace(standardized=np.r_[0, values], std=np.r_[np.inf, np.ones(50)])
    axes = plot.residuals(found, lags=5)
    assert_allclose(axes[1, 0].lines[0].get_ydata(), np.sort(values), rtol=1e-6)
    heights = [bar.get_height() for bar in axes[1, 1].patches]
    assert_allclose(heights, acf(values, nlags=5)[1:], atol=1e-6)


def test_other_results_are_refused():
    with pytest.raises(TypeError, match=r"jfilt\.forecast"):
        plot.forecast([1.0], AHEAD.observations)
    with pytest.raises(TypeError, match=r"jfilt\.innovations"):
        plot.residuals(AHEAD)
    assert not plt.get_fignums()
