"""Time contenders side by side, and compare their answers."""

import contextlib
import ctypes
import dataclasses
import gc
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

Contender = Callable[[], Any]
_SHORTEST_SAMPLE = 0.2  # seconds


class DisagreementError(Exception):
    """Contenders gave different answers, so their times say nothing."""


@dataclasses.dataclass
class Result:
    answer: Any
    first_call: float
    times: list[float] = dataclasses.field(default_factory=list)
    peak_bytes: int | None = None

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    @property
    def peak_megabytes(self) -> str:
        return "n/a" if self.peak_bytes is None else f"{self.peak_bytes / 1e6:.1f}"

    @property
    def compile_seconds(self) -> float:
        return max(0.0, self.first_call - self.seconds)


def measure(contenders: Mapping[str, Contender], repeats: int = 5) -> dict[str, Result]:
    """Warm each contender up, then time them in turns so that all meet the same noise."""
    results = {}
    for name, contender in contenders.items():
        jax.clear_caches()  # so that nobody's compilation is paid by someone else
        results[name] = Result(*_timed(contender))
    for name, contender in contenders.items():
        _timed(contender)
        results[name].peak_bytes = peak_bytes(contender)
    for _ in range(repeats):
        for name, contender in contenders.items():
            results[name].times.append(_sample(contender))
    return results


def race(
    title: str,
    contenders: Mapping[str, Contender],
    *,
    work: int,
    tolerance: float,
    unit: str = "row",
    target: float | None = None,
    repeats: int = 5,
) -> dict[str, Result]:
    """Print times per `unit` of `work`, as ratios to the first contender's, which is ours.

    Each answer must lie within `tolerance` of ours, relative to its norm.
    """
    results = measure(contenders, repeats)
    ours, *peers = results.values()
    gaps = {name: distance(result.answer, ours.answer) for name, result in results.items()}
    header = ["", f"µs per {unit}", "range", "ratio", "compile s", "peak MB", "answer differs by"]
    table(title, header, (_row(name, r, ours, work, gaps[name]) for name, r in results.items()))
    if wrong := [name for name, gap in gaps.items() if not gap <= tolerance]:
        raise DisagreementError(f"{', '.join(wrong)} differ by more than {tolerance:g}")
    if target is not None:
        ratio = min(peer.seconds for peer in peers) / ours.seconds
        verdict(f"{ratio:.1f}x the fastest peer, target {target:g}x", ratio >= target)
    return results


def distance(answer: Any, reference: Any) -> float:
    """The norm of the difference, relative to the reference's."""
    a, b = np.asarray(answer, float), np.asarray(reference, float)
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [cell if isinstance(cell, str | int) else f"{float(cell):.3g}" for cell in row]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def verdict(claim: str, met: bool) -> None:
    print(f"\n{claim}: {'met' if met else 'MISSED'}", flush=True)


def machine() -> str:
    device = jax.devices()[0].device_kind
    return (
        f"JAX {jax.__version__}, Python {platform.python_version()}, {device}, "
        f"{platform.machine()} with {os.cpu_count()} cores"
    )


def peak_bytes(contender: Contender) -> int | None:
    """How far one call raises the process's resident memory. Only Linux can tell."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed pages would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")
        before = _memory("VmRSS")
        _timed(contender)
        return max(0, _memory("VmHWM") - before)
    return None


def _memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def _timed(contender: Contender) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = jax.block_until_ready(contender())
    return answer, time.perf_counter() - start


def _sample(contender: Contender) -> float:
    """The mean time of a call, over enough calls that waking the cores does not matter."""
    time.sleep(0.15)  # a BLAS leaves its threads spinning, at the next contender's expense
    times = [_timed(contender)[1]]
    while sum(times) < _SHORTEST_SAMPLE:
        times.append(_timed(contender)[1])
    return statistics.mean(times)


def _row(name: str, result: Result, ours: Result, work: int, gap: float) -> list[Any]:
    scale = 1e6 / work
    spread = f"{min(result.times) * scale:.3g} to {max(result.times) * scale:.3g}"
    ratio, compiling = result.seconds / ours.seconds, f"{result.compile_seconds:.1f}"
    return [
        name,
        result.seconds * scale,
        spread,
        ratio,
        compiling,
        result.peak_megabytes,
        f"{gap:.1e}",
    ]
