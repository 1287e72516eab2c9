"""The pictures hold the numbers that they were given."""

import importlib
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jfilt
from jfilt import plot

plt.switch_backend("agg")
BELIEF = SimpleNamespace(
    estimate={"b": [2.0, 3.0], "a": 1.0},
    std={"b": [0.5, np.inf], "a": 0.25},
    cov=np.diag([0.25**2, 0.5**2, np.inf]),
)
CLOUD = SimpleNamespace(
    estimate={"x": 1.0, "y": 5.0},
    particles={"x": [0.0, 2.0, np.nan], "y": [4.0, 8.0, np.nan]},
    log_weights=[np.log(0.75), np.log(0.25), -np.inf],
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def corners(shade):
    return {tuple(point) for path in shade.get_paths() for point in path.vertices.tolist()}


def texts(labels):
    return [label.get_text() for label in labels]


def test_band_spans_its_width_about_the_estimate():
    ax = plot.band([1, 2], [0.5, 1], times=[10, 20], truth=[0, 4], width=3, label="filter")
    line, truth = ax.lines
    assert_array_equal(line.get_xydata(), [[10, 1], [20, 2]])
    assert_array_equal(truth.get_xydata(), [[10, 0], [20, 4]])
    assert corners(ax.collections[0]) == {(10, -0.5), (10, 2.5), (20, -1), (20, 5)}
    assert texts(ax.get_legend().get_texts()) == ["filter", "truth"]


@pytest.mark.parametrize("entry", ["b[1]", 2])
def test_band_picks_an_entry_and_its_constant_truth(entry):
    trace = {"a": np.zeros(2), "b": np.array([[1, 2], [3, 4]])}
    ax = plot.band(trace, trace, entry=entry, truth={"a": 7, "b": [8, 9]})
    assert_array_equal([line.get_ydata() for line in ax.lines], [[2, 4], [9, 9]])
    assert corners(ax.collections[0]) == {(0, -2), (0, 6), (1, -4), (1, 12)}
    assert ax.get_ylabel() == "b[1]"


def test_infinite_band_fills_the_height_and_leaves_the_scale():
    ax = plot.band([50, 50, 50, 50], [np.inf, np.inf, 1, 1])
    finite, infinite = ax.collections
    assert corners(finite) == {(2, 48), (2, 52), (3, 48), (3, 52)}
    assert corners(infinite) == {(0, 0), (0, 1), (1, 0), (1, 1)}
    assert infinite.get_transform() == ax.get_xaxis_transform()
    assert_allclose(ax.get_ylim(), [48, 52], atol=0.5)


def test_parameters_have_bars_by_name_and_an_open_one_runs_across():
    ax = plot.parameters(BELIEF, truth={"a": 0, "b": [4, 5]}, offset=0.25)
    points, across, truth = ax.lines
    assert texts(ax.get_yticklabels()) == ["a", "b[0]", "b[1]"]
    assert_array_equal(points.get_xydata(), [[1, 0.25], [2, 1.25]])
    bars = [[[0.5, 0.25], [1.5, 0.25]], [[1, 1.25], [3, 1.25]]]
    assert_array_equal(ax.collections[0].get_segments(), bars)
    assert_array_equal(across.get_xydata(), [[0, 2.25], [1, 2.25]])
    assert across.get_transform() == ax.get_yaxis_transform()
    assert_array_equal(truth.get_xydata(), [[0, 0], [4, 1], [5, 2]])


def test_many_names_are_thinned_and_stay_on_their_rows():
    ax = plot.parameters(SimpleNamespace(estimate=np.zeros(50), std=np.ones(50)))
    assert texts(ax.get_yticklabels()) == [f"[{row}]" for row in ax.get_yticks()]
    assert len(ax.get_yticks()) == 17


def test_cloud_sizes_living_particles_by_weight():
    ax = plot.cloud(CLOUD)
    (dots,) = ax.collections
    assert_array_equal(dots.get_offsets(), [[0, 4], [2, 8]])
    assert_allclose(dots.get_sizes()[0] / dots.get_sizes()[1], 3)
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 5]])
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [[-0.2, 2.2], [3.6, 8.4]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


def test_lowest_contour_surrounds_the_minimum():
    ax = plot.cloud(CLOUD, lambda p: jnp.hypot(p["x"] - 1, p["y"] - 6), limits=[[-2, 3], [2, 9]])
    surface = ax.collections[0]
    radii = np.linalg.norm(surface.get_paths()[0].vertices - [1, 6], axis=1)
    assert_allclose(radii, surface.levels[1], rtol=0.02)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-2, 3), (2, 9))


def test_cloud_draws_every_sampler():
    algo = jfilt.psmco(lambda p, _: p @ p, num_samplers=3, num_particles=4, jitter_var=1.0)
    state = algo.init(jax.random.key(0), lambda key: jax.random.normal(key, (2,)))
    ax = plot.cloud(state)
    assert_array_equal(ax.collections[0].get_offsets(), state.particles.reshape(12, 2))
    assert_array_equal(ax.lines[0].get_xydata()[0], state.estimate)


def test_covariance_and_correlation_are_centred_on_zero():
    cov = [[4, -3], [-3, 9]]
    state = jfilt.kf_ipm().init([0, 0], cov=cov)
    ax = plot.covariance(state, names=["u", "v"])
    assert_allclose(ax.images[0].get_array(), cov, rtol=1e-5)
    assert_allclose(ax.images[0].get_clim(), [-9, 9], rtol=1e-5)
    assert texts(ax.get_xticklabels()) == texts(ax.get_yticklabels()) == ["u", "v"]
    (image,) = plot.covariance(state, correlation=True).images
    assert_allclose(image.get_array(), [[1, -0.5], [-0.5, 1]], rtol=1e-5)
    assert image.get_clim() == (-1, 1)


def test_undefined_entries_are_masked():
    assert plot.covariance(BELIEF).images[0].get_clim() == (-0.25, 0.25)
    state = SimpleNamespace(estimate=np.zeros(3), cov=np.diag([0, 2, np.inf]))
    shown = ~plot.covariance(state, correlation=True).images[0].get_array().mask
    assert np.argwhere(shown).tolist() == [[1, 1]]


def test_ess_of_samplers_is_a_median_within_a_range():
    ax = plot.ess([[1, 2, 8], [4, 6, 7]], num_particles=8, times=[5, 6])
    assert_array_equal(ax.lines[0].get_xydata(), [[5, 0.25], [6, 0.75]])
    assert corners(ax.collections[0]) == {(5, 0.125), (5, 1), (6, 0.5), (6, 0.875)}
    assert ax.get_ylim()[0] == 0


def test_a_second_ess_stays_in_view():
    ax = plot.ess([50, 90], ax=plot.ess([1, 2]))
    assert ax.get_ylim()[1] >= 90


def test_revisions_start_at_lag_one_and_skip_zeros():
    ax = plot.revisions([[1, 0, 0], [2, 0.25, 0], [8, 0.75, 0]])
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 2], [2, 0.5]])
    assert corners(ax.collections[0]) == {(1, 1), (1, 8), (2, 0.25), (2, 0.75)}
    assert ax.get_yscale() == "log"
    assert_array_equal(plot.revisions([4, 2]).lines[0].get_xydata(), [[1, 4], [2, 2]])


@pytest.mark.parametrize("name", sorted({*plot.__all__} - {"residuals"}))  # which has four
def test_given_axes_are_used_and_settings_kept(name):
    given = {"band": ([1], [1]), "cloud": (CLOUD,), "ess": ([1],), "revisions": ([1],)}
    given["forecast"] = ([1], SimpleNamespace(observations=(np.ones(2), np.ones(2))))
    before, (figure, ax) = dict(plt.rcParams), plt.subplots()
    ax.set_xlabel("mine")
    assert getattr(plot, name)(*given.get(name, (BELIEF,)), ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel() == "mine"
    assert plt.get_fignums() == [figure.number]
    assert dict(plt.rcParams) == before


PAIRS, STACKED = np.ones((3, 2)), SimpleNamespace(**vars(BELIEF), count=np.zeros(3))
MISTAKES = {
    "estimate must have one row per step": lambda: plot.band(1.0, 1.0),
    "std must be shaped like": lambda: plot.band([1, 2], [1]),
    "truth must be shaped like": lambda: plot.band([1, 2], [1, 1], truth=[1, 2, 3]),
    r"names \[0\], \[1\]; got None": lambda: plot.band(PAIRS, PAIRS),
    "index below 2": lambda: plot.band(PAIRS, PAIRS, entry=2),
    "add frame 0": lambda: plot.band([1, 2], [1, 1], times=[1]),
    "width must": lambda: plot.parameters(BELIEF, width=-1),
    "all 3 entries, got 1": lambda: plot.parameters(BELIEF, names=["a"]),
    r"got \(3,\) stacked": lambda: plot.parameters(STACKED),
    "must have std": lambda: plot.parameters(CLOUD),
    "must have particles": lambda: plot.cloud(BELIEF),
    "2 parameters": lambda: plot.cloud(SimpleNamespace(**vars(CLOUD) | {"estimate": 1.0})),
    "limits must": lambda: plot.cloud(CLOUD, limits=(0, 1)),
    "cost must": lambda: plot.cloud(CLOUD, lambda p: jnp.ones(2)),
    "cov must have shape": lambda: plot.covariance(SimpleNamespace(estimate=1.0, cov=PAIRS)),
    "steps, samplers": lambda: plot.ess(5.0),
    "no frame has moved": lambda: plot.revisions([0, 0]),
    "one Matplotlib Axes": lambda: plot.ess([1], ax=[]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named_before_a_figure_opens(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    assert not plt.get_fignums()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "jfilt.plot")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        importlib.import_module("jfilt.plot")
