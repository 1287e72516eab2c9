"""Faults that users of other libraries have met, on every filter that they can reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfilt
from jfilt import GaussianModel, StateSpaceModel
from tests.helpers import close

NAN, INF, KEY, COUNT = np.nan, np.inf, jax.random.key(0), 40_000
# Five standard errors of a mean or variance near 1, if a quarter of the particles count.
SAMPLED = 5 * np.sqrt(2 * 4 / COUNT)
MAKERS = {
    "kalman": jfilt.kalman_filter,
    "iterated": lambda model: jfilt.kalman_filter(model, iterations=3),
    "unscented": jfilt.unscented_filter,
    "ensemble": lambda model: jfilt.ensemble_filter(model, num_members=COUNT),
    "bootstrap": lambda model: jfilt.bootstrap_filter(model, num_particles=COUNT),
    "optimal": lambda model: jfilt.guided_filter(model, "optimal", num_particles=COUNT),
}
EXACT = ("kalman", "iterated", "unscented")


def among(names):
    return pytest.mark.parametrize("name", names.split())


def started(name, model):
    algo = MAKERS[name](model)
    return algo, algo.init() if name in EXACT else algo.init(KEY)


def filtered(name, model, data):
    return jfilt.run(*started(name, model), data)[0]


def agree(name, actual, expected):
    close(actual, expected, 1e-5 if name in EXACT else SAMPLED)


@among("kalman unscented ensemble")
def test_covariance_does_not_collapse(name):
    state = filtered(name, GaussianModel(0, 1e8, 1, 0, 1, 1), [1, 3])
    agree(name, (state.estimate, state.std**2), (2, 0.5))


@pytest.mark.slow
@among("kalman unscented ensemble optimal")
def test_an_exact_observation_leaves_a_singular_covariance(name):
    cov = [[2, 1], [1, 2]]
    prior, noise = (0, cov) if name == "optimal" else (cov, 0)
    state = filtered(name, GaussianModel([0, 0], prior, np.eye(2), noise, [1, 0], 0), [1])
    agree(name, (state.estimate, state.cov), ([1, 0.5], np.diag([0, 1.5])))


@pytest.mark.slow
@among("kalman unscented ensemble bootstrap optimal")
def test_integers_and_fresh_sigma_points(name):
    one = np.ones((1, 1), np.int32)
    state = filtered(name, GaussianModel(0 * one[0], one, one, one, one, one), 3 * one)
    agree(name, (state.estimate, state.cov), ([2], [[2 / 3]]))


@pytest.mark.slow
@among("kalman iterated unscented ensemble bootstrap")
def test_a_partly_missing_observation(name):
    model = GaussianModel(0, 1, 1, 0, lambda x, _: jnp.array([x + 5, x]), [[1, 0.5], [0.5, 1]])
    state = filtered(name, model, [[NAN, 2]])
    agree(name, (state.estimate, state.std**2, state.log_evidence), (1, 0.5, -2.265512))


@among("kalman bootstrap")
def test_a_gap_leaves_the_gradient_right(name):
    def evidence(noise_var):
        return filtered(name, GaussianModel(0, 1, 1, 0, 1, noise_var), [NAN, 2]).log_evidence

    agree(name, 1 + jax.jit(jax.grad(evidence))(1.0), 1.25)


@among("kalman unscented ensemble bootstrap")
def test_shapes_are_not_broadcast(name):
    with pytest.raises(ValueError, match=r"\(3, 1\).*\(3,\)"):
        filtered(
            name, GaussianModel([0] * 3, 1, np.eye(3), 1, lambda x, _: x[:, None], 1), [[0] * 3]
        )
    with pytest.raises(ValueError, match=r"transition returned shape \(\).*\(3,\)"):
        filtered(name, GaussianModel([0] * 3, 1, lambda x, _: x[0], 1, np.eye(3), 1), [[0] * 3])


@pytest.mark.slow
@among("kalman unscented ensemble optimal")
def test_inputs_drive_the_step_that_they_come_with(name):
    model = GaussianModel(0, 1, lambda x, u: u * x, 1, 1, 1)
    # A datum seven standard deviations out is beyond sampling, so those get a nearer one.
    scale = 1 if name in EXACT else 0.1
    found = jfilt.smooth(*started(name, model), ([2, 3], [NAN, 47 * scale]))
    close(found.estimate / scale, [6, 15, 46], 1e-5 if name in EXACT else SAMPLED / 4.6)


@among("kalman unscented")
def test_smoothing_does_not_use_normal_equations(name):
    model = GaussianModel(0, 1e4, lambda x, _: x + 1, 1e-4, 1, 1)
    close(jfilt.smooth(*started(name, model), [NAN, NAN]), ([0, 1, 2], [100] * 3), 1e-4)


@pytest.mark.slow
@among("kalman iterated unscented ensemble bootstrap optimal")
def test_angles(name):
    def wrapped(y, predicted):
        return (y - predicted + np.pi) % (2 * np.pi) - np.pi

    view = 1 if name == "optimal" else lambda x, _: wrapped(x, 0)
    state = filtered(
        name, GaussianModel(3.1, 0.005, 1, 0.005, view, 0.01, residual=wrapped), [-3.1]
    )
    close(1 + 10 * (state.estimate - np.pi), 1, 1e-4 if name in EXACT else SAMPLED)
    close(state.std**2, 0.005, 1e-4 if name in EXACT else SAMPLED)


@pytest.mark.parametrize(
    "make", [jfilt.kalman_filter, lambda model: jfilt.bootstrap_filter(model, num_particles=1)]
)
@pytest.mark.slow
def test_long_sums_do_not_drift(make):
    algo = make(GaussianModel(0, 0, 1, 0, 1, 1))
    start = algo.init() if make is jfilt.kalman_filter else algo.init(KEY)
    state, _ = jfilt.run(algo, start, np.full(10**6, 0.5))
    close(state.log_evidence, -(10**6) * (0.25 + np.log(2 * np.pi)) / 2, 1e-6)
    assert state.count == 10**6


# Particle i sits at i, and its log-likelihood is entry i of the input.
TABLE = StateSpaceModel(
    lambda _: 0.0,
    lambda _, x, u: x,
    lambda y, x, u: u[x.astype(int)],
    transition_log_density=lambda *_: 0.0,
)
TABLE_FILTERS = {
    "bootstrap": jfilt.bootstrap_filter,
    "auxiliary": jfilt.auxiliary_filter,
    "guided": lambda model, **o: jfilt.guided_filter(model, lambda _, x, y, u: (x, 0.0), **o),
    "nudged": lambda model, **o: jfilt.nudged_filter(model, jfilt.gradient_nudge(1), **o),
}


def on_table(name, count, **options):
    algo = TABLE_FILTERS[name](TABLE, num_particles=count, **{"ess_threshold": 0} | options)
    return algo, algo.init(KEY).replace(particles=jnp.arange(count, dtype=float))


@pytest.mark.parametrize("name", TABLE_FILTERS)
def test_weights_survive_nan_and_vanishing_and_carry_over(name):
    algo, start = on_table(name, 4)
    state = algo.step(start, ([0, NAN, 0, -INF], 0))
    close(
        (np.exp(state.log_weights), state.status), ([0.5, 0, 0.5, 0], jfilt.Status.NONFINITE), 1e-6
    )

    state = algo.step(start, ([-INF] * 4, 0))
    assert (state.log_evidence, state.status) == (-INF, jfilt.Status.WEIGHTS_VANISHED)
    assert state.particles.tolist() == [0, 1, 2, 3]
    state = algo.step(state, ([-10_000, -10_001, -INF, -INF], 0))
    close(np.exp(state.log_weights), [0.7311, 0.2689, 0, 0], 1e-3)
    assert state.log_evidence == -INF

    state = start
    for likelihoods in ([0.8, 0.2], [0.9, 0.1]):
        state = algo.step(state, (np.log(likelihoods * 2), 0))
    close(state.log_evidence, np.log(0.37), 1e-6)


@pytest.mark.parametrize("threshold", [0, 1])
def test_auxiliary_filter_counts_each_weight_once(threshold):
    algo, start = on_table("auxiliary", 2, ess_threshold=threshold, look_ahead=TABLE.log_likelihood)
    state = algo.step(
        start.replace(log_weights=jnp.log(jnp.array([0.8, 0.2]))), (np.log([0.25, 1]), 0)
    )
    close((np.exp(state.log_weights), state.log_evidence), ([0.5, 0.5], np.log(0.4)), 1e-6)


def test_a_particle_that_breaks_down_during_a_gap_loses_its_weight():
    model = StateSpaceModel(jax.random.normal, lambda _, x, u: jnp.sqrt(x), lambda *_: 0.0)
    algo = jfilt.bootstrap_filter(model, num_particles=100)
    start = algo.init(KEY)
    state, roots = algo.step(start, NAN), np.sqrt(start.particles[start.particles > 0])
    close(
        (state.estimate, state.std, state.quantile(1)),
        (roots.mean(), roots.std(), roots.max()),
        1e-5,
    )
    assert state.status == jfilt.Status.NONFINITE


def test_keys_are_not_reused():
    algo = jfilt.bootstrap_filter(
        GaussianModel(0, 0, 1, 1, 1, 1), num_particles=10_000, ess_threshold=0
    )
    close(jfilt.run(algo, algo.init(KEY), [NAN] * 4)[0].std ** 2, 4, 0.05)


def test_integer_observations_can_index():
    model = StateSpaceModel(
        lambda _: jnp.array([0.0, 1.0]), lambda _, x, u: x, lambda y, x, u: x[y]
    )
    algo = jfilt.bootstrap_filter(model, num_particles=2)
    close(jfilt.run(algo, algo.init(KEY), [1, 0, 1])[0].log_evidence, 2, 1e-6)


LEVEL = GaussianModel(0, 1, 1, 1, 1, 1)
BARE = StateSpaceModel(jax.random.normal, lambda _, x, u: x, lambda y, x, u: jnp.zeros(2))
REFUSALS = {
    r"transition must have shape \(2, 2\)": lambda: GaussianModel([0, 0], 1, 1, 1, [1, 0], 1),
    r"observation must have shape \(m, 2\)": lambda: GaussianModel([0, 0], 1, np.eye(2), 1, [1], 1),
    "transition_cov must be": lambda: GaussianModel(0, 1, 1, [1, 1], 1, 1),
    "observation_cov must be": lambda: GaussianModel(0, 1, 1, 1, 1, np.eye(2)),
    "transition must be finite": lambda: GaussianModel(0, 1, NAN, 1, 1, 1),
    "transition must be a function": lambda: StateSpaceModel(abs, 1, abs),
    "model must be a jfilt.GaussianModel": lambda: jfilt.kalman_filter(BARE),
    r"num_particles must be at most 2\*\*24": lambda: jfilt.bootstrap_filter(
        LEVEL, num_particles=2**25
    ),
    "ess_threshold must be a fraction": lambda: jfilt.bootstrap_filter(
        LEVEL, num_particles=9, ess_threshold=5
    ),
    "resampling must be one of": lambda: jfilt.bootstrap_filter(
        LEVEL, num_particles=9, resampling="x"
    ),
    "num_members must be at least 2": lambda: jfilt.ensemble_filter(LEVEL, num_members=1),
    "num_nudged must be at most": lambda: jfilt.nudged_filter(
        LEVEL, abs, num_particles=9, num_nudged=10
    ),
    "key must be one random key": lambda: MAKERS["bootstrap"](LEVEL).init(0),
    "log_likelihood must return a scalar": lambda: filtered("bootstrap", BARE, [0]),
    "needs a GaussianModel whose": lambda: MAKERS["optimal"](BARE),
    "guided_filter needs the model's transition_log": lambda: jfilt.guided_filter(
        BARE, abs, num_particles=9
    ),
    "smooth needs the model's transition_log": lambda: jfilt.smooth(
        *started("bootstrap", BARE), [0]
    ),
    "simulate needs the model's observe": lambda: jfilt.simulate(BARE, KEY, 1),
    "inputs must have num_steps": lambda: jfilt.simulate(LEVEL, KEY, 1, [1, 2]),
    "algo must be a filter or": lambda: jfilt.smooth(jfilt.kf_ipm(), None, [0]),
    r"but y has shape \(3,\)": lambda: filtered("kalman", LEVEL, np.ones((200, 3))),
    "Leave batch_size unset": lambda: jfilt.run(*started("kalman", LEVEL), [0, 0], batch_size=2),
    r"q must be in \[0, 1\]": lambda: started("bootstrap", LEVEL)[1].quantile(95),
    "log_weights must be a vector": lambda: jfilt.resampling.systematic(KEY, [[0]]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
