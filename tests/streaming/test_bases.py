import jax
import numpy as np
import pytest
from scipy import interpolate, optimize, stats

import jfilt
from jfilt.bases import BSplines, LappedCosines, poisson_loss
from tests.helpers import close


def functions(basis, times):
    """Every function of a basis, as a column."""
    units = np.eye(basis.num_frames * basis.size).reshape(-1, basis.num_frames, basis.size)
    return np.column_stack([basis.signal(unit, times) for unit in units])


@pytest.mark.parametrize("overlap", [0.1, 0.5])
def test_lapped_cosines_are_orthogonal(overlap):
    times = np.linspace(1 - 2 * overlap, 7 + 2 * overlap, 20_001)
    values = functions(LappedCosines(1, 7, 2, 4, overlap), times)
    close(values.T @ values * (times[1] - times[0]) / 2, np.eye(12), 1e-8)


@pytest.mark.parametrize(("size", "degree"), [(2, 1), (3, 2), (5, 3)])
def test_spline_fit_equals_scipys(x64, size, degree):
    rng = np.random.default_rng(0)
    times, values = rng.uniform(2, 8, 300), rng.normal(size=300)
    basis, algo = BSplines(2, 8, 1.5, size, degree), jfilt.streaming_least_squares(lag=1)
    first, data = basis.samples(times, values)
    frames, order = jfilt.smooth(algo, algo.init(*first), data).estimate, np.argsort(times)
    knots = np.r_[[2] * degree, np.linspace(2, 8, 4 * size + 1), [8] * degree]
    spline, grid = (
        interpolate.make_lsq_spline(times[order], values[order], knots, degree),
        np.linspace(2, 8, 50),
    )
    close(basis.signal(frames, grid), spline(grid), 1e-9)


@pytest.mark.slow
def test_event_rate_is_the_maximum_likelihood_one(x64):
    events = jfilt.problems.poisson_events(
        jax.random.key(0), lambda t: 20.0 * (abs(t - 5) > 2), 9.5, 20
    )
    basis, grid = BSplines(0, 9.5, 2, 2), (np.arange(95_000) + 0.5) / 10_000
    on_grid, at_events = functions(basis, grid), functions(basis, events)
    close(on_grid.sum(axis=1), np.ones(len(grid)), 1e-12)
    areas = on_grid.sum(axis=0) / 10_000
    best = optimize.minimize(
        lambda c: (
            areas @ c - np.log(at_events @ c).sum(),
            areas - (1 / (at_events @ c)) @ at_events,
        ),
        np.full(len(areas), 10.0),
        jac=True,
        bounds=optimize.Bounds(1e-12),
        options={"ftol": 0, "gtol": 1e-10},
    )
    algo, (first_loss, data) = (
        jfilt.newton_online(poisson_loss, lag=2, bounds=(0, None)),
        basis.events(events),
    )
    frames = jfilt.smooth(algo, algo.init([0, 0], first_loss), data).estimate
    close(basis.signal(frames, grid), on_grid @ best.x, 1e-5)
    assert best.x.min() < 1e-9


def test_thinning_follows_the_rate():
    events = jfilt.problems.poisson_events(jax.random.key(0), lambda t: 1000 * t, 2, max_rate=2000)
    assert abs(len(events) - 2000) < 4 * np.sqrt(2000)
    assert stats.kstest(events, lambda t: t**2 / 4).pvalue > 1e-3


def test_refusals():
    with pytest.raises(ValueError, match=r"times must be in \[0.0, 1.0\]"):
        BSplines(0, 1, 1, 3).samples([0.5, 2], [0, 0])
    with pytest.raises(ValueError, match="size must be at least 2"):
        BSplines(0, 1, 1, 1)
    with pytest.raises(ValueError, match="rate must stay in"):
        jfilt.problems.poisson_events(jax.random.key(0), lambda t: 100 * t, 2, max_rate=50)
