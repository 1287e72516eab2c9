"""`pfso`, `ks_pfso`, `rp_pfso` and `psmco`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jfilt
from bench.cases import global_search, uci
from tests import oracles
from tests.helpers import close, linear_data, needs_data, replicate, squared_error, within_errors

NAN, INF, KEY = np.nan, np.inf, jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(("batch_size", "cov"), [(None, 1.0), (200, 1e8)], ids=["mild", "sharp"])
def test_ks_pfso_agrees_with_the_exact_posterior(batch_size, cov):
    (xs, ys), algo = linear_data(200, 2), jfilt.ks_pfso(squared_error, num_particles=2000)
    mean, exact_cov, evidence = oracles.posterior(
        np.zeros(2), min(cov, 1e5) * np.eye(2), xs, ys, np.eye(200)
    )
    evidence += 100 * np.log(2 * np.pi) - np.log(cov / min(cov, 1e5))  # the loss has no constant
    states = replicate(
        lambda key: jfilt.run(algo, algo.init(key, [0, 0], cov), (xs, ys), batch_size=batch_size)[
            0
        ],
        20,
    )
    within_errors(states.estimate, mean)
    within_errors(states.std, np.sqrt(np.diag(exact_cov)))
    within_errors(np.exp(states.log_evidence - evidence), 1)
    assert (states.estimate.std(axis=0) < 0.2 * np.sqrt(np.diag(exact_cov))).all()


@pytest.mark.slow
def test_without_stages_a_sharp_batch_collapses_the_cloud_and_too_few_are_flagged():
    def after(max_stages):
        algo = jfilt.ks_pfso(squared_error, num_particles=100, max_stages=max_stages)
        return algo.step(algo.init(KEY, [0, 0], 1e8), jfilt.Batch(linear_data(200, 2)))

    assert not after(1).std.any()
    state = after(2)
    assert state.status == jfilt.Status.NOT_CONVERGED
    assert (state.std > 5e3).all()


@pytest.mark.slow
def test_absolute_error_is_minimised():
    xs, ys = linear_data(2000, 2)
    ys[::10] += 100
    algo = jfilt.rp_pfso(lambda t, d: jnp.abs(d[1] - d[0] @ t), num_particles=1000)
    state, _ = jfilt.run(algo, algo.init(KEY, [0, 0], 10), (xs, ys), batch_size=20)
    least = -optimize.linprog(-ys, A_eq=xs.T, b_eq=[0, 0], bounds=(-1, 1)).fun  # the dual problem
    assert np.abs(ys - xs @ np.asarray(state.estimate)).sum() < least + 1  # one unit of temperature


@pytest.mark.slow
def test_zero_one_loss_is_minimised():
    xs = np.random.default_rng(0).normal(size=1000)
    algo = jfilt.ks_pfso(lambda cut, d: (d[0] > cut) != d[1], num_particles=500, temperature=0.1)
    state, _ = jfilt.run(algo, algo.init(KEY, 0.0), (xs, xs > 0.7))
    assert ((xs > state.estimate) == (xs > 0.7)).all()


def test_an_infinite_loss_is_a_constraint():
    algo = jfilt.ks_pfso(lambda t, _: jnp.where(t > 1, 0, INF), num_particles=4000, shrinkage=1)
    states = replicate(lambda key: algo.step(algo.init(key, 0.0), 0.0), 20)
    assert not states.status.any()
    within_errors(states.estimate, stats.truncnorm(1, INF).mean())
    within_errors(np.exp(states.log_evidence), stats.norm.sf(1))


def table_loss(theta, row):
    """Particle i sits at i, and its loss is entry i of the input."""
    return row[0][theta.astype(int)]


def on_table(name):
    if name == "psmco":
        algo = jfilt.psmco(table_loss, num_samplers=2, num_particles=4, jitter_var=0)
        state = algo.init(KEY, lambda _: 0.0)
        return algo, state.replace(
            samplers=state.samplers.replace(particles=jnp.tile(jnp.arange(4.0), (2, 1)))
        )
    move = {"move": lambda _, particles: particles} if name == "pfso" else {}
    algo = getattr(jfilt, name)(table_loss, num_particles=4, ess_threshold=0, **move)
    return algo, algo.init(KEY, 0.0).replace(particles=jnp.arange(4.0))


def weights(state):
    return np.exp(state.log_weights).reshape(-1, 4)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pfso", "ks_pfso", "rp_pfso", "psmco"])
def test_weights_survive_nan_and_vanishing(name):
    algo, start = on_table(name)
    state = algo.step(start, ([0, NAN, 0, INF], 0))
    close((weights(state), state.status), ([0.5, 0, 0.5, 0], jfilt.Status.NONFINITE), 1e-6)

    state = algo.step(start, ([INF] * 4, 0))
    assert state.status == jfilt.Status.WEIGHTS_VANISHED
    close(state.particles, start.particles, 0)
    state = algo.step(state, ([10_000, 10_001, INF, INF], 0))
    close(weights(state), [0.7311, 0.2689, 0, 0], 1e-3)
    assert np.isneginf(state.log_evidence).all()

    rows = np.array([-np.log([0.8, 0.2] * 2), [NAN] * 4, [9] * 4, -np.log([0.9, 0.1] * 2)])
    state = algo.step(start, jfilt.Batch((rows, [0, 0, NAN, 0])))  # one broken row, one missing
    close(
        (np.ravel(state.log_evidence)[0], state.failed_at, state.count), (np.log(0.37), 1, 4), 1e-6
    )


def test_evidence_carries_weights_and_does_not_drift():
    algo, state = on_table("ks_pfso")
    for likelihoods in ([0.8, 0.2], [0.9, 0.1]):
        state = algo.step(state, (-np.log(likelihoods * 2), 0))
    close(state.log_evidence, np.log(0.37), 1e-6)
    state, _ = jfilt.iterate(algo, on_table("ks_pfso")[1], ([0.1] * 4, 0), 10**6)
    close((state.log_evidence, state.count), (-1e5, 10**6), 1e-6)


def test_moves_get_fresh_keys():
    def walk(key, particles):
        return particles + jax.random.normal(key, particles.shape)

    algo = jfilt.pfso(lambda *_: 0.0, walk, num_particles=10_000, ess_threshold=1)
    close(jfilt.iterate(algo, algo.init(KEY, 0, cov=0), None, 4)[0].std ** 2, 4, 0.05)


@pytest.mark.slow
def test_a_parameter_without_variance_stays_put():
    algo = jfilt.rp_pfso(squared_error, num_particles=100)
    state, _ = jfilt.run(algo, algo.init(KEY, [0, 5], [1, 0]), linear_data(50, 2))
    assert (state.particles[:, 1] == 5).all()


@pytest.mark.parametrize("df", [None, 3.0])
def test_jitter_has_the_stated_distribution(df):
    options = {"jitter_var": lambda rows: 4 / (1 + rows), "jitter_prob": 0.25, "jitter_df": df}
    algo = jfilt.psmco(lambda *_: 0.0, num_samplers=100, num_particles=100, **options)
    start = algo.init(KEY, lambda _: 0)
    for met, scale in [(0, 2), (3, 1)]:
        later = start.replace(samplers=start.samplers.replace(count=jnp.full(100, met)))
        points = np.ravel(algo.step(later, 0.0).particles)
        within_errors(points != 0, 0.25)
        law = stats.t(df, scale=scale) if df else stats.norm(scale=scale)
        assert stats.kstest(points[points != 0], law.cdf).pvalue > 1e-3


def test_bounds_hold_and_each_sampler_may_have_its_own_data():
    def loss(params, target):
        return 10 * (params["a"] - target) ** 2

    options = {"jitter_var": 0.1, "bounds": ({"a": 0}, 2), "order": "own"}
    algo = jfilt.psmco(loss, num_samplers=3, num_particles=100, **options)
    start = algo.init(KEY, lambda key: {"a": 5 * jax.random.normal(key)})
    state, _ = jfilt.run(algo, start, np.tile([-3, 1, 3], (500, 1)), batch_size=10)
    assert all(0 <= s.particles["a"].min() <= s.particles["a"].max() <= 2 for s in (start, state))
    close((state.modes["a"], state.estimate["a"]), ([0, 1, 2], 1), 0.1)  # the spread is 0.07
    with pytest.raises(ValueError, match="num_samplers = 3"):
        algo.step(start, 1.0)


def test_each_sampler_gets_every_row_once():
    xs, ys = jfilt.shuffle_per_sampler(KEY, (np.arange(20), -np.arange(20)), 3)
    assert (xs == -ys).all()
    assert (np.sort(xs, axis=0) == np.arange(20)[:, None]).all()
    assert len({tuple(order) for order in xs.T.tolist()}) == 3


def test_the_mode_is_the_densest_particle_and_costs_steps_nothing():
    algo = jfilt.psmco(lambda t, y: (t - y) ** 2, num_samplers=2, num_particles=300, jitter_var=1)
    state = algo.step(algo.init(KEY, jax.random.normal), 1.0)
    for points, logs, mode in zip(
        *map(np.asarray, (state.particles, state.log_weights, state.modes)), strict=True
    ):
        spread = np.sqrt(np.cov(points, aweights=np.exp(logs), ddof=0))
        density = stats.norm.pdf(points[:, None], points, spread / 4) @ np.exp(logs)  # ⌊300^¼⌋ = 4
        assert mode == points[density.argmax()]
    assert "256,300" not in str(jax.make_jaxpr(algo.step)(state, 1.0))
    assert "256,300" in str(jax.make_jaxpr(lambda s: s.estimate)(state))


@pytest.mark.slow
def test_psmco_holds_all_four_minima():
    held, nearest = global_search.four_minima()
    assert held.min() >= 8  # four standard deviations below an even share of 100
    assert nearest < 1


@pytest.mark.slow
def test_psmco_leaves_the_plateau_and_sgd_does_not():
    start, sgd, _, published, shrinking = global_search.flat_sigmoid().values()
    assert sgd == start
    assert shrinking < published < start / 20


@needs_data
@pytest.mark.slow
def test_defaults_beat_the_published_table_on_pima():
    assert uci.cross_validate("KS-PFSO, logistic", "Pima") < 0.2708


def _psmco(**options):
    return jfilt.psmco(
        squared_error, **{"num_samplers": 2, "num_particles": 4, "jitter_var": 1} | options
    )


REFUSALS = {
    "temperature must be positive": lambda: jfilt.ks_pfso(abs, num_particles=9, temperature=0),
    "shrinkage must be in": lambda: jfilt.ks_pfso(abs, num_particles=9, shrinkage=2),
    "perturbation must be": lambda: jfilt.rp_pfso(abs, num_particles=9, perturbation=-1),
    r"move returned shape \(\).*\(9,\)": lambda: (
        a := jfilt.pfso(jnp.maximum, lambda *_: 0.0, num_particles=9)
    ).step(a.init(KEY, 0), 0.0),
    "jitter_prob must be in": lambda: _psmco(jitter_prob=2),
    "jitter_var must be a scalar": lambda: _psmco(jitter_var=[1, 1]).init(KEY, jax.random.normal),
    "bounds must be a pair": lambda: _psmco(bounds=1),
    "bounds must have lower < upper": lambda: _psmco(bounds=(1, 0)).init(KEY, jax.random.normal),
    "bounds must be scalars or have": lambda: _psmco(bounds=([0, 0], 1)).init(
        KEY, jax.random.normal
    ),
    "sample_prior must be a function": lambda: _psmco().init(KEY, 0.0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
