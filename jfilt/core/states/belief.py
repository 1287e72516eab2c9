"""States that hold a Gaussian belief."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, as_jax
from jfilt.core.states.state import State, flatten, per_member, state_class, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.reductions import any_of
from jfilt.kernels.roots import tracked
from jfilt.kernels.total import Total

Belief = Any  # a `Gaussian`, or a `LowRank` that stands in for one


class Outcome(NamedTuple):
    """A belief that has met rows of data, their log-likelihood, and each row's status."""

    belief: Belief
    log_likelihood: Array
    statuses: Array

    def or_else(self, last_good: Belief) -> "Outcome":
        """This outcome if it is sound, or else `last_good` with statuses that say why."""
        finite = all_finite((self.belief, self.log_likelihood))
        cause = status_if(~finite, Status.NONFINITE)
        statuses = jnp.where(self.statuses == 0, cause, self.statuses)
        sound = any_of(statuses == 0)
        belief = select(sound, self.belief, last_good)
        return Outcome(belief, jnp.where(sound, self.log_likelihood, 0), statuses)


@state_class
class BeliefState(State):
    """A Gaussian belief: read `estimate`, `std` and `cov`."""

    mean: PyTree
    root: PyTree

    @property
    def estimate(self) -> PyTree:
        """The mean, shaped like the parameters."""
        return self.mean if type(self).reported is BeliefState.reported else _estimate(self)

    @property
    def std(self) -> PyTree:
        """Standard deviations, shaped like `estimate`."""
        return _std(self)

    @property
    def cov(self) -> Array:
        """The covariance over the estimate's entries, in the order of `jax.tree.leaves`."""
        return _cov(self)

    @property
    def belief(self) -> Belief:
        """The belief that the next step starts from, over the flattened mean."""
        return Gaussian(flatten(self.mean), tracked(self.root))

    def reported(self) -> Belief:
        """The belief that users read. A method that defers work finishes it here."""
        return self.belief


@jax.jit
def _estimate(state: BeliefState) -> PyTree:
    return per_member(lambda one: unflattener(one.mean)(one.reported().mean), state)


@jax.jit
def _std(state: BeliefState) -> PyTree:
    return per_member(lambda one: unflattener(one.mean)(one.reported().std), state)


@jax.jit
def _cov(state: BeliefState) -> Array:
    return per_member(lambda one: one.reported().cov, state)


@state_class
class GaussianState(BeliefState):
    """A Gaussian belief that meets data in turn, and so has a `log_evidence`.

    Its `root` is a tracked one: see `kernels.roots`.
    """

    evidence: Total

    figures = ("log_evidence",)

    @property
    def log_evidence(self) -> Array:
        """The sum of each datum's log-density given those before it."""
        return self.evidence.value

    @property
    def belief(self) -> Belief:
        return Gaussian(flatten(self.mean), self.root)

    @classmethod
    def believing(cls, mean: PyTree, root: PyTree, **fields: Any) -> Self:
        evidence = Total(*(as_jax(0, jax.tree.leaves(mean)[0].dtype) for _ in Total._fields))
        return cls.start(mean=mean, root=root, evidence=evidence, **fields)

    def holding(self, belief: Belief) -> Self:
        return self.replace(mean=unflattener(self.mean)(belief.mean), root=belief.root)

    def after(self, outcome: Outcome, met: Array | None = None) -> Self:
        """The state that records a sound outcome."""
        evidence = self.evidence.add(outcome.log_likelihood)
        return self.holding(outcome.belief).replace(evidence=evidence).tally(outcome.statuses, met)
