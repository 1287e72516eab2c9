"""What a mesh buys on this machine's cores, and what a step sends between devices.

Each count of CPU devices needs a process of its own. Bytes are read from the compiled program:
what one device receives in a step, with a ring's exchange counted once for each turn.
"""

import functools
import json
import math
import re
import subprocess
import sys

import jax
import numpy as np

import jfilt
from bench import volatility
from bench.harness import measure, table
from jfilt.fitting.passes import expansion
from jfilt.fitting.passes.problem import Layout, Problem, as_start
from jfilt.fitting.passes.readings import Place
from jfilt.fitting.passes.source import Data

COLLECTIVE = re.compile(r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute)\(")


def _received(function, *args) -> int:
    program, total = jax.jit(function).lower(*args).compile().as_text(), 0
    for shapes, kind in COLLECTIVE.findall(program):
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes)
        size = sum(
            int(bits or 8) // 8 * math.prod(json.loads(f"[{dims}]")) for bits, dims in arrays
        )
        total += size * (len(jax.devices("cpu")) - 1 if kind == "collective-permute" else 1)
    return total


def _measure(timed: bool) -> dict:
    devices, key = jax.devices("cpu"), jax.random.key(0)
    mesh = jax.sharding.Mesh(devices, "devices") if len(devices) > 1 else None
    minima = jfilt.problems.four_minima(key)
    search = jfilt.psmco(minima.loss, num_samplers=128, num_particles=64, jitter_var=0.5, mesh=mesh)
    nested = jfilt.nested_filter(
        volatility.bootstrap(128),
        num_particles=128,
        jitter_var=1e-5,
        mesh=mesh,
        bounds=({"mu": -9, "sigma": 0, "phi": -1}, {"mu": 9, "sigma": 9, "phi": 1}),
    )
    samplers, cloud = (
        search.init(key, minima.sample_prior),
        nested.init(key, volatility.sample_prior),
    )
    problem, start = jfilt.problems.sparse_system(key), np.zeros(50, np.float32)
    data = jax.tree.map(np.array, problem.data)
    block = Data(data[0][:8192], data[1][:8192], None), np.ones(8192, bool)
    layout = Layout(as_start(start)[1], mesh, whole=False, bounded=False)
    model = Problem(start, None, None, None, None, 1, layout, problem.predict)
    place = Place(start, start + 1, *np.ones(2, np.float32))
    add_block = functools.partial(expansion.add_block, model)
    sent = {
        "psmco": _received(search.step, samplers, jax.tree.map(lambda a: a[0], minima.data)),
        "nested_filter": _received(nested.step, cloud, 1.0),
        "fit": _received(add_block, place, expansion.Expansion.empty(model), *block),
    }
    jobs = {
        "psmco": lambda: jfilt.run(search, samplers, minima.data)[0],
        "nested_filter": lambda: jfilt.run(nested, cloud, volatility.RETURNS)[0],
        "fit": lambda: jfilt.fit(problem.predict, start, data, mesh=mesh),
    }
    seconds = {name: found.seconds for name, found in measure(jobs, 3).items()} if timed else {}
    return {"sent": sent, "seconds": seconds}


def main() -> None:
    def with_devices(count: int) -> dict:
        command = [sys.executable, "-m", __name__, str(count)]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    found = {count: with_devices(count) for count in (1, 2, 4, 8)}
    rows = (
        [
            name,
            alone,
            alone / found[2]["seconds"][name],
            *(found[n]["sent"][name] for n in (2, 4, 8)),
        ]
        for name, alone in found[1]["seconds"].items()
    )
    header = ["", "s on one device", "speed-up on two", "bytes a step: 2 devices", "4", "8"]
    table("CPU devices", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    print(json.dumps(_measure(timed=int(sys.argv[1]) <= 2)))
