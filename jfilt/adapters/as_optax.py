"""jfilt optimizers as optax transformations."""

import contextlib
import inspect
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfilt.adapters.conventions import as_updates, is_empty, is_inside_multi_steps, rounded_like
from jfilt.core.arguments.covariance import Covariance, draw
from jfilt.core.arguments.inputs import PyTree, as_params
from jfilt.core.arguments.options import as_key
from jfilt.core.running.algorithm import Algorithm, check_algorithm
from jfilt.core.states.belief import BeliefState
from jfilt.core.states.cloud import ParticleState
from jfilt.core.states.serialization import tell_flax
from jfilt.core.states.state import flatten, own_copy, unflattener
from jfilt.optimizers.particle.samplers import SamplersState

_ABOUT_PARTITION = (
    "Under optax.partition or optax.masked, your function gets only this group's parameters. "
    "Give it the others through x or a closure, or drop the partition and freeze them with zeros "
    "in as_optax's cov."
)
_ABOUT_MULTI_STEPS = (
    "optax.MultiSteps drops the data of all but the last micro-batch from as_optax's belief. "
    "Leave it out: each update counts its data exactly, and takes a jfilt.Batch of rows."
)


class AsOptaxState(NamedTuple):
    """`belief` is the optimizer's own state, and `expected` the parameters if no one interferes."""

    belief: Any
    expected: PyTree


def as_optax(
    algo: Algorithm, *, cov: PyTree = None, key: Array | None = None, example: PyTree = None
) -> optax.GradientTransformationExtraArgs:
    """An optimizer as an optax transformation, whose `update` takes `data=` and ignores `grads`.

    Its updates are whole steps, to be applied as they are. `params` counts as the current
    estimate, so a later transformation may clip a step and the belief moves along. With
    `online_fit`, each update leads to the fit of all rows so far, wherever `params` are.

    `optax.MultiSteps` keeps only the last micro-batch's `data`, and draws a warning. Under
    `optax.partition`, `predict` sees only its own group of parameters. With half-precision
    parameters the belief is in float32, and the parameters are its estimate rounded.

    Args:
        algo: `online_fit`, or any Kalman-type or particle optimizer.
        cov: The prior's covariance about the first `params`: by default 1, and no prior for
            `online_fit`. A zero freezes a parameter, unless jitter or process noise moves it.
        key: For a particle optimizer.
        example: One datum, for `online_fit`. Without it the belief is `None` until the first
            update, which suits a Python loop but not `lax.scan`.

    Returns:
        A transformation with `update(grads, state, params, data=datum)`. Error bars and the
        status are on `state.belief`.

    >>> import jfilt, optax
    >>> tx = jfilt.as_optax(jfilt.ekf_ipm(lambda theta, x: theta * x))
    >>> updates, state = tx.update(None, tx.init(0.0), 0.0, data=(1.0, 3.0))
    >>> print(f"{optax.apply_updates(0.0, updates):.2f} ± {state.belief.std:.2f}")
    1.50 ± 0.71
    """
    check_algorithm(algo)
    wanted = inspect.signature(algo.init).parameters
    if not {"params", "sample_prior"} & set(wanted) or "data" in wanted:
        raise TypeError(f"algo must be an optimizer, got one with init({', '.join(wanted)})")
    if "key" in wanted:
        key = as_key(key, "key, which a particle optimizer needs,")

    if cov is None and not ("cov" in wanted and wanted["cov"].default is None):
        cov = 1.0

    tell_flax(load=True)

    def first_belief(mean: PyTree, example: PyTree, cov: PyTree = cov) -> Any:
        def sample_prior(key: Array) -> PyTree:
            return unflattener(mean)(flatten(mean) + draw(key, Covariance(cov, "cov").over(mean)))

        offered = {"key": key, "params": mean, "cov": cov, "sample_prior": sample_prior}
        offered["example"] = example
        return algo.init(**{name: offered[name] for name in wanted if name in offered})

    def outline() -> Any:
        """A belief about one number, whose structure optax can match with any other's."""
        with contextlib.suppress(Exception):  # options may be shaped like the real parameters
            return first_belief(jnp.zeros(()), example, None if cov is None else 1.0)
        return jnp.zeros(())

    def init(params: PyTree) -> AsOptaxState:
        if is_empty(params):
            belief = outline()
            is_gaussian = isinstance(belief, BeliefState) and "example" not in wanted
            return AsOptaxState(belief.replace(mean=params) if is_gaussian else belief, params)
        if is_inside_multi_steps():
            warnings.warn(_ABOUT_MULTI_STEPS, stacklevel=3)
        mean, waits = as_params(params), "example" in wanted and example is None
        return AsOptaxState(None if waits else first_belief(mean, example), own_copy(mean))

    def update(
        grads: PyTree, state: AsOptaxState, params: PyTree = None, *, data: PyTree = None, **_: Any
    ) -> tuple[PyTree, AsOptaxState]:
        if is_empty(params):
            return params, state
        if params is None or data is None:
            raise TypeError(
                "as_optax needs update(grads, state, params, data=(x, y)). For a loop that passes "
                "no extra arguments, such as Flax's TrainState, use jfilt.scale_by_kalman."
            )
        current = optax.tree.cast_like(as_params(params), state.expected)
        belief = first_belief(state.expected, data) if state.belief is None else state.belief
        belief = _step(
            algo, _shifted(belief, optax.tree.sub(current, state.expected)), data, params
        )
        updates = as_updates(optax.tree.sub(belief.estimate, current), grads, params)
        expected = optax.tree.add(current, optax.tree.cast_like(updates, current))
        return updates, AsOptaxState(belief, rounded_like(expected, params))

    return optax.GradientTransformationExtraArgs(init, update)


def _step(algo: Algorithm, belief: Any, data: PyTree, params: PyTree) -> Any:
    try:
        return algo.step(belief, data)
    except Exception as error:
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise ValueError(f"{_ABOUT_PARTITION} It failed with: {error}") from error
        raise


def _shifted(state: Any, shift: PyTree) -> Any:
    """The same belief about an estimate that has moved."""
    if isinstance(state, SamplersState):
        return state.replace(samplers=_shifted(state.samplers, shift))
    name = "particles" if isinstance(state, ParticleState) else "estimate"
    name = "mean" if isinstance(state, BeliefState) else name
    moved = jax.tree.map(lambda a, b: a + jnp.broadcast_to(b, a.shape), getattr(state, name), shift)
    return state.replace(**{name: moved})
