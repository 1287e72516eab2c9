"""The arguments of `fit`, checked, as one pytree of numbers."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import (
    PyTree,
    Shape,
    as_numbers,
    as_params,
    float_type,
    is_traced,
)
from jfilt.core.models.likelihoods import Likelihood
from jfilt.core.states.state import flatten, unflattener
from jfilt.fitting.constraints import as_marks, as_prior, check_within
from jfilt.kernels.linalg import nonzero, psd_root

_FEW = 6  # parameters


class Form(NamedTuple):
    """The structure, shapes and type of the parameters."""

    structure: Any
    shapes: tuple[Shape, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def like(self) -> PyTree:
        return jax.tree.unflatten(self.structure, [np.zeros(s, self.dtype) for s in self.shapes])

    def unflatten(self, flat: Array) -> PyTree:
        return unflattener(self.like)(flat)


class Prior(NamedTuple):
    """The cost |weightsᵀ z|² / 2 of a distance z from the start.

    With a `basis`, the distance is `basis @ z`, so that a prior may be singular.
    """

    weights: Array
    basis: Array | None


class Layout(NamedTuple):
    """What a compilation depends on, beside the shapes of the numbers."""

    form: Form
    mesh: Mesh | None
    whole: bool
    bounded: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """`start` is flat. `box` has equal sides for a parameter that is fixed.

    The user's functions join it inside a compiled job.
    """

    start: Array
    noise_var: PyTree
    likelihood: Likelihood | None
    prior: Prior | None
    box: tuple[Array, Array] | None
    max_passes: Any
    layout: Layout = dataclasses.field(metadata={"static": True})
    predict: Any = None
    regularizer: Any = None

    def using(self, functions: tuple[Any, Any]) -> "Problem":
        return dataclasses.replace(self, predict=functions[0], regularizer=functions[1])

    @property
    def is_small(self) -> bool:
        """Whether the solver's steps are best written as plain arithmetic."""
        return len(self.start) <= _FEW

    @property
    def has_link(self) -> bool:
        return self.likelihood is not None and not self.likelihood.has_scale

    @property
    def learns_variance(self) -> bool:
        return self.noise_var is None and self.likelihood is None

    @property
    def learns_scale(self) -> bool:
        """Whether the noise is Student-t, and its scale unknown."""
        return self.noise_var is None and self.likelihood is not None and not self.has_link

    @property
    def basis(self) -> Array | None:
        return None if self.prior is None else self.prior.basis


def as_start(params: PyTree) -> tuple[Any, Form]:
    """`as_params`, flattened, and left on the host, from where one array moves fastest."""
    leaves, structure = jax.tree.flatten(as_numbers(params, "params"))
    form = Form(structure, tuple(leaf.shape for leaf in leaves), float_type(params))
    if leaves and not is_traced(leaves):
        flat = np.concatenate([np.asarray(leaf).ravel() for leaf in leaves], dtype=form.dtype)
        if flat.size and np.isfinite(flat).all():
            return flat, form
    return flatten(as_params(params)), form


def constraints(
    start: Array, form: Form, prior_cov: PyTree, bounds: Any, fixed: PyTree
) -> tuple[Prior | None, tuple[Array, Array] | None]:
    """The prior and the box."""
    if prior_cov is None and bounds is None and fixed is None:
        return None, None
    like, limits = form.like, Bounds((None, None) if bounds is None else bounds)
    if bounds is not None:
        check_within(form.unflatten(start), limits)
    held = np.zeros(form.size, bool) if fixed is None else as_marks(fixed, like)
    sides = limits.over(like)
    if prior_cov is None:
        return None, _box(start, sides, held)
    cov, vague = as_prior(prior_cov, "prior_cov", like)
    has_basis = cov.ndim == 2 and bounds is None and fixed is None
    prior, frozen = _prior(cov, vague, has_basis)
    if not is_traced(prior) and not np.isfinite(prior.weights).all():
        raise ValueError(
            "with bounds or fixed, a prior_cov matrix must be positive definite over the "
            "parameters that have a variance"
        )
    return prior, _box(start, sides, held | frozen)


def _box(start: Array, sides: tuple[Array, Array], held: Any) -> tuple[Array, Array]:
    xp: Any = jnp if is_traced((start, sides, held)) else np
    return xp.where(held, start, sides[0]), xp.where(held, start, sides[1])


@functools.partial(jax.jit, static_argnums=2)
def _prior(cov: Array, vague: Array, has_basis: bool) -> tuple[Prior, Array]:
    frozen, vague = variances(cov) == 0, variances(vague) > 0
    counts = ~(frozen | vague)
    if cov.ndim == 1:
        return Prior(jnp.diag(jnp.where(counts, nonzero(cov) ** -0.5, 0)), None), frozen
    identity = jnp.eye(len(cov), dtype=cov.dtype)
    cov = jnp.where(counts[:, None] & counts[None, :], cov, identity)
    if has_basis:
        basis = jnp.where(frozen[:, None], 0, psd_root(cov))
        return Prior(jnp.where(counts[:, None], identity, 0), basis), frozen
    weights = jnp.linalg.inv(jnp.linalg.cholesky(cov)).T
    return Prior(jnp.where(counts[:, None], weights, 0), None), frozen
