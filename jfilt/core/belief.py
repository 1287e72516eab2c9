"""States that hold a Gaussian belief."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jfilt.core.inputs import PyTree
from jfilt.core.state import State, flatten, per_member, state_class, unflattener
from jfilt.core.status import Status, status_if
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import gram, safe_sqrt
from jfilt.kernels.total import Total


class Outcome(NamedTuple):
    """A belief that has met rows of data, their log-likelihood, and each row's status."""

    belief: Gaussian
    log_likelihood: Array
    statuses: Array

    def or_else(self, last_good: Gaussian) -> "Outcome":
        """This outcome if it is sound, or else `last_good` with statuses that say why."""
        finite = all_finite((self.belief, self.log_likelihood))
        cause = status_if(~finite, Status.NONFINITE)
        statuses = jnp.where(self.statuses == 0, cause, self.statuses)
        sound = jnp.any(statuses == 0)
        belief = select(sound, self.belief, last_good)
        return Outcome(belief, jnp.where(sound, self.log_likelihood, 0), statuses)


@state_class
class GaussianState(State):
    """A Gaussian belief: read `estimate`, `std`, `cov` and `log_evidence`."""

    mean: PyTree
    root: Array
    evidence: Total

    figures = ("log_evidence",)

    @property
    def estimate(self) -> PyTree:
        """The mean, shaped like the parameters."""
        return per_member(lambda one: unflattener(one.mean)(one.reported().mean), self)

    @property
    def std(self) -> PyTree:
        """Standard deviations, shaped like `estimate`."""
        return per_member(
            lambda one: unflattener(one.mean)(safe_sqrt(one.reported().variance)), self
        )

    @property
    def cov(self) -> Array:
        """The covariance over the estimate's entries, in the order of `jax.tree.leaves`."""
        root = per_member(lambda one: one.reported().root, self)
        return gram(root)

    @property
    def log_evidence(self) -> Array:
        """The sum of each datum's log-density given those before it."""
        return self.evidence.value

    @property
    def belief(self) -> Gaussian:
        """The belief that the next step starts from, over the flattened mean."""
        return Gaussian(flatten(self.mean), self.root)

    def reported(self) -> Gaussian:
        """The belief that users read. A method that defers work finishes it here."""
        return self.belief

    @classmethod
    def believing(cls, mean: PyTree, root: Array, **fields: Any) -> Self:
        return cls.start(mean=mean, root=root, evidence=Total.zero(root.dtype), **fields)

    def holding(self, belief: Gaussian) -> Self:
        return self.replace(mean=unflattener(self.mean)(belief.mean), root=belief.root)

    def after(self, outcome: Outcome, met: Array | None = None) -> Self:
        """The state that records a sound outcome."""
        evidence = self.evidence.add(outcome.log_likelihood)
        return self.holding(outcome.belief).replace(evidence=evidence).tally(outcome.statuses, met)
