"""How a belief about parameters loosens between data: forgetting and process noise."""

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import Covariance, spread_of, variances
from jfilt.core.arguments.inputs import PyTree, is_traced
from jfilt.core.arguments.options import Scalar, as_forgetting
from jfilt.core.states.belief import Belief
from jfilt.kernels import gaussian, joint, low_rank, roots
from jfilt.kernels.control import when
from jfilt.kernels.gaussian import Gaussian, Measurement
from jfilt.optimizers.gaussian.states import RegressionState

# Far enough above the prior to leave excited directions alone, near enough for float32.
_CEILING = 1e4


class Drift:
    """V ← V / forgetting + process_var, before each datum."""

    def __init__(self, process_var: PyTree, forgetting: Scalar = 1.0) -> None:
        self.process = Covariance(process_var, "process_var")
        self.forgetting = as_forgetting(forgetting)
        self.forgets = is_traced(self.forgetting) or bool(self.forgetting != 1)
        self.active = self.forgets or not self.process.is_zero

    def ceiling(self, params: PyTree, prior_variance: Array) -> Array:
        """The variances beyond which forgetting must not wind up."""
        return lax.stop_gradient(_CEILING * (prior_variance + variances(self.process.over(params))))

    def widen(self, belief: Belief, state: RegressionState) -> Belief:
        """`belief`, a belief about the state's parameters, one datum later."""
        if isinstance(belief, low_rank.LowRank):
            return belief._replace(root=self._widened_factors(belief.root, state))
        if self.forgets:
            forgetting = jnp.asarray(self.forgetting, belief.root.dtype)
            ceiling = jnp.where(forgetting < 1, state.ceiling, jnp.inf)
            belief = _rein_in(belief, ceiling)
            belief = belief._replace(root=roots.scaled(belief.root, 1 / forgetting))
        if not self.process.is_zero:
            walk = joint.Linear(noise=spread_of(self.process.over(state.mean)))
            belief = belief._replace(root=joint.moved(belief.root, walk))
        return belief

    def _widened_factors(self, root: low_rank.Factors, state: RegressionState) -> low_rank.Factors:
        if self.forgets:
            root = low_rank.forget(
                root, jnp.asarray(self.forgetting, root.scale.dtype), state.ceiling
            )
        if not self.process.is_zero:
            root = low_rank.add_variances(
                root, self.process.variances_over(state.mean, "with a rank")
            )
        return root


def _rein_in(belief: Gaussian, ceiling: Array) -> Gaussian:
    """Observe each parameter that is above its ceiling, weakly and where it stands.

    Unlike scaling V back, this leaves the directions that data excite free to be forgotten.
    """
    above = belief.variance > ceiling

    def observe(belief: Gaussian) -> Gaussian:
        identity = jnp.eye(len(ceiling), dtype=ceiling.dtype)
        in_place = Measurement(identity, jnp.zeros_like(ceiling), ceiling / 4, above)
        return gaussian.update(belief, in_place).belief

    return when(jnp.any(above), observe, belief)
