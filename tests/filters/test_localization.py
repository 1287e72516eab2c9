"""The local ensemble transform filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jfilt
from tests.conformance.test_rules import equations
from tests.helpers import close

KEY, NAN = jax.random.key(0), np.nan


def taper(distance, radius):
    """Equation 4.10 of Gaspari and Cohn."""
    z = np.maximum(distance / (1.82 * radius), 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z < 1, near, np.where(z < 2, far, 0))


def all_tapers(states, sensors, radius, period):
    gaps = np.abs(states[:, None] - sensors[None]) % period
    return taper(np.linalg.norm(np.minimum(gaps, period - gaps), axis=2), radius)


def hunt(members, view, y, noise_var, tapers):
    """Steps 1 to 8 of the paper, one entry at a time."""
    count, seen = len(members), ~np.isnan(y)
    mean, predicted = members.mean(axis=0), members @ view[seen].T
    spread, result = predicted - predicted.mean(axis=0), np.empty_like(members)
    for i, weights in enumerate(tapers[:, seen] / noise_var[seen]):
        cov = np.linalg.inv((count - 1) * np.eye(count) + spread * weights @ spread.T)
        shift = cov @ (spread * weights) @ (y[seen] - predicted.mean(axis=0))
        mix = linalg.sqrtm((count - 1) * cov).real + shift[:, None]
        result[:, i] = mean[i] + (members[:, i] - mean[i]) @ mix
    return result


def still(view, noise_var, dtype=float):
    return jfilt.GaussianModel(
        np.zeros(view.shape[1], dtype), 1.0, lambda x, _: x, 0, view, noise_var
    )


@pytest.mark.parametrize("period", [None, 7.0, [3.0, np.inf, 20.0, 5.0]])
@pytest.mark.parametrize("radius", [0.4, 1.0, 30.0])
@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_the_tapers_are_those_of_all_pairs(dimensions, radius, period):
    period = period[:dimensions] if isinstance(period, list) else period
    states, sensors = np.random.default_rng(0).uniform(-4, 9, (2, 150, dimensions)) + 1e3
    near = jfilt.localization(states, sensors, radius=radius, period=period)
    found = np.zeros((150, 150))
    np.add.at(found, (np.arange(150)[:, None], near.sensors), near.tapers)
    close(found, all_tapers(states, sensors, radius, np.array(period or np.inf)), 1e-12)


@pytest.mark.parametrize(("count", "noise"), [(4, 1.0), (12, 1e-4)])
def test_a_step_is_the_papers(x64, count, noise):
    rng = np.random.default_rng(0)
    states, sensors = rng.uniform(0, 10, (30, 2)), rng.uniform(0, 10, (20, 2))
    view, y, noise_var = (
        rng.normal(size=(20, 30)),
        rng.normal(size=20),
        noise * (1 + rng.random(20)),
    )
    y[::3] = NAN
    near = jfilt.localization(states, sensors, radius=0.7, period=[10, None])
    algo = jfilt.ensemble_filter(
        still(view, np.diag(noise_var)), num_members=count, localization=near
    )
    start, tapers = algo.init(KEY), all_tapers(states, sensors, 0.7, np.array([10, np.inf]))
    close(
        algo.step(start, y).particles,
        hunt(np.array(start.particles), view, y, noise_var, tapers),
        1e-7,
    )
    close(algo.step(start, y * NAN).particles, start.particles, 1e-14)


@pytest.mark.parametrize(
    ("dtype", "noise_var", "tolerance"), [(float, 0.5, 1e-9), ("f4", 1e-6, 2e-3)]
)
def test_with_no_limit_it_is_the_kalman_update_of_the_members_moments(
    x64, dtype, noise_var, tolerance
):
    view, y = np.random.default_rng(0).normal(size=(2, 4)), np.array([1.0, -2.0])
    near = jfilt.localization(np.arange(4), [0, 3], radius=1e9)
    algo = jfilt.ensemble_filter(still(view, noise_var, dtype), num_members=9, localization=near)
    start = algo.init(KEY)
    mean, cov, end = (
        np.array(start.estimate, float),
        np.array(start.cov, float),
        algo.step(start, y),
    )
    predictive = view @ cov @ view.T + noise_var * np.eye(2)
    gain = np.linalg.solve(predictive, view @ cov).T
    close(
        (end.estimate, end.cov),
        (mean + gain @ (y - view @ mean), cov - gain @ view @ cov),
        tolerance,
    )
    close(
        np.var(np.array(end.particles, float) @ view.T, axis=0, ddof=1),
        np.diag(noise_var * view @ gain),
        tolerance,
    )
    close(end.log_evidence, stats.multivariate_normal(view @ mean, predictive).logpdf(y), tolerance)


def ring(size, members=20):
    near = jfilt.localization(np.arange(size), np.arange(0, size, 2), radius=4, period=size)
    model = jfilt.problems.lorenz96(size)
    return model, jfilt.ensemble_filter(model, num_members=members, localization=near)


def test_no_array_is_of_states_by_sensors():
    _, algo = ring(3000)
    traced = jax.make_jaxpr(algo.step)(jax.eval_shape(algo.init, KEY), jnp.zeros(1500))
    assert max(v.aval.size for eq in equations(traced.jaxpr) for v in eq.outvars) < 3000 * 1500 / 3


@pytest.mark.slow
def test_few_members_track_a_large_chaotic_state():
    model, algo = ring(200)
    xs, ys = jfilt.simulate(model, KEY, 200)
    _, path = jfilt.run(algo, algo.init(jax.random.key(1)), ys, record=lambda s: s.estimate)
    assert np.sum((xs - path) ** 2) / np.sum(xs**2) < 0.03


def test_what_it_cannot_honour_is_refused_by_name():
    near, view = jfilt.localization([0, 1], [0, 1], radius=1), np.eye(2)

    def step(noise, y=(0.0, 0.0), view=view):
        algo = jfilt.ensemble_filter(still(view, noise), num_members=5, localization=near)
        return algo, algo.step(algo.init(KEY), np.array(y))

    correlated = np.array([[1, 0.5], [0.5, 1]])
    for noise in (correlated, lambda _: correlated):
        with pytest.raises(ValueError, match=r"correlated sensor noise.*observation_cov"):
            step(noise)
    assert jax.jit(lambda noise: step(noise)[1].status)(correlated) == jfilt.Status.NONFINITE
    with pytest.raises(ValueError, match="observation_cov must be positive"):
        step([1.0, 0.0])
    with pytest.raises(ValueError, match="2 state_positions, but the state has 3"):
        step(1.0, view=np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"2 sensor_positions, but y has shape \(3,\)"):
        step(1.0, [0.0] * 3, np.ones((3, 2)))
    with pytest.raises(TypeError, match="localization has no smoother"):
        jfilt.smooth(*step(1.0), np.zeros((3, 2)))


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        ([0, NAN], {}, "state_positions must be finite"),
        ([[0, 0]], {}, "same dimensions"),
        ([0], {"radius": 0}, "radius must be positive"),
        ([0], {"period": [1, 2]}, "period must be"),
        ([100], {}, "no sensor is within"),
    ],
)
def test_bad_positions_are_refused(states, options, message):
    with pytest.raises(ValueError, match=message):
        jfilt.localization(states, [0, 1], **{"radius": 1} | options)
