"""A job that checkpoints after each chunk, resumes if it can, and may be killed half way."""

import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import jfilt

CHUNKS = 6


def job(folder, killed_at=None):
    level = jfilt.GaussianModel(0, 1, 1, 0.1, 1, 1)
    algos = [
        jfilt.ekf_ipm(lambda p, _: jnp.tanh(p)),
        jfilt.kalman_filter(level),
        jfilt.bootstrap_filter(level, num_particles=64),
    ]
    states = [algos[0].init(0.0), algos[1].init(), algos[2].init(jax.random.key(0))]
    with ocp.CheckpointManager(folder) as manager:
        done = manager.latest_step() or 0
        if done:
            states = manager.restore(done, args=ocp.args.StandardRestore(states))
        for index in range(done, CHUNKS):
            ys = np.random.default_rng(index).normal(size=500)
            states = [jfilt.run(*pair, ys)[0] for pair in zip(algos, states, strict=True)]
            if index == killed_at:
                os.kill(os.getpid(), signal.SIGTERM)
            manager.save(index + 1, args=ocp.args.StandardSave(states))
            manager.wait_until_finished()
    return states, done


if __name__ == "__main__":
    job(sys.argv[1], killed_at=CHUNKS // 2)
