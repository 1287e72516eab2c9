"""The jittering kernel, which keeps a cloud over fixed parameters from collapsing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.bounds import Bounds
from jfilt.core.covariance import Covariance, draw
from jfilt.core.inputs import PyTree
from jfilt.core.options import Scalar, as_positive, as_scalar
from jfilt.core.state import flatten, unflattener
from jfilt.kernels.keys import map_with_keys


class Jitter:
    """With some probability, add Gaussian or Student-t noise; never leave the bounds."""

    def __init__(self, variance: Any, probability: Scalar, df: Scalar | None, bounds: Any) -> None:
        self.variance = variance if callable(variance) else Covariance(variance, "jitter_var")
        self.probability = as_scalar(
            probability, "jitter_prob", lambda v: (v >= 0) & (v <= 1), "in [0, 1]"
        )
        self.df = None if df is None else as_positive(df, "jitter_df")
        self.bounds = None if bounds is None else Bounds(bounds)

    def covariance(self, params: PyTree, count: Array) -> Array:
        if isinstance(self.variance, Covariance):
            return self.variance.over(params)
        return Covariance(self.variance(count), "jitter_var").over(params)

    def inside(self, params: PyTree) -> PyTree:
        """The nearest point within the bounds."""
        if self.bounds is None:
            return params
        return unflattener(params)(jnp.clip(flatten(params), *self.bounds.over(params)))

    def __call__(self, key: Array, particles: PyTree, count: Array) -> PyTree:
        def one(key: Array, params: PyTree) -> PyTree:
            choice_key, noise_key, tail_key = jax.random.split(key, 3)
            flat, noise = flatten(params), draw(noise_key, self.covariance(params, count))
            if self.df is not None:
                df = jnp.asarray(self.df, flat.dtype)
                noise *= jnp.sqrt(df / jax.random.chisquare(tail_key, df, (), flat.dtype))
            chance = jax.random.uniform(choice_key, (), flat.dtype)
            moves = chance < jnp.asarray(self.probability, flat.dtype)
            if self.bounds is not None:
                lower, upper = self.bounds.over(params)
                moves &= jnp.all((flat + noise >= lower) & (flat + noise <= upper))
            return unflattener(params)(jnp.where(moves, flat + noise, flat))

        return map_with_keys(one, key, len(jax.tree.leaves(particles)[0]), particles)
