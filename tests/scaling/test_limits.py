"""Bounded memory, quick refusals, and streams that break off."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jfilt
from tests.helpers import assert_lowers_for_accelerators, close, linear_data, rows, squared_error

KEY, DATA = jax.random.key(0), linear_data(50, 2)


@pytest.mark.parametrize("error_type", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("read", [0, 25])
def test_a_source_that_fails_loses_nothing(error_type, read):
    def source():
        yield from (rows(DATA, slice(i, i + 5)) for i in range(0, read, 5))
        raise error_type

    algo, options = jfilt.kf_ipm(), {"record": lambda s: s.count, "every": 10}
    with pytest.raises(error_type) as caught:
        jfilt.run_stream(algo, algo.init([0, 0]), source(), **options)
    state, trace = caught.value.jfilt_result
    assert (state.count, trace.tolist()) == (read, list(range(10, read, 10)))
    resumed, _ = jfilt.run(algo, state, rows(DATA, slice(read, None)))
    close(
        resumed.estimate, np.linalg.solve(DATA[0].T @ DATA[0] + np.eye(2), DATA[1] @ DATA[0]), 1e-5
    )


def test_a_bad_chunk_loses_nothing():
    algo = jfilt.kf_ipm()
    with pytest.raises(ValueError, match=r"chunks\[1\](.|\n)*jfilt_result") as caught:
        jfilt.run_stream(algo, algo.init([0, 0]), [DATA, linear_data(5, 3)])
    assert caught.value.jfilt_result[0].count == 50


def test_the_next_chunk_is_read_before_the_last_is_waited_for(monkeypatch):
    events = []
    monkeypatch.setattr(jax, "block_until_ready", lambda total: events.append(int(total)))
    source = (events.append("read") or np.ones(10_000) for _ in range(3))
    jfilt.run_stream(SUM, jnp.zeros(()), source)
    assert events == ["read", 0, "read", 10_000, "read", 20_000, 30_000]


@pytest.mark.parametrize("name", ["ks_pfso", "psmco"])
@pytest.mark.slow
def test_a_batch_in_pieces_gives_the_same_answer_in_bounded_memory(name, x64):
    def stepper(count, **options):
        if name == "psmco":
            algo = jfilt.psmco(
                squared_error, num_samplers=2, num_particles=count // 2, jitter_var=1, **options
            )
            return algo.step, algo.init(KEY, lambda key: jax.random.normal(key, (2,)))
        algo = jfilt.ks_pfso(squared_error, num_particles=count, max_stages=1, **options)
        return algo.step, algo.init(KEY, np.zeros(2))

    xs, ys = (part.copy() for part in DATA)
    xs[20], ys[:9] = np.nan, np.nan
    ends = [
        step(start, jfilt.Batch((xs, ys)))
        for step, start in (stepper(20), stepper(20, rows_at_once=7))
    ]
    close(*((end.particles, end.log_evidence, end.status, end.failed_at) for end in ends), 1e-10)
    assert ends[1].failed_at == 20

    step, start = stepper(10**4)  # 10⁹ losses
    compiled = jax.jit(step).lower(start, jfilt.Batch(linear_data(10**5, 2))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8


WIDE = jfilt.GaussianModel(np.zeros(10**6), 1, lambda x, _: x, 1, lambda x, _: x[0], 1)
SUM = jfilt.Algorithm(lambda: None, jnp.add)
TOO_LARGE = {
    r"at most 2\*\*24": lambda: jfilt.bootstrap_filter(WIDE, num_particles=2**24 + 1),
    "GB.*Lower the number of particles": lambda: jfilt.bootstrap_filter(
        WIDE, num_particles=10**7
    ).init(KEY),
    "GB.*Use ensemble_filter": lambda: jfilt.kalman_filter(WIDE).init(),
    "GB.*Lower num_particles": lambda: jfilt.ks_pfso(abs, num_particles=10**7).init(
        KEY, np.zeros(10**6)
    ),
    "GB.*Lower num_samplers": lambda: jfilt.psmco(
        abs, num_samplers=10**6, num_particles=10**7, jitter_var=1
    ).init(KEY, jax.random.normal),
    "state.*GB.*Lower num_particles": lambda: jfilt.nested_filter(
        lambda _: jfilt.bootstrap_filter(WIDE, num_particles=1), num_particles=10**7, jitter_var=1
    ).init(KEY, jax.random.normal),
    "GB.*Lower lag": lambda: jfilt.streaming_least_squares(lag=10**12).init([[1]], [0]),
    "GB.*Lower lag or": lambda: jfilt.newton_online(abs, lag=10**9).init([0], jnp.sum),
    "GB.*Raise every": lambda: jfilt.iterate(SUM, jnp.zeros(10**4), 1.0, 10**9, record=abs),
    r"fewer than 2\*\*31": lambda: jfilt.iterate(SUM, 0.0, 1.0, 2**31),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_sizes_past_a_limit_are_refused(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


def test_what_is_not_an_algorithm_lowers_for_accelerators_too():
    def predict(theta, x):
        return theta * x

    tx, start, labels = jfilt.scale_by_kalman(), jnp.zeros(2), jnp.arange(50) % 2
    assert_lowers_for_accelerators(lambda g: optax.tree.sum(tx.update(g, tx.init(g))), start)
    for data in ((DATA[0], labels), (jnp.tile(DATA[0], (4000, 1)), jnp.tile(labels, 4000))):
        assert_lowers_for_accelerators(
            lambda data: jfilt.fit(predict, start, data, likelihood="categorical").std, data
        )
