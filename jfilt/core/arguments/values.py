"""Options as pytrees: numbers are leaves, and functions, sizes and choices are static."""

import contextlib
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jfilt.core.arguments.covariance import is_ordinary_covariance
from jfilt.core.arguments.inputs import PyTree, as_numbers, default_float, is_traced
from jfilt.core.arguments.programs import Signature, Traced, contents, signature_of, trace

P = ParamSpec("P")
T = TypeVar("T")

# At these values an option switches work off.
_STRUCTURAL: dict[str, Callable[[np.ndarray], Any]] = {
    "process_var": lambda value: not value.any(),
    "forgetting": lambda value: value == 1,
    "ess_threshold": lambda value: value in (0, 1),
}
_COVARIANCES = ("_var", "_cov", "metric")


@jax.tree_util.register_pytree_node_class
class Function:
    """A user's function, with what it has traced to since it was handed in."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function: Any = function.function if isinstance(function, Function) else function
        self.traces: dict[tuple[Signature, np.dtype], Traced] = {}
        self._standing_for: Function | None = None

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        try:
            traced = self.traced(signature_of((args, keywords)))
        except Exception:  # it takes more than arrays, or will now fail with its own message
            return self.function(*args, **keywords)
        return traced(*args, **keywords)

    def __reduce__(self) -> Any:
        name = getattr(self.function, "__name__", "")
        if getattr(jax.numpy, name, None) is self.function:  # which pickle cannot find by itself
            return _from_jax_numpy, (name,)
        return Function, (self.function,)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def traced(self, signature: Signature) -> Traced:
        key = signature, default_float()
        if key not in self.traces:
            traced = trace(self.function, signature)
            if _holds_functions(traced.program.outputs):
                raise TypeError("a function that returns functions cannot be traced alone")
            self.traces[key] = traced
        return self.traces[key]

    def earliest(self) -> "Function":
        """The first `Function` of this function that has given the same at each signature."""
        if self._standing_for is None:
            with contextlib.suppress(TypeError):  # it cannot be hashed
                earlier = _LATEST.get(self.function)
                if earlier is not None and earlier is not self and self._agrees_with(earlier):
                    self._standing_for = earlier
                else:
                    _LATEST[self.function] = self
        return self._standing_for or self

    def tree_flatten(self) -> tuple[tuple[()], "Function"]:
        return (), self.earliest()

    @classmethod
    def tree_unflatten(cls, function: "Function", _: object) -> "Function":
        return function

    def _agrees_with(self, other: "Function") -> bool:
        try:
            return all(self.traced(key[0]).is_same(was) for key, was in other.traces.items())
        except Exception:
            return False


# The one that stands for each function in the pytrees that callers give to their own `jit`.
_LATEST: weakref.WeakValueDictionary[Any, Function] = weakref.WeakValueDictionary()


def _from_jax_numpy(name: str) -> Function:
    return Function(getattr(jax.numpy, name))


def _holds_functions(structure: Any) -> bool:
    is_one = (structure.node_data() or [None])[0] is Function
    return is_one or any(map(_holds_functions, structure.children()))


def is_function(node: Any) -> bool:
    return isinstance(node, Function)


@jax.tree_util.register_static
class Fixed:
    """An option that is part of the structure."""

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        numeric = np.ndarray | jax.Array
        self.value = value
        self.key = structure, *(contents(a) if isinstance(a, numeric) else a for a in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.key == other.key

    def __reduce__(self) -> Any:
        return Fixed, (self.value,)


def unfixed(option: Any) -> Any:
    return option.value if isinstance(option, Fixed) else option


def as_value(name: str, option: Any) -> PyTree:
    """A checked option as a pytree of its own: nothing that the caller changes later reaches it."""
    if option is None or isinstance(option, bool | str | jax.sharding.Mesh):
        return Fixed(option)
    if name == "bounds":
        return tuple(side if side is None else _floats(name, side) for side in option)
    plain = option.as_base() if hasattr(option, "as_base") else option
    parts, structure = jax.tree.flatten(plain, is_leaf=_is_users_function)
    if any(map(callable, parts)) or dataclasses.is_dataclass(option):
        copy = jax.tree.unflatten(structure, map(_afresh, parts))
        if hasattr(option, "_made_by"):
            vars(copy)["_made_by"] = option._made_by
        return copy
    numbers = _floats(name, option)
    return numbers if is_traced(numbers) or _is_ordinary(name, numbers) else Fixed(numbers)


def _is_users_function(node: Any) -> bool:
    return callable(node) and not isinstance(node, _FunctionValue)


def _afresh(leaf: Any) -> Any:
    if callable(leaf):
        return Function(leaf)
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf


def _floats(name: str, option: Any) -> PyTree:
    def convert(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        return np.array(leaf, float) if leaf.ndim else float(leaf)

    return jax.tree.map(convert, as_numbers(option, name))


def _is_ordinary(name: str, numbers: PyTree) -> bool:
    """Whether nothing is lost if the method sees these numbers only as traced ones."""
    leaves = list(map(np.asarray, jax.tree.leaves(numbers)))
    if name in _STRUCTURAL and all(map(_STRUCTURAL[name], leaves)):
        return False
    return not name.endswith(_COVARIANCES) or all(map(is_ordinary_covariance, leaves))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """A call of one of the library's factories, which can be made again with traced numbers."""

    options: dict[str, PyTree]
    factory: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, factory: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> "Recipe":
        """From arguments that the factory has accepted. Those annotated as `int` are sizes."""
        signature = _signature(factory)
        call = signature.bind(*args, **keywords)
        call.apply_defaults()
        options: dict[str, Any] = {}
        for name, option in call.arguments.items():
            is_size = option is not None and signature.parameters[name].annotation in _SIZES
            options[name] = Fixed(int(option)) if is_size else as_value(name, option)
        if not is_traced(options.get("kappa")) and options.get("kappa", 0) < 0:
            # Whether it is allowed depends on these too, and on a size that is not yet known.
            options |= {
                name: Fixed(unfixed(options[name]))
                for name in ("alpha", "beta", "kappa")
                if not is_traced(options[name])
            }
        return cls(options, factory)

    def make(self) -> Any:
        options = {name: unfixed(option) for name, option in self.options.items()}
        return self.factory.__wrapped__(**options)


_SIZES = (int, int | None)
_signature = functools.cache(inspect.signature)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _FunctionValue:
    recipe: Recipe

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.recipe.make()(*args, **keywords)


def model_factory(factory: Callable[P, T]) -> Callable[P, T]:
    """Let the models that `factory` returns be pickled, though their functions are closures."""

    @functools.wraps(factory)
    def make(*args: P.args, **keywords: P.kwargs) -> T:
        model = factory(*args, **keywords)
        vars(model)["_made_by"] = functools.partial(make, *args, **keywords)
        return model

    return make


def function_factory(factory: Callable[P, T]) -> Callable[P, T]:
    """Make the functions that `factory` returns pytrees of its options, which can be pickled."""

    @functools.wraps(factory)
    def make(*args: P.args, **keywords: P.kwargs) -> Any:
        factory(*args, **keywords)  # refuses bad options now
        return _FunctionValue(Recipe.of(make, args, keywords))

    return make
