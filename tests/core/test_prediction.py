import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.regression.linear_model import OLS

import jfilt
from tests.helpers import close, linear_data


def test_linear_prediction_equals_statsmodels(x64):
    (xs, ys), (new, _) = linear_data(30, 3), linear_data(4, 3, seed=1)
    ols = OLS(ys, xs).fit()
    algo = jfilt.kf_ipm(noise_var=ols.scale)
    state, _ = jfilt.run(algo, algo.init(np.zeros(3), cov=1e14), (xs, ys))
    expected = ols.get_prediction(new)
    close(jfilt.predict(state, jnp.dot, new), (expected.predicted_mean, expected.se_mean), 1e-9)
    close(jfilt.predict(state, jnp.dot, new, noise_var=ols.scale).std, expected.se_obs, 1e-9)


def test_pytree_outputs_of_stacked_states():
    states = jax.vmap(lambda rate: jfilt.kf_ipm().init({"rate": rate}, 0.04))(jnp.array([1.0, 2.0]))
    times = np.array([0.5, 1.0, 1.5])
    found = jfilt.predict(states, lambda p, t: {"size": jnp.exp(p["rate"] * t)}, times)
    sizes = np.exp(np.outer([1, 2], times))
    close((found.estimate["size"], found.std["size"]), (sizes, 0.2 * times * sizes), 1e-6)


def test_a_cloud_predicts_by_its_weighted_particles():
    algo = jfilt.ks_pfso(lambda theta, y: (theta - y) ** 2, num_particles=50, ess_threshold=0)
    state = algo.step(algo.init(jax.random.key(0), 0.0), 1.0)
    weights, values = np.exp(state.log_weights), np.exp(2 * np.asarray(state.particles))
    found = jfilt.predict(state, lambda theta, x: jnp.exp(theta * x), [2], noise_var=3)
    mean = weights @ values
    close(found, ([mean], [np.sqrt(weights @ (values - mean) ** 2 + 3)]), 1e-5)
