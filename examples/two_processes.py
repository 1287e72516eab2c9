"""Global search, a nested filter and a fit, each shared by two processes on this machine.

    python examples/two_processes.py

Every process runs the same program on the same data. On a cluster, start one on each host and
call `jax.distributed.initialize` with the first host's address.
"""

import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jfilt

PROCESSES = 2


def work(mesh: jax.sharding.Mesh | None) -> dict:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    xs = rng.uniform(0, 4, 200)
    ys = np.sin(3 * xs) + 0.3 * rng.normal(size=200)

    search = jfilt.psmco(
        lambda pace, row: (row[1] - jnp.sin(pace * row[0])) ** 2,
        num_samplers=8,
        num_particles=32,
        jitter_var=0.1,
        mesh=mesh,
    )
    start = search.init(key, lambda key: 10 * jax.random.uniform(key))
    found, _ = jfilt.run(search, start, (xs, ys), batch_size=10)

    guess = float(found.estimate)
    fitted = jfilt.fit(lambda pace, x: jnp.sin(pace * x), guess, (xs, ys), mesh=mesh)

    def make_filter(drift):
        return jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, drift, 1, 0.1))

    nested = jfilt.nested_filter(
        make_filter, num_particles=32, jitter_var=1e-5, bounds=(0, 1), mesh=mesh
    )
    tracked, _ = jfilt.run(nested, nested.init(key, jax.random.uniform), ys[np.argsort(xs)])
    return {
        "search": guess,
        "fit": float(fitted.estimate),
        "fit's std": float(fitted.std),
        "drift": float(tracked.estimate),
        "samplers here": sum(len(shard.data) for shard in found.particles.addressable_shards),
    }


def join(address: str, rank: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, PROCESSES, rank, coordinator_bind_address=address)
    # Reading a result takes every process, so all compute it and one prints it.
    results = work(jax.make_mesh((jax.device_count(),), ("devices",)))
    if rank == 0:
        print(json.dumps(results))
    jax.distributed.shutdown()


def launch() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(rank)])
        for rank in range(PROCESSES)
    ]
    try:
        return max(abs(worker.wait(timeout=300)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if sys.argv[1:]:
        join(sys.argv[1], int(sys.argv[2]))
    else:
        sys.exit(launch())
