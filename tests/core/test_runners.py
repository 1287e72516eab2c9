import gc
import os
import signal
import subprocess
import sys
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfilt
from tests.helpers import close, linear_data, rows


def _mix(code, datum):
    """A hash of the rows, their order and their grouping, exact in integers."""
    values = datum.data if isinstance(datum, jfilt.Batch) else datum[None]
    return (31 * code + (values * np.arange(1, len(values) + 1, dtype=np.int32)).sum()) % 10_007


HASH = jfilt.Algorithm(lambda: jnp.int32(1), _mix)


def by_hand(orders, every, batch_size):
    codes = [1]
    for order in orders:
        for first in range(0, len(order), batch_size or 1):
            codes.append(
                int(_mix(codes[-1], jfilt.Batch(order[first : first + (batch_size or 1)])))
            )
    return codes[-1], codes[every::every]


def same(result, expected):
    assert (int(result[0]), result[1].tolist()) == expected


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize(
    ("count", "every", "passes", "batch_size"),
    [
        (0, 1, 1, None),
        (1, 2, 1, 4),
        (23, 1, 1, None),
        (23, 3, 1, 4),
        (23, 4, 3, 4),
        (2503, 7, 2, None),
        (2503, 30, 1, None),
    ],
)
def test_run_records_across_passes_and_batches(count, every, passes, batch_size, progress):
    data = np.arange(count, dtype=np.int32)
    options = {"every": every, "passes": passes, "batch_size": batch_size, "progress": progress}
    result = jfilt.run(HASH, HASH.init(), data, record=lambda s: s, **options)
    same(result, by_hand([data] * passes, every, batch_size))


def test_shuffle_gives_each_pass_its_own_order():
    last = jfilt.Algorithm(lambda: jnp.int32(0), lambda _, row: row[0] * 100 + row[1])
    data, options = (np.arange(50),) * 2, {"record": lambda s: s, "passes": 2}
    _, trace = jfilt.run(last, last.init(), data, shuffle=jax.random.key(0), **options)
    one, two = np.asarray(trace).reshape(2, 50)
    assert sorted(one) == sorted(two) == list(101 * np.arange(50))
    assert list(one) != list(two) != sorted(two)
    again = jfilt.run(
        last, last.init(), data, shuffle=jax.random.PRNGKey(0), progress=True, **options
    )
    np.testing.assert_array_equal(again[1], trace)


@pytest.mark.parametrize(("every", "batch_size"), [(1, None), (7, 3), (12_345, None)])
def test_stream_equals_run_however_it_is_cut(every, batch_size):
    data = np.arange(40_000, dtype=np.int32)
    chunks = iter(np.split(data, [0, 1, 1, 8, 9_999, 31_000]))
    options = {"record": lambda s: s, "every": every, "batch_size": batch_size}
    same(jfilt.run_stream(HASH, HASH.init(), chunks, **options), by_hand([data], every, batch_size))


def test_stream_holds_no_chunk_and_compiles_once():
    traces, alive = [], []
    total = jfilt.Algorithm(lambda: 0, lambda s, y: traces.append(1) or s + y)

    def chunks():
        for length in range(1000, 1040):
            gc.collect(0)
            assert sum(ref() is not None for ref in alive) <= 3
            chunk = np.ones(length, np.int32)
            alive.append(weakref.ref(chunk))
            yield chunk

    assert jfilt.run_stream(total, jnp.int32(0), chunks()) == (sum(range(1000, 1040)), None)
    assert len(traces) == 1


def test_a_source_may_reuse_its_buffer():
    def chunks(buffer):
        for value in range(5):
            buffer[:] = value
            yield buffer

    code, _ = jfilt.run_stream(HASH, HASH.init(), chunks(np.zeros(3, np.int32)))
    assert code == by_hand([np.repeat(np.arange(5), 3)], 1, None)[0]


def test_an_empty_stream_gives_an_empty_trace():
    same(jfilt.run_stream(HASH, HASH.init(), [], record=lambda s: s), (1, []))


@pytest.mark.parametrize("progress", [False, True])
def test_iterate(progress, capsys):
    result = jfilt.iterate(
        HASH, HASH.init(), 5, 1001, record=lambda s: s, every=4, progress=progress
    )
    same(result, by_hand([np.full(1001, 5)], 4, None))
    assert ("1001/1001" in capsys.readouterr().err) == progress


def test_a_second_call_does_not_recompile():
    traces = []
    algo = jfilt.Algorithm(lambda: 0.0, lambda s, y: traces.append(1) or s + y)
    for _ in range(3):
        jfilt.run(algo, 0.0, np.ones(4), record=lambda s: s + 1)
        jfilt.iterate(algo, jnp.float32(0), 1.0, 3)
        traces.append(0)
    assert traces[-3:] == [0, 0, 0]


def test_records_that_capture_values_are_told_apart():
    for shift in (1, 2):
        _, trace = jfilt.run(HASH, HASH.init(), [0], record=lambda s: s + shift)  # noqa: B023
        assert trace[0] == 31 + shift


def test_recorded_runs_can_be_transformed_and_leak_no_tracer():
    def last_entry(rate):
        algo = jfilt.Algorithm(lambda: 1.0, lambda s, y: rate * s * y)
        return jfilt.run(algo, jnp.ones(()), jnp.ones(3), record=lambda s: s, every=2, passes=2)[1][
            -1
        ]

    with jax.checking_leaks():
        close(jax.jit(jax.vmap(jax.grad(last_entry)))(jnp.array([1.0, 2.0])), [6, 192], 1e-6)


def test_progress_inside_jit_warns_and_runs():
    with pytest.warns(UserWarning, match="no bar inside jit"):
        assert jax.jit(lambda: jfilt.run(HASH, HASH.init(), [0], progress=True)[0])() == 31


def test_recording_does_not_change_a_swept_result():
    algo, data = jfilt.kf_ipm(), linear_data(250, 2)
    _, trace = jfilt.run(algo, algo.init([0, 0]), data, record=lambda s: s.estimate, every=100)
    xs, ys = rows(data, slice(200))
    close(trace[1], np.linalg.solve(xs.T @ xs + np.eye(2), xs.T @ ys), 1e-5)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_long_run():
    program = """
import signal, jax, jfilt
signal.signal(signal.SIGINT, signal.default_int_handler)
algo = jfilt.Algorithm(lambda: 0.0, lambda s, _: jax.numpy.cos(s))
jfilt.iterate(algo, jax.numpy.zeros(()), None, 10**13, progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while seen.count(b"\r") < 3 and process.poll() is None:
                seen += process.stderr.read(1)
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
