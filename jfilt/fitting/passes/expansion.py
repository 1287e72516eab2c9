"""The data's negative log-likelihood about a point, to second order, summed a block at a time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import Batch, PyTree
from jfilt.core.models.likelihoods import Likelihood, StudentT
from jfilt.core.models.regression import Predict, Regression, Rows
from jfilt.core.running.devices import Devices
from jfilt.core.updates.conditioning import decorrelate
from jfilt.fitting.passes.source import Block
from jfilt.kernels.linalg import epsilon, matmul, sample_root, triangular_root
from jfilt.kernels.total import Total

NO_ROW = np.iinfo(np.int32).max
_BLOCK_ENTRIES = 2**19  # of a block's Jacobian, few enough to stay in cache


class Sums(NamedTuple):
    """Sums over rows. With whitened residuals r and Jacobian H, `gradient` is -Hᵀr.

    Attributes:
        earlier_cost: The cost under the scale of Student-t noise before its latest change.
        scale_sums: Σ w e² and Σ w under that noise, whose ratio is a better squared scale.
        size: Σ (whitened prediction)², to judge rounding by.
        rows: Those that were observed, at least in part; `entries` counts their entries.
        noise_var: The mean over a row's entries, summed over the observed rows.
    """

    cost: Array
    earlier_cost: Array
    gradient: Array
    scale_sums: Array
    size: Array
    rows: Array
    entries: Array
    noise_var: Array


class Expansion(NamedTuple):
    """`root` is a root of HᵀH. `reach` has each parameter's largest effect on a prediction."""

    totals: tuple[Total, ...]  # the `Sums`, compensated as float32 would drift
    root: Array
    reach: Array
    length: Array
    first_broken: Array

    @property
    def sums(self) -> Sums:
        return Sums(*(total.value for total in self.totals))

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> "Expansion":
        shapes = {"gradient": size, "scale_sums": 2}
        zeros = [np.zeros(shapes.get(name, ()), dtype) for name in Sums._fields]
        totals = tuple(Total(zero, zero) for zero in zeros)  # type: ignore[arg-type]
        root, reach = np.zeros((size, size), dtype), np.zeros(size, dtype)
        return jax.tree.map(jnp.asarray, cls(totals, root, reach, np.int32(0), np.int32(NO_ROW)))  # type: ignore[arg-type]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """What a block's expansion depends on. As a pytree, it lets later fits reuse compilations."""

    like: PyTree
    noise_var: PyTree
    likelihood: Likelihood | None
    predict: Predict = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(metadata={"static": True})

    def rows(self, data: PyTree) -> Rows:
        return Regression(self.predict, self.noise_var, self.likelihood).rows(
            self.like, Batch(data)
        )

    def block_size(self, data: PyTree) -> int:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.like))
        readings = _encoded.eval_shape(self, jax.tree.map(_one_row, data)).size
        fitting = max(_BLOCK_ENTRIES // (size * readings), 4 * size // readings, 32)
        return int(min(2 ** (fitting.bit_length() - 1), 8192))


@jax.jit
def _encoded(model: Model, data: PyTree) -> Array:
    return model.rows(data).ys


def _one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((1, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))


@jax.jit
def add_block(
    model: Model, point: Array, earlier_noise_var: PyTree, so_far: Expansion, block: Block
) -> Expansion:
    """`so_far` with one more block. Each device expands its share, and their roots are merged."""
    devices, size = Devices(model.mesh), len(jax.tree.leaves(block.rows)[0])

    def share(data: PyTree, index: Array, shared: Any) -> Any:
        model, earlier, point, count = shared
        rows, before = model.rows(data), dataclasses.replace(model, noise_var=earlier).rows(data)
        real = (index < count).reshape(-1, *[1] * (rows.ys.ndim - 1))
        rows = rows._replace(ys=jnp.where(real, rows.ys, jnp.nan))
        sums, root, reach, broken = _expand(rows, before, point)
        first = jnp.min(jnp.where(broken, index, NO_ROW))
        return jax.tree.map(lambda leaf: leaf[None], (sums, root, reach, first))

    shares = devices.on_shares(share, 0, 0, None)(
        block.rows,
        jnp.arange(size, dtype=jnp.int32),
        (model, earlier_noise_var, point, block.length),
    )
    sums, roots, reach, first = devices.whole(shares)
    first = jnp.where(jnp.min(first) == NO_ROW, NO_ROW, so_far.length + jnp.min(first))
    return Expansion(
        tuple(t.add(jnp.sum(s, axis=0)) for t, s in zip(so_far.totals, sums, strict=True)),
        triangular_root(jnp.hstack([so_far.root, roots.swapaxes(0, 1).reshape(len(point), -1)])),
        jnp.maximum(so_far.reach, jnp.max(reach, axis=0)),
        so_far.length + block.length,
        jnp.minimum(so_far.first_broken, first),
    )


def _expand(rows: Rows, before: Rows, point: Array) -> tuple[Sums, Array, Array, Array]:
    predicted, jacobian = rows.tangents(point)
    ys, noise = rows.ys.reshape(predicted.shape), rows.noise.over(rows.ys[0])
    observed, reach = ~jnp.isnan(ys), jnp.zeros_like(point)
    if rows.likelihood is None:
        readings = jax.vmap(decorrelate, (0, 0, 0, None))(jacobian, ys - predicted, observed, noise)
        slopes, residuals = jax.vmap(lambda one: one.masked().standardized())(readings)
        costs = earlier = jnp.sum(residuals**2, axis=1) / 2
        sizes = predicted**2 / variances(noise)[None, :]
    else:

        def whitened(y: Array, eta: Array, slopes: Array) -> tuple[Array, ...]:
            row = rows.row(y)
            costs = -row.log_density(eta), -before.row(y).log_density(eta)
            return *row.whitened(eta, slopes), row.whitened(eta, eta[:, None])[0][:, 0] ** 2, *costs

        slopes, residuals, sizes, costs, earlier = jax.vmap(whitened)(ys, predicted, jacobian)
        reach = jnp.max(jnp.where(observed[..., None], jnp.abs(jacobian), 0), axis=(0, 1))
    broken = ~jnp.isfinite(costs) | jnp.any(jnp.isinf(ys), axis=1)
    slopes, count = slopes.reshape(-1, len(point)), jnp.sum(rows.observed(), dtype=point.dtype)
    sums = Sums(
        cost=jnp.sum(costs),
        earlier_cost=jnp.sum(earlier),
        gradient=-matmul(residuals.ravel(), slopes),
        scale_sums=_scale_sums(rows.likelihood, ys - predicted, noise),
        size=jnp.sum(jnp.where(observed, sizes, 0)),
        rows=count,
        entries=jnp.sum(observed, dtype=point.dtype),
        noise_var=count * jnp.mean(variances(noise)),
    )
    return sums, sample_root(slopes.T, epsilon(point) ** (1 / 3)), reach, broken


def _scale_sums(likelihood: Likelihood | None, residuals: Array, noise: Array) -> Array:
    if not isinstance(likelihood, StudentT):
        return jnp.zeros(2, residuals.dtype)
    weights = likelihood.precision(residuals, noise[None, :]) * noise[None, :]
    return jnp.stack([jnp.nansum(weights * residuals**2), jnp.nansum(weights)])
