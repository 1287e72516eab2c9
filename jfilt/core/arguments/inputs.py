"""Turn the parameters and data that people have into arrays, or say why not."""

import contextlib
import numbers
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import find_top_trace
from jax.typing import DTypeLike

from jfilt.core.arguments.foreign import refuse_times, unboxed, without_explicit_axes
from jfilt.kernels.kinds import is_float

PyTree = Any
Shape = tuple[int, ...]
with jax.core.eval_context():
    _RUNNING = find_top_trace(())
# What Python, JAX and NumPy say of arithmetic on None.
_ON_NONE = re.compile(r"NoneType|None is not|got None|matmul: Input operand \d does not have")


class Batch(NamedTuple):
    """Rows that an optimizer absorbs in one step: `algo.step(state, Batch((xs, ys)))`.

    Every array in `data` has one entry per row along its first axis.
    """

    data: PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def same_structure(a: PyTree, b: PyTree) -> bool:
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def shapes(tree: PyTree) -> str:
    """A pytree's shapes, for error messages."""
    return str(jax.tree.map(jnp.shape, tree))


def as_array(value: Any, name: str) -> Any:
    """A JAX array as it is; anything else as a NumPy array of real numbers."""
    value = without_explicit_axes(value) if isinstance(value, jax.Array) else _as_numpy(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    return value


def as_jax(value: Any, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, which would compile a conversion for each shape that NumPy can do at once."""
    if isinstance(value, jax.Array):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):
        array = np.array(value, dtype)
    return jax.device_put(array) if is_running() else jnp.asarray(array)


def default_float() -> np.dtype:
    """float64 where JAX has that enabled, and else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_running() -> bool:
    """Whether operations run as they come, under no `jit`, `vmap` or `grad`."""
    return find_top_trace(()) is _RUNNING


def _as_numpy(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    refuse_times(array, name)
    if array.dtype == object:
        array = unboxed(array)
    if not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}")
    if array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < limits.min or array.max() > limits.max:
            return array.astype(float)  # JAX would wrap these around
    return array


def _is_number(value: Any) -> bool:
    """A plain number, also after `jit` has turned it into a tracer."""
    if isinstance(value, jax.core.Tracer):
        return jnp.ndim(value) == 0 and jax.typeof(value).weak_type
    return isinstance(value, numbers.Real | np.bool_)


def _is_list_of_numbers(value: Any) -> bool:
    """Scalars, in lists of any depth. Arrays alone, with no plain number, are a pytree."""
    if not isinstance(value, list):
        return False
    items = jax.tree.leaves(value, is_leaf=lambda node: not isinstance(node, list))
    plain = list(map(_is_number, items))
    arrays = [item for item, is_plain in zip(items, plain, strict=True) if not is_plain]
    return not arrays or (any(plain) and all(getattr(a, "shape", None) == () for a in arrays))


def as_data(data: PyTree, name: str) -> PyTree:
    """Data as a pytree of arrays. Tuples and dicts are structure; a list is an axis."""

    def convert(node: Any) -> PyTree:
        return _stack(node, name) if isinstance(node, list) else as_array(node, name)

    return jax.tree.map(convert, data, is_leaf=lambda node: isinstance(node, list))


def _stack(items: list[Any], name: str) -> PyTree:
    if all(item is None or isinstance(item, numbers.Real) for item in items):
        return as_array(items, name)
    rows = [as_data(item, name) for item in items]
    stack: Callable[..., Any] = jnp.stack if is_traced(rows) else np.stack
    try:
        return jax.tree.map(lambda *leaves: stack(leaves), *rows)
    except ValueError:
        found = " and ".join(list(dict.fromkeys(map(shapes, rows)))[:2])
        raise ValueError(
            f"{name} holds a list whose items differ in shape: {found}. A list is read as an "
            "axis; write inputs and observations as a tuple (x, y)."
        ) from None


def as_numbers(tree: PyTree, name: str) -> PyTree:
    """A pytree of arrays, where only lists of plain numbers become arrays themselves."""

    def convert(node: Any) -> Any:
        return _stack(node, name) if isinstance(node, list) else as_array(node, name)

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


def as_params(params: PyTree, name: str = "params", fallback: PyTree = None) -> PyTree:
    """Parameters as a pytree of finite arrays that share one float type.

    If they do not say which, the arrays in `fallback` do.
    """
    arrays = as_numbers(params, name)
    if sum(leaf.size for leaf in jax.tree.leaves(arrays)) == 0:
        raise ValueError(f"{name} must hold at least one number, got {params!r}")
    if not is_traced(arrays) and not all(np.isfinite(a).all() for a in jax.tree.leaves(arrays)):
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    dtype = float_type(_typed_floats(params) or _typed_floats(fallback))
    return jax.tree.map(lambda leaf: as_jax(leaf, dtype), arrays)


def _typed_floats(tree: PyTree) -> list[Any]:
    """The arrays that have a float type of their own, which plain numbers do not."""
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(getattr(a, "dtype", 0), np.dtype)]
    floats = [array for array in arrays if is_float(array)]
    return [array for array in floats if not getattr(array, "weak_type", False)]


def float_type(arrays: PyTree) -> np.dtype:
    """The widest float type among the arrays, at least float32; JAX's default if none."""
    widths = [array.dtype.itemsize for array in _typed_floats(arrays)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) > 4 else np.float32)


def cast_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Bring floats to the working precision, and leave labels and indices alone."""
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if is_float(a) else a, tree)


def in_parts(values: Any) -> Any:
    """Complex numbers as pairs of real ones, and anything else as it is."""
    if not jnp.issubdtype(getattr(values, "dtype", float), jnp.complexfloating):
        return values
    xp: Any = jnp if isinstance(values, jax.Array) else np
    return xp.where(xp.isnan(values)[..., None], np.nan, xp.stack([values.real, values.imag], -1))


def count_rows(data: PyTree, name: str) -> int:
    """The length of the first axis, which all arrays of `data` must share."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            f"{name} must be arrays with one row per datum, all of the same length; "
            f"got shapes {shapes(data)}"
        )
    return int(lengths.pop()[0])


def as_rows(datum: PyTree) -> PyTree:
    """A batch's rows, or a single datum as one row."""
    if isinstance(datum, Batch):
        return datum.data
    return jax.tree.map(lambda leaf: leaf[None], datum)


def split_pair(datum: PyTree) -> tuple[PyTree, PyTree]:
    """The inputs (`None` if there are none) and the observation."""
    return datum if isinstance(datum, tuple) and len(datum) == 2 else (None, datum)


@contextlib.contextmanager
def explaining_no_inputs(data: PyTree) -> Iterator[None]:
    """Name the cause, if a model reads its input and the data have none."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        is_explained = "the data have no inputs" in str(error)
        if is_explained or split_pair(data)[0] is not None or not _ON_NONE.search(str(error)):
            raise
        raise TypeError(
            f"{error}\nThe input u is None, as the data have no inputs. If the model reads u, a "
            "datum is the tuple (u, y), and a series is (us, ys)."
        ) from error


def is_observed(y: PyTree) -> Array:
    """False if the observation is NaN throughout."""
    leaves = jax.tree.leaves(y)
    if not leaves or not all(is_float(leaf) for leaf in leaves):
        return jnp.array(True)
    return ~jnp.all(jnp.array([jnp.all(jnp.isnan(leaf)) for leaf in leaves]))


def ones_unless(keep: Array, tree: PyTree) -> PyTree:
    """A harmless stand-in for floats whose result is thrown away: NaN would reach gradients."""
    return jax.tree.map(lambda a: jnp.where(keep, a, 1) if is_float(a) else a, tree)


def split_datum(datum: PyTree, dtype: DTypeLike) -> tuple[PyTree, Array]:
    """`split_pair` at the working precision, for an observation that is one array."""
    x, y = split_pair(datum)
    if not isinstance(y, jax.Array | np.ndarray):
        raise TypeError(
            "a datum must be an array y or a tuple (x, y) whose y is an array; "
            f"got the structure {jax.tree.structure(datum)}"
        )
    return cast_floats(x, dtype), jnp.asarray(y, dtype)


def as_prediction(value: Any, shape: Shape, name: str) -> Array:
    """What the function `name` returned for a y of the given shape, which it must have."""
    if value is None or isinstance(value, dict):
        raise TypeError(f"{name} must return an array shaped like y, got {shapes(value)}")
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(
            f"{name} returned shape {array.shape}, but y has shape {shape}. They must agree, "
            "and both are about one datum."
        )
    return array


def single(datum: PyTree) -> PyTree:
    """The datum of a method that cannot take a batch."""
    if isinstance(datum, Batch):
        raise TypeError(
            "this algorithm takes one datum per step, as time passes between them; got a Batch. "
            "Leave batch_size unset."
        )
    return datum


def as_inputs(inputs: PyTree, num_steps: int) -> PyTree:
    """One row u for each step, or `None`."""
    inputs = as_data(inputs, "inputs")
    if inputs is not None and (rows := count_rows(inputs, "inputs")) != num_steps:
        raise ValueError(f"inputs must have num_steps = {num_steps} rows, got {rows}")
    return inputs
