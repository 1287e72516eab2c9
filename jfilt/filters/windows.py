"""Run a Gaussian filter a window at a time, cheaply wherever its covariance has settled.

A linear model with fixed matrices has a covariance that does not depend on the data, and usually
converges. Once a whole window has changed it by no more than rounding, windows without gaps need
only update the mean, with a constant gain.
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
from jfilt.kernels.control import all_finite, anywhere, select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import epsilon, gram, matmul, outer

WINDOW = 32


class History(NamedTuple):
    """For each window: the belief before each of its steps, and whether that step was taken."""

    beliefs: Gaussian
    taken: Array
    settled: Array


class _Gain(NamedTuple):
    factor: Array
    gain: Array
    valid: Array


class Windows(NamedTuple):
    model: FlatModel
    advance: Callable[[Gaussian, PyTree], Outcome]
    settles: bool

    def sweep(self, step: Step) -> Sweep:
        def sweep(state: GaussianState, data: PyTree, batch_size: int | None) -> GaussianState:
            if batch_size or count_rows(data, "data") < 4 * WINDOW:
                return step_through(step, state, data, batch_size)
            return self.run(state, data, keep=False)[0]

        return sweep

    def run(self, state: GaussianState, data: PyTree, keep: bool) -> tuple[GaussianState, Any]:
        """The state after all the data and, with `keep`, its `History`."""
        count = count_rows(data, "data")
        # A wrong shape gets the step's own message, before the constant gain trips over it.
        jax.eval_shape(self.advance, state.belief, jax.tree.map(lambda leaf: leaf[0], data))

        def window(carry: tuple[GaussianState, Any], start: Array) -> tuple[Any, Any]:
            (state, gain), (rows, met) = carry, window_of(data, start, count)

            def in_full() -> tuple[Outcome, Any, History]:
                outcome, history = self._in_full(state.belief, rows, met)
                new_gain = gain and self._gain(outcome, history, rows)
                return outcome, new_gain, history

            if gain is None:
                outcome, gain, history = in_full()
            else:
                outcome, history = self._with_gain(state.belief, gain, rows)
                trusted = gain.valid & met[-1] & all_finite(outcome.log_likelihood)
                outcome, gain, history = lax.cond(
                    anywhere(~trusted), in_full, lambda: (outcome, gain, history)
                )
            return (state.after(outcome, met), gain), history if keep else None

        starts = jnp.arange(0, count, WINDOW, dtype=jnp.int32)
        (state, _), history = lax.scan(window, (state, self._no_gain()), starts)
        return state, history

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

    def _gain(self, outcome: Outcome, history: History, rows: PyTree) -> _Gain:
        """The gain of the next step, and whether it will serve for all later ones."""
        (transition, observation), root = self._matrices(), outcome.belief.root
        ys = split_datum(rows, root.dtype)[1]
        # Comparing with the last step as well rules out a cycle whose period divides the window.
        cov, first, last = map(gram, (root, history.beliefs.root[0], history.beliefs.root[-1]))
        still = same_cov(cov, first, WINDOW) & same_cov(cov, last, WINDOW)
        prior = jnp.hstack([matmul(transition, root), dense_root(self.model.process_cov(None))])
        everything, noise = jnp.ones(len(observation), bool), self.model.noise(None).over(ys[0])
        factor, gain = innovation(matmul(observation, prior), prior, everything, noise)
        valid = still & jnp.all(history.taken) & all_finite((ys, gain))
        return select(valid, _Gain(factor, gain, valid), self._no_gain())  # type: ignore[return-value]

    def _with_gain(self, belief: Gaussian, gain: _Gain, rows: PyTree) -> tuple[Outcome, History]:
        transition, observation = self._matrices()
        ys = split_datum(rows, belief.mean.dtype)[1].reshape(WINDOW, -1)
        usable = gain.valid & all_finite(ys)
        ys = jnp.where(usable, ys, 0)  # an unused result must not put NaN in gradients

        def one(mean: Array, y: Array) -> tuple[Array, Array]:
            predicted = matmul(transition, mean)
            return predicted + matmul(gain.gain, y - matmul(observation, predicted)), mean

        mean, means = lax.scan(one, belief.mean, ys)
        residuals = ys - matmul(matmul(means, transition.T), observation.T)
        terms = innovation_log_density(gain.factor, residuals, jnp.ones(ys.shape[1], bool))
        log_likelihood = jnp.where(usable & all_finite(mean), jnp.sum(terms), jnp.nan)
        outcome = Outcome(Gaussian(mean, belief.root), log_likelihood, jnp.zeros(WINDOW, jnp.int32))
        roots = jnp.broadcast_to(belief.root, (WINDOW, *belief.root.shape))
        return outcome, History(Gaussian(means, roots), jnp.ones(WINDOW, bool), jnp.array(True))


def window_of(data: PyTree, start: Array, count: int) -> tuple[PyTree, Array]:
    """A window's rows, the last row repeated past the end, and which rows are not such padding."""
    index = start + jnp.arange(WINDOW, dtype=jnp.int32)
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), data), index < count


def same_cov(cov: Array, other: Array, roundings: int) -> Array:
    """Whether two covariances differ by no more than so many rounding errors."""
    std = jnp.sqrt(jnp.diag(cov))
    return jnp.all(jnp.abs(cov - other) <= roundings * epsilon(cov) * outer(std, std))
