"""Derivatives where plain differentiation is too slow, is missing, or gives NaN."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jfilt.kernels.control import all_finite, when
from jfilt.kernels.kinds import as_bits, is_float
from jfilt.kernels.linalg import epsilon, nonzero

T = TypeVar("T")


def with_derivatives_of(smooth: Callable[..., T], exact: Callable[..., T]) -> Callable[..., T]:
    """`exact`, or `smooth` while it is being differentiated. Neither may close over a tracer."""
    function = jax.custom_jvp(lambda *args: _tied(exact(*args), args))

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        leaves, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        value, slope = jvp_in(
            lambda leaves: smooth(*jax.tree.unflatten(structure, leaves)), leaves, changes, moving
        )
        return _tied(value, primals), slope

    function.defjvp(rule, symbolic_zeros=True)
    return function


def of_some(function: Callable[[list[Any]], T], leaves: Sequence[Any], places: list[int]) -> Any:
    """`function(leaves)` as a function of those at some places, and their values."""

    def partly(*values: Any) -> T:
        given = dict(zip(places, values, strict=True))
        return function([given.get(index, leaf) for index, leaf in enumerate(leaves)])

    return partly, tuple(leaves[index] for index in places)


def jvp_in(
    function: Callable[[list[Any]], T], leaves: list[Any], changes: list[Any], moving: list[int]
) -> tuple[T, T]:
    """`jax.jvp` of `function(leaves)`, in which only the leaves at the `moving` places change."""
    partly, point = of_some(function, leaves, moving)
    return jax.jvp(partly, point, tuple(changes[index] for index in moving))


def _tied(results: T, args: Any) -> T:
    """The results, each of which `vmap` now takes to depend on every argument.

    JAX needs a function and its rule to agree on that. XLA compiles this to nothing.
    """
    flag = jnp.array(False)
    for leaf in map(as_bits, jax.tree.leaves(args)):
        flag = lax.bitwise_or(flag, lax.reduce_or(lax.ne(leaf, leaf), range(leaf.ndim)))
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), results)


def without_constants(closed: Any) -> Any:
    """A jaxpr whose constants are its first inputs. Until then, on JAX 0.12, it holds them."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def opened(function: Callable[[], T]) -> tuple[functools.partial[Any], list[Any], Any]:
    """A closure as a function of all that it reads, those values, and its result's structure."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    evaluate = functools.partial(jax.core.eval_jaxpr, without_constants(closed), [])
    return evaluate, list(closed.consts), jax.tree.structure(shapes)


def shortcut(fast: Callable[[], T], plain: Callable[[], T]) -> T:
    """`fast()`, or `plain()` if it is being differentiated. They must give the same."""
    (first, its_own, structure), (second, theirs, _) = opened(fast), opened(plain)
    both = with_derivatives_of(lambda _, values: second(*values), lambda values, _: first(*values))
    return structure.unflatten(both(its_own, theirs))


def contained(function: Callable[[], T]) -> T:
    """`function()`. If that is not finite, its NaN stays out of the derivatives of what it read."""
    exact, values, structure = opened(function)

    def smooth(*constants: Array) -> list[Array]:
        still = lax.stop_gradient(constants)
        sound = all_finite(exact(*still))
        pairs = zip(constants, still, strict=True)
        return exact(*(jnp.where(sound, a, b) if is_float(a) else a for a, b in pairs))

    return structure.unflatten(with_derivatives_of(smooth, exact)(*values))


def linearize(
    function: Callable[[Array], Array], point: Array, *, mend: bool = True
) -> tuple[Array, Array]:
    """A vector function's value and Jacobian, by the cheaper mode of differentiation that it has.

    With `mend`, differences stand in for entries that are not finite although the function is
    smooth there, such as those of (x / b)ᶜ at x = 0.
    """
    closed = jax.make_jaxpr(function)(point)

    def once(point: Array) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, point)[0]

    def by(derivative: Any) -> tuple[Array, Array]:
        return derivative(lambda point: (once(point),) * 2, has_aux=True)(point)

    modes = (jax.jacrev, jax.jacfwd)[:: 1 if closed.out_avals[0].size < point.size else -1]
    try:
        jacobian, value = by(modes[0])
    except (TypeError, ValueError, NotImplementedError):  # a while_loop, or a custom_vjp
        jacobian, value = by(modes[1])

    def mended(jacobian: Array) -> Array:
        endless = jnp.full_like(point, jnp.inf)
        guess = differences(once, point, value, -endless, endless)
        return jnp.where(jnp.isfinite(jacobian), jacobian, guess)

    if not mend:
        return value, jacobian
    return value, when(all_finite(value) & ~all_finite(jacobian), mended, jacobian)


def differences(
    function: Callable[[Array], Array], point: Array, values: Array, lower: Array, upper: Array
) -> Array:
    """Central differences from within a box, and NaN where the two sides disagree."""
    steps = epsilon(point) ** (1 / 3) * nonzero(jnp.abs(lax.stop_gradient(point)))
    ends = jnp.stack([jnp.minimum(point + steps, upper), jnp.maximum(point - steps, lower)])
    places = jnp.arange(len(point), dtype=jnp.int32)

    def column(place: Array) -> Array:
        above, below = jax.vmap(function)(jnp.where((places == place)[None], ends, point[None]))
        high, low = ends[:, place]
        bend, rounding = (above - values) + (below - values), 8 * epsilon(point) * jnp.abs(values)
        is_smooth = jnp.abs(bend) <= jnp.abs(above - below) / 10 + rounding
        is_cut = (high == upper[place]) | (low == lower[place])
        return jnp.where(is_smooth | is_cut, (above - below) / nonzero(high - low), jnp.nan)

    return jnp.moveaxis(lax.map(column, places), 0, -1)
