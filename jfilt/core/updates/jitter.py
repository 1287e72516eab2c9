"""The jittering kernel, which keeps a cloud over fixed parameters from collapsing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.covariance import Covariance, draw
from jfilt.core.arguments.inputs import PyTree, as_params
from jfilt.core.arguments.options import (
    Scalar,
    as_fraction,
    as_positive,
    check_callable,
)
from jfilt.core.states.state import flatten, unflattener
from jfilt.kernels.keys import map_with_keys
from jfilt.kernels.linalg import epsilon, nonzero, safe_sqrt

_FAR = 10.0  # standard deviations, beyond which a bound makes no difference


class Jitter:
    """With some probability, add Gaussian or Student-t noise; never reach the bounds.

    A jump out is refused, unless `truncate` has independent Gaussian noise drawn within them.
    """

    def __init__(
        self,
        variance: Any,
        bounds: Any,
        *,
        probability: Scalar = 1.0,
        df: Scalar | None = None,
        truncate: bool = False,
    ) -> None:
        self.variance = variance if callable(variance) else Covariance(variance, "jitter_var")
        self.probability = as_fraction(probability, "jitter_prob")
        self.df = None if df is None else as_positive(df, "jitter_df")
        self.bounds = None if bounds is None else Bounds(bounds)
        self.truncate = truncate

    def first_draws(
        self, key: Array, sample_prior: Callable[[Array], PyTree], count: int
    ) -> PyTree:
        """`count` draws from a prior, clipped to the bounds."""
        check_callable(sample_prior, "sample_prior")

        def one(key: Array) -> PyTree:
            params = as_params(sample_prior(key), "the result of sample_prior")
            self._covariance(params, jnp.int32(0))  # a wrong shape is refused here
            return params if self.bounds is None else _clipped(params, *self.bounds.over(params))

        return map_with_keys(one, key, count)

    def __call__(self, key: Array, particles: PyTree, count: Array) -> PyTree:
        def one(key: Array, params: PyTree) -> PyTree:
            choice_key, noise_key, tail_key = jax.random.split(key, 3)
            flat, noise = flatten(params), self._noise(noise_key, params, count)
            if self.df is not None:
                df = jnp.asarray(self.df, flat.dtype)
                noise *= jnp.sqrt(df / jax.random.chisquare(tail_key, df, (), flat.dtype))
            chance = jax.random.uniform(choice_key, (), flat.dtype)
            moves = chance < jnp.asarray(self.probability, flat.dtype)
            if self.bounds is not None:
                lower, upper = self.bounds.over(params)
                moves &= jnp.all((flat + noise > lower) & (flat + noise < upper))
            return unflattener(params)(jnp.where(moves, flat + noise, flat))

        return map_with_keys(one, key, len(jax.tree.leaves(particles)[0]), particles)

    def _covariance(self, params: PyTree, count: Array) -> Array:
        if isinstance(self.variance, Covariance):
            return self.variance.over(params)
        return Covariance(self.variance(count), "jitter_var").over(params)

    def _noise(self, key: Array, params: PyTree, count: Array) -> Array:
        cov = self._covariance(params, count)
        if not self.truncate or self.bounds is None or cov.ndim == 2:
            return draw(key, cov)
        std = safe_sqrt(cov)
        reach = _FAR * nonzero(std)
        lower, upper = (
            jnp.clip(side - flatten(params), -reach, reach) / nonzero(std)
            for side in self.bounds.over(params)
        )
        return std * jax.random.truncated_normal(key, lower, upper, dtype=std.dtype)


def _clipped(params: PyTree, lower: Array, upper: Array) -> PyTree:
    """A point that was outside comes to just inside, as models often break down on a bound."""
    flat = flatten(params)
    nearest = jnp.clip(flat, lower, upper)
    size = jnp.maximum(jnp.abs(flat - nearest), jnp.abs(nearest))
    margin = jnp.minimum(epsilon(flat) ** 0.5 * size, (upper - lower) / 2)
    return unflattener(params)(nearest + jnp.sign(nearest - flat) * margin)
