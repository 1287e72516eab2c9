"""The states of the Kalman-type optimizers."""

from jax import Array

from jfilt.core.states.belief import GaussianState
from jfilt.core.states.state import flatten, state_class
from jfilt.kernels.low_rank import LowRank


@state_class
class RegressionState(GaussianState):
    """A Gaussian belief about parameters. `ceiling` bounds the variances under forgetting."""

    ceiling: Array


@state_class
class LowRankState(RegressionState):
    """The same with a precision that is a diagonal plus low rank. Only `cov` takes d² memory."""

    @property
    def belief(self) -> LowRank:
        return LowRank(flatten(self.mean), self.root)
