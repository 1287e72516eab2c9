"""The unscented update, and the options that place its sigma points."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import is_traced
from jfilt.core.arguments.options import Scalar, as_nonnegative, as_positive, as_scalar
from jfilt.core.states.belief import Outcome
from jfilt.core.updates.conditioning import condition, may_be_exact
from jfilt.kernels import joint, roots
from jfilt.kernels.control import select
from jfilt.kernels.derivatives import contained
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import matmul
from jfilt.kernels.reductions import any_of
from jfilt.kernels.unscented import (
    ROUNDINGS,
    Unscented,
    unscented_transform,
    without_rounding_noise,
)


class SigmaPoints:
    """The scaled sigma points with the usual α, β and κ."""

    def __init__(self, alpha: Scalar | None, beta: Scalar, kappa: Scalar) -> None:
        self.alpha = None if alpha is None else as_positive(alpha, "alpha")
        self.beta = as_nonnegative(beta, "beta")
        self.kappa = as_scalar(kappa, "kappa", lambda v: v == v, "finite")

    def spread(self, size: int) -> tuple[Any, Any]:
        """How far out the points lie in that many dimensions, and β - α²."""
        alpha = min(1.0, (3 / size) ** 0.5) if self.alpha is None else self.alpha
        valid = (size + self.kappa > 0) & (alpha**2 * self.kappa + size * self.beta >= 0)
        if not is_traced(valid) and not valid:
            raise ValueError(
                f"kappa must exceed -d and be at least -d·beta/alpha², with d = {size}, or "
                f"variances can come out negative; got {self.kappa}"
            )
        spread = alpha * (size + self.kappa) ** 0.5
        if is_traced(valid):
            spread = jnp.where(valid, spread, jnp.nan)
        return spread, self.beta - alpha**2

    def transform(
        self,
        function: Callable[[Array], Array],
        belief: Gaussian,
        exact: Array | None = None,
        guarded: bool = True,
    ) -> Unscented:
        """`unscented_transform` with these points. `exact` is as `may_be_exact` gives it."""
        numbers = (jnp.asarray(value, belief.mean.dtype) for value in self.spread(len(belief.mean)))
        if not guarded:  # NaN unless the root is the Cholesky factor already, and none is exact
            is_plain = roots.is_lower(belief.root) & (exact is None or ~any_of(exact))
            factor = jnp.where(is_plain, belief.root, jnp.nan)
            return unscented_transform(function, belief.mean, factor, *numbers)
        sizes = ROUNDINGS * lax.stop_gradient(jnp.abs(belief.mean) + belief.std)
        factor = roots.blurred_factor(belief.root, sizes)
        found = unscented_transform(function, belief.mean, factor, *numbers)
        return found if exact is None else without_rounding_noise(found, function, belief, exact)

    def condition(
        self, prior: Gaussian, ys: Array, predict: Callable[[Array], Array], noise: Covariance
    ) -> Outcome:
        """Absorb rows `ys` of y = predict(θ) + noise, where `predict` gives shape (n, m)."""
        exact = may_be_exact(noise.over(ys[0]))[None, :] if noise.may_be_singular else None
        predicted, slopes, scatter, factor, blur = contained(
            lambda: self.transform(predict, prior, exact)
        )
        slopes = jnp.concatenate([slopes, scatter], axis=-1)
        factor = jnp.hstack([factor, jnp.zeros_like(factor)])
        size, dtype = factor.shape[1], factor.dtype
        standard = Gaussian(jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype))
        outcome = condition(standard, ys, predicted, slopes, noise, blur=blur)
        mean = prior.mean + matmul(factor, outcome.belief.mean)
        posterior = Gaussian(mean, joint.moved(outcome.belief.root, joint.Linear(factor)))
        # Refactoring the root would add rounding errors to a belief that learned nothing.
        return outcome._replace(belief=select(jnp.all(jnp.isnan(ys)), prior, posterior))
