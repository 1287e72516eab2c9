"""Tell the user about numerical failures."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jfilt.core.arguments.inputs import PyTree, is_traced
from jfilt.core.states.state import Readable
from jfilt.core.states.status import Status

_ADVICE = {
    Status.NONFINITE: (
        "a datum, a model's value or derivative, or a traced option was NaN, infinite or out of "
        "range, so the update or the particle was left out. Check the inputs (NaN means "
        "'missing' only in y), that the likelihood allows y, and the model's domain; or "
        "rescale the problem."
    ),
    Status.CONTRADICTION: (
        "an observation without noise disagreed with what was already known exactly, so it was "
        "skipped. Give the noise a positive variance."
    ),
    Status.UNSTABLE: (
        "the explicit regularizer step would have overshot, so it was skipped. Use "
        "scheme='implicit', or a smaller cov, regularize_every or regularizer."
    ),
    Status.NOT_CONVERGED: (
        "an inner solver did not converge, so the update was skipped. For ipm, use a smaller "
        "step_size and a smooth loss that is bounded below. For a particle optimizer or smc2, "
        "raise max_stages or start nearer the answer. For a streaming solver, raise "
        "max_iterations and check that the loss is smooth and bounded below."
    ),
    Status.WEIGHTS_VANISHED: (
        "no particle could have produced the datum, so it was skipped and the log-evidence is "
        "-inf. Check the datum, and use more particles or a likelihood with heavier tails."
    ),
    Status.UNDETERMINED: (
        "the terms so far do not determine a frame at this precision; if no other failure came "
        "first, it is frame {frame}. Add a prior, a ridge or rows, or use float64."
    ),
    Status.LOST: (
        "the gate dropped 10 data in a row, so the filter had probably lost its track, and it let "
        "the data in again. Estimates near that step are not to be trusted. Raise transition_cov "
        "or gate, or allow for the change in the model."
    ),
    Status.STUCK: (
        "the chain began where the posterior is zero, or one draw makes up half of it. Start "
        "inside the prior, and use more particles, a smaller proposal_cov or adapt_steps. In smc2, "
        "too few particles moved: give each filter more particles, or raise num_particles or "
        "max_moves."
    ),
    Status.FULL: (
        "there was no room to keep the datum, so it and all after it were left out. Raise "
        "max_steps, or go on from state.resized(max_steps)."
    ),
    Status.INEXACT: (
        "the summary of past rows no longer supports the error bars, so the estimate may be "
        "further from the batch fit than they allow. Raise num_anchors or block_size, start "
        "nearer the answer, or use fit, which reads the data again."
    ),
}


class NumericalError(ArithmeticError):
    """A step failed, and the state holds the last good belief. Raised by `check`."""


def check(state: PyTree) -> None:
    """Raise `NumericalError` if any step failed, with the cause, the step and a remedy.

    It takes a state, states stacked by `vmap`, or a pytree that holds states. Inside `jit`
    nothing can be raised: read `state.status` there.

    >>> import jfilt
    >>> algo = jfilt.kf_ipm()
    >>> state = algo.step(algo.init(0.0), (float("inf"), 1.0))
    >>> jfilt.check(state)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jfilt.core.states.health.NumericalError: The first failure was at step 1 (data index 0)....
    """
    states = _states_in(state)
    if not states:
        raise TypeError(f"state must be a jfilt state, got {type(state).__name__}")
    if is_traced([found.status for found in states]):
        raise TypeError("state is traced: call check outside jit and vmap, or read state.status")
    for found in states:
        if np.any(found.status):
            raise NumericalError(describe(found))


def warn_if_unhealthy(state: PyTree) -> None:
    """Warn the caller of a runner about failed steps, unless the status is traced."""
    for found in _states_in(state):
        if not is_traced(found.status) and np.any(found.status):
            warnings.warn(describe(found), RuntimeWarning, stacklevel=3)


def _states_in(tree: PyTree) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Readable))
    return [node for node in nodes if isinstance(node, Readable)]


@functools.singledispatch
def describe(state: Any) -> str:
    """What went wrong in an unhealthy state, where, and what to do."""
    status, failed_at = map(_gathered, (state.status, state.failed_at))
    index = int(failed_at[status != 0].min())
    where = "The first failure was " + (
        f"at step {index + 1} (data index {index})" if index >= 0 else "in init"
    )
    if status.ndim:
        member = np.argwhere((failed_at == index) & (status != 0))[0].tolist()
        where += f" of member {member}; {np.count_nonzero(status)} of {status.size} failed"
    bits = Status(int(np.bitwise_or.reduce(status, axis=None)))
    return " ".join([f"{where}.", *(advice(bit).format(frame=index + 1) for bit in bits)])


def advice(bit: Status) -> str:
    return f"{bit.name}: {_ADVICE[bit]}"


def _gathered(array: Array) -> np.ndarray:
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def describe_failed_fits(fits: Any) -> str:
    """How many of a batch of fits failed, and why the first did."""
    failed = np.argwhere(fits.status)
    first = jax.tree.map(lambda leaf: leaf[tuple(failed[0])], fits)
    where = f"{len(failed)} of {fits.status.size} fits failed, first {failed[0].tolist()}."
    return f"{where} {describe(first)}"
