"""Run a Gaussian filter a window at a time, each in the cheapest way that is accurate.

That is a constant gain, the plain covariance form or, failing both, the square-root steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, count_rows, split_datum
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.algorithm import Step, Sweep, step_through
from jfilt.core.states.belief import GaussianState, Outcome
from jfilt.filters.gaussian.plain import Tangents, plain_window, suits_plain_form
from jfilt.filters.gaussian.settled import Gain, gain_after, no_gain, settled_window
from jfilt.kernels.control import all_finite, first_that_works, select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import is_well_conditioned, triangular_root

_SHORTEST_SWEEP = 128


class History(NamedTuple):
    """For each window: the belief before each of its steps, and whether that step was taken."""

    beliefs: Gaussian
    taken: Array
    settled: Array


class _Hints(NamedTuple):
    """What the last window says of the next: if the plain form may do, and a constant gain."""

    calm: Array
    gain: Gain | None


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

        hints = _Hints(jnp.array(False), no_gain(self.model) if self.settles else None)
        (state, _), history = lax.scan(window, (state, hints), self.starts(count))
        return state, history

    def _cheapest(self, belief: Gaussian, hints: _Hints, rows: PyTree, met: Array) -> _Taken:
        ys, gain = split_datum(rows, self.model.dtype)[1], hints.gain

        def unsettled() -> _Taken:
            if suits_plain_form(self.model.size, ys[0].size):
                outcome, history, calm = self._plain_or_full(belief, hints.calm, rows, met)
            else:
                (outcome, history), calm = self._in_full(belief, rows, met), hints.calm
            roots, sound = (history.beliefs.root, outcome.belief.root), jnp.all(history.taken)
            return (
                outcome,
                history,
                _Hints(calm, gain and gain_after(self.model, *roots, ys, sound)),
            )

        if gain is None:
            return unsettled()

        def settled() -> tuple[_Taken, Array]:
            outcome, beliefs = settled_window(self.model, gain, belief, ys)
            failed = ~all_finite((outcome.belief.mean, outcome.log_likelihood))
            return (outcome, History(beliefs, met, jnp.array(True)), hints), failed

        return first_that_works(gain.valid & met[-1] & all_finite(ys), settled, unsettled)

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
            calm = is_well_conditioned(pivots, end.variance) & jnp.all(history.taken)
            return outcome, history, calm

        return first_that_works(calm & met[-1], plain, in_full)

    def _in_full(self, belief: Gaussian, rows: PyTree, met: Array) -> tuple[Outcome, History]:
        def one(belief: Gaussian, row: tuple[PyTree, Array]) -> tuple[Gaussian, Any]:
            new = self.advance(belief, row[0])
            new = select(row[1], new, jax.tree.map(jnp.zeros_like, new)._replace(belief=belief))
            return new.belief, (belief, new.log_likelihood, new.statuses[0])

        belief, (beliefs, terms, statuses) = lax.scan(one, belief, (rows, met))
        history = History(beliefs, met & (statuses == 0), jnp.array(False))
        return Outcome(belief, jnp.sum(terms), statuses), history
