"""What a streaming solver said of each frame."""

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.running.algorithm import Algorithm
from jfilt.core.running.prediction import Estimate
from jfilt.core.running.runners import run
from jfilt.streaming.gaussian.window_state import WindowState


def fixed_lag(algo: Algorithm, state: WindowState, data: PyTree) -> Estimate:
    """The `estimate` and `std` of frames 0 to T, each as it stood when it left the window.

    Frame 0 is `state`'s newest, and the last `lag` frames are still in the window at the end.
    A step that is skipped as a failure repeats the frame before it.

    >>> import jfilt
    >>> algo = jfilt.fixed_lag_smoother(jfilt.GaussianModel(0, 1, 1, 1, 1, 1), lag=1)
    >>> print(*(f"{x:.1f}" for x in jfilt.fixed_lag(algo, algo.init(), [3.0, 2.0]).estimate))
    1.0 2.0 2.0
    """
    if not isinstance(state, WindowState):
        raise TypeError(f"state must be a streaming solver's, got {type(state).__name__}")
    last, trace = run(algo, state, data, record=_oldest)
    return _assemble(state, trace, last)


def _oldest(state: WindowState) -> tuple[Array, Estimate]:
    return state.newest, jax.tree.map(
        lambda leaf: leaf[0], Estimate(state.window, state.window_std)
    )


@jax.jit
def _assemble(first: WindowState, trace: tuple[Array, Estimate], last: WindowState) -> Estimate:
    newest, oldest = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), _oldest(first), trace)
    left_at = jnp.searchsorted(newest, newest + first.lag)
    index = jnp.where(
        left_at < len(newest), left_at, len(newest) + first.lag + newest - last.newest
    )
    ending = Estimate(last.window, last.window_std)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b])[index], oldest, ending)
