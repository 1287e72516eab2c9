"""Know a function by what it traces to, with its numbers taken out as arguments.

Two closures that differ only in the numbers that they read give equal programs, and so can share
a compilation. One function that reads a variable gives that variable's value of the moment.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jfilt.core.arguments.inputs import PyTree, default_float, is_traced
from jfilt.kernels.derivatives import of_some, without_constants
from jfilt.kernels.kinds import as_bits, is_float

Signature = tuple[Any, tuple[Any, ...]]  # the arguments' structure, and each leaf's type
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def signature_of(args: PyTree) -> Signature:
    leaves, structure = jax.tree.flatten(args)
    return structure, tuple(map(jax.typeof, leaves))


def contents(array: Any) -> Hashable:
    """What equal arrays have in common."""
    array = np.asarray(as_bits(array))
    return array.dtype, array.shape, array.tobytes()


class Program:
    """A traced function without its numbers. Equal programs compute the same from them.

    Attributes:
        has_rules: Whether it holds custom derivatives, which may refer to anything.
        is_unique: Whether it holds something that cannot be compared, and so equals no other.
    """

    def __init__(self, closed: Any, outputs: Any = None, lift: bool = True) -> None:
        self.jaxpr, self.outputs = without_constants(closed), outputs
        self.num_constants = len(closed.consts)
        reader = _Reader()
        body = reader.jaxpr(self.jaxpr, lift=True) if lift else reader.value(closed)
        self.key = _Key((body, outputs, reader.met_own_rules and _derivative_key(closed, reader)))
        self.has_rules, self.is_unique = reader.met_rules, reader.met_unique

    def __hash__(self) -> int:
        return self.key.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)

    @functools.cached_property
    def opened(self) -> Any:
        """The jaxpr, with the constants and then the lifted literals before its own inputs."""
        lifted: list[Any] = []

        def variable(atom: Any, eqn: Any = None) -> Any:
            if not _is_lifted(atom, eqn):
                return atom
            lifted.append(core.Var(atom.aval))
            return lifted[-1]

        eqns = [e.replace(invars=[variable(a, e) for a in e.invars]) for e in self.jaxpr.eqns]
        outvars = [variable(atom) for atom in self.jaxpr.outvars]
        invars = list(self.jaxpr.invars)
        invars[self.num_constants : self.num_constants] = lifted
        return self.jaxpr.replace(invars=invars, eqns=eqns, outvars=outvars)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of arguments with one signature, as a pytree whose leaves are its numbers."""

    numbers: Sequence[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        leaves = [*self.numbers, *jax.tree.leaves((args, keywords))]
        results = jax.core.eval_jaxpr(self.program.opened, [], *leaves)
        return jax.tree.unflatten(self.program.outputs, results)

    @property
    def shapes(self) -> PyTree:
        """Of the results."""
        types = [atom.aval for atom in self.program.jaxpr.outvars]
        leaves = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types]
        return jax.tree.unflatten(self.program.outputs, leaves)

    @property
    def can_be_kept(self) -> bool:
        """A derivative's rule keeps the tracers that it read, which no cache may outlive."""
        return not (self.program.is_unique or (self.program.has_rules and is_traced(self)))

    def is_same(self, other: "Traced") -> bool:
        if self.program != other.program or is_traced((self, other)):
            return False
        return list(map(contents, self.numbers)) == list(map(contents, other.numbers))


def trace(function: Callable[..., Any], signature: Signature) -> Traced:
    """Trace `function` now, for the signature of a pair (args, keywords)."""
    structure, types = signature

    def flat(*leaves: Any) -> Any:  # a new function each time, as JAX remembers old ones
        args, keywords = jax.tree.unflatten(structure, leaves)
        return function(*args, **keywords)

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*types)
    atoms = [(atom, eqn) for eqn in closed.jaxpr.eqns for atom in eqn.invars]
    atoms += [(atom, None) for atom in closed.jaxpr.outvars]
    literals = [_number(atom) for atom, eqn in atoms if _is_lifted(atom, eqn)]
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return Traced([*constants, *literals], Program(closed, jax.tree.structure(shapes)))


def trace_at(function: Callable[..., Any], *args: Any) -> Traced:
    return trace(function, signature_of((args, {})))


def _is_lifted(atom: Any, eqn: Any) -> bool:
    """Floats are, but for exponents such as 2 and ½, which compile to far less than a power."""
    if not (isinstance(atom, core.Literal) and is_float(atom.aval)):
        return False
    is_exponent = eqn is not None and eqn.primitive.name == "pow" and atom is eqn.invars[1]
    return not (is_exponent and np.all(2 * np.asarray(atom.val) % 1 == 0))


def _number(literal: Any) -> Any:
    value = np.array(literal.val, literal.aval.dtype)
    is_plain = literal.aval.weak_type and value.dtype == default_float()
    return float(value) if is_plain and not value.ndim else value


class _Key:
    def __init__(self, parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        # The structures of two dataclasses with the same fields differ only in their hashes.
        return isinstance(other, _Key) and (self.hash, self.parts) == (other.hash, other.parts)


_READ: weakref.WeakKeyDictionary[Any, tuple[_Key, bool, bool]] = weakref.WeakKeyDictionary()


class _Reader:
    """Turns a jaxpr into something hashable, in which variables are known by their order."""

    met_rules = met_own_rules = met_unique = False
    remembers = True  # or else rules are not followed, as they may call their own function

    def jaxpr(self, jaxpr: Any, lift: bool = False) -> Hashable:
        names: dict[Any, int] = {}

        def declared(variables: Sequence[Any]) -> Hashable:
            for variable in variables:
                names.setdefault(variable, len(names))
            return tuple(variable.aval for variable in variables)

        def used(atom: Any, eqn: Any = None) -> Hashable:
            if not isinstance(atom, core.Literal):
                return names[atom]
            return atom.aval, None if lift and _is_lifted(atom, eqn) else contents(atom.val)

        inputs = declared([*jaxpr.constvars, *jaxpr.invars])
        eqns = tuple(
            (e.primitive, *(used(a, e) for a in e.invars), self._params(e), declared(e.outvars))
            for e in jaxpr.eqns
        )
        return inputs, eqns, tuple(map(used, jaxpr.outvars))

    def _params(self, eqn: Any) -> Hashable:
        if eqn.primitive.name in _CUSTOM_RULES:  # its rule is a new object at each trace
            self.met_rules = self.met_own_rules = True
            return self.value(eqn.params["call_jaxpr"])
        params = dict(eqn.params)
        if eqn.primitive.name == "custom_vmap_call":
            params["rule"] = _mapping_rule(params["rule"])
        inner = self._inner(params.pop("jaxpr")) if eqn.primitive.name == "jit" else None
        return inner, *((name, self.value(value)) for name, value in params.items())

    def _inner(self, closed: Any) -> Hashable:
        """A jitted function's jaxpr, which JAX hands out again and again, is read once."""
        if not self.remembers:
            return self.value(closed)
        if closed not in _READ:
            found = Program(closed, lift=False)
            _READ[closed] = found.key, found.has_rules, found.is_unique
        key, has_rules, is_unique = _READ[closed]
        self.met_rules |= has_rules
        self.met_unique |= is_unique
        return key

    def value(self, value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return self.jaxpr(value.jaxpr), tuple(map(self.value, value.consts))
        if isinstance(value, core.Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, tuple | list):
            return type(value), *map(self.value, value)
        if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
            return contents(value)
        try:
            hash(value)
        except TypeError:
            return self.unique()
        return value

    def unique(self) -> Hashable:
        self.met_unique = True
        return object()


def _mapping_rule(wrapper: Any) -> Any:
    """JAX wraps a rule anew at each trace. The library's own read nothing that their calls lack."""
    rule: Any = getattr(wrapper, "rule", None)
    return rule.__code__ if getattr(rule, "__module__", "").startswith("jfilt.") else wrapper


def _derivative_key(closed: Any, reader: _Reader) -> Hashable:
    """What custom rules do, in whichever mode they have."""
    types = [*map(jax.typeof, closed.consts), *closed.in_avals]
    moving = [i for i, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.inexact)]
    moving = [i for i in moving if i >= len(closed.consts) or is_traced(closed.consts[i])]

    def evaluate(leaves: list[Any]) -> list[Any]:
        split = len(closed.consts)
        results = jax.core.eval_jaxpr(closed.jaxpr, leaves[:split], *leaves[split:])
        return [r for r in results if jnp.issubdtype(jax.typeof(r).dtype, jnp.inexact)]

    def derivative(reverse: bool, *leaves: Any) -> Any:
        function, point = of_some(evaluate, leaves, moving)
        if not reverse:
            return jax.jvp(function, point, point)
        results, pull_back = jax.vjp(function, *point)
        return pull_back(results)

    for reverse in (False, True):
        try:
            found = jax.make_jaxpr(functools.partial(derivative, reverse))(*types)
        except Exception:
            continue
        if "custom_lin" not in {eqn.primitive.name for eqn in found.jaxpr.eqns}:
            reader.remembers = False
            return reader.value(found)
    return reader.unique()
