"""A cloud of parameters, each with a filter of its own."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, count_rows, float_type
from jfilt.core.arguments.options import check_callable
from jfilt.core.running.devices import Devices
from jfilt.core.running.parts import Outlook
from jfilt.core.running.prediction import Estimate
from jfilt.core.states.belief import GaussianState
from jfilt.core.states.cloud import ParticleState, take
from jfilt.core.states.state import flatten, per_member, state_class
from jfilt.core.states.status import union
from jfilt.inference import inner
from jfilt.inference.history import History
from jfilt.kernels.keys import fused_split
from jfilt.kernels.linalg import matmul, safe_sqrt
from jfilt.kernels.loops import Repeat
from jfilt.kernels.rows import row_at
from jfilt.kernels.total import Total

S = TypeVar("S", bound="NestedState")
FilterState = GaussianState | ParticleState


@state_class
class NestedState(ParticleState):
    """A cloud of parameters. `filters` stacks each one's own belief about the hidden state."""

    filters: FilterState

    @property
    def hidden(self) -> Estimate:
        """The hidden state's `estimate` and `std`, which include the doubt about parameters."""
        return per_member(_hidden, self)


class Filters:
    """`make_filter`'s filters for all the particles at once, shared among the devices."""

    def __init__(self, make_filter: inner.MakeFilter, devices: Devices) -> None:
        check_callable(make_filter, "make_filter")
        self.make_filter, self.devices = make_filter, devices

    def start(self, key: Array, particles: PyTree) -> Any:
        def one(key: Array, params: PyTree) -> FilterState:
            state = inner.start(inner.build(self.make_filter, params), key)
            if not isinstance(state, FilterState):
                kind = type(state).__name__
                raise TypeError(f"make_filter must return a filter, got one of {kind}")
            return state

        return self.devices.each(one, 0, 0)(_keys(key, particles), particles)

    def step(
        self, key: Array, particles: PyTree, filters: Any, datum: PyTree
    ) -> tuple[Any, Array, Array]:
        """The filters after a datum, its log-likelihood under each, and their statuses."""

        def one(key: Array, params: PyTree, state: FilterState, datum: PyTree) -> Any:
            after = inner.build(self.make_filter, params).step(_afresh(state, key), datum)
            return after, *inner.evidence(after)

        each = self.devices.each(one, 0, 0, 0, None)
        filters, factors, statuses = each(_keys(key, particles), particles, filters, datum)
        return filters, self.devices.whole(factors.astype(float_type(particles))), statuses

    def through(self, repeat: Repeat, key: Array, particles: PyTree, history: History) -> Any:
        """New filters after all the data; the log-likelihoods of the earlier data and the last."""
        start_key, key = fused_split(key, 2)

        def one_datum(now: Any) -> Any:
            index, filters, earlier, last, statuses = now
            datum, step_key = row_at(history.rows, index), jax.random.fold_in(key, index)
            filters, factors, status = self.step(step_key, particles, filters, datum)
            return index + 1, filters, earlier + last, factors, statuses | status

        filters = self.start(start_key, particles)
        zeros = jnp.zeros(len(filters.status), float_type(particles))
        start = jnp.int32(0), filters, zeros, zeros, filters.status
        return repeat(history.room, lambda now: now[0] < history.length, one_datum, start)[1:]

    def outlook(self, state: NestedState, u: PyTree, y: PyTree) -> Outlook:
        """As `Parts.outlook`: the mixture of the filters' own."""

        def one(key: Array, params: PyTree, belief: FilterState, given: Any) -> Outlook:
            return inner.outlook(
                inner.build(self.make_filter, params), _afresh(belief, key), *given
            )

        key, filter_key = fused_split(fused_split(state.key, 5)[4], 2)  # which no step uses
        members = _keys(filter_key, state.particles), state.particles, state.filters
        # Means of y are averaged as residuals from the likeliest one, in case they are angles.
        first_key, params, belief = take(members, jnp.argmax(state.log_weights))
        centre = one(first_key, params, belief, (u, y))
        each = self.devices.each(one, 0, 0, 0, None)(*members, (u, centre.mean))
        below, std = _mixed(state, each.residual, each.std)
        status = union(jnp.where(state.log_weights > -jnp.inf, each.state.status, 0))
        ahead = self.shared_out(state.replace(key=key, filters=each.state).tally(status[None]))
        mean = jax.tree.map(jnp.subtract, centre.mean, below)
        residual = None if y is None else jax.tree.map(jnp.add, centre.residual, below)
        return Outlook(ahead, mean, std, residual, _hidden(ahead))

    def gathered(self, state: S) -> S:
        """Without its filters a cloud is small. Every device takes it, and rounds as one would."""
        return self.devices.whole(state.replace(filters=None))

    def shared_out(self, state: S) -> S:
        parts = ("particles", "log_weights", "filters")
        return state.replace(**{name: self.devices.split(getattr(state, name)) for name in parts})


def _keys(key: Array, particles: PyTree) -> Array:
    return fused_split(key, count_rows(particles, "particles"))


def _afresh(state: FilterState, key: Array) -> FilterState:
    """A filter that will report on one datum alone. Copies of one filter must not share a key."""
    state = state.replace(
        evidence=Total.zero(state.log_evidence.dtype),
        status=jnp.zeros_like(state.status),
        failed_at=jnp.full_like(state.failed_at, -1),
    )
    return state.replace(key=key) if isinstance(state, ParticleState) else state


def _hidden(state: NestedState) -> Estimate:
    return _mixed(state, state.filters.estimate, state.filters.std)


def _mixed(state: NestedState, estimates: PyTree, stds: PyTree) -> Estimate:
    """Of the mixture, by the cloud's weights, of what each filter says."""
    means = state.replace(particles=estimates)
    mean, between = means.moments()
    weights = jnp.exp(state.log_weights)
    within = jnp.where(weights[:, None] > 0, jax.vmap(flatten)(stds), 0) ** 2
    variance = jnp.sum(between**2, axis=1) + matmul(weights, within)
    return Estimate(means.unflatten(mean), means.unflatten(safe_sqrt(variance)))
