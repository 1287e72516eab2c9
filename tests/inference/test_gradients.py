"""Gradients of a particle filter's evidence."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jfilt
from tests.helpers import close, replicate, within_errors
from tests.inference import reference

AT = np.array([0.3, 0.6])
FILTERS = {
    "bootstrap": lambda model: jfilt.bootstrap_filter(model, num_particles=500),
    "always": lambda model: jfilt.bootstrap_filter(model, num_particles=500, ess_threshold=1),
    "auxiliary": lambda model: jfilt.auxiliary_filter(model, num_particles=500, ess_threshold=1),
    "guided": lambda model: jfilt.guided_filter(model, "optimal", num_particles=500),
}


def evidence(name, params, key):
    algo = FILTERS[name](reference.model(*params))
    return jfilt.run(algo, algo.init(key), reference.YS)[0].log_evidence


def assert_unbiased(name):
    exact = optimize.approx_fprime(AT, lambda p: reference.log_evidence(reference.YS, *p), 1e-7)
    values, slopes = replicate(lambda key: jax.value_and_grad(evidence, 1)(name, AT, key), 400)
    # The evidence is unbiased, and so is its gradient. Those of its logarithm are only consistent.
    ratios = np.exp(values - reference.log_evidence(reference.YS, *AT))
    within_errors(ratios[:, None] * (slopes - exact[None]), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_the_averaged_gradient_is_the_exact_one(name):
    assert_unbiased(name)


@pytest.mark.slow
def test_that_takes_the_resampling_term(patch_library):
    patch_library("jfilt.core.states.cloud.slope_only", jnp.zeros_like)
    with pytest.raises(AssertionError):
        assert_unbiased("always")


@pytest.mark.slow
def test_the_gradient_of_a_mean_over_replicates():
    keys, one = jax.random.split(jax.random.key(0), 3), functools.partial(evidence, "bootstrap")
    of_mean = jax.grad(lambda params: jax.vmap(one, (None, 0))(params, keys).mean())(AT)
    close(of_mean, jax.vmap(jax.grad(one), (None, 0))(AT, keys).mean(axis=0), 1e-4)


@pytest.mark.slow
def test_optax_finds_the_maximum_likelihood():
    tx = optax.sgd(lambda step: 0.2 / (10 + step))

    def ascend(now, key):
        slope = jax.grad(lambda pull: -evidence("bootstrap", (pull,), key))(now[0])
        update, opt_state = tx.update(slope, now[1])
        return (now[0] + update, opt_state), None

    keys = jax.random.split(jax.random.key(0), 300)
    (pull, _), _ = jax.lax.scan(ascend, (0.3, tx.init(0.3)), keys)
    best = optimize.minimize_scalar(
        lambda p: -reference.log_evidence(reference.YS, p), bounds=(0, 1)
    )
    close(pull, best.x, 0.02)  # a tenth of its standard error
