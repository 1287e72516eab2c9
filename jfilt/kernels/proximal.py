"""The proximal operator of a smooth function, by matrix-free Newton steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import epsilon, matmul

_MAX_NEWTON_STEPS = 100
_MAX_HALVINGS = 60

Map = Callable[[Array], Array]


def prox_at_zero(function: Map, zero: Array) -> tuple[Array, Array, Array]:
    """Minimise `function(u) + |u|²/2` from `zero`: the point, and if it is finite and converged.

    For `function(u) = (b - a·u)²/2` the gradient is an eigenvector of the Hessian, so the
    first conjugate-gradient iteration is the closed form `a b / (1 + a·a)` and the search
    ends there. Derivatives come from the implicit function theorem.
    """

    def objective(u: Array) -> Array:
        return function(u) + _square(u) / 2

    def solve(_: Map, start: Array) -> tuple[Array, Array]:
        found = _newton(objective, start)
        flags = jnp.array([all_finite((found.value, found.gradient)), found.done])
        return found.point, flags.astype(start.dtype)  # custom_root wants floats here

    def solve_tangent(hessian: Map, rhs: Array) -> Array:
        return lax.custom_linear_solve(hessian, rhs, _refined_solve, symmetric=True)

    point, flags = lax.custom_root(jax.grad(objective), zero, solve, solve_tangent, True)
    return point, flags[0] > 0, flags[1] > 0


class _Iterate(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    steps: Array
    done: Array


def _square(v: Array) -> Array:
    return matmul(v, v)


def _newton(objective: Map, start: Array) -> _Iterate:
    eps = epsilon(start)

    def advance(now: _Iterate) -> _Iterate:
        _, hessian = jax.linearize(jax.grad(objective), now.point)
        new = _line_search(objective, now, _conjugate_gradient(hessian, -now.gradient))
        size = _square(new.point)
        settled = _square(new.point - now.point) <= eps * size
        stationary = _square(new.gradient) <= (64 * eps) ** 2 * size
        return new._replace(steps=now.steps + 1, done=settled | stationary)

    value, gradient = jax.value_and_grad(objective)(start)
    first = _Iterate(start, value, gradient, jnp.int32(0), jnp.all(gradient == 0))
    return lax.while_loop(lambda now: ~now.done & (now.steps < _MAX_NEWTON_STEPS), advance, first)


def _line_search(objective: Map, now: _Iterate, direction: Array) -> _Iterate:
    """The first of the steps 1, 1/2, 1/4, ... that makes progress, or `now` if none does."""
    rounding = epsilon(direction) ** 0.5 * jnp.abs(now.value)
    slope = matmul(now.gradient, direction)

    def attempt(last: _Iterate) -> _Iterate:
        length = jnp.exp2(-last.steps.astype(direction.dtype))
        point = now.point + length * direction
        value, gradient = jax.value_and_grad(objective)(point)
        lower = value < now.value + 1e-4 * length * slope
        # Next to the minimum, rounding hides the fall in value but not the one in gradient.
        flatter = (value <= now.value + rounding) & (_square(gradient) < _square(now.gradient) / 4)
        return _Iterate(point, value, gradient, last.steps + 1, lower | flatter)

    start = now._replace(steps=jnp.int32(0), done=jnp.array(False))
    found = lax.while_loop(lambda last: ~last.done & (last.steps < _MAX_HALVINGS), attempt, start)
    return select(found.done, found, now)


def _conjugate_gradient(hessian: Map, rhs: Array) -> Array:
    """Solve `hessian(x) = rhs` to half the digits, stopping short of negative curvature."""
    target = epsilon(rhs) * _square(rhs)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, residual, _, steps_left = carry
        return (_square(residual) > target) & (steps_left > 0)

    def advance(carry: Any) -> Any:
        x, residual, direction, steps_left = carry
        bent = hessian(direction)
        curvature = matmul(direction, bent)
        length = jnp.where(curvature > 0, _square(residual) / curvature, 0)
        new_residual = residual - length * bent
        new_direction = new_residual + _square(new_residual) / _square(residual) * direction
        steps_left = jnp.where(curvature > 0, steps_left - 1, 0)
        return x + length * direction, new_residual, new_direction, steps_left

    start = (jnp.zeros_like(rhs), rhs, rhs, jnp.int32(4 * len(rhs)))
    x = lax.while_loop(unfinished, advance, start)[0]
    return jnp.where(jnp.all(x == 0), rhs, x)  # steepest descent where Newton has no answer


def _refined_solve(hessian: Map, rhs: Array) -> Array:
    x = _conjugate_gradient(hessian, rhs)
    return x + _conjugate_gradient(hessian, rhs - hessian(x))
