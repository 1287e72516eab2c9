"""Models as pytrees, whose leaves are their numbers."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.values import as_value, is_function, unfixed


def _names(model: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(model)]


class Model:
    """The base of the dataclasses that describe models. Their fields stay as they were given."""

    def as_base(self: Any) -> Any:
        """The library's own class in the place of a subclass, which is no pytree."""
        base = next(cls for cls in type(self).__mro__ if Model in cls.__bases__)
        if type(self) is base:
            return self
        return base(**{name: getattr(self, name) for name in _names(base)})

    def as_values(self: Any) -> dict[str, PyTree]:
        """Each field as a pytree. Numbers are read anew, as the caller may have changed them."""
        return self.values_beside({})

    def values_beside(self: Any, given: dict[str, PyTree]) -> dict[str, PyTree]:
        functions, names = vars(self).setdefault("_functions", {}), _names(self)
        values = {n: given[n] if n in given else as_value(n, getattr(self, n)) for n in names}
        return {n: functions.setdefault(n, v) if is_function(v) else v for n, v in values.items()}

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        values = vars(self).get("_values") or self.as_values()
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in values.items()], None

    @classmethod
    def tree_unflatten(cls: Any, _: None, children: Sequence[Any]) -> Any:
        """With no checks, since JAX puts all sorts of things in the place of leaves."""
        values = dict(zip(_names(cls), children, strict=True))
        model = object.__new__(cls)
        vars(model).update({name: unfixed(value) for name, value in values.items()}, _values=values)
        return model

    def __reduce_ex__(self, protocol: Any) -> Any:
        made_by = vars(self).get("_made_by")
        return (made_by, ()) if made_by else super().__reduce_ex__(protocol)
