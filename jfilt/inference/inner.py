"""The filter that a user's `make_filter(params)` returns, as the outer methods see it."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.running.algorithm import Algorithm, engine_of
from jfilt.core.running.parts import Outlook
from jfilt.core.states.cloud import ParticleState
from jfilt.core.states.status import Status
from jfilt.filters.ensemble import EnsembleState

MakeFilter = Callable[[Any], Algorithm]


def build(make_filter: MakeFilter, params: PyTree) -> Algorithm:
    algo = make_filter(params)
    if not isinstance(algo, Algorithm):
        raise TypeError(
            "make_filter must return a filter, such as jfilt.bootstrap_filter(model, ...); "
            f"got {type(algo).__name__}"
        )
    return algo


def start(algo: Algorithm, key: Array) -> Any:
    """A filter's first state, whether or not it takes a key."""
    signature = inspect.signature(algo.init)
    if list(signature.parameters)[1:]:
        raise TypeError(
            f"make_filter must return a filter, with init() or init(key); got init{signature}"
        )
    return algo.init(key) if signature.parameters else algo.init()


def outlook(algo: Algorithm, state: Any, u: PyTree, y: PyTree) -> Outlook:
    engine = engine_of(algo)
    if (ahead := engine.value.make().outlook) is None:
        raise TypeError(
            f"for a forecast, make_filter must return a library filter, not {engine.name}"
        )
    return ahead(state, u, y)


def evidence(state: Any) -> tuple[Array, Array]:
    """A filter's log-evidence, and the status bits that its caller should pass on.

    A particle filter's evidence allows for the particles that it lost, and an evidence of zero
    is no failure here. Other filters skip a datum that fails, which would flatter the
    parameters, so theirs counts as zero.
    """
    weighted = isinstance(state, ParticleState) and not isinstance(state, EnsembleState)
    value = state.log_evidence
    usable = (value < jnp.inf) & (weighted | (state.status == 0))
    return jnp.where(usable, value, -jnp.inf), state.status & ~Status.WEIGHTS_VANISHED.value
