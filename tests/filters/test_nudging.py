import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jfilt
from bench.cases import lorenz63
from bench.filtering import bootstrap_and_nudged, nmse
from jfilt.filters.particle.nudges import NudgeContext
from tests.helpers import close, replicate, within_errors

# Every particle stands at 0 and then steps to 1.
MARCH = jfilt.StateSpaceModel(lambda _: 0.0, lambda _, x, u: x + 1, lambda y, x, u: -((y - x) ** 2))


def jump(key, x, context):
    return context.previous + context.u * context.y


@pytest.mark.slow
@pytest.mark.parametrize("selection", ["batch", "independent"])
def test_selection_and_evidence(selection):
    def step(key, evidence):
        options = {"selection": selection, "evidence": evidence}
        algo = jfilt.nudged_filter(MARCH, jump, num_particles=100, **options)
        return algo.step(algo.init(key), (1, 3.0))

    before, after = replicate(lambda key: (step(key, "before"), step(key, "after")), 4000)
    nudged = np.asarray(before.particles) == 3
    assert (nudged | (before.particles == 1)).all()
    within_errors(nudged, 0.1, errors=5)
    if selection == "batch":
        assert (nudged.sum(axis=1) == 10).all()
    else:
        within_errors((nudged.sum(axis=1) - 10) ** 2, 9)
    log_likelihoods = np.where(nudged, 0, -4)
    close(before.log_weights, special.log_softmax(log_likelihoods, axis=1), 1e-6)
    close(before.log_evidence, np.full(4000, -4), 1e-6)
    close(after.log_evidence, special.logsumexp(log_likelihoods, axis=1) - np.log(100), 1e-6)


def test_a_gap_is_not_nudged():
    algo = jfilt.nudged_filter(MARCH, lambda *_: 9.0, num_particles=4)
    assert algo.step(algo.init(jax.random.key(0)), np.nan).particles.tolist() == [1] * 4


def test_gradients_are_taken_for_the_chosen_particles_only():
    @jax.custom_jvp
    def marked(x):
        return x

    marked.defjvp(lambda x, dx: (x[0], jnp.arctan(x[0]) * dx[0]))
    model = jfilt.StateSpaceModel(MARCH.initial, MARCH.transition, lambda y, x, u: marked(x))
    algo = jfilt.nudged_filter(model, jfilt.gradient_nudge(1), num_particles=1000)
    lines = str(jax.make_jaxpr(algo.step)(algo.init(jax.random.key(0)), 0.0)).splitlines()
    assert {line.split()[0].split(":")[1] for line in lines if "= atan" in line} == {"f32[31]"}


@pytest.mark.parametrize("make", [jfilt.gradient_nudge, jfilt.random_search_nudge])
def test_built_in_operators_never_lower_the_likelihood(make):
    def rough(x):  # and NaN below -2
        return jnp.sin(5 * x["a"]) - x["a"] ** 2 + jnp.sqrt(x["a"] + 2)

    def gains(key):
        x, context = (
            {"a": jax.random.uniform(key, minval=-2, maxval=2)},
            NudgeContext(None, 0, None, rough),
        )
        moved = jax.vmap(lambda size: make(size)(key, x, context))(jnp.array([0.01, 1, 1e3]))
        return jax.vmap(rough)(moved) - rough(x)

    found = replicate(gains, 500)
    assert found.min() > -1e-6  # the rounding of evaluating it again
    assert (found[:, :2] > 0).mean() > 0.7


def test_gradient_nudge_halves_a_step_that_overshoots():
    context = NudgeContext(None, 0, None, lambda x: -(x**2) / 2)
    for step_size, expected in [(0.5, 0.5), (3.0, -0.5), (1000.0, 1.0)]:
        assert jfilt.gradient_nudge(step_size)(None, jnp.ones(()), context) == expected


@pytest.mark.slow
def test_lorenz63_with_a_wrong_model():
    bootstrap, nudged = lorenz63.errors(100, runs=20)
    assert nudged <= 0.03
    assert bootstrap > 5 * nudged


@pytest.mark.slow
def test_tracking_an_unknown_control():
    wrong, truth = jfilt.problems.tracking(steered=False), jfilt.problems.tracking()
    algos = bootstrap_and_nudged(wrong, jfilt.problems.tracking_nudge(), 100)
    bootstrap, nudged = (np.median(nmse(algo, truth, 400, 5)) for algo in algos)
    assert nudged < 0.039 < 0.54 < bootstrap  # the published medians
