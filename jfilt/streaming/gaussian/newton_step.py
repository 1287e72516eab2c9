"""The step and the smoother of the Newton online algorithm, for any kind of frame."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.inputs import PyTree, cast_floats, single
from jfilt.core.arguments.options import as_size, check_choice, scalar_valued
from jfilt.core.arguments.values import Function
from jfilt.core.running.algorithm import Algorithm, assemble
from jfilt.core.running.parts import step_through
from jfilt.core.running.prediction import Estimate, Smoothed
from jfilt.core.states.state import flatten, state_class, unflattener, unless_empty
from jfilt.core.states.status import Status, status_if
from jfilt.kernels import tridiagonal
from jfilt.kernels.barrier import Box
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.linalg import safe_sqrt
from jfilt.kernels.loops import Count
from jfilt.kernels.rows import appended, between
from jfilt.kernels.total import Total
from jfilt.streaming.gaussian.backlog import Backlog
from jfilt.streaming.gaussian.window_cost import Chain, Prior
from jfilt.streaming.gaussian.window_state import WindowState

_ANY_SIZE = 2**30  # room for each datum, when none is kept


@state_class
class FirstLoss:
    """The first term, needed while frame 0 is in the window. Only its arguments are arrays."""

    function: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "FirstLoss":
        if isinstance(function, Partial):
            found = Function(function.func).earliest()
            return cls(function=found, arguments=function.args, keywords=function.keywords)
        return cls(function=Function(function).earliest(), arguments=(), keywords={})

    def __call__(self, frame: Array) -> Any:
        return self.function(*self.arguments, frame, **self.keywords)


@state_class
class NewtonState(WindowState):
    """The window, the data of its terms, and what the frames before it have left behind."""

    kept: Backlog | None
    prior: Prior
    evidence: Total
    first_loss: FirstLoss | None
    first_point: Array

    @property
    def backlog(self) -> Backlog:
        return self.kept or Backlog.empty(0, _ANY_SIZE, self.cov.dtype)

    def keeping(self, backlog: Backlog) -> "NewtonState":
        return self.replace(kept=backlog if self.lag else None)


@dataclasses.dataclass
class Online:
    """Functions of flat frames, and options. `first_loss` serves if the state has none."""

    loss: Callable[[Array, Array, PyTree], Array]
    guess: Callable[[Array, PyTree], Array]
    lag: int
    bounds: Any
    boundary: str
    max_iterations: int
    datum_size: int
    first_loss: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        self.lag = as_size(self.lag, "lag", minimum=0)
        self.bounds = None if self.bounds is None else Bounds(self.bounds)
        check_choice(self.boundary, "boundary", ("marginalize", "fix"))
        self.max_iterations = as_size(self.max_iterations, "max_iterations")
        self.datum_size = as_size(self.datum_size, "datum_size")

    def algorithm(self, init: Callable[..., NewtonState]) -> Algorithm:
        return assemble(NewtonState, init, self.step, self.sweep, smoother=self.smoother)

    def box(self, frame: PyTree) -> Box:
        return Box() if self.bounds is None else Box.between(*self.bounds.over(frame))

    def start(self, x0: PyTree, first_loss: FirstLoss | None) -> NewtonState:
        """The state at the minimum of the first term."""
        point = self.box(x0).inside(flatten(x0))
        backlog = Backlog.empty(self.lag, self.datum_size, point.dtype)
        state = NewtonState.opening(
            x0,
            jnp.diag(point),
            self.lag,
            log_evidence=0 * point[0],
            kept=unless_empty(backlog),
            prior=Prior.none(point),
            evidence=Total.zero(point.dtype),
            first_loss=first_loss,
            first_point=point,
        )
        chain = self._chain(state, None, 0)._replace(origin=jnp.int32(0), frozen=False)
        solved = chain.solve(point[None], self.max_iterations)
        frame = jnp.where(_usable(solved.status), solved.frames[0], point)
        window = unflattener(x0)(jnp.broadcast_to(frame, (self.lag + 1, len(frame))))
        state = state.replace(window=window, cov=solved.cov, log_evidence=solved.log_integral)
        return state.flag(solved.status, jnp.int32(-1))

    def sweep(
        self, state: NewtonState, data: PyTree, batch_size: int | None, count: Count
    ) -> NewtonState:
        """`step` in a loop, without copying the backlog's unused room at each turn."""
        room = state.backlog
        state = step_through(self.step, state.keeping(room.trimmed(data)), data, batch_size, count)
        return state.keeping(room.holding(state.backlog.read(data)))

    def step(self, state: NewtonState, datum: PyTree) -> NewtonState:
        """Minimise over the window and one new frame, and then let the oldest go."""
        datum = cast_floats(single(datum), state.cov.dtype)
        stored = state.backlog.read(jax.tree.map(lambda leaf: leaf[None], datum))
        chain = self._chain(state, appended(stored, datum), self.lag + 1)
        guess = chain.box.inside(self.guess(state.frames[-1], datum))
        solved = chain.solve(appended(state.frames, guess), self.max_iterations, newest_first=True)
        prior, log_factor = chain.without_oldest(solved)
        lost = _usable(solved.status) & ~all_finite(prior)
        status = solved.status | status_if(lost, Status.UNDETERMINED)
        moved = state.slid(
            solved.frames[1:],
            between(solved.links, 1),
            solved.cov,
            prior=select(lost, Prior.none(solved.frames[1]), prior),
            evidence=state.evidence.add(jnp.where(jnp.isfinite(log_factor), log_factor, 0)),
            log_evidence=state.evidence.value + solved.log_integral,
        )
        state, stored = select(_usable(status), (moved, between(chain.data, 1)), (state, stored))
        return state.keeping(state.backlog.holding(stored)).tally(status[None])

    def smoother(self, state: NewtonState, data: PyTree, cov: bool = False) -> tuple[Any, Any]:
        """Minimise over all frames at once, from where the online pass left each."""

        def forward(before: NewtonState, datum: PyTree) -> tuple[NewtonState, Any]:
            after = self.step(before, datum)
            return after, (before.frames[0], after.newest > before.newest)

        data = cast_floats(data, state.cov.dtype)
        last, (departed, taken) = lax.scan(forward, state, data)
        order, count = jnp.argsort(~taken), jnp.sum(taken, dtype=jnp.int32)  # skipped steps go last
        start = jnp.concatenate([departed[order], last.frames])
        start = lax.dynamic_update_slice_in_dim(start, last.frames, count, 0)
        rows = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[order]]), state.backlog.read(data), data
        )
        chain = self._chain(state, rows, self.lag + count)
        # The frozen frame has gone from the state, so the oldest one in the window takes its part.
        chain = chain._replace(frozen=chain.frozen & (chain.origin < 0))
        solved = chain.solve(start, self.max_iterations)
        last_cov = jnp.nan_to_num(solved.cov, posinf=0)
        std = safe_sqrt(tridiagonal.variances(solved.links, last_cov))
        std = jnp.where(solved.status == 0, std, jnp.inf)
        frames = jnp.where(_usable(solved.status), solved.frames, start)
        index = self.lag + jnp.cumsum(jnp.pad(taken, (1, 0)), dtype=jnp.int32)
        found: Any = Estimate(state.unflatten(frames[index]), state.unflatten(std[index]))
        if cov:
            own, lagged = tridiagonal.covariances(solved.links, last_cov, jnp.isinf(std))
            # A step that was skipped repeats the frame before it.
            moved = jnp.pad(taken, (0, 1))[:, None, None]
            found = Smoothed(
                found.estimate, found.std, own[index], jnp.where(moved, lagged[index], own[index])
            )
        return last.flag(solved.status, last.count - 1), found

    def _chain(self, state: NewtonState, data: PyTree, end: Array | int) -> Chain:
        dtype, first_loss = state.cov.dtype, self.first_loss or state.first_loss
        assert first_loss is not None
        return Chain(
            lambda *args: self.loss(*args).astype(dtype),
            lambda frame: scalar_valued(first_loss, "first_loss")(frame).astype(dtype),
            state.first_point,
            state.prior,
            data,
            self.box(state.estimate),
            self.lag - state.newest,
            end,
            self.boundary == "fix",
        )


def _usable(status: Array) -> Array:
    """A minimum that is not unique is still a minimum."""
    return status & ~Status.UNDETERMINED.value == 0
