"""What optax's wrappers expect of any transformation."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.extend.core import Literal

from jfilt.core.arguments.inputs import PyTree, as_numbers, same_structure
from jfilt.kernels.kinds import is_float


def is_empty(params: PyTree) -> bool:
    """As are `tree_map_params`'s stand-in, and a group of `partition` that no label names."""
    return params is not None and not jax.tree.leaves(params)


def rounded_like(tree: PyTree, like: PyTree) -> PyTree:
    """The values that the float types of `like` can hold. A compiler may skip a plain cast."""

    def rounded(leaf: Array, other: Array) -> Array:
        if not _is_narrower(other, leaf):
            return leaf
        kind = jnp.finfo(other.dtype)
        # This flushes subnormal numbers to zero, and float16 has many that matter.
        coarse = lax.reduce_precision(leaf, kind.nexp, kind.nmant)
        return jnp.where(coarse == 0, leaf.astype(other.dtype).astype(leaf.dtype), coarse)

    return jax.tree.map(rounded, tree, as_numbers(like, "params"))


def as_updates(steps: PyTree, grads: PyTree, params: PyTree) -> PyTree:
    """Steps in the types of the gradients, or else of the parameters, if those are narrower."""
    like = as_numbers(grads if same_structure(grads, params) else params, "grads")
    return jax.tree.map(
        lambda step, other: step.astype(other.dtype) if _is_narrower(other, step) else step,
        rounded_like(steps, like),
        like,
    )


def unrounded(params: PyTree, exact: PyTree) -> PyTree:
    """`exact` wherever `params` are that rounded to a narrower type, and `params` elsewhere."""

    def restore(given: Array, mean: Array) -> Array:
        wide = jnp.asarray(given, mean.dtype)
        if not _is_narrower(given, mean):
            return wide
        rounding = float(jnp.finfo(given.dtype).eps) * jnp.abs(wide)
        return jnp.where(jnp.abs(mean - wide) <= rounding, mean, wide)

    return jax.tree.map(restore, as_numbers(params, "params"), exact)


def _is_narrower(a: Array, b: Array) -> bool:
    return is_float(a) and a.dtype.itemsize < b.dtype.itemsize


def constant_in(value: Any) -> Any:
    """The number that `inject_hyperparams` has made a tracer of under `jit`, or else `value`."""
    literal = getattr(value, "val", None) if isinstance(value, jax.core.Tracer) else None
    return int(literal.val) if isinstance(literal, Literal) else value


def is_inside_multi_steps() -> bool:
    """Whether an `optax.MultiSteps` of several steps is among the callers. It gives no sign."""
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "init" else None
        if isinstance(caller, optax.MultiSteps):
            steps = getattr(caller, "_every_k_schedule", lambda _: None)(0)
            return not (isinstance(steps, int) and steps == 1)
        frame = frame.f_back
    return False
