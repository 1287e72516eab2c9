"""The recursion that the Kalman and unscented filters share: forecast, then update."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree, single, split_datum
from jfilt.core.arguments.options import Scalar
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.parts import Outlook
from jfilt.core.states.belief import GaussianState
from jfilt.core.states.status import Status, status_if
from jfilt.core.updates.conditioning import condition
from jfilt.core.updates.sigma_points import SigmaPoints
from jfilt.filters.gaussian import linearised
from jfilt.filters.gaussian.gate import judged
from jfilt.filters.gaussian.linearised import Forecast, Reading
from jfilt.filters.gaussian.recall import Memo, recalled
from jfilt.filters.gaussian.state import FilterState, diffuse_of
from jfilt.filters.gaussian.update import Update, updated
from jfilt.kernels import diffuse, joint, roots
from jfilt.kernels.cholesky import SMALL
from jfilt.kernels.control import all_finite, anywhere, select, when
from jfilt.kernels.diffuse import Settled
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.joint import Linear
from jfilt.kernels.linalg import diagonal, safe_sqrt, small_matmul


@dataclasses.dataclass(frozen=True)
class Recursion:
    """A model's functions are linearised by sigma `points` if given, or else by their Jacobians.

    Unless it is `guarded`, a step leaves NaN where it would have had to take more care.
    """

    model: FlatModel
    points: SigmaPoints | None = None
    iterations: int = 1
    gate: Scalar | None = None
    guarded: bool = True

    def advance(
        self, state: GaussianState, datum: PyTree, memo: Memo | None = None
    ) -> tuple[GaussianState, Array, Memo | None]:
        """The next state, whether the datum's step was taken, and what the next may reuse."""
        u, y = split_datum(single(datum), self.model.dtype)
        forecast = self.forecast(state.belief, u, state.count)
        update, memo = self.update(forecast, diffuse_of(state), y, u, memo)
        lost: Array | bool = False
        if self.gate is not None:
            state, update, lost = self._gated(state, forecast, update, y.size)
        outcome = update.outcome.or_else(state.belief)
        taken, after = outcome.statuses[0] == 0, state.after(outcome)
        if update.diffuse is not None:
            after = after.replace(diffuse=select(taken, update.diffuse, diffuse_of(state)))
        if self.gate is not None:
            after = after.flag(status_if(jnp.asarray(lost), Status.LOST), state.count)
        return after, taken, memo

    def hasty(self, state: GaussianState, datum: PyTree, allowed: Array) -> Any:
        """As `Parts.hasty`."""
        bare = dataclasses.replace(self, guarded=False)
        u, y = split_datum(datum, self.model.dtype)
        belief, term, _ = bare.update(bare.forecast(state.belief, u, state.count), None, y, u)[0][0]
        taken = ~anywhere(~(allowed & all_finite((belief, term))))
        moved = state.holding(belief).replace(evidence=state.evidence.add(term))
        return select(taken, moved.replace(count=state.next_count()), state), taken

    def forecast(self, belief: Gaussian, u: PyTree, count: Array) -> Forecast:
        if self.points is None or self.model.transition_matrix is not None:
            found = linearised.tangent_forecast(self.model, belief, u, self.guarded)
        else:
            found = linearised.unscented_forecast(self.points, self.model, belief, u, self.guarded)
        return found.unless(count == 0, belief) if self.model.initial_frame else found

    def reading(
        self, forecast: Forecast, y: Array, u: PyTree, point: Array | None = None
    ) -> Reading:
        if self.points is None or self.model.is_observed_linearly:
            return linearised.tangent_reading(self.model, forecast, y, u, point, self.guarded)
        return linearised.unscented_reading(self.points, self.model, forecast, y, u, self.guarded)

    def update(
        self, forecast: Forecast, wide: Array | None, y: Array, u: PyTree, memo: Memo | None = None
    ) -> tuple[Update, Memo | None]:
        """`wide` is the diffuse root, if any."""

        def at(point: Array | None) -> tuple[Update, Memo | None]:
            if self.has_many(y.size) and wide is None:
                return self._one_by_one(forecast, y, u, point), None
            reading, observed = self.reading(forecast, y, u, point), ~jnp.isnan(y).ravel()

            def work_out() -> Settled:
                return self.settled(reading.root, wide, reading.move, reading.view, observed)

            found = recalled(memo, reading.root, observed, work_out)
            return updated(forecast, reading, y, found.result, self.guarded), found

        def refined(_: Array, point: Array) -> Array:
            return at(point)[0].outcome.belief.mean

        if self.iterations == 1:
            return at(None)
        return at(lax.fori_loop(1, self.iterations, refined, forecast.mean))

    def settled(
        self, root: Array, wide: Array | None, move: Linear, view: Linear, observed: Array
    ) -> Settled:
        if wide is not None:
            return diffuse.conditional(root, wide, move, view, observed)
        slack = 1.0 if self.guarded else None
        return Settled(joint.conditional(root, move, view, observed, slack), None, jnp.array(False))

    def has_many(self, readings: int) -> bool:
        """Whether they are better taken as independent ones, with no matrix of them all."""
        return readings > max(2 * self.model.size, SMALL) and self.gate is None

    def outlook(self, state: GaussianState, u: PyTree, y: Array | None) -> Outlook:
        """As `Parts.outlook`."""
        forecast, model = self.forecast(state.belief, u, state.count), self.model
        blank = jnp.zeros_like(model.expect(forecast.mean, u, None if y is None else y.shape))
        # Sigma points and angles are placed near y, so a gap stands at its own forecast.
        centre = model.expect(forecast.mean, u, blank.shape)
        reading = self.reading(forecast, centre, u)
        (slopes, noise, _), wide = reading.view, self._coasting(forecast, diffuse_of(state))
        assert slopes is not None
        assert noise is not None
        cov = roots.cov_of(joint.moved(reading.root, reading.move))
        variance = diagonal(small_matmul(small_matmul(slopes, cov), slopes.T) + noise.cov)
        std = safe_sqrt(jnp.maximum(variance, 0))
        std = std if wide is None else jnp.where(diffuse.is_open(wide, slopes), jnp.inf, std)
        mean, std = (
            jnp.where(reading.sound, a, jnp.nan).reshape(blank.shape) for a in (reading.mean, std)
        )
        ahead = self.advance(state, (u, blank + jnp.nan))[0]
        return Outlook(ahead, mean, std, None if y is None else model.residual(y, mean))

    def _coasting(self, forecast: Forecast, wide: Array | None) -> Array | None:
        if wide is None:
            return None
        return joint.moved(wide, Linear(forecast.move.slopes), diffuse.slack(wide))

    def _one_by_one(self, forecast: Forecast, y: Array, u: PyTree, point: Array | None) -> Update:
        prior, noise = forecast.belief(), self.model.noise(u)
        if self.points is None or self.model.is_observed_linearly:
            mean, slopes = linearised.tangent(self.model, forecast.mean, y, u, point)
            outcome = condition(prior, y[None], mean[None], slopes[None], noise)
        else:
            expect = linearised.expectation(self.model, forecast.mean, y, u)
            outcome = self.points.condition(prior, y[None], lambda x: expect(x)[None], noise)
        broken = status_if(~jnp.asarray(forecast.sound), Status.NONFINITE)
        return Update(outcome._replace(statuses=outcome.statuses | broken))

    def _gated(
        self, state: GaussianState, forecast: Forecast, update: Update, readings: int
    ) -> tuple[GaussianState, Update, Array]:
        """A datum that is dropped counts as missing."""
        if not isinstance(state, FilterState) or state.rejections is None:
            raise TypeError("state must come from the init of a filter with a gate")
        assert self.gate is not None
        degrees = jnp.where(update.outcome.statuses[0] == 0, update.degrees, 0)
        squares = lax.stop_gradient(update.squares)
        rejections, lost = judged(state.rejections, self.gate, squares, degrees, readings)

        def missing(update: Update) -> Update:
            nothing = jnp.zeros_like(update.outcome.log_likelihood)
            outcome = update.outcome._replace(belief=forecast.belief(), log_likelihood=nothing)
            return update._replace(outcome=outcome, diffuse=self._coasting(forecast, state.diffuse))

        return state.replace(rejections=rejections), when(rejections.latest, missing, update), lost
