import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jfilt
from jfilt.kernels import keys, resampling
from tests.helpers import within_errors

schemes = pytest.mark.parametrize("name", jfilt.resampling.__all__)
WEIGHTS = np.array([0, 0.05, 0.3, 0, 0.22, 0.43, 0])


@schemes
def test_counts_have_the_schemes_mean_and_variance(name):
    with np.errstate(divide="ignore"):
        log_weights = np.log(WEIGHTS) - 1000
    draws = jax.random.split(jax.random.key(0), 20_000)
    ancestors = jax.vmap(getattr(jfilt.resampling, name), (0, None))(draws, log_weights)
    counts, means = (np.asarray(ancestors)[..., None] == np.arange(7)).sum(axis=1), 7 * WEIGHTS
    part, edges = means % 1, np.r_[0, np.cumsum(means)]
    overlaps = np.diff(np.clip(edges[:, None] - np.arange(7), 0, 1), axis=0)
    variances = {
        "systematic": part * (1 - part),
        "stratified": np.sum(overlaps * (1 - overlaps), axis=1),
        "multinomial": means * (1 - WEIGHTS),
        "residual": part * (1 - part / part.sum()),
    }
    live = WEIGHTS > 0
    assert not counts[:, ~live].any()
    within_errors(counts[:, live], means[live])
    within_errors(((counts - means) ** 2)[:, live], variances[name][live])


@schemes
def test_a_million_particles_in_float32(name):
    count, rng = 10**6, np.random.default_rng(0)
    log_weights = np.where(rng.random(count) < 0.3, -np.inf, rng.normal(size=count)).astype("f")
    log_weights[-1000:], log_weights[5] = -np.inf, np.nan
    scheme = getattr(jfilt.resampling, name)
    counts = np.bincount(scheme(jax.random.key(0), log_weights), minlength=count)
    weights = np.nan_to_num(np.exp(log_weights.astype(float)))
    assert len(counts) == count
    assert not counts[weights == 0].any()
    drift = np.abs(np.cumsum(counts - count * weights / weights.sum())).max()
    assert drift < (2 if name in ("systematic", "stratified") else 2 * count**0.5)  # Kolmogorov
    assert f"{count},{count}" not in str(jax.make_jaxpr(scheme)(jax.random.key(0), log_weights))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_uniforms_draw_no_dead_particle(x64, dtype):
    largest = np.nextafter(dtype(1), dtype(0))
    for weights, uniform, expected in [
        ([1, 1, 0, 0], largest, [0, 0, 1, 1]),
        ([0, 1, 1, 0], 0, [1, 1, 2, 2]),
    ]:
        for shape in [(), (4,)]:
            found = jax.jit(resampling.at_grid)(
                np.array(weights, dtype) / 2, np.full(shape, uniform, dtype)
            )
            assert found.tolist() == expected


@schemes
def test_even_weights_one_particle_and_no_weight(name):
    scheme, key = getattr(jfilt.resampling, name), jax.random.PRNGKey(0)
    assert scheme(key, [3]).tolist() == [0]
    for log_weights in ([0.0] * 7, [-np.inf] * 7):
        ancestors = scheme(key, log_weights).tolist()
        assert ancestors == list(range(7)) or (name == "multinomial" and len(set(ancestors)) > 1)


def test_the_merge_on_cpus_is_the_search_elsewhere():
    rng = np.random.default_rng(0)
    points, bounds = np.r_[np.sort(rng.integers(0, 30, 50)), 30], np.sort(rng.integers(0, 31, 50))
    found = jax.jit(resampling._merge)(points, bounds)
    np.testing.assert_array_equal(found, np.searchsorted(points, bounds))


def test_the_fused_cipher_is_threefry():
    key, counters = np.array([0x13198A2E, 0x03707344], np.uint32), np.arange(8, dtype=np.uint32)
    found = keys.threefry(jnp.asarray(key), counters[:4], counters[4:])
    np.testing.assert_array_equal(
        np.concatenate(found), jax.extend.random.threefry_2x32(key, counters)
    )


def test_particle_keys_are_independent_and_serve_any_sampler():
    def draws(key):
        one, two = jax.random.split(key)
        scalars = [jax.random.normal(k) for k in (one, two, jax.random.fold_in(key, 0))]
        return jnp.r_[jnp.array(scalars), jax.random.normal(key, (3,))]

    count, key = 20_000, jax.random.key(0)
    normal = np.asarray(jax.jit(lambda: keys.map_with_keys(draws, key, count))())
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    neighbours = np.corrcoef(np.hstack([normal[1:], normal[:-1]]).T) - np.eye(12)
    assert np.abs(neighbours).max() < 4.5 / np.sqrt(count)
    for sampler in (jax.random.poisson, jax.random.gamma):
        within_errors(keys.map_with_keys(lambda k, s=sampler: s(k, 3.0), key, count), 3)


@schemes
def test_light_particles_are_drawn(name):
    count = 2**20
    log_weights = np.full(count, np.log(4e-4 / count), np.float32)
    log_weights[count // 3] = np.log1p(-4e-4)
    ancestors = getattr(jfilt.resampling, name)(jax.random.key(0), log_weights)
    expected = 4e-4 * count
    assert abs(np.sum(ancestors != count // 3) - expected) < 4 * expected**0.5
