"""Orbax checkpoints, and the stored states in `stored/` that every release must still open.

A stored state is never rewritten. `JFILT_STORE_NEW=1` lets the tests add those that are missing.
"""

import json
import os
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp

from tests.helpers import close

STORED = Path(__file__).resolve().parent / "stored"


def save(path, state):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, state)


def restore(path, like):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, like)


def open_stored(name, like, read, todays):
    """The stored state, checked against its pickle and what `read` gave when it was stored."""
    folder, readings, pickled = (STORED / f"{name}{end}" for end in ("", ".json", ".pickle"))
    if os.environ.get("JFILT_STORE_NEW") and not folder.exists():
        save(folder, todays)
        (folder / "commit_success.txt").write_text("")  # it would hold a local path
        values = {key: np.asarray(value).tolist() for key, value in read(todays).items()}
        readings.write_text(json.dumps(values) + "\n")
    state = restore(folder, like)
    if os.environ.get("JFILT_STORE_NEW") and not pickled.exists():
        pickled.write_bytes(pickle.dumps(state))
    unpickled = pickle.loads(pickled.read_bytes())
    assert type(unpickled) is type(state)
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (unpickled, state)), strict=True)
    close(read(unpickled), json.loads(readings.read_text()), 1e-5)
    return unpickled
