"""A model's first covariance, which may be infinite in some entries or be the stationary one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import PyTree, as_array, as_numbers, is_traced
from jfilt.core.arguments.values import Fixed
from jfilt.kernels.linalg import epsilon, matmul

_DOUBLINGS = 60


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diffuse:
    """A covariance with zeros for its infinite entries, and ones that mark where those were."""

    finite: PyTree
    marks: Fixed

    @classmethod
    def of(cls, value: Any) -> "Diffuse | None":
        """`None` if no entry is known to be infinite."""
        if isinstance(value, Diffuse | None | str):
            return value if isinstance(value, Diffuse) else None

        def marked(leaf: Any) -> Any:
            if is_traced(leaf):
                return np.zeros(leaf.shape) if leaf.ndim else 0.0
            found = np.isposinf(as_array(leaf, "initial_cov")).astype(float)
            return found if found.ndim else float(found)

        def finite(leaf: Any, marks: Any) -> Any:
            if not np.any(marks):
                return leaf
            return np.where(marks, 0, np.asarray(leaf)) if np.ndim(marks) else 0.0

        marks = jax.tree.map(marked, value)
        if not any(map(np.any, jax.tree.leaves(marks))):
            return None
        return cls(jax.tree.map(finite, value, marks), Fixed(as_numbers(marks, "initial_cov")))

    def over(self, subject: PyTree) -> np.ndarray:
        """Whether each of the subject's entries has an infinite variance."""
        marks = Covariance(self.marks.value, "initial_cov").checked_for(subject)()
        if marks.ndim == 2 and np.count_nonzero(marks) > np.count_nonzero(np.diag(marks)):
            raise ValueError("initial_cov may be infinite only on its diagonal")
        return (marks if marks.ndim == 1 else np.diag(marks)) > 0


def check_stable(transition: Any) -> None:
    if not is_traced(transition):
        radius = np.abs(np.linalg.eigvals(np.asarray(transition, float))).max()
        if radius >= 1 - 4 * epsilon(transition):
            raise ValueError(
                "initial_cov='stationary' needs a stable transition, but an eigenvalue has size "
                f"{radius:.6g}. For a trend or a season, use initial_cov=jnp.inf."
            )


@jax.jit
def stationary_cov(transition: Array, noise: Array) -> Array:
    """P = F P Fᵀ + Q, as Σ Fᵏ Q Fᵏᵀ with twice the terms at each turn. NaN if F is not stable."""

    def double(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, cov = now
        return (matmul(power, power), cov + matmul(matmul(power, cov), power.T)), None

    start = transition, noise if noise.ndim == 2 else jnp.diag(noise)
    power, cov = lax.scan(double, start, length=_DOUBLINGS)[0]
    return jnp.where(jnp.all(jnp.abs(power) < epsilon(power)), cov / 2 + cov.T / 2, jnp.nan)
