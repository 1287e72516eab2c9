"""A function with a derivative rule of its own, which holds to every order.

`jax.custom_jvp` will not do for that. Reverse mode through a `scan` puts the function's body in
its place, so that a Hessian would differentiate the body and not the rule.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jfilt.kernels.kinds import is_float

_Axes = tuple[int | None, ...]


class ruled:
    """A decorator used as `jax.custom_jvp` is. The function may close over no tracer.

    Its rule may call it, but only on primal values.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def defjvp(self, rule: Callable[..., Any], skips_zeros: bool = False) -> Callable[..., Any]:
        """With `skips_zeros`, the rule must ask `moves` of each tangent."""
        self.rule, self.skips_zeros = rule, skips_zeros
        return rule

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        jaxpr, shapes = jax.make_jaxpr(lambda *a: self.function(*a), return_shape=True)(*args)
        results = _ruled_p.bind(*leaves, jaxpr=jaxpr, rule=_Rule(self, structure))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def moves(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, ad.Zero)


@dataclasses.dataclass(frozen=True)
class _Rule:
    """`mapped` has the arguments' axes under each `vmap`, the outermost last."""

    owner: ruled
    structure: Any
    mapped: tuple[_Axes, ...] = ()

    def __call__(self, primals: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any]]:
        """`None` stands for a tangent that is zero."""
        if self.mapped:
            inner, axes = dataclasses.replace(self, mapped=self.mapped[:-1]), list(self.mapped[-1])
            moving = [None if t is None else axis for t, axis in zip(tangents, axes, strict=True)]
            return jax.vmap(inner, (axes, moving))(primals, tangents)
        given = [self._zero(p) if t is None else t for p, t in zip(primals, tangents, strict=True)]
        found = self.owner.rule(*(self.structure.unflatten(part) for part in (primals, given)))
        results, changes = map(jax.tree.leaves, found)
        return results, [c if is_float(r) else None for c, r in zip(changes, results, strict=True)]

    def _zero(self, primal: Any) -> Any:
        zero = ad.Zero(jax.typeof(primal).to_tangent_aval())
        return zero if self.owner.skips_zeros else ad.instantiate_zeros(zero)


def _evaluate(*args: Array, jaxpr: Any, rule: _Rule | None = None) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *args)


def _differentiate(primals: Any, tangents: Any, *, jaxpr: Any, rule: _Rule) -> Any:
    results, changes = rule(list(primals), [t if moves(t) else None for t in tangents])
    pairs = zip(results, changes, strict=True)
    return results, [ad.Zero(jax.typeof(r).to_tangent_aval()) if c is None else c for r, c in pairs]


def _map(args: Any, axes: Any, *, jaxpr: Any, rule: _Rule) -> Any:
    mapped = jax.make_jaxpr(jax.vmap(lambda *a: _evaluate(*a, jaxpr=jaxpr), tuple(axes)))(*args)
    rule = dataclasses.replace(rule, mapped=(*rule.mapped, tuple(axes)))
    results = _ruled_p.bind(*args, jaxpr=mapped, rule=rule)
    return results, [0] * len(results)


_ruled_p = core.Primitive("jfilt_ruled")
_ruled_p.multiple_results = True
_ruled_p.def_impl(_evaluate)
_ruled_p.def_abstract_eval(lambda *_, jaxpr, rule: jaxpr.out_avals)
mlir.register_lowering(_ruled_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_ruled_p] = _differentiate
batching.primitive_batchers[_ruled_p] = _map
