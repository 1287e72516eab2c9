"""Distributions of y given a prediction η, beyond the Gaussian.

Each method is about one row, with η and y as vectors. `scale_var` is the squared scale of a
distribution that has one.
"""

import dataclasses
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jfilt.core.arguments.inputs import Shape
from jfilt.core.arguments.options import Scalar, as_positive
from jfilt.kernels.linalg import matmul

T = TypeVar("T")


class Likelihood:
    """What the updates need of a distribution."""

    has_scale: ClassVar[bool] = False

    def encode(self, ys: Array, predicted: Shape) -> Array:
        """Rows of y in the form that the other methods take. Impossible entries are infinite."""
        return ys

    def log_densities(self, eta: Array, y: Array, scale_var: Array) -> Array:
        """Terms, one per entry, whose sum is log p(y | η)."""
        raise NotImplementedError

    def derivatives(self, eta: Array, y: Array, scale_var: Array) -> tuple[Array, Array]:
        """The gradient in η, and weights w such that the information is Cᵀ diag(w) C."""
        raise NotImplementedError

    def contrast(self, eta: Array, changes: Array) -> Array:
        """C times a matrix whose columns are changes of η."""
        return changes


@dataclass_transform(frozen_default=True)
def _family(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def _possible(ys: Array, allowed: Array) -> Array:
    return jnp.where(allowed | jnp.isnan(ys), ys, jnp.inf)


@_family
class Bernoulli(Likelihood):
    def encode(self, ys: Array, predicted: Shape) -> Array:
        return _possible(ys, (ys >= 0) & (ys <= 1))

    def log_densities(self, eta: Array, y: Array, scale_var: Array) -> Array:
        return y * jax.nn.log_sigmoid(eta) + (1 - y) * jax.nn.log_sigmoid(-eta)

    def derivatives(self, eta: Array, y: Array, scale_var: Array) -> tuple[Array, Array]:
        yes, no = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        return y * no - (1 - y) * yes, yes * no


@_family
class Poisson(Likelihood):
    def encode(self, ys: Array, predicted: Shape) -> Array:
        return _possible(ys, ys >= 0)

    def log_densities(self, eta: Array, y: Array, scale_var: Array) -> Array:
        return y * eta - jnp.exp(eta) - special.gammaln(y + 1)

    def derivatives(self, eta: Array, y: Array, scale_var: Array) -> tuple[Array, Array]:
        return y - jnp.exp(eta), jnp.exp(eta)


@_family
class Categorical(Likelihood):
    def encode(self, ys: Array, predicted: Shape) -> Array:
        if len(predicted) != 1 or predicted[0] < 2 or ys.shape[1:] not in ((), predicted):
            raise ValueError(
                "with likelihood='categorical', predict must return a vector of logits, and y be "
                f"one label or a one-hot vector; got shapes {predicted} and {ys.shape[1:]}"
            )
        if ys.ndim == 1:
            hot = ys[:, None] == jnp.arange(predicted[0], dtype=ys.dtype)[None, :]
            ys = jnp.where(jnp.isnan(ys)[:, None], jnp.nan, hot.astype(ys.dtype))
        whole = (jnp.abs(jnp.sum(ys, axis=1) - 1) < 1e-3) & jnp.all(ys >= 0, axis=1)
        return jnp.where((whole | jnp.all(jnp.isnan(ys), axis=1))[:, None], ys, jnp.inf)

    def log_densities(self, eta: Array, y: Array, scale_var: Array) -> Array:
        return y * jax.nn.log_softmax(eta)

    def derivatives(self, eta: Array, y: Array, scale_var: Array) -> tuple[Array, Array]:
        return y - jax.nn.softmax(eta), jax.nn.softmax(eta)

    def contrast(self, eta: Array, changes: Array) -> Array:
        return changes - matmul(jax.nn.softmax(eta), changes)[None, :]


@_family
class StudentT(Likelihood):
    df: Scalar
    has_scale: ClassVar[bool] = True

    def log_densities(self, eta: Array, y: Array, scale_var: Array) -> Array:
        df = jnp.asarray(self.df, eta.dtype)
        constant = special.betaln(df / 2, 0.5) + jnp.log(df * scale_var) / 2
        return -(df + 1) / 2 * jnp.log1p((y - eta) ** 2 / (df * scale_var)) - constant

    def derivatives(self, eta: Array, y: Array, scale_var: Array) -> tuple[Array, Array]:
        # Precisions average 1 / scale_var, so these weights average the Fisher information,
        # and an outlier adds none.
        df, precision = jnp.asarray(self.df, eta.dtype), self.precision(y - eta, scale_var)
        return precision * (y - eta), precision * ((df + 1) / (df + 3))

    def precision(self, residual: Array, scale_var: Array) -> Array:
        """The expected precision of the Gaussian that a residual came from."""
        df = jnp.asarray(self.df, residual.dtype)
        return (df + 1) / (df * scale_var + residual**2)


def student_t(df: Scalar) -> Likelihood:
    """Noise with heavy tails, for the `likelihood` of `ekf_ipm`, `pipg` and `fit`.

    Each entry of y is the prediction plus √noise_var times a Student-t variable, so an outlier
    counts for little. Around 4 degrees of freedom `df` is usual, and many give the Gaussian.

    >>> import jfilt
    >>> algo = jfilt.ekf_ipm(lambda level, _: level, likelihood=jfilt.student_t(4))
    >>> state, _ = jfilt.run(algo, algo.init(0.0, cov=100), [5.0, 5.0, 1000.0, 5.0])
    >>> print(f"{state.estimate:.1f}")
    5.0
    """
    return StudentT(as_positive(df, "df"))


_NAMED = {"bernoulli": Bernoulli, "categorical": Categorical, "poisson": Poisson}


def as_likelihood(value: Any) -> Likelihood | None:
    """A checked `likelihood` argument, where `None` is the Gaussian."""
    if value is None or isinstance(value, Likelihood):
        return value
    if not isinstance(value, str) or value not in _NAMED:
        raise ValueError(
            f"likelihood must be None, {', '.join(map(repr, _NAMED))} or jfilt.student_t(df); "
            f"got {value!r}"
        )
    return _NAMED[value]()
