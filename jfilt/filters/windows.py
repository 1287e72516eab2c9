"""Run a Gaussian filter a window at a time, each in the cheapest way that is accurate.

A linear model with fixed matrices has a covariance that does not depend on the data, and usually
converges. Once a whole window has changed it by no more than rounding, windows without gaps need
only update the mean, with a constant gain. Other windows try the plain covariance form, and
fall back on the square-root steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.algorithm import Step, Sweep, step_through
from jfilt.core.belief import GaussianState, Outcome
from jfilt.core.covariance import dense_root
from jfilt.core.gaussian_model import FlatModel
from jfilt.core.inputs import PyTree, count_rows, split_datum
from jfilt.core.measurement import innovation, innovation_log_density
from jfilt.filters.plain import Tangents, plain_window
from jfilt.kernels.control import all_finite, first_that_works, select, when
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import epsilon, gram, is_well_conditioned, matmul, outer, triangular_root

_SHORTEST_SWEEP = 128


class History(NamedTuple):
    """For each window: the belief before each of its steps, and whether that step was taken."""

    beliefs: Gaussian
    taken: Array
    settled: Array


class _Gain(NamedTuple):
    factor: Array
    gain: Array
    valid: Array


class _Hints(NamedTuple):
    """What the last window says of the next: if the plain form may do, and a constant gain."""

    calm: Array
    gain: _Gain | None


_Taken = tuple[Outcome, History, _Hints]


class Windows(NamedTuple):
    model: FlatModel
    advance: Callable[[Gaussian, PyTree], Outcome]
    tangents: Tangents | None

    @property
    def settles(self) -> bool:
        return self.tangents is not None and self.model.is_time_invariant

    @property
    def length(self) -> int:
        """Long enough to share out a window's own cost, and short enough to stay in cache."""
        return 64 if self.model.size <= 8 else 32

    def starts(self, count: int) -> Array:
        return jnp.arange(0, count, self.length, dtype=jnp.int32)

    def rows(self, data: PyTree, start: Array, count: int) -> tuple[PyTree, Array]:
        """A window's rows, the last row repeated past the end, and which are not such padding."""
        index = start + jnp.arange(self.length, dtype=jnp.int32)
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), data), index < count

    def sweep(self, step: Step) -> Sweep:
        def sweep(state: GaussianState, data: PyTree, batch_size: int | None) -> GaussianState:
            if batch_size or count_rows(data, "data") < _SHORTEST_SWEEP:
                return step_through(step, state, data, batch_size)
            return self.run(state, data, keep=False)[0]

        return sweep

    def run(self, state: GaussianState, data: PyTree, keep: bool) -> tuple[GaussianState, Any]:
        """The state after all the data and, with `keep`, its `History`."""
        count = count_rows(data, "data")
        # A wrong shape gets the step's own message, before the constant gain trips over it.
        jax.eval_shape(self.advance, state.belief, jax.tree.map(lambda leaf: leaf[0], data))

        shortcuts = self.tangents is not None and count >= _SHORTEST_SWEEP

        def window(carry: tuple[GaussianState, Any], start: Array) -> tuple[Any, Any]:
            (state, hints), (rows, met) = carry, self.rows(data, start, count)
            if shortcuts:
                outcome, history, hints = self._cheapest(state.belief, hints, rows, met)
            else:
                outcome, history = self._in_full(state.belief, rows, met)
            return (state.after(outcome, met), hints), history if keep else None

        hints = _Hints(jnp.array(False), self._no_gain())
        (state, _), history = lax.scan(window, (state, hints), self.starts(count))
        return state, history

    def _cheapest(self, belief: Gaussian, hints: _Hints, rows: PyTree, met: Array) -> _Taken:
        def unsettled() -> _Taken:
            outcome, history, calm = self._plain_or_full(belief, hints.calm, rows, met)
            return outcome, history, _Hints(calm, hints.gain and self._gain(outcome, history, rows))

        if hints.gain is None:
            return unsettled()
        gain = hints.gain

        def settled() -> tuple[_Taken, Array]:
            outcome, history = self._with_gain(belief, gain, rows)
            return (outcome, history, hints), ~all_finite(outcome.log_likelihood)

        usable = gain.valid & met[-1] & all_finite(split_datum(rows, self.model.dtype)[1])
        return first_that_works(usable, settled, unsettled)

    def _plain_or_full(
        self, belief: Gaussian, calm: Array, rows: PyTree, met: Array
    ) -> tuple[Outcome, History, Array]:
        def plain() -> tuple[Any, Array]:
            assert self.tangents is not None
            outcome, beliefs, accurate = plain_window(self.model, self.tangents, belief, rows)
            return (outcome, History(beliefs, met, jnp.array(False)), accurate), ~accurate

        def in_full() -> tuple[Outcome, History, Array]:
            outcome, history = self._in_full(belief, rows, met)
            end = lax.stop_gradient(outcome.belief)
            pivots = jnp.diag(triangular_root(end.root)) ** 2
            return outcome, history, is_well_conditioned(pivots, end.variance)

        return first_that_works(calm & met[-1], plain, in_full)

    def _in_full(self, belief: Gaussian, rows: PyTree, met: Array) -> tuple[Outcome, History]:
        def one(belief: Gaussian, row: tuple[PyTree, Array]) -> tuple[Gaussian, Any]:
            new = self.advance(belief, row[0])
            new = select(row[1], new, jax.tree.map(jnp.zeros_like, new)._replace(belief=belief))
            return new.belief, (belief, new.log_likelihood, new.statuses[0])

        belief, (beliefs, terms, statuses) = lax.scan(one, belief, (rows, met))
        history = History(beliefs, met & (statuses == 0), jnp.array(False))
        return Outcome(belief, jnp.sum(terms), statuses), history

    def _no_gain(self) -> _Gain | None:
        if not self.settles:
            return None
        readings, size = self._matrices()[1].shape
        identity = jnp.eye(readings, dtype=self.model.dtype)
        return _Gain(identity, jnp.zeros((size, readings), identity.dtype), jnp.array(False))

    def _matrices(self) -> tuple[Array, Array]:
        transition, observation = self.model.transition_matrix, self.model.observation_matrix
        assert transition is not None
        assert observation is not None
        return transition, observation

    def _gain(self, outcome: Outcome, history: History, rows: PyTree) -> Any:
        """The gain of the next step, and whether it will serve for all later ones."""
        (transition, observation), root = self._matrices(), outcome.belief.root
        ys = split_datum(rows, root.dtype)[1]
        # Comparing with the last step as well rules out a cycle whose period divides the window.
        cov, first, last = map(gram, (root, history.beliefs.root[0], history.beliefs.root[-1]))
        still = same_cov(cov, first, self.length) & same_cov(cov, last, self.length)

        def constant(none: Any) -> _Gain:
            prior = jnp.hstack([matmul(transition, root), dense_root(self.model.process_cov(None))])
            everything, noise = jnp.ones(len(observation), bool), self.model.noise(None).over(ys[0])
            factor, gain = innovation(matmul(observation, prior), prior, everything, noise)
            return select(all_finite(gain), _Gain(factor, gain, jnp.array(True)), none)

        return when(still & jnp.all(history.taken) & all_finite(ys), constant, self._no_gain())

    def _with_gain(self, belief: Gaussian, gain: _Gain, rows: PyTree) -> tuple[Outcome, History]:
        transition, observation = self._matrices()
        ys = split_datum(rows, belief.mean.dtype)[1].reshape(self.length, -1)

        def one(mean: Array, y: Array) -> tuple[Array, Array]:
            predicted = matmul(transition, mean)
            return predicted + matmul(gain.gain, y - matmul(observation, predicted)), mean

        mean, means = lax.scan(one, belief.mean, ys)
        residuals = ys - matmul(matmul(means, transition.T), observation.T)
        terms = innovation_log_density(gain.factor, residuals, jnp.ones(ys.shape[1], bool))
        log_likelihood = jnp.where(all_finite(mean), jnp.sum(terms), jnp.nan)
        outcome = Outcome(
            Gaussian(mean, belief.root), log_likelihood, jnp.zeros(self.length, jnp.int32)
        )
        roots = jnp.broadcast_to(belief.root, (self.length, *belief.root.shape))
        return outcome, History(
            Gaussian(means, roots), jnp.ones(self.length, bool), jnp.array(True)
        )


def same_cov(cov: Array, other: Array, roundings: int) -> Array:
    """Whether two covariances differ by no more than so many rounding errors."""
    std = jnp.sqrt(jnp.diag(cov))
    return jnp.all(jnp.abs(cov - other) <= roundings * epsilon(cov) * outer(std, std))
