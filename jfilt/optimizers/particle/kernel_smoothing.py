"""Liu and West's move, which renews a cloud and keeps its mean and covariance."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.options import Scalar
from jfilt.kernels.keys import fused_key
from jfilt.kernels.linalg import matmul, safe_sqrt, sample_root


def scatter(key: Array, spread: Array) -> Array:
    """One draw of N(0, spread spreadᵀ) for each of the N columns of `spread`, as rows."""
    noise = jax.random.normal(fused_key(key), spread.shape, spread.dtype)
    # The barrier keeps the long axis last in the product, which is far faster on a CPU.
    return lax.optimization_barrier(matmul(sample_root(spread), noise)).T


def smooth_cloud(key: Array, flat: Array, moments: tuple[Array, Array], shrinkage: Scalar) -> Array:
    """θ ← ρ θ + (1 - ρ) m + N(0, (1 - ρ²) V), for particles (N, d) and `moments()` m and V."""
    (mean, spread), rho = moments, jnp.asarray(shrinkage, flat.dtype)
    return flat + (1 - rho) * (mean[None, :] - flat) + safe_sqrt(1 - rho**2) * scatter(key, spread)
