"""A regularizer's effect on a Gaussian belief, by an explicit or an implicit step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels import gaussian, roots
from jfilt.kernels.control import all_finite, when
from jfilt.kernels.gaussian import Gaussian, Measurement
from jfilt.kernels.linalg import convex_root, matmul
from jfilt.kernels.proximal import prox_at_zero

Penalty = Callable[[Array], Array]


def explicit_step(belief: Gaussian, penalty: Penalty, weight: Array) -> tuple[Gaussian, Array]:
    """θ ← θ - w V ∇g and V ← M V Mᵀ, with M = I - w V ∇²g; and whether that overshoots.

    It overshoots once an eigenvalue of w V ∇²g passes 2.
    """
    mean, root = belief
    gradient, hessian = jax.grad(penalty)(mean), jax.hessian(penalty)(mean)
    curvature = lax.stop_gradient(matmul(root.T, matmul(weight * hessian, root)))  # like w V ∇²g
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    unstable = all_finite(curvature) & ~all_finite(jnp.linalg.cholesky(2 * identity - curvature))
    shrink = identity - matmul(belief.cov, weight * hessian)
    cov = matmul(matmul(shrink, belief.cov), shrink.T)
    root = roots.tracking(root - matmul(root, curvature), cov)
    return Gaussian(mean - belief.times(weight * gradient), root), unstable


def expansion_point(belief: Gaussian, penalty: Penalty, weight: Array) -> Array:
    """Where the implicit step should expand the penalty.

    That is the mean, unless a quadratic about it would mislead by a standard deviation, as it
    does on the way across a sharp bend. It is then the proximal point itself.
    """
    root = roots.plain(belief.root)

    def cost(z: Array) -> Array:
        return weight * penalty(belief.mean + matmul(root, z)).astype(weight.dtype)

    zero = jnp.zeros_like(belief.mean)
    slope, curvature = jax.linearize(jax.grad(cost), zero)
    surprise = jax.grad(cost)(-slope) - slope + curvature(slope)

    def proximal(mean: Array) -> Array:
        z, finite, _ = prox_at_zero(cost, zero)
        return mean + matmul(root, jnp.where(finite, z, 0))

    return when(~(matmul(surprise, surprise) <= 1), proximal, belief.mean)


class Quadratic(NamedTuple):
    """A penalty near `centre`: its gradient there, and a root of its clipped Hessian."""

    centre: Array
    gradient: Array
    curvature_root: Array

    @classmethod
    def of(cls, penalty: Penalty, point: Array) -> "Quadratic":
        return cls(point, jax.grad(penalty)(point), convex_root(jax.hessian(penalty)(point)))


@jax.jit
def implicit_step(belief: Gaussian, local: Quadratic, weight: Array) -> Gaussian:
    """V⁻¹ ← V⁻¹ + w ∇²g, then θ ← θ - w V ∇g: the proximal step on a quadratic."""
    rows = local.curvature_root.T
    # Adding curvature is observing `rows @ θ` at the centre, with variance 1 / w.
    noise_var = jnp.full(len(rows), 1 / jnp.where(weight > 0, weight, 1))
    residual = matmul(rows, local.centre - belief.mean)
    at_centre = Measurement(rows, residual, noise_var, jnp.full(len(rows), weight > 0))
    belief = gaussian.update(belief, at_centre).belief
    return belief._replace(mean=belief.mean - belief.times(weight * local.gradient))
