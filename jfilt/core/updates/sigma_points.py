"""The unscented update, and the options that place its sigma points."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import is_traced
from jfilt.core.arguments.options import Scalar, as_nonnegative, as_positive, as_scalar
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.conditioning import condition
from jfilt.kernels.control import select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import compress, matmul
from jfilt.kernels.unscented import unscented_transform


class SigmaPoints:
    """The scaled sigma points with the usual α, β and κ."""

    def __init__(self, alpha: Scalar | None, beta: Scalar, kappa: Scalar) -> None:
        self.alpha = None if alpha is None else as_positive(alpha, "alpha")
        self.beta = as_nonnegative(beta, "beta")
        self.kappa = as_scalar(kappa, "kappa", lambda v: v == v, "finite")

    def transform(
        self, function: Callable[[Array], Array], belief: Gaussian
    ) -> tuple[Array, Array, Array]:
        """`unscented_transform` with these points."""
        size, dtype = len(belief.mean), belief.mean.dtype
        alpha = min(1.0, (3 / size) ** 0.5) if self.alpha is None else self.alpha
        valid = (size + self.kappa > 0) & (alpha**2 * self.kappa + size * self.beta >= 0)
        if not is_traced(valid) and not valid:
            raise ValueError(
                f"kappa must exceed -d and be at least -d·beta/alpha², with d = {size}, or "
                f"variances can come out negative; got {self.kappa}"
            )
        spread = jnp.where(valid, alpha * jnp.sqrt(size + self.kappa), jnp.nan).astype(dtype)
        excess = jnp.asarray(self.beta - alpha**2, dtype)
        return unscented_transform(function, belief, spread, excess)

    def condition(
        self, prior: Gaussian, ys: Array, predict: Callable[[Array], Array], noise: Covariance
    ) -> Outcome:
        """Absorb rows `ys` of y = predict(θ) + noise, where `predict` gives shape (n, m)."""
        predicted, slopes, factor = self.transform(predict, prior)
        size, dtype = factor.shape[1], factor.dtype
        standard = Gaussian(jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype))
        outcome = condition(standard, ys, predicted, slopes, noise)
        mean = prior.mean + matmul(factor, outcome.belief.mean)
        posterior = Gaussian(mean, compress(matmul(factor, outcome.belief.root)))
        # Refactoring the root would add rounding errors to a belief that learned nothing.
        return outcome._replace(belief=select(jnp.all(jnp.isnan(ys)), prior, posterior))
